//! Fresh processes, and short forms of what many tests do.

use std::io::{Read, Seek};
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use orbit::{Cause, Future, Orbit};
pub(crate) use orbit_test_support::count;
use orbit_tests_containment::{Fault, Targets};

/// Far longer than anything should take on a loaded machine, and far shorter than [`FOR_EVER`].
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const FOR_EVER: Duration = Duration::from_secs(24 * 3600);
pub(crate) const MIB: usize = 1 << 20;

const CHILD: &str = "ORBIT_TEST_CHILD";
const REACHED_THE_END: &str = "the child reached its end";

/// As [`count`], for a loop that takes minutes on a busy machine and runs in `full` only on request.
pub(crate) fn costly(full: usize, usual: usize, small: usize) -> usize {
    match std::env::var_os("ORBIT_TEST_FULL") {
        Some(value) if value == "1" => full,
        _ => count(usual, small),
    }
}

pub(crate) fn is_child() -> bool {
    std::env::var_os(CHILD).is_some()
}

/// The command that runs the calling test again in `program`, where this runs `body` and exits.
/// `body` must be a closure that is written in the test's own function.
pub(crate) fn rerun_in(program: &Path, body: impl FnOnce()) -> Command {
    let path = std::any::type_name_of_val(&body);
    if is_child() {
        body();
        println!("{REACHED_THE_END}");
        std::process::exit(0);
    }
    let test = path
        .split_once("::")
        .unwrap()
        .1
        .trim_end_matches("::{{closure}}");
    let mut command = Command::new(program);
    command
        .args([
            test,
            "--exact",
            "--include-ignored",
            "--nocapture",
            "--quiet",
        ])
        .env(CHILD, "1");
    command
}

pub(crate) fn rerun(body: impl FnOnce()) -> Command {
    rerun_in(&std::env::current_exe().unwrap(), body)
}

/// Runs `body` in a process of its own, and returns what that printed.
pub(crate) fn fresh(body: impl FnOnce()) -> String {
    finish(&mut rerun(body))
}

/// Runs a command from [`rerun`] to the end of its body.
pub(crate) fn finish(command: &mut Command) -> String {
    let output = succeed(command);
    assert!(output.contains(REACHED_THE_END), "{output}");
    output
}

/// Runs a command that must succeed, and returns both its streams.
pub(crate) fn succeed(command: &mut Command) -> String {
    let mut file = tempfile::tempfile().unwrap();
    command
        .stdout(file.try_clone().unwrap())
        .stderr(file.try_clone().unwrap());
    let status = reap(&mut command.spawn().unwrap());
    let mut output = Vec::new();
    file.rewind()
        .and_then(|()| file.read_to_end(&mut output))
        .unwrap();
    let tail = String::from_utf8_lossy(&output[output.len().saturating_sub(6000)..]);
    assert!(status.success(), "{status}\n{tail}");
    String::from_utf8_lossy(&output).into_owned()
}

/// Waits for a child, and kills it if it hangs.
pub(crate) fn reap(child: &mut Child) -> ExitStatus {
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() {
        if start.elapsed() > 20 * PATIENCE {
            child.kill().unwrap();
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    child.wait().unwrap()
}

/// Runs `body` in a child, and returns the child's id.
pub(crate) fn forked(body: impl FnOnce()) -> i32 {
    let child = unsafe { libc::fork() };
    assert!(child >= 0);
    if child == 0 {
        unsafe { libc::alarm(2 * PATIENCE.as_secs() as u32) };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
        unsafe { libc::_exit(outcome.is_err().into()) };
    }
    child
}

#[track_caller]
pub(crate) fn join(child: i32) {
    let mut status = -1;
    assert_eq!(
        (unsafe { libc::waitpid(child, &mut status, 0) }, status),
        (child, 0)
    );
}

#[track_caller]
pub(crate) fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it never came true");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Shares the numbers below `total` among `threads` threads.
pub(crate) fn in_parallel(threads: usize, total: usize, work: impl Fn(usize) + Sync) {
    std::thread::scope(|scope| {
        for first in 0..threads {
            let work = &work;
            scope.spawn(move || (first..total).step_by(threads).for_each(work));
        }
    });
}

/// An orbit whose deadline never rescues a test.
pub(crate) fn orbit() -> Orbit {
    Orbit::builder("test").timeout(FOR_EVER).spawn().unwrap()
}

#[track_caller]
pub(crate) fn assert_works<S>(orbit: &Orbit<S>) {
    let text = orbit.call((), |()| format!("{} {}", orbit::is_inside(), 6 * 7));
    assert_eq!(text.unwrap(), "true 42");
}

#[track_caller]
pub(crate) fn cause<T: std::fmt::Debug>(outcome: orbit::Result<T>) -> Cause {
    let error = outcome.unwrap_err();
    error
        .crash()
        .unwrap_or_else(|| panic!("not a crash: {error}"))
        .cause
}

#[track_caller]
pub(crate) fn crash<S>(orbit: &Orbit<S>) {
    assert_eq!(
        cause(orbit.call::<_, ()>((), |()| std::process::abort())),
        Cause::Abort
    );
}

pub(crate) fn spin() {
    loop {
        std::hint::spin_loop();
    }
}

/// Starts `task`, and returns once it runs.
pub(crate) fn running<S>(
    orbit: &Orbit<S>,
    task: impl FnOnce() + Copy + Send + 'static,
) -> Future<()> {
    let call = orbit.prepare(()).start(move |(), running| {
        running.push(&()).unwrap();
        task();
    });
    let call = call.unwrap();
    call.pull().unwrap().unwrap();
    call
}

pub(crate) fn committing(orbit: &Orbit, fault: Fault, targets: Targets) -> Future<()> {
    running(orbit, move || fault.commit(targets))
}

/// Keeps the orbit busy until the call is cancelled.
pub(crate) fn occupy<S>(orbit: &Orbit<S>) -> Future<()> {
    running(orbit, || std::thread::sleep(FOR_EVER))
}

/// Waits for a call that has no reason to go on.
#[track_caller]
pub(crate) fn promptly<R: serde::de::DeserializeOwned>(call: &Future<R>) -> orbit::Result<R> {
    call.wait_timeout(PATIENCE).expect("the call goes on")
}

pub(crate) fn change_limits<S>(orbit: &Orbit<S>, change: impl FnOnce(&mut orbit::Limits)) {
    let mut limits = orbit.limits().unwrap();
    change(&mut limits);
    orbit.set_limits(limits).unwrap();
}

pub(crate) fn errno() -> i32 {
    std::io::Error::last_os_error().raw_os_error().unwrap()
}

/// New anonymous memory, or `MAP_FAILED`.
pub(crate) fn map(size: usize, protection: i32, sharing: i32) -> *mut libc::c_void {
    unsafe {
        libc::mmap(
            std::ptr::null_mut(),
            size,
            protection,
            sharing | libc::MAP_ANONYMOUS,
            -1,
            0,
        )
    }
}

/// The directories in `/proc` of the orbits' threads.
pub(crate) fn orbit_threads() -> Vec<std::path::PathBuf> {
    let threads = std::fs::read_dir("/proc/self/task").unwrap();
    let named = |thread: &std::path::PathBuf| {
        std::fs::read_to_string(thread.join("comm")).is_ok_and(|name| name.starts_with("orbit:"))
    };
    threads
        .map(|entry| entry.unwrap().path())
        .filter(named)
        .collect()
}

/// What each open descriptor refers to, by number.
pub(crate) fn descriptors() -> std::collections::BTreeMap<i32, String> {
    let numbers: Vec<_> = std::fs::read_dir("/proc/self/fd")
        .unwrap()
        .map(Result::unwrap)
        .collect();
    let describe = |entry: &std::fs::DirEntry| {
        let target = std::fs::read_link(entry.path()).ok()?.display().to_string();
        let number = entry.file_name().to_str()?.parse().ok()?;
        (!target.ends_with("/fd")).then_some((number, target))
    };
    numbers.iter().filter_map(describe).collect()
}
