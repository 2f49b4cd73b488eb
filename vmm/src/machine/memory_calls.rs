//! `mmap` and its relatives, on the orbit's own memory and on nothing else.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{EBADF, EINVAL, ENOMEM, MAP_ANONYMOUS, MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_PRIVATE};
use orbit_guest_runtime::abi;

use super::platform::{Owner, Rights};
use super::regions::{Kind, MAPPABLE, READ_WRITE};
use super::{Miss, Space};
use crate::ranges::size;
use crate::{Error, HUGE_PAGE, PAGE};

/// From this size on, a mapping asks for huge pages, which a guest faults in sooner.
const HUGE_FROM: u64 = 2 * HUGE_PAGE;

const MADV_GUARD_INSTALL: i32 = 102;

enum Refusal {
    Errno(i32),
    Fatal(Miss),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Errno(error.errno())
    }
}

impl From<Miss> for Refusal {
    fn from(miss: Miss) -> Self {
        Self::Fatal(miss)
    }
}

type Answer = Result<u64, Refusal>;

/// The pages that a call names, if they are all the task's to change.
fn mappable(address: u64, length: u64) -> Result<Range<u64>, Refusal> {
    let end = length
        .checked_next_multiple_of(PAGE)
        .and_then(|length| address.checked_add(length));
    match end {
        Some(end)
            if address.is_multiple_of(PAGE)
                && MAPPABLE.start <= address
                && address < end
                && end <= MAPPABLE.end =>
        {
            Ok(address..end)
        }
        _ => Err(Refusal::Errno(EINVAL)),
    }
}

fn is_dev_zero(file: BorrowedFd<'_>) -> bool {
    crate::os::is_device(file.as_raw_fd(), 1, 5)
}

pub(super) fn offsets(range: &Range<u64>) -> Range<u64> {
    range.start - abi::TASK_START..range.end - abi::TASK_START
}

impl Space {
    /// Answers a system call if it is about memory. `file` is what its fifth argument names.
    /// A miss ends the task.
    pub(crate) fn memory_call(
        &mut self,
        number: i64,
        arguments: [u64; 6],
        file: Option<BorrowedFd<'_>>,
    ) -> Option<Result<i64, Miss>> {
        if let Some(answer) = self.call_on_inherited(number, arguments) {
            return Some(answer);
        }
        let [address, length, third, flags, _, position] = arguments;
        let answer = match number {
            libc::SYS_mmap => {
                self.mmap(address, length, third as i32, flags as i32, file, position)
            }
            libc::SYS_munmap => mappable(address, length).and_then(|range| self.munmap(&range)),
            libc::SYS_mprotect => {
                mappable(address, length).and_then(|range| self.mprotect(&range, third as i32))
            }
            libc::SYS_mremap => {
                mappable(address, length).and_then(|range| self.mremap(&range, third, flags as i32))
            }
            libc::SYS_madvise => {
                mappable(address, length).and_then(|range| self.madvise(&range, third as i32))
            }
            libc::SYS_msync => {
                mappable(address, length).and_then(|range| self.msync(&range, third as i32))
            }
            // The break does not move, which makes an allocator turn to `mmap`.
            libc::SYS_brk => Ok(0),
            // Locking would use up the host's allowance.
            libc::SYS_mlock | libc::SYS_mlock2 | libc::SYS_mlockall => {
                Err(Refusal::Errno(libc::EPERM))
            }
            libc::SYS_munlock | libc::SYS_munlockall => Ok(0),
            _ => return None,
        };
        Some(match answer {
            Ok(value) => Ok(value.cast_signed()),
            Err(Refusal::Errno(errno)) => Ok((-errno).into()),
            Err(Refusal::Fatal(miss)) => Err(miss),
        })
    }

    fn check_region_count(&self) -> Result<(), Refusal> {
        if self.regions.may_grow() {
            Ok(())
        } else {
            Err(Refusal::Errno(ENOMEM))
        }
    }

    fn mmap(
        &mut self,
        address: u64,
        length: u64,
        protection: i32,
        flags: i32,
        file: Option<BorrowedFd<'_>>,
        position: u64,
    ) -> Answer {
        self.check_region_count()?;
        if length == 0 {
            return Err(Refusal::Errno(EINVAL));
        }
        let file = match flags & MAP_ANONYMOUS {
            0 => Some(file.ok_or(Refusal::Errno(EBADF))?),
            _ => None,
        };
        // A mapping of `/dev/zero` is anonymous memory, and counts as such even if it is shared.
        let file = file.filter(|file| !is_dev_zero(*file));
        let private = file.is_none() || flags & libc::MAP_TYPE == MAP_PRIVATE;
        let kind = Kind {
            protection,
            file: file.is_some(),
            shared: flags & libc::MAP_TYPE != MAP_PRIVATE,
            allocator: file.is_none() && flags & abi::MAP_ALLOCATOR as i32 != 0,
            stack: file.is_none() && flags & libc::MAP_STACK != 0,
            charged: private && protection & libc::PROT_WRITE != 0,
        };

        let range = if flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) == 0 {
            let bytes = length.checked_next_multiple_of(PAGE);
            bytes
                .and_then(|bytes| self.regions.find_room(bytes, PAGE))
                .ok_or(Refusal::Errno(ENOMEM))?
        } else {
            let range = mappable(address, length)?;
            if flags & MAP_FIXED == 0 && !self.regions.within(&range).is_empty() {
                return Err(Refusal::Errno(libc::EEXIST));
            }
            self.munmap(&range)?;
            range
        };
        self.charge(if kind.charged { size(&range) } else { 0 })?;
        self.task_pages
            .open(offsets(&(self.regions.reached()..range.end)))?;
        match file {
            Some(file) => {
                let sharing = if private {
                    MAP_PRIVATE
                } else {
                    libc::MAP_SHARED
                };
                let mode = (protection & READ_WRITE | libc::PROT_READ, sharing);
                self.task_pages
                    .map_file(offsets(&range), mode, file, position.cast_signed())?;
                if kind.is_attached() {
                    let has = |bit| protection & bit != 0;
                    let rights = Rights::task(has(libc::PROT_WRITE), has(libc::PROT_EXEC));
                    let rights = (protection != 0).then_some(rights);
                    let attached =
                        (self.mapped).attach(range.clone(), (file, !private), position, rights);
                    attached.inspect_err(|_| drop(self.task_pages.renew(offsets(&range))))?;
                }
            }
            // The advice costs the host a mapping, so the memory limit must bound how often.
            None if kind.charged && size(&range) >= HUGE_FROM => {
                self.task_pages.advise(offsets(&range), libc::MADV_HUGEPAGE)
            }
            None => {}
        }
        self.regions.insert(range.clone(), kind);
        Ok(range.start)
    }

    fn munmap(&mut self, range: &Range<u64>) -> Answer {
        // Only cutting a region in two adds one.
        if self
            .regions
            .at(range.start)
            .is_some_and(|(whole, _)| whole.start < range.start && range.end < whole.end)
        {
            self.check_region_count()?;
        }
        let used = range.start..range.end.min(self.regions.reached());
        if !used.is_empty() {
            self.task_pages.renew(offsets(&used))?;
        }
        self.mapped.detach(range.clone());
        self.mapped.change(Owner::Everyone, range.clone(), None);
        self.drop_copies(range);
        self.regions.remove(range);
        Ok(0)
    }

    /// Unmaps the stack around `address` with its guard, unless that is some other kind of memory.
    pub(crate) fn unmap_stack(&mut self, address: u64) {
        if let Some((stack, _)) = self.regions.at(address).filter(|(_, kind)| kind.stack) {
            let below = self.regions.at(stack.start - 1);
            let guard = below.filter(|(_, kind)| kind.stack && kind.protection == 0);
            // If this fails the stack stays, and counts toward the limit.
            drop(self.munmap(&(guard.map_or(stack.start, |it| it.0.start)..stack.end)));
        }
    }

    /// The regions in `range`, if they fill it.
    fn filling(&self, range: &Range<u64>) -> Result<Vec<(Range<u64>, Kind)>, Refusal> {
        let parts = self.regions.within(range);
        let filled = parts.iter().map(|(part, _)| size(part)).sum::<u64>() == size(range);
        if filled {
            Ok(parts)
        } else {
            Err(Refusal::Errno(ENOMEM))
        }
    }

    fn mprotect(&mut self, range: &Range<u64>, protection: i32) -> Answer {
        self.check_region_count()?;
        for (part, old) in self.filling(range)? {
            let charged = old.charged
                || protection & libc::PROT_WRITE != 0 && old.protection & libc::PROT_WRITE == 0;
            self.charge(if charged && !old.charged {
                size(&part)
            } else {
                0
            })?;
            let backing = if old.file {
                protection & READ_WRITE | libc::PROT_READ
            } else {
                READ_WRITE
            };
            // A file may refuse, so ask before anything changes.
            self.task_pages.protect(offsets(&part), backing)?;
            if self.mapped.change(Owner::Everyone, part.clone(), None) {
                let forgotten = self.task_pages.protect(offsets(&part), libc::PROT_NONE);
                // The VMM copies to and from this memory, so it must not stay closed.
                self.task_pages
                    .protect(offsets(&part), backing)
                    .map_err(Miss::Failed)?;
                forgotten?;
            }
            let kind = Kind {
                protection,
                charged,
                ..old
            };
            if !kind.is_attached() {
                self.mapped.detach(part.clone());
            }
            self.regions.insert(part, kind);
        }
        Ok(0)
    }

    fn mremap(&mut self, old: &Range<u64>, length: u64, flags: i32) -> Answer {
        let found = self
            .regions
            .at(old.start)
            .filter(|(whole, _)| old.end <= whole.end);
        let (_, kind) = found.ok_or(Refusal::Errno(libc::EFAULT))?;
        let new = mappable(old.start, length)?;
        if flags & !libc::MREMAP_MAYMOVE != 0 {
            return Err(Refusal::Errno(EINVAL));
        }
        if new.end <= old.end {
            if new.end < old.end {
                self.munmap(&(new.end..old.end))?;
            }
            return Ok(old.start);
        }
        if kind.file {
            return Err(Refusal::Errno(ENOMEM));
        }
        if self.regions.within(&(old.end..new.end)).is_empty() {
            self.map_like(kind, old.end, new.end - old.end, MAP_FIXED)?;
            return Ok(old.start);
        }
        if flags == 0 {
            return Err(Refusal::Errno(ENOMEM));
        }
        let start = self.map_like(kind, 0, size(&new), 0)?;
        // Any other region is all zeros, and a copy would give it pages that no limit counts.
        if kind.charged {
            let [from, to] = [old.start, start]
                .map(|address| (self.task_pages.start() + address - abi::TASK_START) as *mut u8);
            // SAFETY: both are anonymous regions of our mapping, and the guest is stopped.
            unsafe { from.copy_to_nonoverlapping(to, size(old) as usize) };
        }
        self.munmap(old).and(Ok(start))
    }

    /// Maps whole pages of anonymous memory, which count toward the limit if `kind` does.
    fn map_like(&mut self, kind: Kind, address: u64, bytes: u64, flags: i32) -> Answer {
        let protection = if kind.charged { READ_WRITE } else { 0 };
        let flags = flags | MAP_PRIVATE | MAP_ANONYMOUS;
        let start = self.mmap(address, bytes, protection, flags, None, 0)?;
        self.regions.insert(start..start + bytes, kind);
        Ok(start)
    }

    fn madvise(&mut self, range: &Range<u64>, advice: i32) -> Answer {
        let parts = self.filling(range)?;
        match advice {
            libc::MADV_DONTNEED | libc::MADV_FREE => {
                // Shared memory keeps its contents.
                for (part, _) in parts.iter().filter(|(_, kind)| kind.file || !kind.shared) {
                    self.task_pages.discard(offsets(part));
                    self.drop_copies(part);
                }
            }
            libc::MADV_WILLNEED => self.task_pages.advise(offsets(range), advice),
            // glibc then protects a stack's guard in the older way.
            MADV_GUARD_INSTALL => return Err(Refusal::Errno(EINVAL)),
            _ => {}
        }
        Ok(0)
    }

    fn msync(&mut self, range: &Range<u64>, flags: i32) -> Answer {
        self.filling(range)?;
        let host = self.task_pages.start() + offsets(range).start;
        // SAFETY: the range is in our mapping, and writing it back changes no memory.
        match unsafe { libc::msync(host as _, size(range) as usize, flags) } {
            0 => Ok(0),
            _ => Err(Error::last_os("write back a mapping").into()),
        }
    }
}
