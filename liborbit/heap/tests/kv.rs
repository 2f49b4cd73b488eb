//! The key-value example, as a user runs it.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

struct Server(Child, PathBuf);

impl Server {
    fn start(socket: PathBuf, checkpoint: &Path) -> Self {
        let program = std::env::current_exe().unwrap();
        let mut command = Command::new(program.ancestors().nth(2).unwrap().join("examples/kv"));
        command.arg(&socket).arg(checkpoint).stdout(Stdio::piped());
        let child = command.spawn().expect("`cargo test` builds the example");
        let mut server = Self(child, socket);
        let first = BufReader::new(server.0.stdout.as_mut().unwrap())
            .lines()
            .next();
        assert_eq!(first.unwrap().unwrap(), "listening");
        server
    }

    fn connect(&self) -> impl FnMut(&str) -> String {
        let mut stream = BufReader::new(UnixStream::connect(&self.1).unwrap());
        move |request| {
            writeln!(stream.get_mut(), "{request}").unwrap();
            stream.by_ref().lines().next().unwrap().unwrap()
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn checkpoint_is_one_moment_of_a_busy_server_and_survives_a_kill() {
    let directory = tempfile::tempdir().unwrap();
    let checkpoint = directory.path().join("data");
    let server = Server::start(directory.path().join("first"), &checkpoint);
    let (stop, mut ask) = (AtomicBool::new(false), server.connect());
    assert!(ask("NONSENSE").starts_with("ERROR"));

    // Each client adds its keys in order, so any one moment holds a prefix of each client's.
    let write = |client| {
        let mut ask = server.connect();
        for n in (0..200_000).take_while(|&n| n < 10 || !stop.load(Relaxed)) {
            assert_eq!(ask(&format!("SET {client}:{n} value {n}")), "NONE");
            let earlier = format!("VALUE value {}", n / 2);
            assert_eq!(ask(&format!("GET {client}:{}", n / 2)), earlier);
        }
    };
    let checkpoints: Vec<_> = std::thread::scope(|scope| {
        for client in ["a", "b", "c"] {
            scope.spawn(move || write(client));
        }
        let save = |_| (ask("SAVE"), std::fs::read_to_string(&checkpoint));
        let checkpoints = (0..8).map(save).collect();
        stop.store(true, Relaxed);
        checkpoints
    });
    for (reply, text) in checkpoints {
        let text = text.unwrap();
        let lines: std::collections::HashSet<_> = text.lines().collect();
        assert_eq!(reply, format!("SAVED {}", lines.len()));
        let prefix = |client| {
            let is_saved = |n: &usize| lines.contains(&*format!("{client}:{n} value {n}"));
            (0..).take_while(is_saved).count()
        };
        assert_eq!(prefix("a") + prefix("b") + prefix("c"), lines.len());
    }

    assert!(ask("SAVE").starts_with("SAVED"));
    ask("SET a:1 too late");
    drop(ask);
    drop(server);
    let server = Server::start(directory.path().join("second"), &checkpoint);
    assert_eq!(server.connect()("GET a:1"), "VALUE value 1");
}

#[test]
fn failed_checkpoint_is_reported_and_the_server_goes_on() {
    let directory = tempfile::tempdir().unwrap();
    let missing = directory.path().join("missing");
    let server = Server::start(directory.path().join("socket"), &missing.join("data"));
    let mut ask = server.connect();
    ask("SET key value");
    assert!(ask("SAVE").starts_with("ERROR No such file"));
    std::fs::create_dir(missing).unwrap();
    assert_eq!(ask("SAVE"), "SAVED 1");
}
