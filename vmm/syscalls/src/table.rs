//! An orbit's descriptor table.
//!
//! A grant keeps the host's number, and may come at any time. So that it cannot land on a file
//! that the task has open, the task is only given numbers that Orbit occupies in the host's table
//! as well. The exceptions are those it asks for: by `dup2`, or by closing a standard stream.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use orbit_process::Descriptor;
use syscalls::Errno;

use crate::description::{Description, Owner, Tenure, number};
use crate::inheritance::{Descriptors, Terms};
use crate::loans::{Lending, Loans};
use crate::refusal::{self, Why};
use crate::{Access, calls, kept, kernel};

/// How many descriptors a task may have open by default, besides those inherited or granted.
pub const DEFAULT_DESCRIPTORS: usize = 256;

/// How many a task may open even when the host is close to its own limit.
const ASSURED_DESCRIPTORS: usize = 8;

#[derive(Debug)]
struct Slot {
    description: Arc<Description>,
    /// Occupies the number in the host, where the description itself does not.
    _reservation: Option<Descriptor>,
}

pub(crate) struct Table {
    inherited: Descriptors,
    opened: BTreeMap<RawFd, Slot>,
    loans: RefCell<Loans>,
    /// See [`Self::distinct_fd`].
    aliases: BTreeMap<RawFd, Descriptor>,
    /// Only reported back, since nothing is ever executed.
    close_on_exec: BTreeSet<RawFd>,
    /// Standard streams that the task closed. The next descriptor takes the place, as usual.
    vacated: BTreeSet<RawFd>,
    pub(crate) terms: Terms,
    /// The host's limit on the task's descriptors, and any lower one that the task has set.
    pub(crate) limit: usize,
    pub(crate) soft_limit: Option<usize>,
    /// Why the present system call is refused, if it is.
    pub(crate) refused: Cell<Option<Why>>,
}

impl std::fmt::Debug for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.numbers()).finish()
    }
}

/// How many more descriptors the host can spare, as far as `wanted`.
fn spare_in_host(wanted: usize) -> Result<usize, Errno> {
    /// After this many free numbers in a row, the rest are taken to be free.
    const GAP: usize = 1024;
    // The kernel hands out the lowest free number, so all below it are in use.
    let lowest = kernel::placeholder()?.as_raw_fd();
    let end = RawFd::try_from(kernel::limit(libc::RLIMIT_NOFILE)?[0] / 4 * 3).unwrap_or(RawFd::MAX);
    let (mut free, mut gap) = (0, 0);
    for fd in lowest..end {
        if free >= wanted || gap == GAP {
            return Ok(wanted.min(free + (fd..end).len()));
        }
        let is_free = fd == lowest || kernel::status_flags(fd).is_err();
        (free, gap) = if is_free {
            (free + 1, gap + 1)
        } else {
            (free, 0)
        };
    }
    Ok(free)
}

impl Table {
    pub(crate) fn new(inherited: Descriptors, terms: Terms) -> Self {
        Self {
            inherited,
            opened: BTreeMap::new(),
            loans: RefCell::default(),
            aliases: BTreeMap::new(),
            close_on_exec: BTreeSet::new(),
            vacated: BTreeSet::new(),
            terms,
            limit: DEFAULT_DESCRIPTORS,
            soft_limit: None,
            refused: Cell::new(None),
        }
    }

    /// What the task has under this number, unless a fresh orbit has yet to ask the host.
    pub(crate) fn find_known(&self, fd: RawFd) -> Option<Option<Arc<Description>>> {
        if let Some(slot) = self.opened.get(&fd) {
            return Some(Some(Arc::clone(&slot.description)));
        }
        let inherited = self.inherited.get(&fd);
        if self.terms.lending == Lending::Nothing
            || self.vacated.contains(&fd)
            || inherited.is_some_and(|file| file.tenure == Tenure::Granted)
        {
            return Some(inherited.cloned());
        }
        self.loans.borrow().get(&fd).cloned()
    }

    /// What the task has under this number. A fresh orbit may borrow it now.
    pub(crate) fn find(&self, fd: RawFd) -> Option<Arc<Description>> {
        if let Some(known) = self.find_known(fd) {
            return known;
        }
        let (inherited, mut loans) = (self.inherited.get(&fd), self.loans.borrow_mut());
        let revoked = (self.terms.revoked.get(&fd))
            .is_some_and(|old| kernel::stat(fd).is_ok_and(|new| new.identity() == *old));
        let crowded = loans.len() >= ASSURED_DESCRIPTORS && spare_in_host(1).unwrap_or(0) == 0;
        let borrow = || self.terms.lending.borrow(fd, inherited, self.terms.network);
        let loan = (!revoked && !crowded).then(borrow).flatten();
        let loan = loan.or(inherited.cloned())?;
        loans.insert(fd, Some(Arc::clone(&loan)));
        Some(loan)
    }

    pub(crate) fn get(&self, fd: RawFd) -> Result<Arc<Description>, Errno> {
        self.find(fd).ok_or_else(|| self.lack(fd))
    }

    /// As [`Self::get`], for a transfer that does this to the task's memory.
    pub(crate) fn get_for(&self, fd: RawFd, access: Access) -> Result<Arc<Description>, Errno> {
        let file = self.get(fd)?;
        let consumes =
            access == Access::Write && matches!(file.stat.format(), libc::S_IFSOCK | libc::S_IFIFO);
        if consumes && matches!(file.tenure, Tenure::Borrowed(_)) {
            return Err(self.lack(fd));
        }
        Ok(file)
    }

    /// Notes that the task lacks a descriptor, if it is one that the host could grant.
    fn lack(&self, fd: RawFd) -> Errno {
        // glibc's `syslog` answers the error by connecting anew, so nothing is lost there.
        if fd >= 0
            && !self.terms.lowest_first
            && kernel::status_flags(fd).is_ok()
            && !self.vacated.contains(&fd)
            && !Descriptor::is_ours(fd)
            && !calls::leads_to_syslog(fd)
        {
            let name = kernel::name_of(fd).unwrap_or_else(|_| b"file".into());
            let name = String::from_utf8_lossy(&name).into_owned();
            self.refused.set(Some(Why::Ungranted { fd, name }));
        }
        Errno::EBADF
    }

    /// A descriptor of the host that stands behind this number and no other. `epoll` tells
    /// duplicates apart by their numbers.
    pub(crate) fn distinct_fd(&mut self, fd: RawFd) -> Result<RawFd, Errno> {
        let file = self.get(fd)?;
        let own = file.fd()?;
        // `epoll` refuses a regular file, and closing one would release the host's locks.
        if own == fd || !self.opened.contains_key(&fd) || file.stat.format() == libc::S_IFREG {
            return Ok(own);
        }
        number(match self.aliases.entry(fd) {
            Entry::Occupied(alias) => alias.into_mut(),
            Entry::Vacant(place) => place.insert(kept::share(own)?),
        })
    }

    fn is_taken(&self, fd: RawFd) -> bool {
        self.opened.contains_key(&fd)
            || self.inherited.contains_key(&fd)
            || matches!(self.loans.borrow().get(&fd), Some(Some(_)))
    }

    pub(crate) fn numbers(&self) -> impl Iterator<Item = RawFd> {
        let mut all: BTreeSet<_> = self.inherited.keys().copied().collect();
        all.extend(self.opened.keys());
        let loans = self.loans.borrow();
        all.extend(
            loans
                .iter()
                .filter_map(|(fd, loan)| loan.as_ref().and(Some(fd))),
        );
        all.into_iter()
    }

    /// Whether the running call holds a duplicate that [`Self::return_loans`] would close.
    pub(crate) fn has_loans(&self) -> bool {
        let is_inherited = |fd, loan| {
            self.inherited
                .get(fd)
                .is_some_and(|it| Arc::ptr_eq(it, loan))
        };
        let loans = self.loans.borrow();
        (loans.iter()).any(|(fd, loan)| loan.as_ref().is_some_and(|loan| !is_inherited(fd, loan)))
    }

    pub(crate) fn return_loans(&mut self) {
        self.loans.get_mut().clear();
    }

    /// How many descriptors the task can have open as things stand: its soft and its hard limit.
    pub(crate) fn limits(&self) -> Result<[usize; 2], Errno> {
        let possible = (self.opened.len() + spare_in_host(self.limit)?).max(ASSURED_DESCRIPTORS);
        Ok([self.allowed(), self.limit].map(|limit| limit.min(possible)))
    }

    fn allowed(&self) -> usize {
        self.limit.min(self.soft_limit.unwrap_or(usize::MAX))
    }

    /// Fails unless the task may have `more` descriptors. Ask before making them.
    pub(crate) fn check_room(&self, more: usize) -> Result<(), Errno> {
        let wanted = self.opened.len() + more;
        let why = if wanted > self.allowed() {
            Why::DescriptorLimit(self.allowed())
        } else if wanted > ASSURED_DESCRIPTORS && spare_in_host(1)? == 0 {
            refusal::HOST_IS_SHORT
        } else {
            return Ok(());
        };
        self.refused.set(Some(why));
        Err(Errno::EMFILE)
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
            _ if self.terms.lowest_first => {
                let free = (lowest..RawFd::MAX).find(|fd| !self.is_taken(*fd));
                (free.ok_or(Errno::EMFILE)?, None)
            }
            Some(&standard) => (standard, None),
            None if description.owner == Owner::Task && own >= lowest && !self.is_taken(own) => {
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
            if !self.is_taken(held.as_raw_fd()) {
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
        if !self.opened.contains_key(&fd) {
            self.check_room(1)?;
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
        self.terms.revoked.remove(&fd);
        Arc::make_mut(&mut self.inherited).insert(fd, description);
    }

    /// Takes back an inherited or granted descriptor, with the task's duplicates of it.
    pub(crate) fn revoke(&mut self, fd: RawFd) -> Option<Arc<Description>> {
        let revoked = self.inherited.get(&fd).cloned()?;
        self.remove(fd);
        self.opened
            .retain(|_, slot| !Arc::ptr_eq(&slot.description, &revoked));
        self.aliases.retain(|fd, _| self.opened.contains_key(fd));
        self.terms.revoked.insert(fd, revoked.stat.identity());
        Some(revoked)
    }

    pub(crate) fn close(&mut self, fd: RawFd) -> Result<usize, Errno> {
        self.find(fd).ok_or(Errno::EBADF)?;
        self.remove(fd);
        if fd < 3 {
            self.vacated.insert(fd);
        }
        Ok(0)
    }

    /// Closes each number under which the task has a file that it opened.
    pub(crate) fn close_all(&mut self, file: &Arc<Description>) {
        let slots = (self.opened.iter()).filter(|(_, slot)| Arc::ptr_eq(&slot.description, file));
        for fd in slots.map(|(fd, _)| *fd).collect::<Vec<_>>() {
            self.remove(fd);
        }
    }

    fn remove(&mut self, fd: RawFd) {
        self.close_on_exec.remove(&fd);
        self.aliases.remove(&fd);
        self.opened.remove(&fd);
        if self.inherited.contains_key(&fd) {
            Arc::make_mut(&mut self.inherited).remove(&fd);
        }
        if self.terms.lending != Lending::Nothing {
            self.loans.get_mut().insert(fd, None);
        }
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
