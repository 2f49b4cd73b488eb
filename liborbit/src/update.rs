//! An update in the host: reading it, checking it and applying it.

use std::{fmt, sync::Arc};

use orbit_vmm_core::RecordKind;
use serde::Deserialize;

use crate::encoding::decode;
use crate::operation::{Operations, Ready};
use crate::{AreasMut, Error, Result};

/// What a task pushed: data to read, and changes that the host may apply or not.
///
/// It stays valid after its orbit has restarted or gone. Until it is dropped, it takes up the orbit's
/// scratch space.
///
/// ```
/// # use orbit::{Area, Orbit};
/// let orbit = Orbit::builder("repair").privileged(true).spawn()?;
/// let mut levels = Area::new(|alloc| alloc.vec(&[3_i32, -1, 4]))?;
///
/// let call = orbit.prepare(&levels).start(|levels, task| {
///     let mut update = task.update();
///     update.data("found a negative level").unwrap();
///     update.modify(&levels[1], 0).unwrap();
///     update.push().unwrap();
/// })?;
/// while let Some(update) = call.pull()? {
///     assert_eq!(update.decode::<&str>()?, "found a negative level");
///     update.apply(&mut levels)?;
/// }
/// assert_eq!(levels[..], [3, 0, 4]);
/// # Ok::<(), orbit::Error>(())
/// ```
pub struct Update {
    core: orbit_vmm_core::Update,
    operations: Arc<Operations>,
}

impl fmt::Debug for Update {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Update")
            .field("records", &self.core.records().len())
            .finish()
    }
}

/// One record of an [`Update`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Record<'a> {
    /// Bytes for the host to read.
    Data(&'a [u8]),
    /// Bytes to be written in an area.
    #[non_exhaustive]
    Modification {
        /// Where.
        address: usize,
        /// What.
        bytes: &'a [u8],
    },
    /// An operation to be run.
    #[non_exhaustive]
    Operation {
        /// Its encoded argument.
        argument: &'a [u8],
    },
}

impl<'a> Record<'a> {
    /// The record's bytes, whatever its kind.
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Data(bytes)
            | Self::Modification { bytes, .. }
            | Self::Operation { argument: bytes } => bytes,
        }
    }

    /// Decodes what the task added with [`data`](crate::UpdateBuilder::data), or an operation's argument.
    pub fn decode<M: Deserialize<'a>>(self) -> Result<M> {
        decode(self.bytes())
    }
}

enum Change<'a> {
    Write(usize, &'a [u8]),
    Run(Ready),
}

impl Update {
    pub(crate) fn new(core: orbit_vmm_core::Update, operations: Arc<Operations>) -> Self {
        Self { core, operations }
    }

    /// The records, in the order that they were added.
    pub fn records(&self) -> impl ExactSizeIterator<Item = Record<'_>> {
        self.core.records().map(|record| match record.kind {
            RecordKind::Data => Record::Data(record.bytes),
            RecordKind::Modification => Record::Modification {
                address: record.target as usize,
                bytes: record.bytes,
            },
            RecordKind::Operation => Record::Operation {
                argument: record.bytes,
            },
        })
    }

    /// Decodes the first data record.
    pub fn decode<'a, M: Deserialize<'a>>(&'a self) -> Result<M> {
        let first = self
            .records()
            .find(|record| matches!(record, Record::Data(_)));
        first
            .ok_or_else(|| Error::Encoding("the update holds no data".into()))?
            .decode()
    }

    /// Makes the modifications and runs the operations, in order: all of them, or none.
    ///
    /// # Errors
    ///
    /// [`Error::NotPermitted`] if a modification is outside the call's areas or not one that `areas`
    /// accepts (see [`AreasMut`]), or if an operation is not the orbit's. [`Error::Encoding`] if an
    /// operation's argument is damaged.
    pub fn apply(&self, mut areas: impl AreasMut) -> Result<()> {
        let mut changes = Vec::new();
        for record in self.core.records() {
            match record.kind {
                RecordKind::Data => {}
                RecordKind::Operation => changes.push(Change::Run(
                    self.operations.ready(record.target, record.bytes)?,
                )),
                RecordKind::Modification if record.bytes.is_empty() => {}
                RecordKind::Modification => {
                    let address = record.target as usize;
                    let named = self
                        .core
                        .areas()
                        .iter()
                        .any(|(_, range)| range.contains(&address));
                    if !named || !areas.accepts(address, record.bytes) {
                        return Err(Error::NotPermitted(format!(
                            "the update would write {} bytes at {address:#x}, which is not plain data in \
                             an area that its call named and that `apply` was given",
                            record.bytes.len()
                        )));
                    }
                    changes.push(Change::Write(address, record.bytes));
                }
            }
        }
        for change in changes {
            match change {
                // SAFETY: `accepts` allowed it. No operation can reach the data, which we borrow.
                Change::Write(address, bytes) => unsafe { areas.write(address, bytes) },
                Change::Run(operation) => operation(),
            }
        }
        Ok(())
    }
}
