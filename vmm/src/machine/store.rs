//! Follows a fresh orbit's store through the task's heap, as a conservative collector does.
//!
//! A renewal drops what tasks wrote to the host's pages. Blocks that only those pages pointed to are
//! then garbage, and a store that relies on such a write, as a cloned `Arc` does, is broken.

use std::collections::BTreeSet;
use std::ops::Range;

use orbit_guest_runtime::abi;

use super::Space;
use super::kept::kept_container;
use super::regions::MAPPABLE;
use crate::guest::{self, heap};
use crate::ranges::size;
use crate::{Error, PAGE, Result};

/// How far after the start of what it counts a reference count may lie.
const COUNT_WITHIN: u64 = 24;
const CHUNK: u64 = 16 * PAGE;
/// Programs keep tags in a pointer's other bits.
const ADDRESS_BITS: u64 = (1 << 48) - 1;

impl Space {
    /// Frees the blocks that the store cannot reach, and returns the size of the rest. It fails if the
    /// store points at something of the host's that the next renewal undoes, or holds one of the
    /// pointers `taken` out of areas. Of `watched` it keeps the addresses that are in the store's blocks.
    /// No task is running.
    pub(crate) fn trace_store(
        &mut self,
        taken: &BTreeSet<u64>,
        watched: &mut BTreeSet<u64>,
    ) -> Result<u64> {
        let (suspects, shortened) = (self.suspects(), self.has_shortened_a_container());
        let (blocks, mut mapped) = self.task_memory();
        let (mut pending, mut is_in_store) = (vec![guest::ROOTS], true);
        let store = self.peek_value(guest::ROOTS.start).unwrap_or(0);
        if self.image.program.is_global(store) {
            return Err(broken_store(store));
        }
        let (mut reached, mut kept) = (vec![false; blocks.len()], 0);
        let mut buffer = vec![0; CHUNK as usize + 7];
        // Mappings last whether or not the store leads to them, and so do the blocks that they point
        // to. But the others are no part of the store: an interpreter's arenas, say.
        while let Some(mut range) = pending.pop().or_else(|| {
            is_in_store = false;
            mapped.pop()
        }) {
            if size(&range) > CHUNK {
                pending.push(range.start + CHUNK..range.end);
                range.end = range.end.min(range.start + CHUNK + 7);
            }
            let bytes = &mut buffer[..size(&range) as usize];
            self.peek(range.start, bytes);
            let words = bytes
                .as_chunks::<8>()
                .0
                .iter()
                .take_while(|_| !(suspects.is_empty() && taken.is_empty()));
            let mut words = words.map(|word| u64::from_ne_bytes(*word));
            let is_suspect = |word| {
                is_in_store && (suspects.contains(&word) || shortened && self.is_host_heap(word))
            };
            match words.find(|word| taken.contains(word) || is_suspect(*word)) {
                Some(address) if taken.contains(&address) => return Err(kept_container()),
                Some(address) => return Err(broken_store(address)),
                None => {}
            }
            // A packed struct may have a pointer at any offset.
            let own = |it: &&[u8]| it[5] == (abi::BASE >> 40) as u8;
            for word in bytes.windows(8).filter(own).filter_map(<[u8]>::first_chunk) {
                let address = u64::from_ne_bytes(*word) & ADDRESS_BITS;
                let index = blocks.partition_point(|block: &Range<u64>| block.end < address);
                if let Some(block) = blocks.get(index).filter(|block| block.start <= address)
                    && !std::mem::replace(&mut reached[index], true)
                {
                    kept += heap::counted(size(block));
                    pending.push(block.clone());
                }
                let index = mapped.partition_point(|mapping| mapping.end <= address);
                if mapped.get(index).is_some_and(|it| it.start <= address) {
                    pending.push(mapped.remove(index));
                }
            }
        }
        watched.retain(|address| {
            let index = blocks.partition_point(|block| block.end <= *address);
            blocks.get(index).is_some_and(|it| it.contains(address)) && reached[index]
        });
        // The guest frees this chain before its next task.
        let mut next = 0_u64;
        for (block, _) in blocks.iter().zip(reached).filter(|(_, reached)| !reached) {
            if self.write(block.start, &next.to_ne_bytes()).is_ok() {
                next = block.start;
            }
        }
        drop(self.write(guest::GARBAGE, &next.to_ne_bytes()));
        Ok(kept)
    }

    /// The live blocks of the task's heap, in order, and what it has mapped by itself.
    pub(super) fn task_memory(&self) -> (Vec<Range<u64>>, Vec<Range<u64>>) {
        let (mut blocks, mut mapped) = (Vec::new(), Vec::new());
        for (range, kind) in self.regions.within(&MAPPABLE) {
            if kind.allocator {
                self.find_blocks(range, &mut blocks);
            } else if kind.charged {
                mapped.push(range);
            }
        }
        (blocks, mapped)
    }

    /// The pointers that would show a store to depend on what tasks wrote: those to the place of a
    /// write, and those that were moved out of it. glibc's own data belongs to no store.
    fn suspects(&self) -> BTreeSet<u64> {
        let (program, mut suspects) = (&self.image.program, BTreeSet::new());
        let writes = self.reads.0.writes().into_iter();
        for write in writes.filter(|write| !program.is_libc_data(write.address)) {
            suspects.extend(
                (0..COUNT_WITHIN)
                    .step_by(8)
                    .map(|back| write.address - back),
            );
            suspects.extend(self.is_host_heap(write.old).then_some(write.old));
        }
        suspects
    }

    /// Taking an element out of a container may leave its bytes in place, and only lower a length
    /// or an end beside the container's pointer. There is then no telling which element it was.
    fn has_shortened_a_container(&self) -> bool {
        let is_pointer = |place| (self.peek_value(place)).is_some_and(|it| self.is_host_heap(it));
        self.reads.0.writes().into_iter().any(|write| {
            let mut beside =
                (write.address - COUNT_WITHIN..=write.address + COUNT_WITHIN).step_by(8);
            (write.old.checked_sub(write.new)).is_some_and(|less| less <= u64::from(u32::MAX))
                && (write.old <= u64::from(u32::MAX) || self.is_host_heap(write.old))
                && !self.image.program.is_libc_data(write.address)
                && beside.any(is_pointer)
        })
    }

    fn is_host_heap(&self, address: u64) -> bool {
        (1 << 32..1 << 47).contains(&address)
            && !self.image.program.is_global(address)
            && matches!(self.locate(address), Ok(None)) | self.has_borrowed(address)
            && self.peek(address, &mut [0])
    }

    fn has_borrowed(&self, address: u64) -> bool {
        self.borrowed.get(crate::page_of(address)).is_some()
    }

    /// Appends the live blocks in a region of the allocator's. Each follows a sealed header.
    fn find_blocks(&self, region: Range<u64>, blocks: &mut Vec<Range<u64>>) {
        let mut at = (blocks.last()).map_or(0, |last| last.end.next_multiple_of(16));
        let mut buffer = [0; PAGE as usize];
        at = at.max(region.start);
        while at < region.end {
            let (start, end) = (at, region.end.min(at + PAGE));
            self.peek(start, &mut buffer[..(end - start) as usize]);
            while at < end {
                let header = buffer[(at - start) as usize..].first_chunk();
                at += 16;
                if let Some(size) = header.and_then(|header| heap::live_size(at, header)) {
                    blocks.push(at..at + size);
                    at = (at + size).next_multiple_of(16);
                }
            }
        }
    }
}

fn broken_store(address: u64) -> Error {
    Error::Invalid(format!(
        "the store points at {address:#x}, in memory of the host's that a task has changed, and a \
         fresh orbit drops such changes after each call. If the task cloned an Arc or took a value \
         out of a static, give the store a copy of its own. If it was the first to use a library or \
         a lazy static, use that once in the host beforehand"
    ))
}
