//! Compiles the programs in `programs/` and the examples, and runs them.

mod glibc;
mod headers;
mod toolchain;
#[cfg(feature = "tool-tests")]
mod tools;

use std::{fs, process::Command};

use toolchain::{Library, Object, output, program, run, run_cases, source};

macro_rules! suites {
    ($($name:ident: $file:literal,)*) => {$(
        #[test]
        fn $name() {
            run_cases(program(concat!("tests/c/programs/", $file)));
        }
    )*};
}

suites! {
    areas_keep_their_rules: "areas.c",
    calls_keep_their_rules: "calls.c",
    crashes_are_contained_and_explained: "crashes.c",
    fresh_orbits_keep_their_rules: "fresh.c",
    generators_never_repeat: "random.c",
    locking_memory_makes_no_call_stale: "locked.c",
    logs_arrive_once: "logs.cpp",
    misuse_gives_errors: "misuse.c",
    orbits_take_their_options: "options.c",
    the_host_process_is_undisturbed: "process.c",
    threads_work_in_tasks: "threads.cpp",
    updates_keep_their_rules: "updates.c",
    cxx_wrappers_keep_their_rules: "wrappers.cpp",
}

/// Runs `file` with both kinds of binding and both kinds of library.
fn linked_every_way(file: &str, name: &str, compile: &str, link: &str) {
    let file = format!("tests/c/programs/{file}");
    let object = Object::compile(&file, name, &["-O1", compile]);
    for binding in ["lazy", "now"] {
        for library in [Library::Shared, Library::Static] {
            let name = format!("{name}-{binding}-{library:?}").to_lowercase();
            let flags = [link, &format!("-Wl,-z,{binding}")];
            run_cases(Command::new(object.link(&name, library, &flags)));
        }
    }
}

#[test]
fn libc_works_in_tasks_of_a_pie() {
    linked_every_way("libc.c", "libc-pie", "-fPIE", "-pie");
}

#[test]
fn libc_works_in_tasks_of_a_fixed_program() {
    linked_every_way("libc.c", "libc-fixed", "-fno-PIE", "-no-pie");
}

#[test]
fn libstdcxx_works_in_tasks_of_a_pie() {
    linked_every_way("libstdcxx.cpp", "libstdcxx-pie", "-fPIE", "-pie");
}

#[test]
fn libstdcxx_works_in_tasks_of_a_fixed_program() {
    linked_every_way("libstdcxx.cpp", "libstdcxx-fixed", "-fno-PIE", "-no-pie");
}

#[test]
fn tasks_run_from_libraries_opened_with_dlopen() {
    let plugin = Object::compile("tests/c/programs/plugin.c", "plugin", &["-fPIC"]);
    plugin.link("plugin-shared.so", Library::Shared, &["-shared"]);
    plugin.link(
        "plugin-static.so",
        Library::Static,
        &["-shared", "-Wl,-z,nodelete"],
    );
    let loader = Object::compile("tests/c/programs/loader.c", "loader", &[]);
    let mut loader = Command::new(loader.link("loader", Library::Absent, &[]));
    loader.current_dir(output(""));
    run_cases(loader);
}

#[test]
fn unloaded_modules_give_no_wrong_answer() {
    for version in [1, 2] {
        let (name, define) = (format!("version-{version}"), format!("-DVERSION={version}"));
        let module = Object::compile("tests/c/programs/versioned.c", &name, &["-fPIC", &define]);
        module.link(&format!("{name}.so"), Library::Absent, &["-shared"]);
    }
    let mut program = program("tests/c/programs/reloading.c");
    program.current_dir(output(""));
    run_cases(program);
}

#[test]
fn late_libraries_ask_the_right_allocator() {
    for name in ["sizes", "allocator"] {
        let module = Object::compile(&format!("tests/c/programs/{name}.c"), name, &["-fPIC"]);
        module.link(&format!("{name}.so"), Library::Absent, &["-shared"]);
    }
    let mut with_glibcs = program("tests/c/programs/late.c");
    with_glibcs.current_dir(output(""));
    let mut with_another = Command::new(with_glibcs.get_program());
    with_another.current_dir(output(""));
    with_another.env("LD_PRELOAD", output("allocator.so"));
    with_another.args([
        "a_library_that_the_task_loads_knows_the_size_of_its_blocks",
        "so_does_one_that_the_host_loads_later",
        "so_does_one_that_the_host_binds_later",
        "the_hosts_blocks_keep_their_size",
    ]);
    run_cases(with_another);
    run_cases(with_glibcs);
}

fn example_prints(file: &str, expected: &str) {
    assert_eq!(
        run(&mut program(&format!("liborbit/examples/{file}"))),
        expected
    );
}

#[test]
fn the_deadlock_checker_rolls_back_the_lighter_transaction() {
    let expected = "transaction 1 waits for row 1: no deadlock\n\
                    transaction 2 waits for row 2: no deadlock\n\
                    transaction 3 waits for row 0: deadlock\n\
                    transaction 2 is rolled back\n\
                    transaction 1 gets row 1\n";
    example_prints("deadlock_checker.cpp", expected);
}

#[test]
fn the_lock_watchdog_names_the_holder() {
    let expected = "worker 0 is stuck on the log lock, which worker 2 has held for 3 rounds\n\
                    all workers have finished\n";
    example_prints("lock_watchdog.c", expected);
}

#[test]
fn the_checkpointer_saves_the_state_of_its_call() {
    let expected = "saved 25%\nsaved 50%\nsaved 75%\nsaved 100%\n\
                    the checkpoint holds 65536 accounts and 6553600 in all\n";
    example_prints("checkpointer.c", expected);
}

#[test]
fn the_manuals_programs_run() {
    let manual = fs::read_to_string(source("docs/c.md")).unwrap();
    for (language, expected) in [("c", "the total is 100\n"), ("cpp", "")] {
        let (_, rest) = manual.split_once(&format!("```{language}\n")).unwrap();
        let file = output(&format!("manual-{language}.{language}"));
        fs::write(&file, rest.split_once("```").unwrap().0).unwrap();
        assert_eq!(run(&mut program(file.to_str().unwrap())), expected);
    }
}
