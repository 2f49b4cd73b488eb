//! `orbit_fork` beside `fork`, in the scenarios of `forks.c`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

fn build(function: &str) -> PathBuf {
    let library = std::env::current_exe().unwrap();
    let library = library.with_file_name("liborbit_malloc.so");
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("forks-{function}"));
    let directory = library.parent().unwrap().display();
    run(Command::new("cc")
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(
            "-O1 -g -Wall -Wextra -Werror -Wno-clobbered -I../../include tests/forks.c -lm"
                .split(' '),
        )
        .arg(format!("-DFORK={function}"))
        .arg(&library)
        .arg(format!("-Wl,--disable-new-dtags,-rpath,{directory}"))
        .arg("-o")
        .arg(&program));
    program
}

/// What it has written to its standard output and error.
fn run(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    let [text, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(output.status.success(), "{}: {text}{errors}", output.status);
    (text, errors)
}

fn in_orbits(scenario: &str) -> Command {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| build("orbit_fork"));
    let mut command = Command::new(&*PROGRAM);
    command.arg(scenario);
    command
}

fn compare(scenario: &str, variables: &[(&str, &str)]) {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| build("fork"));
    let (expected, _) = run(Command::new(&*PROGRAM).arg(scenario));
    let (found, errors) = run(in_orbits(scenario).envs(variables.iter().copied()));
    assert!(!expected.is_empty());
    assert!(
        found == expected,
        "fork:\n{expected}\norbit_fork:\n{found}\n{errors}"
    );
}

macro_rules! as_after_fork {
    ($($scenario:ident)*) => {
        mod as_after_fork {
            $(#[test]
            fn $scenario() {
                super::compare(stringify!($scenario), &[]);
            })*
        }
    };
}

as_after_fork! {
    memory large_files changed_mappings wiped_memory shared_memory control_flow streams_and_exit
    fork_handlers pipes descriptors files killing interruptions masks timers faults stopping identity
    group waits many_children real_children interrupted_waits child_signals cancelled_wait threads
    busy_thread thread_busy_outside_the_heap signals_before_waits
    last_thread locked_files locked_files_without_kcmp vfork_child suspended_group own_group
    own_settings signal_at_birth queued_signals return_from_handler unloaded_library marked_globals
}

#[test]
fn parking_makes_one_moment_too() {
    compare("busy_thread", &[("ORBIT_HOLD", "signal")]);
}

#[test]
fn only_thread_needs_no_hold() {
    compare("memory", &[("ORBIT_HOLD", "none")]);
}

#[test]
fn failure_says_why_and_leaves_no_child() {
    for (name, value, errno, reason) in [
        (
            "ORBIT_FORK_COPY_MIB",
            "4",
            "ENOMEM",
            "more than 4 MiB of private memory",
        ),
        (
            "ORBIT_FORK_CPU_PERCENT",
            "0",
            "EINVAL",
            "ORBIT_FORK_CPU_PERCENT is \"0\"",
        ),
    ] {
        let (text, _) = run(in_orbits("refusal").env(name, value));
        assert!(
            text.starts_with(&format!("orbit_fork(): {errno}\n11 ")),
            "{text}"
        );
        assert!(
            text.contains(reason) && text.ends_with("ECHILD\n"),
            "{text}"
        );
    }
}

#[test]
fn child_is_no_process_and_says_so_when_it_tries_to_be_one() {
    let (text, errors) = run(&mut in_orbits("no_process"));
    let endings: Vec<_> = text
        .lines()
        .map(|it| it.rsplit(' ').next().unwrap())
        .collect();
    assert_eq!(
        endings,
        ["ESRCH", "ESRCH", "EPERM", "EPERM", "EINVAL", "1", "0"]
    );
    assert!(
        errors.contains("`execve` was refused: a child of orbit_fork is no process"),
        "{errors}"
    );
    assert_eq!(errors.lines().count(), 1);
}

#[test]
fn report_shows_the_first_fault_wherever_it_is_sent() {
    let is_report =
        |it: &str| it.contains("segmentation fault on a write") && it.contains("crash_here");
    let (text, errors) = run(&mut in_orbits("logged_crash"));
    assert_eq!(
        text,
        "orbit_fork_prepare(): done\nwait(NULL): ECHILD\nhandled\nkilled by 11\n"
    );
    assert!(
        errors.starts_with("orbit_fork: child ") && is_report(&errors),
        "{errors}"
    );

    let (text, errors) = run(in_orbits("logged_crash").env("BY_FUNCTION", "1"));
    assert!(
        text.contains("logged 1: ") && is_report(&text) && errors.is_empty(),
        "{text}{errors}"
    );

    let directory = tempfile::tempdir().unwrap();
    let (log, cores) = (directory.path().join("log"), directory.path().join("cores"));
    let (_, errors) = run(in_orbits("logged_crash")
        .env("ORBIT_FORK_LOG", &log)
        .env("ORBIT_DUMP_DIR", &cores));
    assert!(is_report(&std::fs::read_to_string(log).unwrap()) && errors.is_empty());
    assert_eq!(cores.read_dir().unwrap().count(), 1);
}

#[test]
fn passed_limit_looks_like_sigkill() {
    let (text, errors) = run(in_orbits("endless").env("ORBIT_FORK_SECONDS", "1"));
    assert!(
        text.contains("killed by 9\n")
            && errors.contains("ORBIT_FORK_SECONDS")
            && errors.contains("deadline of 1s")
            && !errors.contains("pool"),
        "{text}{errors}"
    );
    let (text, errors) = run(in_orbits("greedy").env("ORBIT_FORK_MIB", "16"));
    assert!(
        text == "killed by 9\n" && errors.contains("ORBIT_FORK_MIB"),
        "{text}{errors}"
    );
}

#[test]
fn exit_waits_for_children_and_names_those_that_it_cuts_short() {
    for (way, last_words) in [("BY_RETURN", ""), ("AT_ONCE", ""), ("BY_EXEC", "abcd\n")] {
        let patient = run(in_orbits("orphans")
            .env(way, "1")
            .env("ORBIT_FORK_EXIT_SECONDS", "100"));
        assert_eq!(patient, (format!("finished\n{last_words}"), String::new()));
        let (_, errors) = run(in_orbits("orphans")
            .envs([(way, "1"), ("FOR_EVER", "1")])
            .env("ORBIT_FORK_EXIT_SECONDS", "0"));
        assert!(errors.contains("ends unfinished"), "{way}: {errors}");
    }
}

#[test]
fn shared_mapping_over_globals_is_refused() {
    let (text, _) = run(&mut in_orbits("shared_globals"));
    assert!(
        text.contains("orbit_fork(): EOPNOTSUPP") && text.contains("lies over globals"),
        "{text}"
    );
}

#[test]
fn smaps_tells_a_child_its_own_cost() {
    let (text, _) = run(&mut in_orbits("own_cost"));
    let mib: u32 = text.lines().next().unwrap().parse().unwrap();
    assert!((16..48).contains(&mib), "{text}");
}
