//! A real host process, and the command to look at it with.
//!
//! Each host has a socket group of its own, so no test sees or touches any other process.
#![allow(dead_code)]

mod host;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

const TASKS: &str = include_str!("tasks.c");

/// It is built once, so that a later run needs no compiler.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let (mut hasher, directory) = (DefaultHasher::new(), env!("CARGO_TARGET_TMPDIR"));
    TASKS.hash(&mut hasher);
    let name = format!("libtasks-{:x}.so", hasher.finish());
    let places = [
        Path::new(directory).join(&name),
        std::env::temp_dir().join(&name),
    ];
    let build = |path: &&PathBuf| {
        let Ok(output) = tempfile::NamedTempFile::new_in(path.parent().unwrap()) else {
            return false;
        };
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/tasks.c");
        let flags = [
            "-g", "-O0", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", source, "-o",
        ];
        assert!(
            Command::new("cc")
                .args(flags)
                .arg(output.path())
                .status()
                .unwrap()
                .success()
        );
        output.persist_noclobber(path).is_ok() || path.exists()
    };
    places
        .iter()
        .find(|path| path.exists() || build(path))
        .unwrap()
        .clone()
});

/// `file:line` of the line of the host or its library that has this comment.
pub(crate) fn line_of(comment: &str) -> String {
    let sources = [("tasks.c", TASKS), ("host.rs", include_str!("host.rs"))];
    let find = |(name, text): (&str, &str)| {
        Some(format!(
            "{name}:{}",
            text.lines().position(|line| line.contains(comment))? + 1
        ))
    };
    sources.into_iter().find_map(find).unwrap()
}

#[track_caller]
pub(crate) fn assert_has(text: &str, parts: &[&str]) {
    let mut rest = text;
    for part in parts {
        let Some((_, after)) = rest.split_once(part) else {
            panic!("no {part:?} at its place in:\n{text}");
        };
        rest = after;
    }
}

#[track_caller]
pub(crate) fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(
            start.elapsed() < Duration::from_secs(120),
            "it never came true"
        );
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A process that ends with the test.
pub(crate) struct Running(pub(crate) Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub(crate) struct Host {
    process: Running,
    answers: BufReader<ChildStdout>,
    pub(crate) pid: String,
    pub(crate) group: String,
    pub(crate) directory: TempDir,
}

impl Host {
    /// A host with no orbit, in a new directory.
    pub(crate) fn bare(environment: &[(&str, &str)]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let group = format!("test-{:x}", fastrand::u64(..));
        let mut process = Command::new(std::env::current_exe().unwrap())
            .env("ORBIT_TEST_HOST", &*LIBRARY)
            .env("ORBIT_SOCKET_GROUP", &group)
            .envs(environment.iter().copied())
            .current_dir(&directory)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (pid, answers) = (
            process.id().to_string(),
            BufReader::new(process.stdout.take().unwrap()),
        );
        Self {
            process: Running(process),
            answers,
            pid,
            group,
            directory,
        }
    }

    /// A host with one orbit, named `checker`.
    pub(crate) fn new() -> Self {
        let mut host = Self::bare(&[]);
        assert_eq!(host.ask("spawn", "checker"), "ok");
        host
    }

    pub(crate) fn ask(&mut self, command: &str, word: &str) -> String {
        writeln!(
            self.process.0.stdin.as_ref().unwrap(),
            "{}",
            serde_json::json!([command, word])
        )
        .unwrap();
        let mut line = String::new();
        self.answers.read_line(&mut line).unwrap();
        serde_json::from_str(&line).expect("the host has ended")
    }

    pub(crate) fn call(&mut self, task: &str) -> String {
        assert_eq!(self.ask("start", task), "ok");
        self.ask("wait", "")
    }

    /// Starts a task that does not end, and waits until the first orbit is at `place`.
    pub(crate) fn hang(&mut self, task: &str, place: &str) {
        assert_eq!(self.ask("start", task), "ok");
        eventually(|| {
            self.run(&["bt", &format!("{}:1", self.pid)])
                .contains(place)
        });
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_orbit-vmm"));
        command
            .args(arguments)
            .env("ORBIT_SOCKET_GROUP", &self.group)
            .current_dir(&self.directory);
        command
    }

    /// The output of an `orbit-vmm` that succeeds.
    #[track_caller]
    pub(crate) fn run(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// The message of one that exits with `code`.
    #[track_caller]
    pub(crate) fn fail(&self, code: i32, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[arguments, &["--json"]].concat())).unwrap()
    }

    pub(crate) fn state(&self) -> String {
        self.json(&["ps"])[0]["state"].as_str().unwrap().into()
    }

    /// The files in a part of the host's directory, sorted.
    pub(crate) fn files(&self, part: &str) -> Vec<PathBuf> {
        let entries = std::fs::read_dir(self.directory.path().join(part))
            .into_iter()
            .flatten();
        let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }
}
