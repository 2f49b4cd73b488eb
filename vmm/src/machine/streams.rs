//! The guest's copies of the host's streams: glibc's `FILE` and libstdc++'s `std::filebuf`.
//!
//! A copy may be locked by a thread that the guest lacks, and may hold output that the host will write
//! itself. Each stream is mended as it comes into view. The boot call mends the standard ones.
//! Whatever a stream holds after that is the task's, and is flushed when the task returns.

use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Space;
use crate::PAGE;
use crate::guest::stdio::{self, File, Lock};

/// Ends the walk of a list that was copied in the middle of a change.
const MAX_STREAMS: usize = 1 << 20;

/// Where a `std::ostream` points to its buffer, and a `std::filebuf` to its bytes. Both are ABI.
const OSTREAM_BUFFER: u64 = 240;
const FILEBUF_BYTES: u64 = 152;
/// Marks the address of a `std::filebuf`.
const FILEBUF: u64 = 1;

/// The host's streams that have been mended.
#[derive(Debug)]
pub(super) struct Streams {
    /// The head of the host's list.
    first: u64,
    /// Those that stay in view until the borrowed pages go back, in order.
    lasting: Vec<u64>,
    /// Those in the areas of the call with this ticket.
    in_areas: (u64, Vec<u64>),
}

impl Streams {
    pub(super) fn new() -> Self {
        Self {
            first: 0,
            // A small block that is allocated during a call may lie in a page that the task has read.
            lasting: Vec::with_capacity(256),
            in_areas: (0, Vec::new()),
        }
    }
}

impl Space {
    /// Finds the host's list of streams, which the boot call is about to empty.
    pub(crate) fn note_streams(&mut self) {
        self.streams.first = self.peek_value(stdio::list_head()).unwrap_or(0);
        if self.image.whole {
            for file in self.repair_listed(|space, file| space.image.part_at(file).is_some()) {
                self.watch(file);
            }
        }
        if !self.image.lazy {
            for buffer in self.standard_buffers().into_iter().flatten() {
                self.repair_filebuf(buffer);
            }
        }
    }

    /// Mends the streams in the running call's areas, which are of one moment with the globals.
    pub(crate) fn repair_streams_in_areas(&mut self) {
        let files =
            self.repair_listed(|space, file| space.shown_at(file).is_some() || space.image.whole);
        let request = self.system.request();
        if !files.is_empty() {
            request.c_output.fetch_or(stdio::UNLISTED, Relaxed);
        }
        self.streams.in_areas = (request.ticket.load(Relaxed), files);
    }

    pub(super) fn forget_streams(&mut self) {
        self.streams.lasting.clear();
        self.streams.in_areas.1.clear();
        (self.system.request().streams.iter()).for_each(|slot| slot.store(0, Relaxed));
    }

    /// Has the guest look at a stream after each call.
    fn watch(&mut self, stream: u64) {
        let (request, index) = (self.system.request(), self.streams.lasting.len());
        if let Err(place) = self.streams.lasting.binary_search(&stream) {
            self.streams.lasting.insert(place, stream);
            let slot = request.streams.get(index);
            slot.inspect(|slot| slot.store(stream & !FILEBUF, Relaxed));
            let how = slot.map_or(stdio::UNLISTED, |_| stdio::LISTED);
            request.c_output.fetch_or(how, Relaxed);
        }
    }

    /// The lowest stream above `last` that holds output for a descriptor.
    pub(crate) fn next_unflushed(&self, last: u64) -> Option<u64> {
        let (ticket, in_areas) = &self.streams.in_areas;
        let is_shown = *ticket == self.system.request().ticket.load(Relaxed);
        let all = (self.streams.lasting.iter()).chain(in_areas.iter().filter(|_| is_shown));
        let is_unflushed = |stream: &u64| match stream & FILEBUF {
            0 => self.is_open_file(*stream) && self.pending_in(*stream).is_some(),
            _ => self.pending_in_filebuf(stream - FILEBUF).is_some(),
        };
        (all.copied().filter(|it| *it > last).filter(is_unflushed)).min()
    }

    fn is_open_file(&self, file: u64) -> bool {
        let descriptor = self.peek_value::<i32>(file + offset_of!(File, descriptor) as u64);
        (self.peek_value::<u32>(file)).is_some_and(|flags| flags >> 16 == File::MAGIC)
            && descriptor >= Some(0)
    }

    /// Where a stream's pending output starts, if it has any.
    fn pending_in(&self, stream: u64) -> Option<u64> {
        let [start, end]: [u64; 2] = self.peek_value(stream + stdio::PENDING)?;
        (start < end).then_some(start)
    }

    /// The same, unless what is there only looks like a `std::filebuf`.
    fn pending_in_filebuf(&self, buffer: u64) -> Option<u64> {
        let start = self.pending_in(buffer)?;
        (self.is_filebuf(buffer) && self.peek_value(buffer + FILEBUF_BYTES) == Some(start))
            .then_some(start)
    }

    /// Whether an object flushes as a `std::filebuf` does. `std::cout`'s is of a derived class.
    fn is_filebuf(&self, buffer: u64) -> bool {
        let sync =
            |methods: Option<u64>| self.peek_value::<u64>(methods?.checked_add(stdio::SYNC)?);
        let known = sync(self.image.program.symbols.filebuf_methods);
        known.is_some() && sync(self.peek_value(buffer)) == known
    }

    /// The buffers that the host's `std::cout` and `std::clog` have now.
    fn standard_buffers(&self) -> [Option<u64>; 2] {
        (self.image.program.symbols.standard_ostreams).map(|stream| {
            // SAFETY: the word is within a static of libstdc++'s, which is never unloaded.
            stream.map(|it| unsafe { ((it + OSTREAM_BUFFER) as *const u64).read_volatile() })
        })
    }

    fn repair_filebuf(&mut self, buffer: u64) -> Option<()> {
        self.is_filebuf(buffer).then_some(())?;
        self.read(buffer + stdio::PENDING, &mut [0; 16]).ok()?;
        if let Some(start) = self.pending_in_filebuf(buffer) {
            self.make_equal(buffer + stdio::PENDING + 8, start)?;
        }
        self.watch(buffer + FILEBUF);
        Some(())
    }

    /// Returns those that it has mended.
    fn repair_listed(&mut self, wanted: impl Fn(&Self, u64) -> bool) -> Vec<u64> {
        let (mut file, mut mended) = (self.streams.first, Vec::new());
        for _ in 0..MAX_STREAMS {
            if (self.peek_value::<u32>(file)).is_none_or(|flags| flags >> 16 != File::MAGIC) {
                break;
            }
            if wanted(self, file) && self.repair_stream(file).is_some() {
                mended.push(file);
            }
            let next = self.peek_value(file + offset_of!(File, next) as u64);
            file = next.unwrap_or(0);
        }
        mended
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
                && self.repair_stream(file).is_some()
            {
                self.watch(file);
            }
        }
        let Some(methods) = self.image.program.symbols.filebuf_methods else {
            return;
        };
        let standard = self.standard_buffers();
        for (place, word) in (page..).step_by(8).zip(words.chunks_exact(2)) {
            if word.as_bytes() == methods.as_bytes() || standard.contains(&Some(place)) {
                self.repair_filebuf(place);
            }
        }
    }

    fn repair_stream(&mut self, file: u64) -> Option<()> {
        let field = |offset: usize| file + offset as u64;
        let base: u64 = self.peek_value(field(offset_of!(File, write_base)))?;
        self.make_equal(field(offset_of!(File, write_next)), base)?;
        let lock: u64 = self.peek_value(field(offset_of!(File, lock)))?;
        if File::is_own_lock(file, lock) {
            self.make_equal(lock, Lock::default())?;
        }
        Some(())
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
