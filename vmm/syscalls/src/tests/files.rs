//! Files and directories behave as they do in a process.

use std::fs;
use std::os::unix::fs::MetadataExt;

use libc::*;

use super::{CREATE, Task, alone};

#[test]
fn checkpoint_is_written_synced_and_renamed() {
    let mut task = Task::new();
    let fd = ok!(task, openat, AT_FDCWD, "temp.rdb", CREATE | O_TRUNC, 0o644);
    assert_eq!(
        call!(task, fallocate, fd, FALLOC_FL_KEEP_SIZE, 0, 4096),
        Ok(0)
    );
    assert_eq!(call!(task, write, fd, "REDIS0012 tail", 14), Ok(14));
    assert_eq!(call!(task, pwrite64, fd, "11", 2, 7), Ok(2));
    ok!(task, ftruncate, fd, 9);
    ok!(task, sync_file_range, fd, 0, 9, 2);
    ok!(task, fdatasync, fd);
    ok!(task, fadvise64, fd, 0, 0, POSIX_FADV_DONTNEED);
    assert_eq!(call!(task, lseek, fd, -4, SEEK_END), Ok(5));
    assert_eq!(task.read(fd), "0011");
    ok!(task, close, fd);
    ok!(task, rename, "temp.rdb", "dump.rdb");
    let directory = ok!(task, open, ".", O_RDONLY);
    ok!(task, fsync, directory);
    assert_eq!(
        fs::read_to_string(task.path("dump.rdb")).unwrap(),
        "REDIS0011"
    );
    assert_eq!(call!(task, access, "temp.rdb", F_OK), Err(ENOENT));
}

#[test]
fn names_are_made_listed_and_removed() {
    let mut task = Task::new();
    let buffer = task.room(4096);
    ok!(task, mkdir, "db", 0o755);
    let directory = ok!(task, open, "db", O_DIRECTORY);
    ok!(task, openat, directory, "first", CREATE, 0o600);
    ok!(task, link, "db/first", "db/second");
    ok!(task, symlinkat, "first", directory, "third");
    assert_eq!(call!(task, readlink, "db/third", buffer, 3), Ok(3));
    assert_eq!(task.bytes(buffer, 4), b"fir\0");
    assert_eq!(
        call!(task, renameat2, directory, "first", directory, "second", 1),
        Err(EEXIST)
    );

    let len = ok!(task, getdents64, directory, buffer, 4096);
    let listing = String::from_utf8_lossy(&task.bytes(buffer, len)).into_owned();
    assert!(
        ["first\0", "second\0", "third\0"]
            .iter()
            .all(|name| listing.contains(name))
    );
    assert_eq!(call!(task, getdents64, directory, buffer, 4096), Ok(0));

    assert_eq!(call!(task, rmdir, "db"), Err(ENOTEMPTY));
    for name in ["first", "second", "third"] {
        ok!(task, unlinkat, directory, name, 0);
    }
    ok!(task, rmdir, "db");
    assert!(!task.path("db").exists());
}

#[test]
fn attributes_are_changed_and_reported() {
    let mut task = Task::new();
    let into = task.room(256);
    let fd = ok!(task, creat, "file", 0o600);
    ok!(task, truncate, "file", 77);
    ok!(task, chmod, "file", 0o640);
    ok!(task, chown, "file", -1, -1);
    ok!(task, utimensat, fd, 0, [1, 0, 2, 0], 0);
    ok!(
        task,
        utimensat,
        AT_FDCWD,
        "file",
        [0, UTIME_OMIT as u64, 1234, 0],
        0
    );
    let real = fs::metadata(task.path("file")).unwrap();
    assert_eq!(
        (real.len(), real.mode(), real.atime(), real.mtime()),
        (77, S_IFREG | 0o640, 1, 1234)
    );

    let expected = (real.ino(), 77, real.blksize());
    ok!(task, newfstatat, fd, "", into, AT_EMPTY_PATH);
    let stat: [u64; 18] = task.get(into);
    assert_eq!((stat[1], stat[6], stat[7]), expected);
    ok!(task, statx, AT_FDCWD, "file", 0, 0x7ff, into);
    let statx: [u64; 32] = task.get(into);
    assert_eq!((statx[4], statx[5], statx[0] >> 32), expected);
    // This is how Rust's standard library finds out whether `statx` exists.
    assert_eq!(call!(task, statx, 0, 0, 0, 0x7ff, 0), Err(EFAULT));
}

#[test]
fn chdir_moves_only_the_orbit_and_a_restart_undoes_it() {
    let (mut task, host) = (Task::new(), std::env::current_dir().unwrap());
    let buffer = task.room(4096);
    ok!(task, mkdir, "inner", 0o755);
    ok!(task, chdir, "inner");
    ok!(task, creat, "file", 0o600);
    assert!(task.path("inner/file").exists());
    assert_eq!(call!(task, chdir, "file"), Err(ENOTDIR));
    assert_eq!(call!(task, access, "/proc/self/cwd/file", F_OK), Ok(0));
    let len = ok!(task, getcwd, buffer, 4096);
    let expected = format!("{}\0", task.path("inner").canonicalize().unwrap().display());
    assert_eq!(task.bytes(buffer, len), expected.as_bytes());
    assert_eq!(call!(task, getcwd, buffer, len - 1), Err(ERANGE));
    assert_eq!(std::env::current_dir().unwrap(), host);
    task.restart();
    assert_eq!(call!(task, access, "inner/file", F_OK), Ok(0));
}

#[test]
fn umask_is_the_orbits_own() {
    alone(|| {
        // SAFETY: no pointers.
        let set_host_mask = |mask| unsafe { umask(mask) };
        set_host_mask(0o027);
        let mut task = Task::new();
        ok!(task, creat, "default", 0o666);
        assert_eq!(call!(task, umask, 0o077), Ok(0o027));
        ok!(task, creat, "strict", 0o666);
        assert_eq!(call!(task, umask, 0o002), Ok(0o077));
        ok!(task, creat, "loose", 0o666);
        ok!(task, creat, "strict", 0o666);
        ok!(task, mkdir, "directory", 0o777);
        let mode = |name| fs::metadata(task.path(name)).unwrap().mode() & 0o777;
        assert_eq!(
            ["default", "strict", "loose", "directory"].map(mode),
            [0o640, 0o600, 0o664, 0o775]
        );
        assert_eq!(set_host_mask(0), 0o027);
    });
}

#[test]
fn only_databases_seem_to_be_on_devices_of_their_own() {
    let mut task = Task::new();
    let mut database = b"SQLite format 3\0".to_vec();
    database.resize(512, 0);
    fs::write(task.path("database"), database).unwrap();
    for name in ["plain", "encrypted", "encrypted-wal"] {
        fs::write(task.path(name), [1; 512]).unwrap();
    }
    let real = task.path("plain").metadata().unwrap().dev();
    let into = task.room(size_of::<libc::stat>());
    // How many devices there are among the real one, the name's and those of two openings.
    let devices = ["plain", "database", "encrypted"].map(|name| {
        ok!(task, stat, name, into);
        let mut seen = std::collections::BTreeSet::from([real, task.get(into)]);
        for _ in 0..2 {
            let fd = ok!(task, open, name, O_RDONLY);
            ok!(task, fstat, fd, into);
            seen.insert(task.get(into));
            ok!(task, newfstatat, fd, "", into, AT_EMPTY_PATH);
            seen.insert(task.get(into));
        }
        seen.len()
    });
    assert_eq!(devices, [1, 3, 4]);
}
