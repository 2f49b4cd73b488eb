//! Orbits work in a hardened service, whose filter ends the process at any call that it does not
//! list. If a test here dies of `SIGSYS`, `strace -f` shows the call.

use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::time::Duration;

use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, sock_filter};
use orbit::{Area, Error, Orbit};
use orbit_vmm_core::control::protocol::{Job, Message, Order, Request};
use syscalls::Sysno;

use crate::support::*;
use crate::tool::Tool;

fn instruction(code: u32, k: u32, jf: u8) -> sock_filter {
    let (code, jt) = (code as u16, 0);
    sock_filter { code, jt, jf, k }
}

/// Gives `verdict` on `call`, if its third argument has all of `bits`.
fn rule(call: Sysno, bits: i32, verdict: u32) -> [sock_filter; 6] {
    const THIRD_ARGUMENT: u32 = 32;
    [
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        instruction(BPF_JMP | BPF_JEQ, call.id().cast_unsigned(), 4),
        instruction(BPF_LD | BPF_W | BPF_ABS, THIRD_ARGUMENT, 0),
        instruction(BPF_ALU | BPF_AND, bits.cast_unsigned(), 0),
        instruction(BPF_JMP | BPF_JEQ, bits.cast_unsigned(), 1),
        instruction(BPF_RET, verdict, 0),
    ]
}

fn filter() -> Vec<sock_filter> {
    let error = |errno: i32| libc::SECCOMP_RET_ERRNO | errno.cast_unsigned();
    let (write, execute) = (libc::PROT_WRITE, libc::PROT_EXEC);
    let refused = [
        // MemoryDenyWriteExecute
        rule(Sysno::mmap, write | execute, error(libc::EPERM)),
        rule(Sysno::mprotect, execute, error(libc::EPERM)),
        // RestrictSUIDSGID and RestrictNamespaces
        rule(Sysno::openat2, 0, error(libc::ENOSYS)),
        rule(Sysno::clone3, 0, error(libc::ENOSYS)),
    ];
    let allowed = (include_str!("systemd.txt").lines())
        .filter(|line| !line.starts_with('#'))
        .flat_map(str::split_whitespace)
        .map(|name| rule(name.parse().unwrap(), 0, libc::SECCOMP_RET_ALLOW));
    let kill = instruction(BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0);
    let rules = refused.into_iter().chain(allowed).flatten();
    rules.chain([kill]).collect()
}

/// Has `call` fail from now on.
pub(crate) fn refuse_in_all_threads(call: Sysno) {
    let refusal = libc::SECCOMP_RET_ERRNO | libc::EPERM.cast_unsigned();
    let mut filter = rule(call, 0, refusal).to_vec();
    filter.push(instruction(BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    let program = libc::sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_mut_ptr(),
    };
    let (mode, flags) = (
        libc::SECCOMP_SET_MODE_FILTER,
        libc::SECCOMP_FILTER_FLAG_TSYNC,
    );
    unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
        assert_eq!(libc::syscall(libc::SYS_seccomp, mode, flags, &program), 0);
    }
}

/// Runs `body` in a process that has the filter from its start, and a directory of its own.
fn as_service(body: impl FnOnce()) {
    let (mut command, mut filter) = (rerun(body), filter());
    let directory = tempfile::tempdir().unwrap();
    let install = move || unsafe {
        let program = libc::sock_fprog {
            len: filter.len() as u16,
            filter: filter.as_mut_ptr(),
        };
        // systemd adds this to MemoryDenyWriteExecute where the kernel has it.
        libc::prctl(libc::PR_SET_MDWE, libc::PR_MDWE_REFUSE_EXEC_GAIN, 0, 0, 0);
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
        match libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        }
    };
    finish(unsafe { command.current_dir(&directory).pre_exec(install) });
}

#[test]
fn a_service_copies_large_globals_and_inherits_memory() {
    static mut TABLE: [u8; 8 * MIB] = [0; 8 * MIB];
    as_service(|| {
        let mut heap = vec![0_u8; 32 * MIB];
        heap[20 * MIB] = 5;
        unsafe { TABLE[3 * MIB] = 7 };
        let address = &raw const heap[20 * MIB] as usize;
        let everything = Orbit::builder("all").inherit_memory(true);
        for orbit in [
            orbit(),
            everything.inherit_descriptors(true).spawn().unwrap(),
        ] {
            let read = move |()| unsafe { (TABLE[3 * MIB], *(address as *const u8)) };
            assert_eq!(orbit.call((), read).unwrap(), (7, 5));
        }
    });
}

#[test]
fn a_service_makes_hot_and_parked_calls() {
    as_service(|| {
        orbit::prepare().unwrap();
        orbit::check_host().unwrap();
        let orbit = orbit();
        for round in 0..count(5000, 500) {
            assert_eq!(orbit.call((), move |()| round).unwrap(), round);
            if round % 20 < 10 {
                std::thread::sleep(Duration::from_micros(500));
            }
        }
    });
}

#[test]
fn a_service_snapshots_thaws_and_forks_large_areas() {
    as_service(|| {
        let size = count(64, 8) * MIB;
        let mut area = Area::new(|alloc| alloc.vec(&vec![0_u8; size])).unwrap();
        let mut rounds = || {
            let orbit = orbit();
            for value in 1..4 {
                area.fill(value);
                let last = orbit.call_async(&area, |bytes| bytes[bytes.len() - 1]);
                assert_eq!(last.unwrap().wait().unwrap(), value);
                std::thread::sleep(Duration::from_millis(150));
            }
        };
        rounds();
        join(forked(&mut rounds));
        rounds();
    });
}

#[test]
fn a_task_of_a_service_may_write_and_run_one_page() {
    as_service(|| {
        let answers = orbit().call((), |()| {
            let everything = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
            let page = map(4096, everything, libc::MAP_PRIVATE).cast::<[u8; 3]>();
            let function: extern "C" fn() -> u8 = unsafe { std::mem::transmute(page) };
            [4, 5, 6].map(|answer| {
                // mov al, answer; ret
                unsafe { page.write_volatile([0xb0, answer, 0xc3]) };
                function()
            })
        });
        assert_eq!(answers.unwrap(), [4, 5, 6]);
    });
}

#[test]
fn a_service_has_crashes_cores_and_limits() {
    as_service(|| {
        let builder = Orbit::builder("limited").dump_crashes("cores", 1 << 30);
        let orbit = builder.cpu_percent(50).spawn().unwrap();
        let crashed = orbit.call::<_, ()>((), |()| std::process::abort());
        let report = crashed.unwrap_err().to_string();
        assert!(report.contains("systemd.rs"), "{report}");
        eventually(|| std::fs::read_dir("cores").is_ok_and(|cores| cores.count() == 1));
        let call = running(&orbit, spin);
        change_limits(&orbit, |limits| {
            limits.timeout = Some(Duration::from_millis(200));
        });
        assert!(matches!(promptly(&call), Err(Error::TimedOut { .. })));
    });
}

#[test]
fn a_service_answers_on_its_control_socket() {
    as_service(|| {
        let orbit = orbit();
        let _busy = occupy(&orbit);
        let mut tool = Tool::connect();
        let id = tool.list()[0].id;
        for request in [
            Request::Program,
            Request::Order(id, Order::Inspect),
            Request::Job(id, Job::Layout),
            Request::Job(id, Job::Backtrace),
            Request::Job(id, Job::Pause),
            Request::Order(id, Order::Resume),
            Request::Order(id, Order::Restart),
        ] {
            let answer = tool.ask(&request);
            assert!(!matches!(answer, Message::Failed(_)), "{answer:?}");
        }
        let (id, name) = (None, None);
        assert_eq!(tool.ask(&Request::Trace { id, name }), Message::Done);
        assert!(matches!(tool.receive(), Message::Trace(..)));
    });
}

/// Makes a call with the usual shapes of arguments, so that one of them gets as far as the kernel.
/// They name only a new file in the working directory, a new pipe, and the task's own memory.
fn try_system_call(number: i64) {
    let mut name = *b"file\0\0\0\0\xff\xff\xff\xff\xff\xff\xff\xff";
    let mut buffer = [0_i64; 1024];
    let (_reader, writer) = std::io::pipe().unwrap();
    let (path, room) = (name.as_mut_ptr() as i64, buffer.as_mut_ptr() as i64);
    let (fd, here) = (writer.as_raw_fd().into(), libc::AT_FDCWD.into());
    for [a, b, c, d] in [
        [fd, room, 0, 0],
        [fd, 1, 1, 0],
        [path, room, 0, 0],
        [path, path, 1, 0],
        [path, 1, 1, 0],
        [here, path, 0, 0],
        [here, path, 1, 1],
        [here, path, here, path],
        [room, 0, 0, 0],
        [0, room, 0, 0],
        [0, 128, room, 0],
    ] {
        let _ = std::fs::File::create_new("file");
        unsafe { libc::syscall(number, a, b, c, d, 0_i64, 0_i64) };
    }
}

#[test]
fn no_system_call_of_a_task_ends_a_service() {
    as_service(|| {
        let orbit = orbit();
        for number in 0..=i64::from(Sysno::last().id()) {
            let call = running(&orbit, move || try_system_call(number));
            // Some wait for ever, and some end the task.
            if call
                .wait_timeout(Duration::from_millis(count(300, 2000) as u64))
                .is_none()
            {
                call.cancel();
            }
        }
        assert_works(&orbit);
    });
}

#[test]
fn a_task_of_a_service_uses_files_and_may_keep_their_owner() {
    as_service(|| {
        let outcomes = orbit().call((), |()| {
            std::fs::write("file", "text").unwrap();
            let file = std::fs::File::open("file").unwrap();
            let (user, group) = file.metadata().map(|it| (it.uid(), it.gid())).unwrap();
            [
                std::os::unix::fs::chown("file", Some(user), None),
                std::os::unix::fs::fchown(&file, Some(user), Some(group)),
                std::os::unix::fs::chown("file", None, Some(group + 1)),
                std::os::unix::fs::fchown(&file, Some(user + 1), None),
            ]
            .map(|outcome| outcome.err().and_then(|error| error.raw_os_error()))
        });
        let refused = Some(libc::EPERM);
        assert_eq!(outcomes.unwrap(), [None, None, refused, refused]);
        assert_eq!(std::fs::read("file").unwrap(), b"text");
    });
}
