//! What a forked child takes from its parent, other than memory.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

use orbit_process::Descriptor;
use syscalls::{Errno, Sysno};

use crate::calls::{Signals, Umask};
use crate::description::{Description, Owner, Tenure, number};
use crate::inheritance::{Inheritance, explain, open_descriptors};
use crate::raw::syscall;
use crate::{Process, guard, kept, kernel};

/// A duplicate that may have yet to be examined. Only a [`Description`] knows how to close one.
#[derive(Debug)]
struct Duplicate {
    number: RawFd,
    closes_on_exec: bool,
    copy: Option<Held>,
}

#[derive(Debug)]
enum Held {
    New(Descriptor),
    /// An earlier child's, which had to stay open since the file is locked.
    Parked(Box<Description>),
}

impl Duplicate {
    fn describe(&mut self) -> Option<Description> {
        let mut description = match self.copy.take()? {
            // The child can close the number, and do nothing else with it.
            Held::New(copy) if guard::is_never_inherited(number(&copy).ok()?) => {
                return Description::new(kernel::placeholder().ok()?, Owner::Task).ok();
            }
            Held::New(copy) => Description::of(copy, Owner::Host).ok()?,
            Held::Parked(description) => *description,
        };
        description.tenure = Tenure::Forked;
        // A report of the parent's `closefrom` needs a way out.
        description.origin = (self.number < 3).then_some(self.number);
        Some(description)
    }
}

impl Drop for Duplicate {
    fn drop(&mut self) {
        self.describe();
    }
}

/// The calling thread's descriptors, directory, umask and signal state. The parent waits while they
/// are captured, so all that can is left to [`Process::of_child`].
#[derive(Debug)]
pub struct Legacy {
    descriptors: Vec<Duplicate>,
    inheritance: Inheritance,
    umask: Option<u32>,
    anonymous_kib: Option<u64>,
    actions: BTreeMap<i32, [u64; 4]>,
    signal_stack: [u64; 3],
}

impl Legacy {
    /// Captures them.
    pub fn capture() -> io::Result<Self> {
        let numbers = open_descriptors()?;
        let mut descriptors = Vec::with_capacity(numbers.len());
        let witness = kept::witness().map_err(|errno| explain(errno, "make a descriptor"))?;
        let has_parked = kept::with_parked(|_| ()).is_some();
        for number in numbers.into_iter().filter(|fd| !Descriptor::is_ours(*fd)) {
            // SAFETY: no pointers.
            let Ok(flags) = (unsafe { syscall!(Sysno::fcntl, number, libc::F_GETFD) }) else {
                continue;
            };
            let parked = has_parked.then(|| Description::parked_copy_of(number));
            let held = match parked.flatten() {
                Some(parked) => Ok(Held::Parked(Box::new(parked))),
                None => kept::share_before(number, &witness).map(Held::New),
            };
            match held {
                Ok(copy) => descriptors.push(Duplicate {
                    number,
                    closes_on_exec: flags != 0,
                    copy: Some(copy),
                }),
                Err(Errno::EBADF) => {}
                Err(errno) => {
                    return Err(explain(errno, &format!("give a child descriptor {number}")));
                }
            }
        }
        let status = kernel::Status::read();
        let set = |name| status.number(name, 16).unwrap_or(u64::MAX);
        let altered = set("SigIgn:") | set("SigCgt:");
        // That one leads to a handler of Orbit's.
        let is_altered =
            |it: &i32| altered >> (it - 1) & 1 != 0 && *it != orbit_process::signal::NUMBER;
        let actions = (1..=64).filter(is_altered).filter_map(|signal| {
            let mut action = [0_u64; 4];
            // SAFETY: `action` is the kernel's `struct sigaction`.
            unsafe { syscall!(Sysno::rt_sigaction, signal, 0, &raw mut action, 8) }.ok()?;
            Some((signal, action))
        });
        let mut signal_stack = [0_u64; 3];
        // SAFETY: `signal_stack` is a `stack_t`.
        unsafe { syscall!(Sysno::sigaltstack, 0, &raw mut signal_stack) }?;
        Ok(Self {
            descriptors,
            inheritance: Inheritance::with(BTreeMap::new())?,
            umask: status.umask(),
            anonymous_kib: status.anonymous_kib(),
            actions: actions.collect(),
            signal_stack,
        })
    }

    /// An id for the child, which Linux gives to no process.
    pub fn new_id(&self) -> i32 {
        crate::pid::next(self.inheritance.pid)
    }
}

impl Process {
    /// Starts the life of the child with this id. All its signals are blocked.
    pub fn of_child(mut legacy: Legacy, id: i32) -> Self {
        let inheritance = &mut legacy.inheritance;
        let described = (legacy.descriptors.iter_mut())
            .filter_map(|it| Some((it.number, Arc::new(it.describe()?))));
        inheritance.descriptors = Arc::new(described.collect());
        (inheritance.tid, inheritance.terms.lowest_first) = (id, true);
        let mut process = Self::new(inheritance);
        for duplicate in &legacy.descriptors {
            (process.table).set_close_on_exec(duplicate.number, duplicate.closes_on_exec);
        }
        let child = super::Child {
            anonymous_kib: legacy.anonymous_kib,
            ..Default::default()
        };
        (process.pid, process.child) = (id, Some(Box::new(child)));
        process.umask = legacy.umask.map(Umask::inherited);
        process.signals = Signals {
            actions: legacy.actions,
        };
        let signals = &mut process.threads.current_mut().signals;
        signals.set_blocked(u64::MAX);
        signals.stack = Some(legacy.signal_stack).filter(|[.., size]| *size != 0);
        process
    }
}
