//! What audited processes tell `orbit-vmm audit`, through a file that they all map.
//!
//! Records hold no zero byte and have one on each side, so a process that is killed in the middle of
//! one loses only that. An orbit or a stack is named by the place of its record.

use std::io::{self, BufRead};

use serde::{Deserialize, Serialize};

/// How a task's copy of an object compares with the host's. Later ones are worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Verdict {
    /// It is the same, and so it was when the call was made.
    Current,
    /// The same, but it was allocated or changed after the orbit first borrowed from the heap. Without
    /// the audit it could lie on a page that had been borrowed by then.
    Late,
    /// It is the same, but the host has changed or allocated it since the call was made.
    NotAsCalled,
    /// The host has changed it since it was borrowed.
    Changed {
        /// The first byte that differs.
        offset: u64,
    },
    /// The host has freed it.
    Freed,
}

impl Verdict {
    /// Whether the task saw something other than a snapshot would have shown it.
    pub fn is_stale(self) -> bool {
        self > Self::Late
    }
}

/// A call's first use of an object, where that is news.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Use {
    /// The orbit's record.
    pub orbit: u64,
    /// The object's number in its process.
    pub serial: u64,
    /// Its size in bytes.
    pub size: u64,
    /// The record of the stack that allocated it.
    pub allocated: u64,
    /// The record of the task's stack.
    pub used: u64,
    /// Whether the task wrote, rather than read.
    pub write: bool,
    /// What it found.
    pub verdict: Verdict,
    /// Whether a change between the call and this use would have gone unseen.
    pub unverified: bool,
}

/// One entry of the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// An orbit was made.
    Orbit {
        /// Its name.
        name: String,
        /// Its host.
        pid: u32,
        /// Whether the host allocates in a way that the audit cannot see.
        foreign_allocator: bool,
    },
    /// A module's path and an address in that file, for each call, innermost first.
    Stack(Vec<(Vec<u8>, u64)>),
    /// A task used an object.
    Use(Use),
    /// The host changed an object that an orbit had borrowed.
    Changed {
        /// The orbit's record.
        orbit: u64,
        /// The object's number in its process.
        serial: u64,
    },
}

impl Record {
    pub(super) fn encode(&self) -> Vec<u8> {
        [vec![0], postcard::to_stdvec_cobs(self).unwrap_or_default()].concat()
    }
}

/// Hands `visit` each whole record, with its place.
pub fn read(log: impl BufRead, mut visit: impl FnMut(u64, Record)) -> io::Result<()> {
    let mut place = 0_u64;
    for bytes in log.split(0) {
        let mut bytes = bytes?;
        if let Ok(record) = postcard::from_bytes_cobs(&mut bytes) {
            visit(place.saturating_sub(1), record);
        }
        place += bytes.len() as u64 + 1;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn record_that_was_cut_short_costs_no_other() {
        let whole = Record::Stack(vec![(b"/bin/a".to_vec(), 0), (Vec::new(), 1 << 40)]);
        let bytes = whole.encode();
        for written in 0..bytes.len() - 1 {
            let mut cut = bytes.clone();
            cut[written..].fill(0);
            let mut found = Vec::new();
            let log = [&bytes[..], &cut, &bytes].concat();
            read(&log[..], |place, record| found.push((place, record))).unwrap();
            let last = 2 * bytes.len() as u64;
            assert_eq!(found, [(0, whole.clone()), (last, whole.clone())]);
        }
    }
}
