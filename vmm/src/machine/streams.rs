//! The guest's copies of the host's C streams.
//!
//! A copy may be locked by a thread that the guest lacks, and may hold output that the host will write
//! itself. Each stream is mended as it comes into view. The boot call mends the standard ones.

use std::mem::offset_of;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Space;
use crate::PAGE;
use crate::guest::stdio::{self, File, Lock};

/// Ends the walk of a list that was copied in the middle of a change.
const MAX_STREAMS: usize = 1 << 20;

impl Space {
    /// Finds the host's list of streams, which the boot call is about to empty.
    pub(crate) fn note_streams(&mut self) {
        self.first_stream = self.peek_value(stdio::list_head()).unwrap_or(0);
        if self.image.whole {
            self.repair_listed(|space, file| space.image.part_at(file).is_some());
        }
    }

    /// Mends the streams in the running call's areas, which are of one moment with the globals.
    pub(crate) fn repair_streams_in_areas(&mut self) {
        self.repair_listed(|space, file| space.shown_at(file).is_some() || space.image.whole);
    }

    fn repair_listed(&mut self, wanted: impl Fn(&Self, u64) -> bool) {
        let mut file = self.first_stream;
        for _ in 0..MAX_STREAMS {
            if (self.peek_value::<u32>(file)).is_none_or(|flags| flags >> 16 != File::MAGIC) {
                return;
            }
            if wanted(self, file) {
                self.repair_stream(file);
            }
            let next = self.peek_value(file + offset_of!(File, next) as u64);
            file = next.unwrap_or(0);
        }
    }

    /// Mends the streams in a page that was just borrowed.
    pub(super) fn repair_streams(&mut self, page: u64) {
        let Some(words) = self.peek_value::<[u32; PAGE as usize / 4]>(page) else {
            return;
        };
        // `malloc` aligns them to 16 bytes.
        for (file, flags) in (page..).step_by(16).zip(words.into_iter().step_by(4)) {
            if flags >> 16 == File::MAGIC
                && self.peek_value(file + File::METHODS)
                    == Some(self.image.program.symbols.file_methods)
            {
                self.repair_stream(file);
            }
        }
    }

    fn repair_stream(&mut self, file: u64) -> Option<()> {
        let field = |offset: usize| file + offset as u64;
        let base: u64 = self.peek_value(field(offset_of!(File, write_base)))?;
        self.make_equal(field(offset_of!(File, write_next)), base)?;
        // The lock is in the stream's block, after the few more words that some kinds have.
        let lock: u64 = self.peek_value(field(offset_of!(File, lock)))?;
        let is_near = (File::METHODS..2 * File::METHODS).contains(&lock.wrapping_sub(file));
        is_near.then(|| self.make_equal(lock, Lock::default()))?
    }

    /// Writes only what differs, since a write to an area costs a page.
    fn make_equal<T>(&mut self, address: u64, value: T) -> Option<()>
    where
        T: FromBytes + IntoBytes + Immutable + PartialEq,
    {
        self.read(address, &mut [0]).ok()?;
        if self.peek_value::<T>(address)? != value {
            self.write(address, value.as_bytes()).ok()?;
        }
        Some(())
    }
}
