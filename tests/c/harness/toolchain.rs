//! Compiling a program against the libraries that cargo has built, and running it.
//!
//! `ORBIT_TEST_CC` and `ORBIT_TEST_CXX` name the compilers. Programs stay in `target/tmp/c/<CC>/`,
//! from where they can be run again by hand.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const WARNINGS: [&str; 5] = ["-Wall", "-Wextra", "-Werror", "-Wshadow", "-Wconversion"];

/// How a program gets liborbit.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Library {
    Shared,
    Static,
    Absent,
}

/// A path from the top of the repository.
pub(crate) fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

/// Where `liborbit.so` and `liborbit.a` are.
pub(crate) fn libraries() -> PathBuf {
    env::current_exe().unwrap().parent().unwrap().into()
}

fn compiler_name(cxx: bool) -> String {
    let (variable, default) =
        [("ORBIT_TEST_CC", "gcc"), ("ORBIT_TEST_CXX", "g++")][usize::from(cxx)];
    env::var(variable).unwrap_or_else(|_| default.into())
}

/// The place of a file that a test makes.
pub(crate) fn output(name: &str) -> PathBuf {
    let compiler = compiler_name(false).replace('/', "_");
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR"))
        .join("c")
        .join(compiler);
    fs::create_dir_all(&directory).unwrap();
    directory.join(name)
}

/// The compiler for `file`, with our headers and warnings.
pub(crate) fn compiler(file: &str) -> Command {
    let cxx = file.ends_with("pp");
    let mut command = Command::new(compiler_name(cxx));
    command.arg(if cxx { "-std=c++17" } else { "-std=gnu11" });
    command
        .args(WARNINGS)
        .arg("-I")
        .arg(source("liborbit/include"));
    command
}

/// Runs `command`, which must succeed, and returns what it printed.
pub(crate) fn run(command: &mut Command) -> String {
    // Cargo's search path could lead to the library of another build.
    let ended = (command.env_remove("LD_LIBRARY_PATH").output())
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [out, err] = [&ended.stdout, &ended.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        ended.status.success(),
        "{command:?}: {}\n{out}{err}",
        ended.status
    );
    out.into_owned()
}

/// A compiled file, to be linked in one way or several.
pub(crate) struct Object {
    file: String,
    path: PathBuf,
}

impl Object {
    pub(crate) fn compile(file: &str, name: &str, flags: &[&str]) -> Self {
        let path = output(&format!("{name}.o"));
        let mut command = compiler(file);
        command
            .args(["-g", "-pthread", "-c"])
            .args(flags)
            .arg(source(file));
        run(command.arg("-o").arg(&path));
        Self {
            file: file.into(),
            path,
        }
    }

    pub(crate) fn link(&self, name: &str, library: Library, flags: &[&str]) -> PathBuf {
        let (program, libraries) = (output(name), libraries());
        let mut command = Command::new(compiler_name(self.file.ends_with("pp")));
        command.arg(&self.path).args(flags).arg("-o").arg(&program);
        match library {
            Library::Shared => command
                .arg(format!("-L{}", libraries.display()))
                .arg(format!("-Wl,-rpath,{}", libraries.display()))
                .args(["-Wl,--no-as-needed", "-lorbit"]),
            // Most of the time would go to the archive's debug information.
            Library::Static => command
                .arg(libraries.join("liborbit.a"))
                .args(["-Wl,-S,--gc-sections"]),
            Library::Absent => &mut command,
        };
        run(command.args(["-pthread", "-ldl", "-lm"]));
        program
    }
}

/// Builds `file` in the usual way, under the name of its stem.
pub(crate) fn program(file: &str) -> Command {
    let name = Path::new(file).file_stem().unwrap().to_str().unwrap();
    Command::new(Object::compile(file, name, &[]).link(name, Library::Shared, &[]))
}

/// Runs a program that is made of the cases of `check.h`.
pub(crate) fn run_cases(mut program: Command) {
    let report = run(&mut program);
    print!("{report}");
    assert!(report.ends_with(" passed, 0 failed\n") && report.contains("ok "));
}
