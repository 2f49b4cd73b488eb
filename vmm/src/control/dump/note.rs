//! Our own note in a core. `docs/debugging.md` gives its layout.

use std::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Error;
use crate::calls::Shared;
use crate::control::agent::{signal_of, since_epoch};

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Head {
    version: u32,
    pid: u32,
    id: u64,
    nanos: u64,
    call: u64,
    address: u64,
    signal: i32,
    areas: u32,
    name_size: u32,
    report_size: u32,
}

/// An area that the call named.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct NoteArea {
    /// Its id.
    pub id: u64,
    /// Its first address.
    pub base: u64,
    /// Its size in bytes.
    pub size: u64,
}

/// What a core says about its orbit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The host's pid.
    pub pid: u32,
    /// The orbit's id.
    pub id: u64,
    /// The orbit's name.
    pub name: String,
    /// When the core was made, since the Unix epoch.
    pub time: Duration,
    /// The running call's number, or zero.
    pub call: u64,
    /// The signal that stands for the crash, or zero.
    pub signal: i32,
    /// The memory that was at fault, or zero.
    pub address: u64,
    /// The crash in words, or nothing.
    pub report: String,
    /// The call's areas.
    pub areas: Vec<NoteArea>,
}

impl Note {
    /// The owner's name in the note's header.
    pub const OWNER: &str = "ORBIT";
    /// The type in the note's header. Debuggers take small numbers for the kernel's own types.
    pub const TYPE: u32 = 0x4f52_4254;
    /// The format that is written, and the newest that is read.
    pub const VERSION: u32 = 1;

    pub(crate) fn of(shared: &Shared, failure: Option<&Error>) -> Self {
        let state = shared.lock();
        let snapshots = state
            .running
            .iter()
            .flat_map(|running| &running.call.snapshots);
        let areas = snapshots.map(|snapshot| NoteArea {
            id: snapshot.area_id(),
            base: snapshot.base() as u64,
            size: snapshot.len() as u64,
        });
        Self {
            pid: std::process::id(),
            id: shared.id,
            name: shared.name.clone(),
            time: since_epoch(),
            call: state.running_number(),
            signal: failure.map_or(0, signal_of),
            address: failure
                .and_then(|error| error.crash()?.address)
                .unwrap_or(0) as u64,
            report: failure.map(Error::headline).unwrap_or_default(),
            areas: areas.collect(),
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let head = Head {
            version: Self::VERSION,
            pid: self.pid,
            id: self.id,
            nanos: self.time.as_nanos() as u64,
            call: self.call,
            address: self.address,
            signal: self.signal,
            areas: self.areas.len() as u32,
            name_size: self.name.len() as u32,
            report_size: self.report.len() as u32,
        };
        [
            head.as_bytes(),
            self.areas.as_bytes(),
            self.name.as_bytes(),
            self.report.as_bytes(),
        ]
        .concat()
    }

    /// Reads a note's contents.
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        if let Ok((version, _)) = u32::read_from_prefix(bytes)
            && version != Self::VERSION
        {
            return Err(format!(
                "its note has format version {version}, and this orbit-vmm reads version {}: use a newer one",
                Self::VERSION
            ));
        }
        Self::decode_first_version(bytes).ok_or_else(|| "its note is cut short".into())
    }

    fn decode_first_version(bytes: &[u8]) -> Option<Self> {
        let (head, mut rest) = Head::read_from_prefix(bytes).ok()?;
        let areas = rest.split_off(..head.areas as usize * size_of::<NoteArea>())?;
        let areas = areas
            .chunks(size_of::<NoteArea>())
            .flat_map(NoteArea::read_from_bytes);
        let mut text =
            |size: u32| Some(String::from_utf8_lossy(rest.split_off(..size as usize)?).into());
        Some(Self {
            pid: head.pid,
            id: head.id,
            name: text(head.name_size)?,
            report: text(head.report_size)?,
            time: Duration::from_nanos(head.nanos),
            call: head.call,
            signal: head.signal,
            address: head.address,
            areas: areas.collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &[u8] = b"\x01\0\0\0\x39\x30\0\0\x02\0\0\0\0\0\0\0\0\xca\x9a\x3b\0\0\0\0\
        \x07\0\0\0\0\0\0\0\x10\0\0\0\0\0\0\0\x0b\0\0\0\x01\0\0\0\x05\0\0\0\x03\0\0\0\
        \x04\0\0\0\0\0\0\0\0\0\0\x40\0\0\0\0\0\x10\0\0\0\0\0\0auditbad";

    #[test]
    fn version_1_keeps_its_layout() {
        let note = Note {
            pid: 12345,
            id: 2,
            name: "audit".into(),
            time: Duration::from_secs(1),
            call: 7,
            signal: 11,
            address: 16,
            report: "bad".into(),
            areas: vec![NoteArea {
                id: 4,
                base: 1 << 30,
                size: 4096,
            }],
        };
        assert_eq!(note.encode(), VERSION_1);
        assert_eq!(Note::decode(VERSION_1), Ok(note));
    }

    #[test]
    fn a_newer_or_shorter_note_is_refused() {
        assert!(
            Note::decode(&[2, 0, 0, 0])
                .unwrap_err()
                .contains("version 2")
        );
        for size in 0..VERSION_1.len() {
            assert!(Note::decode(&VERSION_1[..size]).is_err());
        }
    }
}
