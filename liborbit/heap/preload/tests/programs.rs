//! `liborbit_malloc.so` under `program.cpp`, and under programs that know nothing of it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

fn library() -> PathBuf {
    std::env::current_exe()
        .unwrap()
        .with_file_name("liborbit_malloc.so")
}

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{}: {errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

/// Builds the program, with these options before our library.
fn build(name: &str, options: &[&str]) -> PathBuf {
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    output(
        Command::new("c++")
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .args("-std=c++17 -Wall -Wextra -Werror -I../../include tests/program.cpp".split(' '))
            .args(options)
            .arg(library())
            .arg(format!(
                "-Wl,--disable-new-dtags,-rpath,{}",
                library().parent().unwrap().display()
            ))
            .arg("-o")
            .arg(&program),
    );
    program
}

fn linked(rule: &str) -> Command {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| build("heap-linked", &[]));
    let mut command = Command::new(&*PROGRAM);
    command.arg(rule);
    command
}

#[test]
fn calls_see_standard_containers_as_of_the_call() {
    output(&mut linked("snapshots"));
    output(linked("snapshots").env("ORBIT_TRACKER", "compare"));
}

#[test]
fn task_resizes_a_block_that_the_host_has_since_freed() {
    output(&mut linked("host_blocks"));
}

#[test]
fn task_writes_only_its_own_text_to_a_stream_that_a_host_thread_holds() {
    let written = output(&mut linked("locked_stream"));
    assert_eq!(written, "task ".repeat(6) + "\n");
}

#[test]
fn malloc_family_keeps_glibcs_conventions() {
    output(linked("conventions").env("ORBIT_HEAP_GIB", "1"));
}

#[test]
fn closing_or_replacing_every_descriptor_spares_the_heap() {
    output(&mut linked("descriptors"));
}

#[test]
fn forked_child_snapshots_its_own_heap() {
    output(&mut linked("in_child"));
}

#[test]
fn fork_does_not_deadlock_with_allocation_in_another_area() {
    output(&mut linked("fork_among_allocations"));
}

#[test]
fn children_made_without_fork_handlers_have_their_own_heap() {
    output(&mut linked("raw_children"));
}

#[test]
fn dropped_pages_read_as_zeros() {
    output(&mut linked("dropped_pages"));
}

#[test]
fn heap_grows_and_forks_under_a_limit_on_address_space_set_later() {
    output(&mut linked("low_address_limit"));
}

#[test]
fn process_ends_with_the_programs_last_thread() {
    output(&mut linked("last_thread"));
}

#[test]
fn waiter_on_a_future_wakes_after_a_fork() {
    output(&mut linked("future"));
}

#[test]
fn fork_is_no_cancellation_point() {
    output(&mut linked("cancelled_fork"));
}

#[test]
fn signal_handler_of_a_single_thread_may_fork() {
    output(&mut linked("fork_in_handler"));
}

#[test]
fn freed_memory_goes_back_after_a_child_has_ended() {
    output(&mut linked("trim_after_fork"));
}

#[test]
fn program_runs_and_is_told_why_when_there_is_no_area() {
    let reason = output(linked("absent").env("ORBIT_HEAP_GIB", "lots"));
    assert!(reason.starts_with("ORBIT_HEAP_GIB is \"lots\""), "{reason}");
}

#[test]
fn library_behind_libc_is_refused_and_works_once_preloaded() {
    let program = build("heap-optional", &["-DORBIT_HEAP_OPTIONAL", "-Wl,-lc"]);
    assert!(output(Command::new(&program).arg("absent")).contains("preload it"));
    output(
        Command::new(&program)
            .arg("snapshots")
            .env("LD_PRELOAD", library()),
    );
}

#[test]
fn unchanged_programs_run_with_it_preloaded() {
    let script = "exec 3>&1; x=$(seq 200000 | sort -rn | head -n 1); (x=0); echo $x >&3
                  grep -q orbit-area /proc/$$/maps";
    let mut shell = Command::new("bash");
    shell.args(["-c", script]).env("LD_PRELOAD", library());
    assert_eq!(output(&mut shell), "200000\n");
}
