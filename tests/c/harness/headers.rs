//! The headers agree with the libraries, and suit every dialect that they claim.

use std::collections::BTreeSet;
use std::{fs, process::Command};

use crate::toolchain::{compiler, libraries, output, run, source};

fn is_ours(name: &str) -> bool {
    name.starts_with("orbit_") || name == "pull_orbit"
}

/// The names in `orbit.h` that a parameter list follows.
fn declared() -> BTreeSet<String> {
    let text = run(compiler("orbit.h")
        .args(["-E", "-P"])
        .arg(source("liborbit/include/orbit.h")));
    let last_word = |text: &str| {
        let mut words = text.rsplit(|c: char| !c.is_alphanumeric() && c != '_');
        words.next().map(str::to_owned)
    };
    text.split('(')
        .filter_map(last_word)
        .filter(|name| is_ours(name))
        .collect()
}

fn defined(library: &str, table: &str) -> BTreeSet<String> {
    let mut readelf = Command::new("readelf");
    let listing = run(readelf
        .args(["--wide", table])
        .arg(libraries().join(library)));
    let name = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, _, _, _, "GLOBAL" | "WEAK", "DEFAULT", section, name] if section != "UND" => {
            Some(name.to_owned())
        }
        _ => None,
    };
    listing.lines().filter_map(name).collect()
}

#[test]
fn the_shared_library_exports_exactly_what_the_header_declares() {
    assert!(declared().contains("orbit_call"));
    assert_eq!(defined("liborbit.so", "--dyn-syms"), declared());
}

#[test]
fn the_archive_defines_exactly_the_functions_that_the_header_declares() {
    let mut functions = defined("liborbit.a", "--syms");
    functions.retain(|name| is_ours(name));
    assert_eq!(functions, declared());
}

#[test]
fn the_manual_names_every_function() {
    let manual = fs::read_to_string(source("docs/c.md")).unwrap();
    let mut missing = declared();
    missing.retain(|name| !manual.contains(&format!("`{name}`")));
    assert_eq!(missing, BTreeSet::new());
}

#[test]
fn the_stated_limits_are_the_real_ones() {
    use orbit::limits::*;
    let mut text = String::from("#include <orbit.h>\n");
    for (name, value) in [
        ("NAME", MAX_NAME),
        ("ARGUMENT", MAX_ARGUMENT),
        ("AREAS", MAX_AREAS),
        ("UPDATE", MAX_UPDATE),
        ("RECORDS", MAX_RECORDS),
        ("QUEUED_BYTES", MAX_QUEUED_BYTES),
        ("RESERVE", orbit_snapshots::MAX_RESERVE),
    ] {
        text += &format!("_Static_assert(ORBIT_MAX_{name} == {value}, \"{name}\");\n");
    }
    fs::write(output("limits.c"), text).unwrap();
    run(compiler("limits.c")
        .arg("-fsyntax-only")
        .arg(output("limits.c")));
}

#[test]
fn the_headers_compile_in_strict_dialects() {
    let (c, cxx) = (
        "tests/c/programs/signatures.c",
        "liborbit/examples/deadlock_checker.cpp",
    );
    for (file, flags) in [
        (c, &["-std=c99", "-Wstrict-prototypes"][..]),
        (c, &["-std=c2x"]),
        (
            cxx,
            &[
                "-std=c++20",
                "-fno-exceptions",
                "-fno-rtti",
                "-Wold-style-cast",
            ],
        ),
    ] {
        run(compiler(file)
            .args(["-fsyntax-only", "-pedantic"])
            .args(flags)
            .arg(source(file)));
    }
    run(compiler(cxx)
        .args(["-fsyntax-only", "-pedantic", "-std=c++11", "-xc++"])
        .arg(source(c)));
}

#[test]
fn what_would_dangle_in_a_task_does_not_compile() {
    let text = "#include <orbit.hpp>\n\
                void f(orbits::orbit &ob, std::string s) {\n\
                    ob.call({}, [s] { return 0; });\n\
                    ob.call({}, [] { return std::make_unique<int>(); });\n\
                }\n";
    fs::write(output("dangling.cpp"), text).unwrap();
    let mut compiler = compiler("dangling.cpp");
    let ended = compiler
        .arg("-fsyntax-only")
        .arg(output("dangling.cpp"))
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&ended.stderr);
    assert!(
        errors.contains("a task and its arguments must be trivially copyable"),
        "{errors}"
    );
    assert!(
        errors.contains("a task must return a trivially copyable type"),
        "{errors}"
    );
}
