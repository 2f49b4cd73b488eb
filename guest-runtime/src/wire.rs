//! How results and updates travel to the host. An update is described by a table:
//!
//! ```text
//! number of spans, number of records    two words
//! spans                                 the used start of each extent of scratch
//! records
//! ```
#![allow(missing_docs, reason = "the fields are those of `orbit::Record`")]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::abi;

/// The most bytes in a call's encoded result.
pub const MAX_RESULT: usize = 256 << 20;
/// The most bytes in the records of one update.
pub const MAX_UPDATE: usize = 1 << 30;
/// The most records in one update.
pub const MAX_RECORDS: usize = 1 << 20;
/// From this size on an extent is made of huge pages, and moved.
pub const LARGE_EXTENT: u64 = 1 << 20;
/// The alignment of every record's bytes.
pub const ALIGN: u64 = 16;

/// What a record asks of the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    /// To read some bytes.
    Data,
    /// To write the bytes at the record's target.
    Modification,
    /// To run the record's target on the bytes.
    Operation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Span {
    pub address: u64,
    pub size: u64,
}

/// A record as the task wrote it.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawRecord {
    pub kind: u64,
    pub address: u64,
    pub size: u64,
    pub target: u64,
    pub extra: u64,
}

pub fn encode(spans: &[Span], records: &[RawRecord]) -> Vec<u8> {
    let counts = [spans.len(), records.len()];
    let mut table = Vec::with_capacity(256);
    for part in [counts.as_bytes(), spans.as_bytes(), records.as_bytes()] {
        table.extend_from_slice(part);
    }
    table
}

/// Copies as much of `bytes` as fits.
pub fn store_bytes(words: &[AtomicU64], bytes: &[u8]) {
    let (whole, rest) = bytes.as_chunks::<8>();
    for (word, chunk) in words.iter().zip(whole) {
        word.store(u64::from_ne_bytes(*chunk), Relaxed);
    }
    if let Some(word) = words.get(whole.len()).filter(|_| !rest.is_empty()) {
        word.store(
            rest.iter()
                .rev()
                .fold(0, |word, byte| word << 8 | u64::from(*byte)),
            Relaxed,
        );
    }
}

/// Tells damage from a wild write. It is no defence against a task that means it.
pub fn checksum(bytes: &[u8]) -> u64 {
    let (whole, rest) = bytes.as_chunks::<8>();
    let words = whole.iter().map(|chunk| u64::from_ne_bytes(*chunk));
    let words = words.chain(rest.iter().map(|&byte| byte.into()));
    words.fold(!0, |sum, word| {
        (sum ^ word).rotate_left(23).wrapping_add(sum >> 7)
    })
}

/// Leaves an update in the reply.
pub fn fill_outbox(reply: &abi::Reply, message: &[u8]) {
    store_bytes(&reply.outbox, message);
    reply.outbox_size.store(message.len() as u64, Relaxed);
    reply.outbox_sum.store(checksum(message), Relaxed);
}
