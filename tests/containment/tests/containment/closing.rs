//! The program closes descriptors that it does not know, and its own files get their numbers.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use orbit::Orbit;
use orbit_vmm_core::control::protocol::{Job, Message, Request};

use crate::support::*;
use crate::tool::Tool;

/// The numbers above the standard three whose targets contain `text`.
fn numbers_of(text: &str) -> Vec<RawFd> {
    let all = descriptors().into_iter();
    let matching = all.filter(|(fd, target)| *fd > 2 && target.contains(text));
    let numbers: Vec<_> = matching.map(|(fd, _)| fd).collect();
    assert!(!numbers.is_empty(), "no {text} in {:?}", descriptors());
    numbers
}

/// Whether it is a socket without a name, such as those that lead to a helper process.
fn is_of_a_pair(fd: RawFd) -> bool {
    let socket: UnixStream = unsafe { std::os::fd::FromRawFd::from_raw_fd(fd) };
    let name = std::mem::ManuallyDrop::new(socket).local_addr();
    name.is_ok_and(|name| name.is_unnamed())
}

/// Puts `file` under each of `numbers`.
fn take_over(numbers: &[RawFd], file: &impl AsRawFd) {
    for &fd in numbers {
        let taken = unsafe { libc::dup3(file.as_raw_fd(), fd, libc::O_CLOEXEC) };
        assert_eq!(taken, fd);
    }
}

/// The program still has `numbers`, in a forked child and after the orbit's end.
#[track_caller]
fn assert_left_open(numbers: &[RawFd], orbit: Orbit) {
    let targets = || {
        let all = descriptors();
        Vec::from_iter(numbers.iter().map(|fd| all.get(fd).cloned()))
    };
    let before = targets();
    assert!(before.iter().all(Option::is_some), "{before:?}");
    join(forked(|| assert_eq!(targets(), before)));
    drop(orbit);
    assert_eq!(targets(), before);
}

#[track_caller]
fn assert_named<T: std::fmt::Debug>(outcome: orbit::Result<T>) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains("the program has closed"), "{error}");
}

/// Runs `body` in a process and a directory of its own.
macro_rules! in_directory {
    ($body:block) => {{
        let directory = tempfile::tempdir().unwrap();
        finish(rerun(|| $body).current_dir(&directory));
    }};
}

/// Runs `body` with descriptor 1 leading to the file `output`.
fn with_output(body: impl FnOnce()) {
    let original = unsafe { libc::fcntl(1, libc::F_DUPFD_CLOEXEC, 900) };
    take_over(&[1], &File::create("output").unwrap());
    body();
    take_over(&[1], &original);
}

fn print(orbit: &Orbit) -> orbit::Result<()> {
    orbit.call((), |()| _ = unsafe { libc::puts(c"printed".as_ptr()) })
}

#[test]
fn output_still_reaches_the_standard_stream_and_never_the_programs_file() {
    in_directory!({
        with_output(|| {
            let (orbit, copies) = (orbit(), numbers_of("/output"));
            take_over(&copies, &File::create("data").unwrap());
            print(&orbit).unwrap();
            assert_left_open(&copies, orbit);
        });
        assert_eq!(fs::read("output").unwrap(), b"printed\n");
        assert_eq!(fs::read("data").unwrap(), b"");
    });
}

#[test]
fn output_with_nowhere_to_go_fails_its_call_until_it_is_granted() {
    in_directory!({
        with_output(|| {
            let orbit = orbit();
            take_over(&numbers_of("/output"), &File::create("data").unwrap());
            take_over(&[1], &File::create("log").unwrap());
            assert_named(print(&orbit));
            orbit.grant(std::io::stdout()).unwrap();
            print(&orbit).unwrap();
        });
        assert_eq!(fs::read("log").unwrap(), b"printed\n");
        assert_eq!(fs::read("data").unwrap(), b"");
    });
}

/// Every way in which a task reaches the file behind a descriptor.
const USES: [fn(RawFd); 9] = unsafe {
    use std::ptr::null_mut;
    [
        |fd| _ = libc::write(fd, c"task".as_ptr().cast(), 4),
        |fd| _ = libc::read(fd, [0_u8; 4].as_mut_ptr().cast(), 4),
        |fd| _ = libc::ftruncate(fd, 0),
        |fd| _ = libc::mmap(null_mut(), 1, libc::PROT_WRITE, libc::MAP_SHARED, fd, 0),
        |fd| _ = libc::sendfile(2, fd, null_mut(), 4),
        |fd| _ = libc::send(fd, c"task".as_ptr().cast(), 4, 0),
        |fd| _ = libc::fcntl(libc::dup(fd), libc::F_GETFL),
        |fd| _ = File::open(format!("/dev/fd/{fd}")),
        |fd| {
            let (events, revents) = (libc::POLLIN, 0);
            libc::poll(
                &mut libc::pollfd {
                    fd,
                    events,
                    revents,
                },
                1,
                0,
            );
        },
    ]
};

#[test]
fn a_lost_grant_or_file_fails_the_call_that_uses_it() {
    in_directory!({
        let open = |name| File::options().read(true).write(true).open(name).unwrap();
        fs::write("data", "program").unwrap();
        fs::write("file", "").unwrap();
        let (orbit, data, mut taken) = (orbit(), open("data"), Vec::new());
        for (way, granted) in (0..USES.len()).flat_map(|way| [(way, true), (way, false)]) {
            let open_inside = move |()| std::os::fd::IntoRawFd::into_raw_fd(open("file"));
            let fd = match granted {
                true => orbit.grant(open("file")),
                false => orbit.call((), open_inside),
            };
            let (fd, copies) = (fd.unwrap(), numbers_of("/file"));
            take_over(&copies, &data);
            taken.extend(copies);
            assert_works(&orbit);
            assert_named(orbit.call((), move |()| USES[way](fd)));
        }
        assert_left_open(&taken, orbit);
        assert_eq!(
            unsafe { libc::lseek(data.as_raw_fd(), 0, libc::SEEK_CUR) },
            0
        );
        assert_eq!(fs::read("data").unwrap(), b"program");
    });
}

#[test]
fn a_lost_directory_is_found_again_or_named() {
    in_directory!({
        fs::create_dir("other").unwrap();
        let (here, other) = (
            std::env::current_dir().unwrap(),
            File::open("other").unwrap(),
        );
        let orbit = orbit();
        let lose = || {
            let copies = descriptors()
                .into_iter()
                .filter(|(_, target)| here == *target);
            take_over(&Vec::from_iter(copies.map(|(fd, _)| fd)), &other);
        };
        let create = || orbit.call((), |()| fs::write("made", "").unwrap());
        lose();
        create().unwrap();
        fs::remove_file("made").unwrap();
        lose();
        std::env::set_current_dir("other").unwrap();
        assert_named(create());
        assert_eq!(fs::read_dir(".").unwrap().count(), 0);
    });
}

/// The inode cannot tell the program's new descriptors from our old ones here.
#[test]
fn the_same_files_opened_again_after_closefrom_are_the_programs() {
    in_directory!({
        for again in [c"output", c"."] {
            with_output(|| {
                let orbit = orbit();
                print(&orbit).unwrap();
                unsafe { libc::syscall(libc::SYS_close_range, 3, 899, 0) };
                let flags = if again == c"." {
                    libc::O_PATH
                } else {
                    libc::O_WRONLY
                };
                let open = |_| unsafe { libc::open(again.as_ptr(), flags | libc::O_CLOEXEC) };
                assert_left_open(&Vec::from_iter((0..30).map(open)), orbit);
                unsafe { libc::syscall(libc::SYS_close_range, 3, 899, 0) };
            });
        }
    });
}

#[test]
fn the_supervisor_leaves_the_programs_sockets_alone_and_comes_back() {
    in_directory!({
        for kind in ["socket:", "[eventpoll]"] {
            let first = orbit();
            assert_works(&first);
            let mut tool = Tool::connect();
            let mut ours = numbers_of(kind);
            ours.retain(|fd| *fd != tool.socket.as_raw_fd() && !is_of_a_pair(*fd));
            // A copy keeps the file alive, and its events coming under the old number.
            let copies = Vec::from_iter(ours.iter().map(|fd| unsafe {
                <File as std::os::fd::FromRawFd>::from_raw_fd(libc::dup(*fd))
            }));
            let listener = UnixListener::bind(kind).unwrap();
            let _caller = UnixStream::connect(kind).unwrap();
            listener.set_nonblocking(true).unwrap();
            take_over(&ours, &listener);
            let _ = tool.socket.write_all(&[0]);

            eventually(|| {
                let before = cpu_time();
                std::thread::sleep(Duration::from_millis(300));
                cpu_time() - before < Duration::from_millis(10)
            });
            drop(copies);
            assert_eq!(Tool::connect().list().len(), 1);
            listener.accept().unwrap();
            assert_left_open(&ours, first);
            ours.iter().for_each(|fd| _ = unsafe { libc::close(*fd) });
        }
    });
}

fn cpu_time() -> Duration {
    let mut time: libc::timespec = unsafe { std::mem::zeroed() };
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(
        time.tv_sec.unsigned_abs(),
        time.tv_nsec.unsigned_abs() as u32,
    )
}

#[test]
fn a_pause_ends_when_the_program_closes_its_connection() {
    fresh(|| {
        let orbit = orbit();
        assert_works(&orbit);
        let mut tool = Tool::connect();
        let id = tool.list()[0].id;
        let answer = tool.ask(&Request::Job(id, Job::Pause));
        assert!(!matches!(answer, Message::Failed(_)), "{answer:?}");
        let mut ours = numbers_of("socket:");
        ours.retain(|fd| *fd != tool.socket.as_raw_fd() && !is_of_a_pair(*fd));
        take_over(&ours, &File::open("/dev/null").unwrap());
        promptly(&orbit.call_async((), |()| ()).unwrap()).unwrap();
    });
}

#[test]
fn after_closefrom_a_new_orbit_brings_the_socket_back_and_the_last_ends_its_thread() {
    fresh(|| {
        let named = |name: &str| {
            let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
            let mut names = tasks.flat_map(|task| fs::read_to_string(task.path().join("comm")));
            names.any(|found| found.trim() == name)
        };
        let old = orbit();
        assert_works(&old);
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
        let new = orbit();
        assert_works(&new);
        assert_eq!(Tool::connect().list().len(), 2);
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
        drop((old, new));
        eventually(|| !named("orbit-vmm"));
    });
}

#[test]
fn after_closefrom_a_restarted_orbit_has_its_output_and_its_socket_again() {
    in_directory!({
        with_output(|| {
            let orbit = orbit();
            print(&orbit).unwrap();
            unsafe { libc::syscall(libc::SYS_close_range, 3, 899, 0) };
            let open = |_| File::options().append(true).create(true).open("data");
            let files: Vec<_> = (0..30).map(open).map(Result::unwrap).collect();
            assert_named(print(&orbit));
            print(&orbit).unwrap();
            assert_eq!(Tool::connect().list().len(), 1);
            assert_left_open(&Vec::from_iter(files.iter().map(File::as_raw_fd)), orbit);
        });
        assert!(fs::read("output").unwrap().ends_with(b"printed\nprinted\n"));
        assert_eq!(fs::read("data").unwrap(), b"");
    });
}
