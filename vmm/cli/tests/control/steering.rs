//! The commands that change an orbit.

use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::support::{Host, Running, assert_has, eventually};

#[test]
fn a_paused_orbit_queues_its_calls_until_it_is_resumed() {
    let mut host = Host::new();
    host.call("total");
    host.run(&["pause", "checker"]);
    host.ask("start", "total");
    host.ask("deposit", "");
    assert_eq!(
        (host.state(), host.ask("finished", "")),
        ("paused".into(), "false".into())
    );
    assert_eq!(host.json(&["ps"])[0]["queued"], 1);
    host.run(&["resume", "checker"]);
    assert_eq!(host.ask("wait", ""), "200");
}

#[test]
fn a_paused_call_s_deadline_stands_still() {
    for (task, place) in [("spin", "tasks.c"), ("nap", "clock_nanosleep")] {
        let mut host = Host::new();
        host.hang(task, place);
        host.run(&["pause", "checker"]);
        let used = |host: &Host| {
            host.json(&["bt", "checker"])["running_seconds"]
                .as_f64()
                .unwrap()
        };
        let before = used(&host);
        host.run(&["limit", "checker", "--timeout", &(before + 0.1).to_string()]);
        sleep(Duration::from_millis(300));
        assert_eq!(
            (used(&host), host.ask("finished", "")),
            (before, "false".into())
        );
        host.run(&["limit", "checker", "--timeout", "none"]);
        let start = std::time::Instant::now();
        host.run(&["resume", "checker"]);
        assert!(used(&host) <= before + start.elapsed().as_secs_f64());
        host.run(&["limit", "checker", "--timeout", "1ms"]);
        assert_has(&host.ask("wait", ""), &["past its deadline"]);
    }
}

#[test]
fn the_host_can_cancel_and_destroy_during_a_pause() {
    let mut host = Host::new();
    host.hang("spin", "tasks.c");
    host.run(&["pause", "checker"]);
    assert_eq!(host.ask("cancel", ""), "true");
    assert_has(&host.ask("wait", ""), &["cancelled"]);
    host.ask("start", "total");
    host.ask("destroy", "");
    assert_has(&host.ask("wait", ""), &["destroyed"]);
}

#[test]
fn a_client_that_vanishes_leaves_no_orbit_paused() {
    let mut host = Host::new();
    let pause = Running(
        host.command(&["pause", "checker", "--for", "1h"])
            .spawn()
            .unwrap(),
    );
    eventually(|| host.state() == "paused");
    host.ask("start", "total");
    drop(pause);
    assert_eq!(host.ask("wait", ""), "200");
}

#[test]
fn restart_frees_a_stuck_orbit_whatever_its_policy() {
    let mut host = Host::bare(&[]);
    host.ask("fragile", "checker");
    host.run(&["restart", "checker"]);
    host.hang("spin", "tasks.c");
    host.ask("start", "total");
    host.run(&["restart", "checker"]);
    assert_has(&host.ask("wait", ""), &["cancelled"]);
    assert_eq!(host.ask("wait", ""), "200");
    assert_eq!(host.json(&["ps"])[0]["restarts"], 2);
}

#[test]
fn kill_ends_the_orbit_and_not_the_host() {
    let mut host = Host::new();
    host.hang("nap", "clock_nanosleep");
    host.run(&["kill", "checker"]);
    assert_has(&host.ask("wait", ""), &["killed with orbit-vmm"]);
    assert_has(&host.ask("start", "total"), &["killed with orbit-vmm"]);
    assert_eq!(host.json(&["inspect", "checker"])["state"], "dead");
    for command in ["pause", "restart", "bt", "dump"] {
        assert_has(&host.fail(1, &[command, "checker"]), &["dead"]);
    }
    assert!(host.files("").is_empty());
}

#[test]
fn limit_changes_all_that_it_is_given_or_nothing() {
    let mut host = Host::new();
    let limits = json!({"timeout_seconds": 90.0, "memory_bytes": 64 << 20, "cpu_percent": 50, "queue_length": 0});
    let change = [
        "limit",
        "checker",
        "--timeout",
        "1.5m",
        "--memory",
        "64M",
        "--cpu",
        "50",
        "--queue",
        "0",
    ];
    assert_eq!(host.json(&change), limits);
    assert_has(
        &host.fail(1, &["limit", "checker", "--cpu", "9", "--memory", "1K"]),
        &["2 MiB"],
    );
    assert_eq!(host.json(&["limit", "checker"]), limits);
    host.hang("spin", "tasks.c");
    assert_has(&host.ask("start", "total"), &["queue is full"]);
}
