//! The tools on a child that was forked into an orbit.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

#[global_allocator]
static HEAP: orbit_heap::Heap = orbit_heap::Heap;

fn tool(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_orbit-vmm"))
        .args(arguments)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[inline(never)]
fn sleep_in_child(mut ready: impl Write) -> i32 {
    ready.write_all(&[0]).unwrap();
    loop {
        std::thread::park();
    }
}

/// A child that runs, and its name for the tools.
fn start() -> (orbit_heap::Child, String) {
    let (mut wait, ready) = std::io::pipe().unwrap();
    let child = HEAP.fork(|| sleep_in_child(ready)).unwrap();
    wait.read_exact(&mut [0]).unwrap();
    let name = format!("{}/fork-{}", std::process::id(), child.id());
    (child, name)
}

#[test]
fn child_is_listed_and_ends_as_by_sigkill_whichever_side_stops_it() {
    orbit::allow_parking();
    for order in ["kill", "pause"] {
        let (mut child, name) = start();
        assert!(tool(&["ps"]).contains(&format!("fork-{}", child.id())));
        assert!(tool(&["bt", &name]).contains("sleep_in_child"));
        let restart = Command::new(env!("CARGO_BIN_EXE_orbit-vmm"))
            .args(["restart", &name])
            .output()
            .unwrap();
        assert!(String::from_utf8_lossy(&restart.stderr).contains("cannot start again"));
        tool(&[order, &name]);
        if order == "pause" {
            child.kill().unwrap();
        }
        assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGKILL));
        assert!(!tool(&["ps"]).contains(&format!("fork-{}", child.id())));
    }
}
