//! Cores as files. `gdb.rs` opens them.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use orbit_test_support::stored;
use orbit_vmm_core::control::Note;
use serde_json::json;

use crate::support::{Host, assert_has};

#[test]
fn a_stored_core_of_every_version_opens_whole() {
    let host = Host::bare(&[]);
    let open = |version: u32| {
        let core = stored(&format!("core-v{version}.gz"));
        fs::write(host.directory.path().join("core"), core).unwrap();
        host.json(&["inspect", "--core", "core"])
    };
    for version in 1..=Note::VERSION {
        assert_eq!(open(version)["version"], version);
    }
    let released = json!({
        "pid": 21728,
        "id": 1,
        "name": "auditor",
        "unix_seconds": 1798147013.4846113,
        "call": 2,
        "signal": 11,
        "address": 8,
        "report": "the task crashed: segmentation fault on a read at address 0x8",
        "areas": [{"id": 1, "start": 0x7f69_0000_0000_u64, "end": 0x7f69_0000_1000_u64}],
    });
    let note = open(1);
    for (key, value) in released.as_object().unwrap() {
        assert_eq!(&note[key], value, "{key}");
    }
}

#[test]
fn a_dump_is_private_replaces_its_file_whole_and_lets_the_task_go_on() {
    let mut host = Host::new();
    host.hang("spin", "tasks.c");
    let path = host.directory.path().join("core");
    fs::write(&path, "old").unwrap();
    assert_has(
        &host.fail(1, &["inspect", "--core", "core"]),
        &["not an orbit's core"],
    );
    assert_has(
        &host.fail(1, &["dump", "checker", "-o", "no/core"]),
        &["cannot write", "No such file"],
    );
    assert_has(
        &host.fail(1, &["dump", "checker", "-o", "."]),
        &["not a regular file"],
    );
    host.run(&["dump", "checker", "-o", "core"]);
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert_eq!(host.files(""), [path]);
    let note = host.json(&["inspect", "--core", "core"]);
    assert!(
        note["version"] == 1 && note["name"] == "checker" && note["call"] == 2,
        "{note}"
    );
    assert_eq!(
        note["areas"][0]["start"],
        host.json(&["inspect", "checker"])["areas"][0]["start"]
    );
    assert_eq!(host.state(), "running");
}

#[test]
fn cores_of_crashes_stay_within_their_limit() {
    let mut first = Host::bare(&[]);
    first.ask("dumping", "cores");
    first.call("crash");
    let metadata = fs::metadata(&first.files("cores")[0]).unwrap();
    assert_eq!(metadata.permissions().mode() & 0o777, 0o600);

    let limit = (metadata.len() * 5 / 2).to_string();
    let mut host = Host::bare(&[("ORBIT_DUMP_DIR", "."), ("ORBIT_DUMP_LIMIT", &limit)]);
    let other = host.directory.path().join("orbit-by-hand.core");
    fs::write(&other, "not from a crash").unwrap();
    host.ask("spawn", "../up");
    (0..4).for_each(|_| drop(host.call("crash")));
    let files = host.files("");
    let call = |index: usize| {
        host.json(&["inspect", "--core", files[index].to_str().unwrap()])["call"].take()
    };
    assert_eq!(
        (files.len(), call(0), call(1), &files[2]),
        (3, 4.into(), 5.into(), &other)
    );
    assert_eq!(
        host.json(&["inspect", "../up"])["last_crash"]["core"],
        files[1].to_str().unwrap()
    );
}

#[test]
fn a_core_that_cannot_be_written_costs_only_itself() {
    for (directory, limit, why) in [
        ("cores", "4K", "over the limit"),
        ("file/cores", "1G", "Not a directory"),
    ] {
        let mut host = Host::bare(&[("ORBIT_DUMP_DIR", directory), ("ORBIT_DUMP_LIMIT", limit)]);
        fs::write(host.directory.path().join("file"), "").unwrap();
        host.ask("spawn", "checker");
        assert_has(&host.call("crash"), &["segmentation fault"]);
        assert_eq!(host.call("total"), "200");
        assert_has(&host.run(&["inspect", "checker"]), &["no core", why]);
        assert_eq!(host.files("").len(), 1);
    }
}
