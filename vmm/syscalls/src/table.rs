//! An orbit's descriptor table.
//!
//! A grant keeps the host's number, and may come at any time. So that it cannot land on a file
//! that the task has open, the task is only given numbers that Orbit occupies in the host's table
//! as well. The exceptions are those it asks for: by `dup2`, or by closing a standard stream.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use orbit_process::Descriptor;
use syscalls::Errno;

use crate::description::{Description, Owner};
use crate::inheritance::Descriptors;
use crate::{kept, kernel};

/// How many descriptors a task may have open, besides those inherited or granted.
pub const MAX_DESCRIPTORS: usize = 256;

/// How many a task may open even when the host is close to its own limit.
const ASSURED_DESCRIPTORS: usize = 8;

#[derive(Debug)]
struct Slot {
    description: Arc<Description>,
    /// Occupies the number in the host, where the description itself does not.
    _reservation: Option<Descriptor>,
}

#[derive(Debug)]
pub(crate) struct Table {
    inherited: Descriptors,
    opened: BTreeMap<RawFd, Slot>,
    /// Only reported back, since nothing is ever executed.
    close_on_exec: BTreeSet<RawFd>,
    /// Standard streams that the task closed. The next descriptor takes the place, as usual.
    vacated: BTreeSet<RawFd>,
}

impl Table {
    pub(crate) fn new(inherited: Descriptors) -> Self {
        Self {
            inherited,
            opened: BTreeMap::new(),
            close_on_exec: BTreeSet::new(),
            vacated: BTreeSet::new(),
        }
    }

    pub(crate) fn find(&self, fd: RawFd) -> Option<&Arc<Description>> {
        let opened = self.opened.get(&fd).map(|slot| &slot.description);
        opened.or_else(|| self.inherited.get(&fd))
    }

    pub(crate) fn get(&self, fd: RawFd) -> Result<Arc<Description>, Errno> {
        self.find(fd).cloned().ok_or(Errno::EBADF)
    }

    pub(crate) fn numbers(&self) -> impl Iterator<Item = RawFd> {
        self.inherited.keys().chain(self.opened.keys()).copied()
    }

    /// Fails unless the task may have `more` descriptors. Ask before making them.
    pub(crate) fn check_room(&self, more: usize) -> Result<(), Errno> {
        let wanted = self.opened.len() + more;
        if wanted > MAX_DESCRIPTORS {
            return Err(Errno::EMFILE);
        }
        if wanted > ASSURED_DESCRIPTORS {
            // The kernel hands out the lowest free number, so all below it are in use.
            let in_use = u64::from(kernel::placeholder()?.as_raw_fd().cast_unsigned());
            if in_use >= kernel::limit(libc::RLIMIT_NOFILE)?[0] / 4 * 3 {
                return Err(Errno::EMFILE);
            }
        }
        Ok(())
    }

    /// Gives a description a free number that is at least `lowest`.
    pub(crate) fn add(
        &mut self,
        description: Arc<Description>,
        lowest: RawFd,
        close_on_exec: bool,
    ) -> Result<usize, Errno> {
        let own = description.fd()?;
        let (fd, reservation) = match self.vacated.range(lowest..).next() {
            Some(&standard) => (standard, None),
            None if description.owner == Owner::Task
                && own >= lowest
                && self.find(own).is_none() =>
            {
                (own, None)
            }
            None => self.reserve(lowest).map(|(fd, held)| (fd, Some(held)))?,
        };
        self.fill(
            fd,
            Slot {
                description,
                _reservation: reservation,
            },
            close_on_exec,
        )
    }

    fn reserve(&self, mut lowest: RawFd) -> Result<(RawFd, Descriptor), Errno> {
        let placeholder = kernel::placeholder()?;
        loop {
            let held = kernel::duplicate(placeholder.as_raw_fd(), lowest)?;
            if self.find(held.as_raw_fd()).is_none() {
                return Ok((held.as_raw_fd(), kept::adopt(held)?));
            }
            lowest = held.as_raw_fd() + 1;
        }
    }

    /// Puts a description under the number that the task chose.
    pub(crate) fn replace(
        &mut self,
        fd: RawFd,
        description: Arc<Description>,
        close_on_exec: bool,
    ) -> Result<usize, Errno> {
        if fd < 0 || u64::from(fd.cast_unsigned()) >= kernel::limit(libc::RLIMIT_NOFILE)?[0] {
            return Err(Errno::EBADF);
        }
        if !self.opened.contains_key(&fd) && self.opened.len() >= MAX_DESCRIPTORS {
            return Err(Errno::EMFILE);
        }
        self.remove(fd);
        let reservation = self
            .reserve(fd)
            .ok()
            .and_then(|(at, held)| (at == fd).then_some(held));
        self.fill(
            fd,
            Slot {
                description,
                _reservation: reservation,
            },
            close_on_exec,
        )
    }

    fn fill(&mut self, fd: RawFd, slot: Slot, close_on_exec: bool) -> Result<usize, Errno> {
        let number = usize::try_from(fd).map_err(|_| Errno::EBADF)?;
        self.vacated.remove(&fd);
        self.opened.insert(fd, slot);
        self.set_close_on_exec(fd, close_on_exec);
        Ok(number)
    }

    pub(crate) fn install(&mut self, fd: RawFd, description: Arc<Description>) {
        self.remove(fd);
        self.vacated.remove(&fd);
        Arc::make_mut(&mut self.inherited).insert(fd, description);
    }

    /// Takes back an inherited or granted descriptor, with the task's duplicates of it.
    pub(crate) fn revoke(&mut self, fd: RawFd) {
        if let Some(revoked) = self.inherited.get(&fd).cloned() {
            self.remove(fd);
            self.opened
                .retain(|_, slot| !Arc::ptr_eq(&slot.description, &revoked));
        }
    }

    pub(crate) fn close(&mut self, fd: RawFd) -> Result<usize, Errno> {
        if !self.remove(fd) {
            return Err(Errno::EBADF);
        }
        if fd < 3 {
            self.vacated.insert(fd);
        }
        Ok(0)
    }

    fn remove(&mut self, fd: RawFd) -> bool {
        self.close_on_exec.remove(&fd);
        self.opened.remove(&fd).is_some()
            || (self.inherited.contains_key(&fd)
                && Arc::make_mut(&mut self.inherited).remove(&fd).is_some())
    }

    pub(crate) fn closes_on_exec(&self, fd: RawFd) -> bool {
        self.close_on_exec.contains(&fd)
    }

    pub(crate) fn set_close_on_exec(&mut self, fd: RawFd, on: bool) {
        if on {
            self.close_on_exec.insert(fd);
        } else {
            self.close_on_exec.remove(&fd);
        }
    }
}
