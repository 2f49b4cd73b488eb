//! The commands that change nothing.

use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{Host, Running, assert_has, line_of};

#[test]
fn ps_counts_calls_crashes_and_the_queue() {
    let mut host = Host::bare(&[]);
    assert_eq!(host.json(&["ps"]), json!([]));
    host.ask("spawn", "checker");
    assert_eq!(host.call("total"), "200");
    assert_has(&host.call("crash"), &["segmentation fault"]);
    host.hang("spin", "tasks.c");
    host.ask("start", "total");
    let orbit = &host.json(&["ps"])[0];
    assert_eq!(orbit["pid"].to_string(), host.pid);
    let expected = json!({"name": "checker", "state": "running", "calls": 5, "returned": 2, "queued": 1, "crashes": 1});
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(orbit[key], *value, "{key}");
    }
    assert!(orbit["cpu_seconds"].as_f64() > Some(0.0) && orbit["memory_bytes"].as_u64() > Some(0));
    assert_has(
        &host.run(&["ps"]),
        &["PID", "NAME\n", &host.pid, "running", "checker\n"],
    );
}

#[test]
fn top_shows_the_last_interval_only() {
    let mut host = Host::new();
    let top = host
        .command(&["top", "--interval", "50ms", "--json"])
        .stdout(Stdio::piped())
        .spawn();
    let mut top = Running(top.unwrap());
    let views = BufReader::new(top.0.stdout.take().unwrap()).lines();
    let mut views =
        views.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap()[0].take());
    let quiet = views.next().unwrap();
    assert_eq!(
        (&quiet["calls_per_second"], &quiet["latency_seconds"]["p50"]),
        (&json!(0.0), &Value::Null)
    );
    host.ask("many", "100");
    let busy = views
        .find(|view| view["calls_per_second"] != 0.0 && !view["latency_seconds"]["p50"].is_null())
        .unwrap();
    assert!(busy["latency_seconds"]["p50"].as_f64() <= busy["latency_seconds"]["p99"].as_f64());
    assert_eq!(host.ask("timed", ""), "101");
    let table = host.run(&["top", "-i", "1ms", "-n", "1"]);
    assert!(table.contains("P99") && !table.contains('\x1b'), "{table}");
}

#[test]
fn names_stay_text_in_tables_json_and_metrics() {
    let (mut host, name) = (Host::bare(&[]), "a\"b\\c\n\x1b[2J\u{9b}\u{202e}é");
    host.ask("spawn", name);
    assert_eq!(host.json(&["ps", name])[0]["name"], name);
    let mut outputs = vec![host.fail(1, &["bt", "other"]), host.ask("metrics", "")];
    for arguments in [
        &["ps"][..],
        &["ps", "--json"],
        &["metrics"],
        &["inspect", name],
        &["bt", name],
    ] {
        outputs.push(host.run(arguments));
    }
    for output in outputs {
        assert!(
            output.contains('é') && !output.contains(['\x1b', '\u{9b}']),
            "{output}"
        );
    }
    assert_eq!(host.run(&["ps"]).lines().count(), 2);
    assert_has(&host.run(&["metrics"]), &[r#"name="a\"b\\c\n\\u{1b}[2J"#]);
}

#[test]
fn the_host_and_the_command_give_the_same_metrics() {
    let mut host = Host::new();
    host.call("crash");
    host.call("total");
    let labels = format!("{{pid=\"{}\",id=\"1\",name=\"checker\"}}", host.pid);
    for text in [host.run(&["metrics"]), host.ask("metrics", "")] {
        let samples = [
            ("calls_total", 3),
            ("crashes_total", 1),
            ("call_seconds_count", 2),
        ];
        for (name, value) in samples {
            assert_has(
                &text,
                &[
                    "# TYPE orbit_",
                    &format!("\norbit_{name}{labels} {value}\n"),
                ],
            );
        }
    }
}

#[test]
fn the_host_gets_tracing_events() {
    let mut host = Host::bare(&[]);
    host.ask("subscribe", "");
    host.ask("spawn", "checker");
    host.call("crash");
    host.run(&["pause", "checker"]);
    host.ask("destroy", "");
    let parts = [
        "created",
        "TRACE",
        "WARN",
        "segmentation fault",
        "\"checker\"",
        "restarted",
        "Keep",
        "destroyed",
    ];
    assert_has(&host.ask("events", ""), &parts);
}

#[test]
fn falling_back_to_a_process_is_told_once_and_shown() {
    let mut host = Host::bare(&[("ORBIT_BACKEND", "auto")]);
    host.ask("subscribe", "");
    assert_eq!(host.ask("refuse-kvm", ""), "true");
    for name in ["first", "second"] {
        assert_eq!(host.ask("spawn", name), "ok");
        assert_eq!(host.json(&["inspect", name])["backend"], "process");
    }
    assert_has(&host.run(&["ps"]), &["BACKEND", "process", "first"]);
    let events = host.ask("events", "");
    assert_eq!(events.matches("on the process back end").count(), 1);
    assert_has(
        &events,
        &["WARN", "process back end", "/dev/kvm", "modprobe"],
    );
}

#[test]
fn a_stale_page_is_warned_of_once() {
    let mut host = Host::bare(&[]);
    host.ask("subscribe", "");
    host.ask("spawn", "checker");
    assert_eq!(
        host.json(&["inspect", "checker"])["stale_page"],
        Value::Null
    );
    host.ask("stale", "");
    let events = host.ask("events", "");
    assert_eq!(events.matches("make the orbit fresh").count(), 1);
    assert_has(&host.run(&["inspect", "checker"]), &["was out of date"]);
}

#[test]
fn a_wrong_or_vague_name_lists_what_exists() {
    let mut host = Host::new();
    host.ask("spawn", "twin");
    host.ask("spawn", "twin");
    let pid = &host.pid;
    for wrong in [
        "chekcer",
        "99999999999",
        &format!("{pid}/x"),
        &format!("{pid}:9"),
    ] {
        assert_has(
            &host.fail(1, &["inspect", wrong]),
            &["there is no orbit", &format!("{pid}:1  checker")],
        );
    }
    assert_has(
        &host.fail(1, &["kill", "twin"]),
        &["more than one", ":2  twin", ":3  twin"],
    );
    assert_eq!(
        host.json(&["inspect", &format!("{pid}:3")])["state"],
        "idle"
    );
}

#[test]
fn bt_finds_a_loop_and_a_blocked_system_call() {
    let mut host = Host::new();
    assert_has(&host.run(&["bt", "checker"]), &["no call is running"]);
    host.hang("spin", &line_of("endless line"));
    assert_eq!(
        host.json(&["bt", "checker"])["frames"][0]["function"],
        "spin"
    );
    host.run(&["restart", "checker"]);
    host.hang("nap", "in the system call clock_nanosleep");
    assert_has(
        &host.run(&["bt", "checker"]),
        &["call 3", "host::nap", "host.rs:"],
    );
}

#[test]
fn peek_shows_the_snapshot_and_not_the_host() {
    let mut host = Host::new();
    host.hang("spin", "tasks.c");
    host.ask("deposit", "");
    let address = host.ask("address", "");
    assert_eq!(
        host.json(&["peek", "checker", &address, "9"])["hex"],
        "01000000000000000a"
    );
    assert_eq!(
        host.run(&["peek", "checker", &address, "9", "--raw"]),
        "\x01\0\0\0\0\0\0\0\n"
    );
    assert_has(
        &host.run(&["peek", "checker", &address]),
        &["01 00", "0a 00", "|....", "02 00"],
    );
    for wild in ["0x10", "0xffffffffffffffff"] {
        assert_has(
            &host.fail(1, &["peek", "checker", wild]),
            &["cannot read", wild],
        );
    }
}

#[test]
fn inspect_shows_areas_calls_limits_and_the_last_crash() {
    let mut host = Host::new();
    host.call("crash");
    host.hang("spin", "tasks.c");
    host.ask("start", "total");
    let (found, address) = (
        host.json(&["inspect", "checker"]),
        host.ask("address", "").parse().ok(),
    );
    let area = &found["areas"][0];
    assert!(area["start"].as_u64() <= address && address < area["end"].as_u64());
    assert_eq!(
        (&area["mode"], &area["in_call"]),
        (&json!("auto"), &json!(true))
    );
    assert_eq!(
        (&found["running"]["call"], &found["queue"][0]["call"]),
        (&json!(3), &json!(4))
    );
    assert_eq!(
        found["borrowed"].as_array().unwrap().len() as u64,
        found["borrowed_pages"]
    );
    assert_eq!(found["last_crash"]["frames"][0]["function"], "crash");
    let parts = [
        "timeout 5.00m",
        "at address 0x8",
        &line_of("faulting line"),
        "queued",
        "auto",
        "stack",
        "libtasks",
    ];
    assert_has(&host.run(&["inspect", "checker"]), &parts);
}

#[test]
fn inspect_warns_of_lost_output() {
    let mut host = Host::new();
    assert_eq!(host.ask("log", ""), "-1");
    let found = host.json(&["inspect", "checker"]);
    assert_eq!(
        [&found["lost_writes"], &found["descriptor_limit"]],
        [1, 256]
    );
    assert_eq!(found["last_lost_write"], found["last_refusal"]);
    let parts = ["writes lost: 1", "\"/dev/null\"", "orbit_grant_fd"];
    assert_has(&host.run(&["inspect", "checker"]), &parts);
}

/// Traces some calls of every kind, until the host destroys its orbit.
fn trace(arguments: &[&str]) -> (Host, String) {
    let mut host = Host::new();
    let mut command = host.command(&[&["trace", &host.pid], arguments].concat());
    let mut trace = Running(
        command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut messages = BufReader::new(trace.0.stderr.take().unwrap()).lines();
    assert_has(&messages.next().unwrap().unwrap(), &["tracing"]);
    for task in ["ask_pid", "push", "crash"] {
        host.call(task);
    }
    host.ask("spawn", "later");
    host.ask("destroy", "");
    let mut text = String::new();
    trace
        .0
        .stdout
        .take()
        .unwrap()
        .read_to_string(&mut text)
        .unwrap();
    assert!(trace.0.wait().unwrap().success());
    (host, text)
}

#[test]
fn trace_streams_every_kind_of_event() {
    let parts = [
        "#2  snapshot",
        "#2  queue",
        "getpid(",
        "#2  call",
        "#3  push",
        "read at 0x8, fatal",
        "failed: the task crashed",
        "restart",
        "later #1  call",
    ];
    assert_has(&trace(&[]).1, &parts);
    let (_host, lines) = trace(&["--json"]);
    let events: Vec<Value> = lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let getpid = events
        .iter()
        .find(|event| event["syscall"] == "getpid")
        .unwrap();
    assert!((1 << 22..10_000_000).contains(&getpid["result"].as_i64().unwrap()));
    assert_eq!(getpid["call"], json!(2));
}

#[test]
fn a_trace_file_nests_system_calls_in_their_call() {
    let (host, _) = trace(&["--perfetto", "trace.json"]);
    let events: Vec<Value> =
        serde_json::from_slice(&std::fs::read(&host.files("")[0]).unwrap()).unwrap();
    let span = |kind: &str| {
        let event = events
            .iter()
            .find(|event| event["cat"] == kind && event["args"]["call"] == 2)
            .unwrap();
        let start = event["ts"].as_f64().unwrap();
        (start, start + event["dur"].as_f64().unwrap())
    };
    assert!(span("call").0 <= span("syscall").0 && span("syscall").1 <= span("call").1);
    let count = |phase: &str| events.iter().filter(|event| event["ph"] == phase).count();
    assert_eq!((count("b"), count("M")), (count("e"), 3));
}

#[test]
fn every_command_has_an_example_a_completion_and_a_man_page() {
    let host = Host::bare(&[]);
    let (script, manual) = (host.run(&["completions", "bash"]), host.run(&["man"]));
    host.run(&["man", "--directory", "man"]);
    for name in
        "ps top inspect trace bt peek pause resume restart kill limit gdb dump metrics".split(' ')
    {
        assert_has(
            &host.run(&[name, "--help"]),
            &["Example", &format!("orbit-vmm {name}")],
        );
        assert!(script.contains(name) && manual.contains(name));
        assert!(
            host.directory
                .path()
                .join(format!("man/orbit-vmm-{name}.1"))
                .exists()
        );
    }
    assert_has(
        &host.fail(2, &["limit", "x", "--memory", "lots"]),
        &["is not a size"],
    );
}

#[test]
fn bt_shows_every_thread() {
    let mut host = Host::new();
    host.hang("in_threads", "(counter)");
    let parts = [
        "thread 1, in the system call futex:",
        "thread 2 (dozer), in the system call pause:",
        "doze",
    ];
    assert_has(&host.run(&["bt", "checker"]), &parts);
    let threads = host.json(&["bt", "checker"])["threads"].take();
    assert!(
        threads[0]["name"] == "counter" && threads[2]["number"] == 2,
        "{threads}"
    );
}
