//! Orbits follow glibc's internals, and refuse by name a glibc that differs from what they assume.

use std::path::{Path, PathBuf};
use std::{fs, process::Command};

use crate::toolchain::{Library, Object, compiler, output, run, run_cases};

fn built(file: &str, name: &str, library: Library, flags: &[&str]) -> PathBuf {
    Object::compile(&format!("tests/c/programs/{file}"), name, flags).link(name, library, flags)
}

fn disguise(name: &str, define: &str) -> PathBuf {
    let object = Object::compile("tests/c/programs/other_glibc.c", name, &[define, "-fPIC"]);
    object.link(name, Library::Absent, &["-shared"])
}

/// A copy of glibc that lacks a symbol.
fn without(symbol: &str) -> PathBuf {
    let path = run(compiler("any.c").arg("-print-file-name=libc.so.6"));
    let (mut bytes, name) = (fs::read(path.trim()).unwrap(), format!("{symbol}\0"));
    let found = (bytes.windows(name.len())).position(|it| it == name.as_bytes());
    bytes[found.unwrap() + 1] = b'?';
    let copy = output(&format!("libc-without-{symbol}.so"));
    fs::write(&copy, bytes).unwrap();
    copy
}

fn preloading(library: &Path, program: &Path) -> Command {
    let mut command = Command::new(program);
    command.env("LD_PRELOAD", library);
    command
}

#[test]
fn internals_do_not_show_in_tasks() {
    let program = |name, flags| Command::new(built("internals.c", name, Library::Shared, flags));
    run_cases(program("internals", &[]));
    let mut shifted = program("internals-shifted", &["-DPADDING=48"]);
    shifted.arg("an_orbit_has_all_of_its_creators_block_wherever_that_lies");
    run_cases(shifted);
}

#[test]
fn each_difference_is_named() {
    let program = built("refused.c", "refused-glibc", Library::Shared, &[]);
    for (library, words) in [
        (
            disguise("old.so", "-DVERSION=\"2.33\""),
            "on glibc 2.33: they need 2.34 or later",
        ),
        (disguise("locals.so", "-DTHREAD_LOCALS"), "thread-locals"),
        (disguise("locks.so", "-DLOCKS"), "a `FILE` or its lock"),
        (disguise("signal.so", "-DSIGNAL"), "signal 33"),
        (without("_IO_un_link"), "`_IO_un_link` cannot be replaced"),
        (without("_thread_db_sizeof_pthread"), "thread-locals"),
    ] {
        let said = run(&mut preloading(&library, &program));
        assert!(said.starts_with("orbits cannot run on "), "{said}");
        assert!(said.contains(words), "{said}");
    }
}

#[test]
fn a_newer_version_that_differs_in_nothing_works() {
    let program = built("libc.c", "libc-newer", Library::Shared, &[]);
    let mut command = preloading(&disguise("new.so", "-DVERSION=\"3.0.9000\""), &program);
    command.args(["stdio_files_work", "malloc_and_its_aligned_forms_work"]);
    run_cases(command);
}
