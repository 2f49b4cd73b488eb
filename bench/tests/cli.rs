//! The harness as its users run it. No test looks at a time.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use orbit_test_support::stored;
use serde_json::Value;

const VERSION_1: &str = include_str!("fixtures/results-v1.json");

fn bench(directory: &Path, arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_orbit-bench"));
    command
        .current_dir(directory)
        .args(arguments)
        .output()
        .unwrap()
}

fn printed(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

fn complaint(output: Output) -> String {
    assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn report(contents: impl AsRef<[u8]>, options: &[&str]) -> Output {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("r.json"), contents).unwrap();
    bench(directory.path(), &[&["report", "r.json"], options].concat())
}

#[test]
fn quick_run_checks_every_case_and_its_results_read_back() {
    let directory = tempfile::tempdir().unwrap();
    let directory = directory.path();
    let tables = printed(bench(directory, &["--quick", "--out", "."]));
    let results: Value =
        serde_json::from_slice(&fs::read(directory.join("results.json")).unwrap()).unwrap();
    let cases = results["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 31);
    let has_kvm = orbit::Orbit::builder("probe")
        .backend(orbit::Backend::Kvm)
        .spawn()
        .is_ok();
    for case in cases {
        // These are measured against a bare KVM guest.
        let of_kvm = [
            "hot",
            "hot-area",
            "system-calls",
            "parked",
            "one-core",
            "crash",
        ];
        if !has_kvm && of_kvm.iter().any(|name| case["name"] == *name) {
            assert!(
                case["refusals"][0].to_string().contains("it needs KVM"),
                "{case}"
            );
            continue;
        }
        assert!(
            case["failure"].is_null() && case["refusals"][0].is_null(),
            "{case}"
        );
        assert!(
            case["rows"][0]["ours"]["samples"].as_u64() > Some(0),
            "{case}"
        );
    }
    assert_eq!(
        printed(bench(directory, &["report", "results.json"])),
        tables
    );
    for (plot, curves) in [("pause.svg", 4), ("growing.svg", 3), ("locks.svg", 7)] {
        let svg = fs::read_to_string(directory.join(plot)).unwrap();
        assert_eq!(svg.matches("<polyline").count(), curves, "{plot}");
    }
}

#[test]
fn size_that_does_not_fit_is_refused_with_what_it_needs() {
    let directory = tempfile::tempdir().unwrap();
    let tables = printed(bench(directory.path(), &["synchronous", "--memory", "64"]));
    assert!(
        tables.contains("Refused: the size 8 GiB needs 9 GiB of memory, and 64 MiB is available"),
        "{tables}"
    );
}

#[test]
fn failed_case_fails_the_run_and_the_others_are_kept() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_orbit-bench"));
    command
        .current_dir(&directory)
        .env("TMPDIR", directory.path().join("missing"));
    let output = command
        .args(["--quick", "checkpoint", "growing"])
        .output()
        .unwrap();
    let tables = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        tables.contains("set TMPDIR") && tables.contains("copying it"),
        "{tables}"
    );
    assert!(complaint(output).contains("these cases failed: checkpoint\n"));
}

#[test]
fn unknown_case_is_refused_with_the_known_ones() {
    assert!(complaint(bench(Path::new("."), &["warm"])).contains("hot, hot-c"));
}

#[test]
fn version_1_results_open() {
    assert_eq!(
        printed(report(VERSION_1, &["--markdown"])),
        include_str!("fixtures/results-v1.md")
    );
}

#[test]
fn stored_results_of_every_version_open_whole() {
    let refusal = complaint(report(r#"{"format_version": 1000}"#, &[]));
    let (_, newest) = refusal.rsplit_once("version ").unwrap();
    let newest: u32 = newest.split_once(':').unwrap().0.parse().unwrap();
    assert!(newest >= 1, "{refusal}");
    for version in 1..=newest {
        let [results, tables] =
            ["json", "md"].map(|kind| stored(&format!("results-v{version}.{kind}")));
        assert_eq!(
            printed(report(results, &["--markdown"])),
            String::from_utf8(tables).unwrap()
        );
    }
}

#[test]
fn results_open_however_an_editor_saved_them() {
    let right = printed(report(VERSION_1, &[]));
    let marked = format!("\u{feff}{}", VERSION_1.replace('\n', "\r\n"));
    let wide = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect();
    for bytes in [
        marked.clone().into_bytes(),
        wide(u16::to_le_bytes),
        wide(u16::to_be_bytes),
    ] {
        assert_eq!(printed(report(bytes, &[])), right);
    }
}

#[test]
fn other_files_are_refused_with_the_cause() {
    let newer = VERSION_1.replace("\"format_version\": 1", "\"format_version\": 2");
    for (contents, cause) in [
        (newer.as_bytes(), "format version 2"),
        (
            &VERSION_1.as_bytes()[..100],
            "not the results.json of a run: EOF",
        ),
        (b"{\"caf\xe9\": 1}", "save it as UTF-8"),
        (&vec![b' '; 17 << 20], "larger than 16 MiB"),
    ] {
        let complaint = complaint(report(contents, &[]));
        assert!(
            complaint.contains(cause) && complaint.contains("r.json"),
            "{complaint}"
        );
    }
}

#[test]
fn text_from_the_file_stays_text() {
    let plots = tempfile::tempdir().unwrap();
    let odd = VERSION_1.replace("fork()", "<b>|\\u001b");
    let tables = printed(report(
        odd,
        &["--markdown", "--plots", plots.path().to_str().unwrap()],
    ));
    assert!(tables.contains(r"| \<b>\|\u{1b} |"), "{tables}");
    let svg = fs::read_to_string(plots.path().join("pause.svg")).unwrap();
    assert!(svg.contains(">&lt;b&gt;| </text>"), "{svg}");
}
