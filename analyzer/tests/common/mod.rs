//! Compiles the programs in `tests/programs` and runs the analyzer on them.
//!
//! ORBIT_TEST_CLANG chooses a version of clang other than 14.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

pub(crate) const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs");

pub(crate) fn version() -> String {
    std::env::var("ORBIT_TEST_CLANG").unwrap_or_else(|_| "14".to_owned())
}

/// The command for one of LLVM's tools.
pub(crate) fn tool(name: &str) -> Command {
    Command::new(format!("{name}-{}", version()))
}

pub(crate) struct Built {
    pub directory: TempDir,
    pub files: Vec<PathBuf>,
}

pub(crate) fn compile(sources: &[&str], flags: &[&str]) -> Built {
    let directory = TempDir::new().unwrap();
    let files: Vec<_> = sources
        .iter()
        .map(|source| directory.path().join(source).with_extension("bc"))
        .collect();
    for (source, file) in sources.iter().zip(&files) {
        let mut clang = tool("clang");
        clang
            .current_dir(PROGRAMS)
            .args(["-Wall", "-Wextra", "-Werror", "-emit-llvm", "-c"]);
        // The programs set variables that nothing reads, to see that those are left out.
        clang.arg("-Wno-unused-but-set-variable");
        clang.args(source.ends_with(".cc").then_some("-std=c++17"));
        assert!(
            clang
                .args(flags)
                .arg(source)
                .arg("-o")
                .arg(file)
                .status()
                .unwrap()
                .success()
        );
    }
    Built { directory, files }
}

pub(crate) fn analyze(arguments: &[&str], files: &[impl AsRef<Path>]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_orbit-analyze"));
    command
        .args(arguments)
        .args(files.iter().map(AsRef::as_ref))
        .output()
        .unwrap()
}

pub(crate) fn report(arguments: &[&str], files: &[impl AsRef<Path>]) -> Value {
    let output = analyze(&[arguments, &["--json"]].concat(), files);
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    serde_json::from_slice(&output.stdout).unwrap()
}
