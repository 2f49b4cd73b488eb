//! `orbit-vmm audit`, on programs in C, C++ and Rust.

mod support;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use support::{audit, build, cases, summary};

const JSON: &[&str] = &["--json", "--depth=1"];
const STALE_PAIR: &str = "pair stale: load changed_after_borrow";

#[track_caller]
fn expect(command: &mut Command, code: i32, sites: &[&str]) {
    let (found_code, found) = summary(command);
    assert_eq!(found, sites);
    assert_eq!(found_code, code);
}

#[track_caller]
fn expect_case(case: &str, code: i32, sites: &[&str]) {
    expect(audit(JSON, cases()).arg(case), code, sites);
}

#[test]
fn read_after_the_host_changed_the_object_is_stale() {
    expect_case("stale", 1, &[STALE_PAIR]);
}

#[test]
fn neighbours_areas_and_a_last_free_do_not_count() {
    expect_case("neighbours", 0, &["fixed unchanged: load current"]);
}

#[test]
fn change_after_the_last_read_is_only_a_warning() {
    expect_case("changed_later", 0, &["counter changed: load current"]);
}

#[test]
fn object_that_could_share_a_borrowed_page_fails_only_a_strict_audit() {
    let sites = [
        "counter late: load late",
        "first unchanged: load current",
        "second late: load late",
        "third unchanged: load current",
    ];
    expect_case("late", 0, &sites);
    expect(
        audit(&["--json", "--strict"], cases()).arg("late"),
        1,
        &sites,
    );
}

#[test]
fn read_of_a_freed_object_is_stale() {
    expect_case("freed", 1, &["counter stale: load freed"]);
}

#[test]
fn change_between_the_call_and_the_first_touch_is_stale() {
    expect_case(
        "changed_before_touch",
        1,
        &["counter stale: load changed_after_call"],
    );
}

#[test]
fn tasks_own_write_is_kept_and_is_no_change() {
    expect_case(
        "written_by_task",
        0,
        &["counter unchanged: load current, scribble current"],
    );
}

#[test]
fn restart_borrows_afresh() {
    expect_case("restarted", 0, &["counter unchanged: load current"]);
}

#[test]
fn inherited_heap_is_audited_too() {
    expect_case(
        "inherited",
        1,
        &["counter stale: load changed_after_borrow"],
    );
}

#[test]
fn system_call_counts_as_a_read() {
    expect_case(
        "system_call",
        1,
        &["counter stale: send changed_after_borrow"],
    );
}

#[test]
fn libcs_own_data_is_left_out_and_its_results_are_not() {
    let sites = ["asprintf", "getline", "strdup", "vasprintf"]
        .map(|site| format!("{site} late: measure late"));
    expect_case("libc_objects", 0, &sites.each_ref().map(String::as_str));
}

#[test]
fn forked_child_that_closes_its_descriptors_is_audited() {
    expect_case("forked", 1, &[STALE_PAIR]);
}

#[test]
fn program_started_by_a_script_is_audited() {
    let mut script = audit(JSON, "sh");
    expect(
        script
            .args(["-c", "cd / && \"$0\" stale; true"])
            .arg(cases()),
        1,
        &[STALE_PAIR],
    );
}

#[test]
fn programs_own_failure_is_passed_on() {
    expect_case("fails", 42, &[]);
    expect_case("killed", 128 + libc::SIGKILL, &[STALE_PAIR]);
}

#[test]
fn signal_goes_to_the_program_and_the_report_follows() {
    let mut command = audit(&[], cases());
    command
        .arg("waits")
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "ready");
    // SAFETY: the process is our child, and has not been reaped.
    unsafe { libc::kill(child.id().cast_signed(), libc::SIGTERM) };
    let ended = child.wait_with_output().unwrap();
    assert_eq!(ended.status.code(), Some(128 + libc::SIGTERM));
    assert!(
        String::from_utf8(ended.stdout)
            .unwrap()
            .ends_with(" 1 stale\n")
    );
}

#[test]
fn preloaded_malloc_keeps_mallocs_promises() {
    expect_case("allocator", 0, &["counter late: elsewhere late"]);
}

#[test]
fn text_names_both_lines_and_escapes_the_orbits_name() {
    let ended = audit(&["--depth=1"], cases())
        .args(["stale", "a\x1b[2J\nb"])
        .output()
        .unwrap();
    let line = |mark| {
        let mut lines = include_str!("cases.c").lines();
        lines.position(|line| line.ends_with(mark)).unwrap() + 1
    };
    let expected = format!(
        "cases.c:{}: stale: 1 object, 16 bytes, allocated in stale\n  \
         read at cases.c:{} in load, by orbit \"a\\u{{1b}}[2J\\nb\": \
         changed after it was borrowed, at byte 8\n\
         audit: 1 orbit read 1 heap object outside areas, 1 stale\n",
        line("// pair"),
        line("// load"),
    );
    assert_eq!(String::from_utf8(ended.stdout).unwrap(), expected);
}

#[test]
fn static_library_is_audited() {
    let program = build("static", &["cases.c"], &["liborbit.a", "-Wl,--gc-sections"]);
    expect(audit(JSON, program).arg("stale"), 1, &[STALE_PAIR]);
}

#[test]
fn containers_are_blamed_on_the_programs_lines() {
    let sites = [
        "map unchanged: elsewhere current",
        "new unchanged: front current",
        "string unchanged: elsewhere current",
        "vector stale: front changed_after_borrow",
    ];
    for level in ["-O0", "-O2"] {
        let program = build(&format!("containers{level}"), &["containers.cpp"], &[level]);
        expect(&mut audit(JSON, program), 1, &sites);
    }
}

/// The test runs itself under the audit.
#[test]
fn rust_objects_are_blamed_on_the_programs_lines() {
    if std::env::var_os("ORBIT_AUDIT_LOG").is_none() {
        let mut command = audit(JSON, std::env::current_exe().unwrap());
        command.args([
            "--exact",
            "rust_objects_are_blamed_on_the_programs_lines",
            "--nocapture",
        ]);
        let sites = [
            "text unchanged: text current",
            "vec stale: sum changed_after_borrow",
        ];
        return expect(&mut command, 1, &sites);
    }
    println!("standard output has a buffer now");
    let mut numbers = Vec::new();
    numbers.extend([1_u64, 2, 3]); // vec
    let name = 42.to_string(); // text
    let orbit = orbit::Orbit::builder("adder").spawn().unwrap();
    for _ in 0..2 {
        let (numbers_at, name_at) = (numbers.as_ptr() as usize, name.as_ptr() as usize);
        let task = move |()| {
            // SAFETY: both are alive, and have these lengths.
            let (numbers, name) = unsafe {
                let name = std::slice::from_raw_parts(name_at as *const u8, 2);
                (
                    std::slice::from_raw_parts(numbers_at as *const u64, 3),
                    name,
                )
            };
            println!("{}", String::from_utf8_lossy(name)); // text
            let sum: u64 = numbers.iter().sum(); // sum
            (sum, std::thread::current().name().map(str::len))
        };
        assert_eq!(orbit.call((), task).unwrap().0, 6);
        numbers[0] += 1;
    }
}

#[test]
fn audit_that_saw_nothing_fails_and_says_why() {
    let own_malloc = build("own-malloc", &["cases.c", "own_malloc.c"], &[]);
    for (program, code, reason) in [
        ("true".into(), 125, "made no orbit"),
        (own_malloc, 125, "allocator of its own"),
        ("./absent".into(), 127, "No such file"),
        ("./cases.c".into(), 126, "Permission denied"),
    ] {
        let ended = audit(&[], program).arg("changed_later").output().unwrap();
        let message = String::from_utf8(ended.stderr).unwrap();
        assert!(message.contains(reason), "{message}");
        assert_eq!(ended.status.code(), Some(code));
    }
}
