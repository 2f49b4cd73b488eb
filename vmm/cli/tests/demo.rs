//! `orbit-vmm demo` and `doctor`, as a user runs them.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

/// The exit code, standard output and standard error.
fn outcome(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

use orbit_test_support::refuse_kvm;

fn orbit_vmm(directory: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_orbit-vmm"));
    command.current_dir(directory).env("TMPDIR", directory);
    command
}

#[test]
fn demo_writes_the_original_counts_sorted_bytewise() {
    let directory = tempfile::tempdir().unwrap();
    let odd: [&[u8]; 7] = [
        b"a",
        b"a\x01",
        b"B",
        b"\xff\xfe",
        b"caf\xc3\xa9",
        b"\0",
        b"\xc2\xa0",
    ];
    let gaps: [&[u8]; 5] = [b" ", b"\t", b"\r\n", b"\x0b", b"\x0c  "];
    let (mut text, mut counts) = (Vec::new(), BTreeMap::new());
    for index in 0..40_000_usize {
        let word = match index % 3 {
            0 => odd[index % 7].to_vec(),
            _ => format!("w{}", index * index % 9973).into_bytes(),
        };
        text.extend([gaps[index % 5], &word].concat());
        *counts.entry(word).or_insert(0) += 1;
    }
    fs::write(directory.path().join("in"), text).unwrap();

    let (code, out, errors) =
        outcome(orbit_vmm(directory.path()).args(["demo", "in", "--out", "out"]));
    assert_eq!((code, &*errors), (0, ""));
    let lines = counts
        .iter()
        .flat_map(|(word, count)| [word.clone(), format!("\t{count}\n").into()]);
    assert!(
        fs::read(directory.path().join("out")).unwrap() == lines.flatten().collect::<Vec<u8>>()
    );
    for expected in [
        "segmentation fault on a read at address 0x0",
        "dereference_null at ",
        "byte-order mark",
        "next call succeeded",
        "fork()",
    ] {
        assert!(out.contains(expected), "{expected} is not in {out}");
    }
}

#[test]
fn demo_without_a_file_counts_its_own_text() {
    let directory = tempfile::tempdir().unwrap();
    let (code, _, errors) = outcome(orbit_vmm(directory.path()).arg("demo"));
    assert_eq!((code, &*errors), (0, ""));
    let output = fs::read_dir(directory.path())
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    assert!(
        fs::read_to_string(output)
            .unwrap()
            .contains("\nserver\t4\n")
    );
}

#[test]
fn demo_names_a_file_that_it_cannot_use_and_loses_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let kept = directory.path().join("kept");
    fs::write(&kept, "old").unwrap();
    for (input, output, message) in [
        ("missing", "kept", "cannot read \"missing\": No such file"),
        (".", "kept", "cannot read \".\": Is a directory"),
        ("kept", "./kept", "is the input file"),
        ("kept", "no/out", "cannot write \"no/out\": No such file"),
        (
            "kept",
            "/dev/full",
            "cannot write \"/dev/full\": No space left",
        ),
    ] {
        let (code, _, errors) =
            outcome(orbit_vmm(directory.path()).args(["demo", input, "--out", output]));
        assert!(code == 1 && errors.contains(message), "{errors}");
        assert_eq!(fs::read_to_string(&kept).unwrap(), "old");
    }
}

#[test]
fn doctor_names_the_write_tracker_in_use() {
    let doctor = |tracker| {
        outcome(
            orbit_vmm(Path::new("/"))
                .args(["doctor", "--json"])
                .env("ORBIT_TRACKER", tracker),
        )
    };
    let (code, out, errors) = doctor("compare");
    assert_eq!((code, &*errors), (0, ""));
    let report: serde_json::Value = serde_json::from_str(&out).unwrap();
    assert_eq!(report["ok"], true);
    assert!(
        report["write_tracking"]
            .as_str()
            .unwrap()
            .contains("compar"),
        "{out}"
    );
}

#[test]
fn missing_or_forbidden_kvm_gets_its_remedy() {
    let directory = tempfile::tempdir().unwrap();
    // A sandbox is blamed only if the device itself would let this user in.
    let forbidden = match fs::File::options().write(true).open("/dev/kvm") {
        Ok(_) => "DeviceAllow",
        Err(_) => "before the program drops its privileges",
    };
    for (subcommand, errno, remedy) in [
        ("doctor", libc::ENOENT, "modprobe kvm_intel"),
        ("doctor", libc::EACCES, forbidden),
        ("demo", libc::EACCES, forbidden),
    ] {
        let mut command = orbit_vmm(directory.path());
        command.env("ORBIT_BACKEND", "kvm");
        // SAFETY: the closure only makes system calls.
        unsafe { command.arg(subcommand).pre_exec(move || refuse_kvm(errno)) };
        let (code, _, errors) = outcome(&mut command);
        assert!(
            code == 1 && errors.contains("/dev/kvm") && errors.contains(remedy),
            "{errors}"
        );
    }
}

#[test]
fn without_kvm_the_process_back_end_stands_in_and_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let without_kvm = |arguments: &[&str]| {
        let mut command = orbit_vmm(directory.path());
        command.args(arguments).env_remove("ORBIT_BACKEND");
        // SAFETY: the closure only makes system calls.
        unsafe { command.pre_exec(|| refuse_kvm(libc::ENOENT)) };
        let (code, out, errors) = outcome(&mut command);
        assert_eq!((code, &*errors), (0, ""));
        out
    };
    let report: serde_json::Value =
        serde_json::from_str(&without_kvm(&["doctor", "--json"])).unwrap();
    assert_eq!(report["backend"], "process");
    assert!(report["kvm_problem"].to_string().contains("modprobe"));
    assert!(without_kvm(&["doctor"]).contains("back end        process"));
    assert!(without_kvm(&["demo"]).contains("Back end: process, since KVM cannot be used"));
}

#[test]
fn an_unknown_back_end_or_hold_is_refused_with_the_known_ones() {
    for (name, known) in [
        ("ORBIT_BACKEND", "kvm, process or auto"),
        ("ORBIT_HOLD", "userfaultfd, signal or none"),
    ] {
        let mut command = orbit_vmm(Path::new("/"));
        let (code, _, errors) = outcome(command.arg("doctor").env(name, "x\x1b"));
        let message = format!(r#"{name} is "x\u{{1b}}": it must be {known}"#);
        assert!(code == 1 && errors.contains(&message), "{errors}");
    }
}
