//! What the tests of all crates share: a process of their own, shorter loops under emulation,
//! threads that write, tests that need KVM, and the files that releases wrote.

mod kvm;
mod scribes;

pub use kvm::{refuse_kvm, start_with_tests_of_kvm, uses_kvm};
pub use scribes::{Scribes, tally};

use std::path::Path;
use std::process::{Command, Output};
use std::{env, thread};

/// The top of the repository.
pub fn top() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

/// The contents of a file in `tests/releases/stored`, unpacked if it is compressed.
///
/// # Panics
///
/// If there is no such file.
pub fn stored(name: &str) -> Vec<u8> {
    let path = top().join("tests/releases/stored").join(name);
    assert!(path.exists(), "add {path:?}: see tests/releases/README.md");
    let output = Command::new("gzip").arg("-dcf").arg(path).output().unwrap();
    assert!(output.status.success(), "{name} is damaged");
    output.stdout
}

/// `full`, or `small` if `ORBIT_TEST_SMALL=1` says that the machine is slow.
pub fn count(full: usize, small: usize) -> usize {
    match env::var_os("ORBIT_TEST_SMALL") {
        Some(value) if value == "1" => small,
        _ => full,
    }
}

/// Runs the calling test again in a process of its own, and returns what that printed. In that
/// process it returns `None`.
///
/// # Panics
///
/// If the test fails there.
pub fn rerun(variables: &[(&str, &str)]) -> Option<Output> {
    const MARK: &str = "ORBIT_TEST_RERUN";
    if env::var_os(MARK).is_some() {
        return None;
    }
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", "--nocapture", thread::current().name().unwrap()])
        .env(MARK, "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(
        output.status.success() && out.contains("1 passed"),
        "{}\n{out}{errors}",
        output.status
    );
    Some(output)
}

/// Runs the calling test's `body` in a process where no other test runs.
pub fn alone(body: impl FnOnce()) {
    if rerun(&[]).is_none() {
        body();
    }
}
