//! Builds the programs beside this file, and reads reports in terms of their marked lines.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs};

use serde_json::Value;

fn here() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/audit")
}

/// Compiles `sources`, with liborbit.so unless `flags` has `liborbit.a`.
pub(crate) fn build(name: &str, sources: &[&str], flags: &[&str]) -> PathBuf {
    let libraries = env::current_exe().unwrap().parent().unwrap().to_owned();
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("audit-{name}"));
    let mut compiler = Command::new(if sources[0].ends_with("pp") {
        "g++"
    } else {
        "gcc"
    });
    compiler
        .current_dir(&libraries)
        .args(["-g", "-Wall", "-Wextra", "-Werror", "-I"]);
    compiler.arg(here().join("../../../../liborbit/include"));
    compiler
        .args(sources.iter().map(|file| here().join(file)))
        .args(flags);
    if !flags.contains(&"liborbit.a") {
        compiler.args([
            "-L.",
            "-lorbit",
            &format!("-Wl,-rpath,{}", libraries.display()),
        ]);
    }
    compiler
        .args(["-pthread", "-ldl", "-lm", "-o"])
        .arg(&program);
    assert!(compiler.status().unwrap().success(), "{compiler:?}");
    program
}

/// `cases.c`, built in the usual way.
pub(crate) fn cases() -> &'static Path {
    static PROGRAM: OnceLock<PathBuf> = OnceLock::new();
    PROGRAM.get_or_init(|| build("cases", &["cases.c"], &[]))
}

pub(crate) fn audit(options: &[&str], program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_orbit-vmm"));
    command
        .arg("audit")
        .args(options)
        .arg("--")
        .arg(program.as_ref());
    // Cargo's search path could lead to the library of another build.
    command.env_remove("LD_LIBRARY_PATH").current_dir(here());
    command
}

/// The comment at the end of a place's line.
fn mark(place: &Value) -> String {
    let marked = || {
        let text = fs::read_to_string(place["path"].as_str()?).ok()?;
        let line = text.lines().nth(place["line"].as_u64()? as usize - 1)?;
        Some(
            line.split_once("; ")?
                .1
                .trim()
                .strip_prefix("// ")?
                .to_owned(),
        )
    };
    marked().unwrap_or_else(|| "elsewhere".into())
}

/// The exit code, and each site as `mark status: use verdict, ...`, in order of the marks.
pub(crate) fn summary(command: &mut Command) -> (i32, Vec<String>) {
    let ended = command.output().unwrap();
    eprintln!(
        "{}{}",
        String::from_utf8_lossy(&ended.stdout),
        String::from_utf8_lossy(&ended.stderr)
    );
    let report: Value = serde_json::from_slice(&ended.stdout).unwrap();
    let word = |value: &Value| value.as_str().unwrap().to_owned();
    let site = |site: &Value| {
        let uses = site["uses"].as_array().unwrap().iter();
        let mut uses: Vec<_> = uses
            .map(|found| format!("{} {}", mark(&found["at"][0]), word(&found["verdict"])))
            .collect();
        uses.sort();
        let status = word(&site["status"]);
        format!(
            "{} {status}: {}",
            mark(&site["allocated"][0]),
            uses.join(", ")
        )
    };
    let mut sites: Vec<_> = report["sites"]
        .as_array()
        .unwrap()
        .iter()
        .map(site)
        .collect();
    sites.sort();
    (ended.status.code().unwrap(), sites)
}
