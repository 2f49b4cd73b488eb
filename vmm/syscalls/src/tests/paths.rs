//! No path leads to the host's memory or descriptors, with `openat2` or without.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, symlink};

use libc::*;

use super::{CREATE, Task, alone};

/// Makes `call` fail on this thread, as a container's seccomp profile may.
pub(super) fn forbid(call: syscalls::Sysno, errno: u32) {
    let step = |code: u32, k, jf| sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1),
        step(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | errno, 0),
        step(BPF_RET | BPF_K, SECCOMP_RET_ALLOW, 0),
    ];
    let program = sock_fprog {
        len: 4,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: the program outlives the call, which copies it.
    unsafe {
        assert_eq!(prctl(PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64), 0);
        assert_eq!(
            prctl(
                PR_SET_SECCOMP,
                u64::from(SECCOMP_MODE_FILTER),
                &raw const program
            ),
            0
        );
    }
}

fn with_and_without_openat2(check: fn()) {
    alone(|| {
        check();
        for errno in [EPERM, ENOSYS] {
            forbid(syscalls::Sysno::openat2, errno.cast_unsigned());
            check();
        }
    });
}

#[test]
fn procfs_shows_no_memory_and_takes_no_writes() {
    with_and_without_openat2(|| {
        let mut task = Task::new();
        let proc = ok!(task, open, "/proc/self", O_DIRECTORY);
        for name in ["mem", "environ", "cmdline", "pagemap", "auxv"] {
            symlink(format!("/proc/thread-self/{name}"), task.path(name)).unwrap();
            for path in [
                name,
                &format!("/proc/self/{name}"),
                &format!("/proc/self/task/../{name}"),
            ] {
                assert_eq!(call!(task, open, path, O_RDONLY), Err(EACCES), "{path}");
            }
            assert_eq!(call!(task, openat, proc, name, O_RDWR), Err(EACCES));
        }
        assert_eq!(call!(task, open, "/proc/self/comm", O_WRONLY), Err(EACCES));
        assert_eq!(call!(task, truncate, "/proc/self/comm", 0), Err(EACCES));
        let status = ok!(task, open, "/proc/self/status", O_RDONLY);
        assert!(task.read(status).starts_with("Name:"));

        let (program, magic) = (ok!(task, open, "/proc/self/exe", O_RDONLY), task.room(4));
        ok!(task, read, program, magic, 4);
        assert_eq!(task.bytes(magic, 4), b"\x7fELF");
        assert_eq!(call!(task, open, "/proc/self/exe", O_WRONLY), Err(EACCES));
    });
}

#[test]
fn only_plain_devices_open() {
    let mut task = Task::new();
    let null = ok!(task, open, "/dev/null", O_WRONLY | O_CREAT | O_TRUNC, 0o666);
    assert_eq!(call!(task, write, null, "gone", 4), Ok(4));
    assert_eq!(call!(task, open, "/dev/ptmx", O_RDWR), Err(EACCES));
}

#[test]
fn descriptors_of_the_host_cannot_be_reached_by_name() {
    with_and_without_openat2(|| {
        let mut task = Task::new();
        fs::write(task.path("private"), "intact").unwrap();
        let private = File::open(task.path("private")).unwrap();
        let (fd, mode) = (private.as_raw_fd(), private.metadata().unwrap().mode());
        symlink("/proc/self/fd", task.path("fds")).unwrap();
        symlink(format!("/proc/self/./fd/{fd}"), task.path("link")).unwrap();
        let paths = [
            (format!("/proc/self/fd/{fd}"), ENOENT),
            (format!("/dev/fd/{fd}"), ENOENT),
            (format!("fds/{fd}"), ENOENT),
            (format!("/proc/self/fd/../fd/{fd}"), ELOOP),
            ("link".to_owned(), ELOOP),
        ];
        for (path, errno) in &paths {
            let (path, refused) = (path.as_str(), Err(*errno));
            assert_eq!(
                call!(task, open, path, CREATE | O_TRUNC, 0o600),
                refused,
                "{path}"
            );
            assert_eq!(call!(task, truncate, path, 0), refused);
            assert_eq!(call!(task, chmod, path, 0), refused);
            assert_eq!(
                call!(
                    task,
                    linkat,
                    AT_FDCWD,
                    path,
                    AT_FDCWD,
                    "new",
                    AT_SYMLINK_FOLLOW
                ),
                refused
            );
        }
        assert_eq!(fs::read_to_string(task.path("private")).unwrap(), "intact");
        assert_eq!(private.metadata().unwrap().mode(), mode);
    });
}

#[test]
fn names_of_descriptors_mean_the_orbits_own() {
    with_and_without_openat2(|| {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut task = Task::with(&[log.as_raw_fd()]);
        symlink("/dev/stdout", task.path("access.log")).unwrap();
        for path in ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", "access.log"] {
            let fd = ok!(task, creat, path, 0o666);
            ok!(task, write, fd, "x", 1);
        }
        assert_eq!(fs::read_to_string(log.path()).unwrap(), "xxxx");
        assert_eq!(call!(task, open, "/dev/stderr", O_WRONLY), Err(ENOENT));

        let own = ok!(task, creat, "own", 0o600);
        let path = format!("/proc/self/fd/{own}");
        ok!(
            task,
            linkat,
            AT_FDCWD,
            path.as_str(),
            AT_FDCWD,
            "named",
            AT_SYMLINK_FOLLOW
        );
        assert!(task.path("named").exists());
    });
}

#[test]
fn paths_resolve_as_the_kernel_resolves_them() {
    with_and_without_openat2(|| {
        let mut task = Task::new();
        fs::create_dir_all(task.path("a/b/c/dir")).unwrap();
        fs::write(task.path("a/b/c/file"), "").unwrap();
        let absolute = task.path("a/b/c/dir").display().to_string();
        let links = [
            ("up", "../c"),
            ("to", "file"),
            ("loop", "loop"),
            ("gone", "no"),
            ("abs", &absolute),
        ];
        for (name, target) in links {
            symlink(target, task.path("a/b/c").join(name)).unwrap();
        }
        let names = [
            "dir", "file", "up", "to", "loop", "gone", "abs", ".", "..", "", "c",
        ];
        let (mut random, into) = (fastrand::Rng::with_seed(4), task.room(144));
        for _ in 0..500 {
            let picks: Vec<_> = (0..random.usize(1..4))
                .map(|_| names[random.usize(..11)])
                .collect();
            let path = format!("a/b/c/{}", picks.join("/"));
            let flags = if random.bool() { O_NOFOLLOW } else { 0 };
            let expected =
                std::os::unix::fs::OpenOptionsExt::custom_flags(File::options().read(true), flags)
                    .open(task.path(&path))
                    .map(|file| file.metadata().unwrap().ino())
                    .map_err(|error| error.raw_os_error().unwrap());
            let found = call!(task, open, path.as_str(), flags).map(|fd| {
                ok!(task, fstat, fd, into);
                ok!(task, close, fd);
                task.get::<[u64; 2]>(into)[1]
            });
            assert_eq!(found, expected, "{path} with flags {flags:o}");
        }
        ok!(task, creat, "a/b/c/gone", 0o600);
        assert!(task.path("a/b/c/no").exists());
        assert_eq!(call!(task, open, "", O_RDONLY), Err(ENOENT));
        assert_eq!(
            call!(task, open, "a/".repeat(2048).as_str(), O_RDONLY),
            Err(ENAMETOOLONG)
        );
    });
}
