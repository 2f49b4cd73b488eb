//! Copying the host's memory into an image's file, in steps that suit a hold on writers.

use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use orbit_process::Descriptor;

use super::Program;
use super::image::{Part, SPARSE_FROM, merged, part_at};
use crate::os::{copy_fragile, touched};
use crate::ranges::size;
use crate::{Error, PAGE, Result};

/// An image that has its layout, and lacks its contents.
#[derive(Debug)]
pub(crate) struct Copying<'a> {
    file: &'a Descriptor,
    parts: &'a [Part],
    program: &'a Program,
    /// What must be copied, sorted. The rest is zeros.
    contents: Vec<Range<u64>>,
    /// The anonymous memory that a hold must protect.
    zeroed: Vec<Range<u64>>,
    /// Two readings of the initialized globals, one after the other.
    readings: [Vec<u8>; 2],
}

fn initialized(program: &Program) -> impl Iterator<Item = Range<u64>> {
    (program.globals.iter()).map(|it| it.range.start..it.zeroed_from.max(it.range.start))
}

fn zeroed(program: &Program) -> impl Iterator<Item = Range<u64>> {
    let all = (program.globals.iter()).map(|it| it.zeroed_from.max(it.range.start)..it.range.end);
    all.filter(|range| !range.is_empty())
}

impl<'a> Copying<'a> {
    pub(super) fn new(
        file: &'a Descriptor,
        parts: &'a [Part],
        program: &'a Program,
        contents: Vec<Range<u64>>,
    ) -> Self {
        Self {
            file,
            parts,
            program,
            contents: merged(contents),
            zeroed: zeroed(program).collect(),
            readings: Default::default(),
        }
    }

    /// Treats more anonymous memory as it does the zeroed globals.
    pub(super) fn protect_too(&mut self, ranges: Vec<Range<u64>>) {
        self.zeroed.extend(ranges);
    }

    /// Puts zeros in the place of what was copied of these whole pages.
    pub(super) fn wipe(&self, pages: &Range<u64>) -> Result<()> {
        (self.contents.iter())
            .flat_map(|range| crate::ranges::overlap(range, pages).step_by(PAGE as usize))
            .try_for_each(|page| self.write_bytes(page, &[0; PAGE as usize]))
    }

    pub(super) fn into_contents(self) -> Vec<Range<u64>> {
        self.contents
    }

    /// The globals that are anonymous memory.
    pub(crate) fn zeroed(&self) -> impl Iterator<Item = Range<usize>> {
        self.zeroed
            .iter()
            .map(|range| range.start as usize..range.end as usize)
    }

    /// Adds the pages of large globals that were touched since the layout, and says if there are any.
    pub(crate) fn find_touched(&mut self) -> bool {
        let bytes = |contents: &[Range<u64>]| contents.iter().map(size).sum::<u64>();
        let (before, mut contents) = (bytes(&self.contents), std::mem::take(&mut self.contents));
        let large = self
            .zeroed
            .iter()
            .filter(|range| size(range) >= SPARSE_FROM);
        contents.extend(large.flat_map(touched));
        self.contents = merged(contents);
        bytes(&self.contents) != before
    }

    /// Makes room for the readings, and returns the ranges that a userfaultfd must protect.
    pub(crate) fn prepare_for_hold(&mut self) -> Vec<Range<usize>> {
        let bytes = initialized(self.program)
            .map(|range| size(&range) as usize)
            .sum();
        self.readings
            .iter_mut()
            .for_each(|reading| reading.resize(bytes, 0));
        // Only a page that is mapped can be protected. In large globals, `find_touched` tells.
        for range in self
            .zeroed()
            .filter(|range| (range.len() as u64) < SPARSE_FROM)
        {
            // SAFETY: the advice changes no contents.
            unsafe { libc::madvise(range.start as _, range.len(), libc::MADV_POPULATE_READ) };
        }
        self.zeroed().collect()
    }

    fn read(&mut self, which: usize) {
        let mut to = self.readings[which].as_mut_ptr() as u64;
        for range in initialized(self.program) {
            // SAFETY: the reading has room for all these ranges.
            let copy = |offset, bytes| unsafe {
                copy_fragile(range.start + offset, to + offset, bytes as usize)
            };
            if !copy(0, size(&range)) {
                // The program has closed some page, which stays as it is.
                (0..size(&range))
                    .step_by(PAGE as usize)
                    .for_each(|offset| _ = copy(offset, PAGE));
            }
            to += size(&range);
        }
    }

    /// Reads the initialized globals, and says whether a second reading agrees. This and the next two
    /// neither allocate nor write a global.
    pub(crate) fn read_initialized(&mut self) -> bool {
        self.read(0);
        self.initialized_are_unchanged()
    }

    pub(crate) fn initialized_are_unchanged(&mut self) -> bool {
        self.read(1);
        self.readings[0] == self.readings[1]
    }

    pub(crate) fn copy_quietly(&self) -> io::Result<()> {
        (self.contents.iter()).try_for_each(|range| self.write(range.start, range.clone()))
    }

    pub(crate) fn copy(&self) -> Result<()> {
        self.copy_quietly().map_err(failed)
    }

    /// Puts the first reading in the place of what was copied.
    pub(crate) fn write_initialized(&self) -> Result<()> {
        let mut rest = &self.readings[0][..];
        initialized(self.program).try_for_each(|range| {
            let bytes = rest.split_off(..size(&range) as usize).unwrap_or_default();
            self.write_bytes(range.start, bytes)
        })
    }

    pub(super) fn write_bytes(&self, address: u64, bytes: &[u8]) -> Result<()> {
        let from = bytes.as_ptr() as u64;
        self.write(address, from..from + bytes.len() as u64)
            .map_err(failed)
    }

    /// Copies host memory to where the guest has `address`, and passes over pages that are not mapped.
    fn write(&self, address: u64, mut from: Range<u64>) -> io::Result<()> {
        let Some(part) = part_at(self.parts, address) else {
            return Ok(());
        };
        let fd = self
            .file
            .get()
            .map_err(|_| io::Error::from_raw_os_error(libc::EBADF))?;
        let (fd, mut offset) = (fd.as_raw_fd(), part.offset + address - part.range.start);
        while !from.is_empty() {
            // SAFETY: the kernel checks the range, and only reads it. A sanitizer would intercept
            // libc's `pwrite`, and object to the gaps between globals.
            let written =
                unsafe { libc::syscall(libc::SYS_pwrite64, fd, from.start, size(&from), offset) };
            let step = match u64::try_from(written).map_err(|_| io::Error::last_os_error()) {
                Ok(written) => written,
                Err(error) if error.raw_os_error() == Some(libc::EFAULT) => {
                    PAGE - from.start % PAGE
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                Err(error) => return Err(error),
            };
            from.start += step;
            offset += step;
        }
        Ok(())
    }
}

fn failed(error: io::Error) -> Error {
    Error::os("copy the globals", error)
}
