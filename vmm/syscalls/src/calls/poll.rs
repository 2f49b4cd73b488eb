//! Waiting for descriptors. `select` is built on `poll`, so the host's numbers may be any size.

use std::sync::Arc;
use std::time::{Duration, Instant};

use libc::{POLLERR, POLLHUP, POLLIN, POLLNVAL, POLLOUT, POLLPRI};
use syscalls::{Errno, Sysno};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{Call, time};
use crate::description::Description;
use crate::outcome::{Result, WAITS_FOR_NOTHING, fail};
use crate::raw::syscall;
use crate::threads::Wait;

/// The most descriptors in one wait.
const MAX_WATCHED: u32 = 1 << 16;

/// For each set of `select`, the event to ask for and the events that count as ready.
const SETS: [(i16, i16); 3] = [
    (POLLIN, POLLIN | POLLHUP | POLLERR),
    (POLLOUT, POLLOUT | POLLERR),
    (POLLPRI, POLLPRI),
];

/// `struct pollfd`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Watch {
    fd: i32,
    wanted: i16,
    ready: i16,
}

impl Call<'_> {
    pub(super) fn poll(&mut self, address: u64, count: u32, wait: Option<Duration>) -> Result {
        if count > MAX_WATCHED {
            return fail(Errno::EINVAL);
        }
        let mut watches = vec![Watch::new_zeroed(); count as usize];
        self.guest.copy_in(address, watches.as_mut_bytes())?;
        self.watch(&mut watches, wait)?;
        self.guest.put(address, watches.as_slice())?;
        Ok(watches.iter().filter(|watch| watch.ready != 0).count())
    }

    pub(super) fn select(&mut self, count: i32, sets: [u64; 3], wait: Option<Duration>) -> Result {
        let count = u32::try_from(count)
            .map_err(|_| Errno::EINVAL)?
            .min(MAX_WATCHED);
        // Like the kernel, read no further than there can be descriptors.
        let highest = self
            .process
            .table
            .numbers()
            .max()
            .unwrap_or(0)
            .cast_unsigned();
        let count = count.min((highest + 1).next_multiple_of(1024));
        let mut bits = vec![0_u64; count.div_ceil(64) as usize];
        let (mut watches, mut origins) = (Vec::new(), Vec::new());
        for (set, address) in sets
            .into_iter()
            .enumerate()
            .filter(|&(_, address)| address != 0)
        {
            self.guest.copy_in(address, bits.as_mut_bytes())?;
            for fd in (0..count).filter(|fd| bits[*fd as usize / 64] >> (fd % 64) & 1 != 0) {
                self.host_fd(fd.cast_signed())?;
                watches.push(Watch {
                    fd: fd.cast_signed(),
                    wanted: SETS[set].0,
                    ready: 0,
                });
                origins.push((set, fd as usize));
            }
        }
        let ready = loop {
            self.watch(&mut watches, wait)?;
            let ready: Vec<_> = (watches.iter().zip(&origins))
                .filter_map(|(watch, &(set, fd))| {
                    (watch.ready & SETS[set].1 != 0).then_some((set, fd))
                })
                .collect();
            if !ready.is_empty() || watches.iter().all(|watch| watch.ready == 0) {
                break ready;
            }
            // `poll` reports a hang-up even to those whose set does not count it.
            watches
                .iter_mut()
                .filter(|watch| watch.ready != 0)
                .for_each(|watch| watch.fd = -1);
        };
        for (set, address) in sets
            .into_iter()
            .enumerate()
            .filter(|&(_, address)| address != 0)
        {
            bits.fill(0);
            for &(_, fd) in ready.iter().filter(|origin| origin.0 == set) {
                bits[fd / 64] |= 1 << (fd % 64);
            }
            self.guest.put(address, bits.as_slice())?;
        }
        Ok(ready.len())
    }

    /// Waits until `file` can be read. False if the time passed first.
    pub(super) fn wait_for_input(
        &mut self,
        file: &Arc<Description>,
        wait: Option<Duration>,
    ) -> Result<bool> {
        let mut watches = [Watch {
            fd: 0,
            wanted: POLLIN,
            ready: 0,
        }];
        self.watch_files(&mut watches, vec![Some(Arc::clone(file))], wait, false)?;
        match watches[0].ready {
            POLLNVAL => fail(Errno::EBADF),
            ready => Ok(ready != 0),
        }
    }

    /// Fills in what is ready, for the task's descriptor numbers. `wait` runs from the call's start.
    fn watch(&mut self, watches: &mut [Watch], wait: Option<Duration>) -> Result<()> {
        let table = &self.process.table;
        let files = watches.iter().map(|watch| table.find(watch.fd)).collect();
        self.watch_files(watches, files, wait, true)
    }

    /// The same, with the file behind each number. `busy` is as in [`Wait`].
    fn watch_files(
        &mut self,
        watches: &mut [Watch],
        files: Vec<Option<Arc<Description>>>,
        wait: Option<Duration>,
        busy: bool,
    ) -> Result<()> {
        let (mut until, has_company) = (self.deadline(wait), self.has_company());
        let mut host = watches.to_vec();
        for (watch, file) in watches.iter_mut().zip(&files) {
            watch.ready = if watch.fd >= 0 && file.is_none() {
                POLLNVAL
            } else {
                0
            };
            if watch.ready != 0 {
                until = Some(Instant::now());
            }
        }
        if wait.is_none()
            && until.is_none()
            && !self.can_be_woken()
            && files.iter().all(Option::is_none)
        {
            return Err(WAITS_FOR_NOTHING);
        }
        let translate = |host: &mut [Watch]| {
            for (host, file) in host.iter_mut().zip(&files) {
                host.fd = file.as_ref().map_or(Ok(-1), |file| file.fd())?;
            }
            Ok::<_, Errno>(())
        };
        self.guest.retry(|| {
            translate(&mut host)?;
            let left = match has_company {
                true => Some(Duration::ZERO),
                false => until.map(|at| at - Instant::now()),
            };
            let mut left = left.map(time::to_words);
            let left = left
                .as_mut()
                .map_or(std::ptr::null_mut(), std::ptr::from_mut);
            // SAFETY: `host` is an array of `struct pollfd`, and `left` null or a `struct timespec`.
            unsafe { syscall!(Sysno::ppoll, host.as_mut_ptr(), host.len(), left, 0, 0) }
        })?;
        // The kernel looks each number up again as it wakes, and may have found the program's file.
        translate(&mut host)?;
        for (watch, host) in watches.iter_mut().zip(host) {
            watch.ready |= host.ready;
        }
        let has_time = until.is_none_or(|at| Instant::now() < at);
        if has_company && has_time && watches.iter().all(|watch| watch.ready == 0) {
            let files = files.into_iter().zip(watches);
            let files = files.filter_map(|(file, watch)| Some((file?, watch.wanted)));
            return self.block(Wait {
                files: files.collect(),
                until,
                busy,
                futex: None,
            });
        }
        Ok(())
    }
}
