//! Tests against a fake guest, and what they share.

/// Makes a system call and yields its outcome.
macro_rules! outcome {
    ($task:expr, $call:ident $(, $arg:expr)*) => {{
        let args: &[u64] = &[$(super::Argument::place($arg, &mut $task)),*];
        $task.call(syscalls::Sysno::$call, args)
    }};
}

/// Makes a system call that returns, and yields its value or its `errno`.
macro_rules! call {
    ($($all:tt)*) => { super::returned(outcome!($($all)*)) };
}

/// Makes a system call that succeeds, and yields its value.
macro_rules! ok {
    ($($all:tt)*) => { call!($($all)*).unwrap() };
}

mod descriptors;
mod files;
mod host;
mod paths;
mod process;
mod sockets;
mod transfers;
mod waits;

use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;

use orbit_test_support::alone;
use syscalls::Sysno;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::fuzzing::fake::{BASE, FakeGuest, PAGE};
use crate::fuzzing::inheritance_of;
use crate::{Guest, Inheritance, Outcome, Process};

const CREATE: i32 = libc::O_RDWR | libc::O_CREAT;

/// A process in a temporary directory.
struct Task {
    inheritance: Inheritance,
    process: Process,
    guest: FakeGuest,
    directory: tempfile::TempDir,
    next: u64,
}

impl Task {
    fn new() -> Self {
        Self::with(&[])
    }

    /// The descriptors are numbered from 1.
    fn with(descriptors: &[RawFd]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let inheritance = inheritance_of(directory.path(), descriptors).unwrap();
        let (process, guest) = (
            Process::new(&inheritance),
            FakeGuest::new((16 << 20) / PAGE),
        );
        // Starts just short of a page's end, so that the first argument straddles two.
        Self {
            inheritance,
            process,
            guest,
            directory,
            next: BASE + PAGE as u64 - 8,
        }
    }

    fn grant(&mut self, file: &impl AsRawFd) -> RawFd {
        let grant = self.inheritance.grant(file.as_raw_fd()).unwrap();
        self.process.install(&grant);
        grant.number()
    }

    fn restart(&mut self) {
        self.process = Process::new(&self.inheritance);
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn room(&mut self, len: usize) -> u64 {
        let address = self.next;
        self.next += len.next_multiple_of(8) as u64;
        address
    }

    fn put<T: IntoBytes + Immutable + ?Sized>(&mut self, value: &T) -> u64 {
        let address = self.room(size_of_val(value));
        self.guest.write(address, value.as_bytes()).unwrap();
        address
    }

    fn get<T: FromBytes>(&mut self, address: u64) -> T {
        T::read_from_bytes(&self.bytes(address, size_of::<T>() as u64)).unwrap()
    }

    fn bytes(&mut self, address: u64, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        (&mut self.guest as &mut dyn Guest)
            .copy_in(address, &mut bytes)
            .unwrap();
        bytes
    }

    fn call(&mut self, call: Sysno, given: &[u64]) -> Outcome {
        let mut args = [0; 6];
        args[..given.len()].copy_from_slice(given);
        self.process.call(&mut self.guest, call as u64, args)
    }

    /// What one `read` yields.
    fn read(&mut self, fd: u64) -> String {
        let buffer = self.room(256);
        let len = returned(self.call(Sysno::read, &[fd, buffer, 256])).unwrap();
        String::from_utf8(self.bytes(buffer, len)).unwrap()
    }

    fn refusal(&mut self) -> String {
        self.process.take_refusal().unwrap().to_string()
    }

    fn pipe(&mut self) -> [u64; 2] {
        let ends = self.room(8);
        returned(self.call(Sysno::pipe, &[ends])).unwrap();
        self.get::<[u32; 2]>(ends).map(u64::from)
    }
}

trait Argument {
    fn place(self, task: &mut Task) -> u64;
}

impl Argument for u64 {
    fn place(self, _: &mut Task) -> u64 {
        self
    }
}

impl Argument for i32 {
    fn place(self, _: &mut Task) -> u64 {
        i64::from(self).cast_unsigned()
    }
}

impl Argument for &str {
    fn place(self, task: &mut Task) -> u64 {
        task.put(format!("{self}\0").as_bytes())
    }
}

impl<const N: usize> Argument for [u64; N] {
    fn place(self, task: &mut Task) -> u64 {
        task.put(&self)
    }
}

#[track_caller]
fn returned(outcome: Outcome) -> Result<u64, i32> {
    match outcome {
        Outcome::Return(value) => u64::try_from(value).map_err(|_| -value as i32),
        other => panic!("the call did not return: {other:?}"),
    }
}

fn count_descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

/// A descriptor that a call returned.
fn number(fd: u64) -> RawFd {
    fd.try_into().unwrap()
}
