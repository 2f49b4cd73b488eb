//! The socket's life, who may use it, and clients that misbehave.

use std::fs;
use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::Command;

use orbit_vmm_core::control::protocol::{GREETING, Job, Message, Request, put_frame, take_frame};
use serde_json::json;

use crate::support::{Host, assert_has, eventually};

/// The names of the sockets in the host's group.
fn sockets(host: &Host) -> Vec<String> {
    let table = String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap()).into_owned();
    let lines = table
        .lines()
        .filter(|line| line.contains(&host.group) && line.contains(" 00010000 "));
    lines
        .map(|line| line.split_once('@').unwrap().1.into())
        .collect()
}

/// A connection to the host, and its first message.
fn connect(host: &Host) -> (UnixStream, Message) {
    let mut stream =
        UnixStream::connect_addr(&SocketAddr::from_abstract_name(&sockets(host)[0]).unwrap())
            .unwrap();
    stream.read_exact(&mut GREETING.clone()).unwrap();
    let message = receive(&mut stream);
    (stream, message)
}

fn receive(stream: &mut UnixStream) -> Message {
    let mut frame = vec![0; 4];
    stream.read_exact(&mut frame).unwrap();
    let size = u32::from_le_bytes(frame[..].try_into().unwrap());
    stream.take(size.into()).read_to_end(&mut frame).unwrap();
    take_frame(&mut frame, usize::MAX).unwrap().unwrap()
}

fn send(stream: &mut UnixStream, request: &Request) {
    let mut frame = Vec::new();
    put_frame(request, &mut frame);
    stream.write_all(&frame).unwrap();
}

/// The process's descriptors that are of the supervisor's kinds, and its supervisor's folder.
fn supervisor(pid: &str) -> (usize, Option<std::path::PathBuf>) {
    let entries = |part| {
        fs::read_dir(format!("/proc/{pid}/{part}"))
            .unwrap()
            .map(|entry| entry.unwrap().path())
    };
    let links = entries("fd")
        .flat_map(fs::read_link)
        .map(|link| link.to_string_lossy().into_owned());
    let ours = links.filter(|link| {
        ["socket:", "event", "timerfd"]
            .iter()
            .any(|kind| link.contains(kind))
    });
    let named = |task: &std::path::PathBuf| {
        fs::read(task.join("comm")).is_ok_and(|name| name == b"orbit-vmm\n")
    };
    (ours.count(), entries("task").find(named))
}

#[test]
fn nothing_of_the_supervisor_outlasts_the_last_orbit() {
    let mut host = Host::bare(&[]);
    host.ask("address", "");
    let before = supervisor(&host.pid);
    for _ in 0..3 {
        host.ask("spawn", "checker");
        let _client = connect(&host);
        assert!(supervisor(&host.pid).1.is_some());
        host.ask("destroy", "");
        assert!(sockets(&host).is_empty());
        eventually(|| supervisor(&host.pid) == before);
    }
}

#[test]
fn an_idle_supervisor_never_wakes() {
    let host = Host::new();
    host.run(&["trace", "checker", "--for", "30ms"]);
    let switches = || {
        let status = fs::read_to_string(supervisor(&host.pid).1.unwrap().join("status")).unwrap();
        status
            .lines()
            .filter(|line| line.contains("ctxt_switches") || line.starts_with("State"))
            .collect::<String>()
    };
    eventually(|| {
        let before = switches();
        std::thread::sleep(std::time::Duration::from_millis(200));
        before.contains("sleeping") && switches() == before
    });
}

#[test]
fn the_socket_can_be_turned_off() {
    for (setting, command) in [("off", "spawn"), ("on", "hidden")] {
        let mut host = Host::bare(&[("ORBIT_SOCKET", setting)]);
        assert_eq!(host.ask(command, "secret"), "ok");
        assert!(sockets(&host).is_empty() && supervisor(&host.pid).1.is_none());
        assert_has(&host.ask("metrics", ""), &["secret"]);
    }
    let mut host = Host::new();
    host.ask("hidden", "secret");
    assert!(!host.run(&["ps"]).contains("secret"));
    let (mut stream, _) = connect(&host);
    send(&mut stream, &Request::Job(2, Job::Pause));
    assert!(matches!(receive(&mut stream), Message::Failed(_)));
    assert_has(
        &Host::bare(&[("ORBIT_SOCKET", "maybe")]).ask("spawn", "x"),
        &["ORBIT_SOCKET", "on or off"],
    );
}

#[test]
fn a_forked_child_inherits_no_socket_and_opens_its_own() {
    let mut host = Host::bare(&[]);
    host.ask("address", "");
    let before = supervisor(&host.pid);
    host.ask("spawn", "parent");
    let _client = connect(&host);
    let child = host.ask("fork", "");
    assert_eq!(supervisor(&child), before);
    host.ask("spawn", "child");
    for (name, pid) in [("parent", &host.pid), ("child", &child)] {
        let orbits = host.json(&["ps", pid]);
        assert_eq!(
            (&orbits[0]["name"], &orbits[1]),
            (&json!(name), &json!(null))
        );
    }
    assert_has(&host.fail(1, &["gdb", "nobody"]), &["parent"]);
}

/// Root can try other users too, and a server that drops root in a chroot.
#[test]
fn only_the_own_user_and_root_get_in_and_only_root_if_not_dumpable() {
    let mut host = Host::new();
    // SAFETY: it has no preconditions.
    let me = unsafe { libc::geteuid() };
    let (directory, owner) = (
        host.directory.path().to_owned(),
        if me == 0 { 54321 } else { me },
    );
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
    assert!(
        Command::new("cp")
            .arg(env!("CARGO_BIN_EXE_orbit-vmm"))
            .arg(&directory)
            .status()
            .unwrap()
            .success()
    );
    let (pid, group) = (host.pid.clone(), host.group.clone());
    let ps_as = |user: u32, arguments: &[&str]| {
        let mut command = Command::new(directory.join("orbit-vmm"));
        let output = command
            .arg("ps")
            .args(arguments)
            .env("ORBIT_SOCKET_GROUP", &group)
            .uid(user)
            .output()
            .unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    if me == 0 {
        assert_has(&ps_as(owner, &[&pid]), &["own user and root"]);
        assert_eq!(host.ask("chroot", "."), "0");
        assert_eq!(host.ask("user", &owner.to_string()), "0");
        host.ask("dumpable", "1");
        assert_has(&ps_as(owner + 1, &[&pid]), &["own user and root"]);
    }
    assert_has(&ps_as(owner, &[&pid]), &["checker"]);
    host.ask("dumpable", "0");
    assert_has(&ps_as(owner, &[&pid]), &["not dumpable"]);
    assert_eq!(ps_as(owner, &["--json"]), "[]\n");
    if me == 0 {
        host.hang("spin", "tasks.c");
        host.run(&["dump", "checker"]);
    }
}

#[test]
fn a_socket_that_bears_another_s_pid_is_passed_over() {
    let host = Host::new();
    let name = format!("orbit-vmm/{}/{}/0", host.group, host.pid);
    let _mock = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
    assert_eq!(host.json(&["ps", &host.pid]).as_array().unwrap().len(), 1);
}

#[test]
fn malformed_requests_end_only_their_connection() {
    let (mut host, mut random) = (Host::new(), fastrand::Rng::with_seed(9));
    for round in 0..40 {
        let (mut stream, _) = connect(&host);
        send(&mut stream, &Request::Job(1, Job::Pause));
        let mut noise = if round % 2 == 0 {
            vec![16, 0, 0, 0, 99]
        } else {
            vec![255; 4]
        };
        noise.extend((0..64).map(|_| random.u8(..)));
        stream.write_all(&noise).unwrap();
        let _ = stream.read_to_end(&mut Vec::new());
    }
    let (mut stream, _) = connect(&host);
    for job in [
        Job::Dump,
        Job::Continue {
            step: true,
            thread: None,
        },
        Job::Write {
            address: 0,
            bytes: vec![1],
        },
    ] {
        send(&mut stream, &Request::Job(1, job));
        assert!(matches!(receive(&mut stream), Message::Failed(_)));
    }
    send(
        &mut stream,
        &Request::Job(
            1,
            Job::Read {
                address: u64::MAX,
                size: u64::MAX,
            },
        ),
    );
    assert_eq!(receive(&mut stream), Message::Bytes(Vec::new(), false));
    assert_eq!(host.call("total"), "200");
}

#[test]
fn clients_that_do_not_read_stall_nothing() {
    let mut host = Host::new();
    // The faults of a first call would be events too.
    assert_eq!(host.ask("many", "1"), "1");
    let ((mut tracer, _), (mut reader, _)) = (connect(&host), connect(&host));
    send(
        &mut tracer,
        &Request::Trace {
            id: None,
            name: None,
        },
    );
    assert_eq!(receive(&mut tracer), Message::Done);
    let stack = Job::Read {
        address: 0x2000_4000_0000,
        size: 1 << 20,
    };
    (0..100).for_each(|_| send(&mut reader, &Request::Job(1, stack.clone())));
    let calls = orbit_test_support::count(30_000, 200) as u64;
    assert_eq!(host.ask("many", &calls.to_string()), calls.to_string());
    assert_eq!(host.state(), "idle");
    // Each event is either delivered or counted: the name, and three for each call.
    let mut seen = 0;
    while seen < 1 + 3 * calls {
        let Message::Trace(events, lost) = receive(&mut tracer) else {
            panic!("not a trace");
        };
        seen += events.len() as u64 + lost;
    }
    assert_eq!(seen, 1 + 3 * calls);
}

#[test]
fn clients_past_the_limit_are_told_so() {
    let host = Host::new();
    let mut clients = Vec::new();
    while let (mut stream, Message::Done) = connect(&host) {
        send(&mut stream, &Request::List);
        clients.push(stream);
    }
    assert_eq!(clients.len(), 32);
    assert_has(&host.fail(1, &["ps", &host.pid]), &["too many clients"]);
    clients.clear();
    eventually(|| host.run(&["ps"]).contains("checker"));
}

#[test]
fn the_stub_answers_once_a_first_packet_that_gdb_repeated() {
    let host = Host::new();
    let script = host.directory.path().join("packets");
    fs::write(
        &script,
        "+$qSupported:swbreak+#8b$qSupported:swbreak+#8b+$D#44+",
    )
    .unwrap();
    let mut stub = host.command(&["gdb", "--stdio", "checker"]);
    let output = stub
        .stdin(fs::File::open(script).unwrap())
        .output()
        .unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        text.matches("PacketSize").count() == 1 && text.contains("$OK"),
        "{text}"
    );
    eventually(|| host.state() == "idle");
}
