//! What a task has to work with, inside the orbit.

use std::marker::PhantomData;

use orbit_vmm_core::{RecordKind, guest};
use serde::Serialize;

use crate::encoding::{or_crash, with_encoded};
use crate::{Operation, Plain, Result};

/// The running call, as its task sees it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Task<'a, S = (), T = ()> {
    /// What the [init function](crate::Builder::init) returned. It lasts until the orbit restarts.
    pub store: &'a mut S,
    /// The call's [argument](crate::Call::arg).
    pub arg: T,
}

impl<'a, S, T> Task<'a, S, T> {
    pub(crate) fn new(store: &'a mut S, arg: T) -> Self {
        Self { store, arg }
    }

    /// Starts an update. A call may push any number.
    pub fn update(&self) -> UpdateBuilder<'a> {
        UpdateBuilder {
            core: or_crash(guest::UpdateBuilder::new()),
            call: PhantomData,
        }
    }

    /// Pushes an update that holds only `message`.
    pub fn push<M: Serialize + ?Sized>(&self, message: &M) -> Result<()> {
        let mut update = self.update();
        update.data(message)?;
        update.push()
    }
}

/// An [`Update`](crate::Update) that a task is building in scratch pages.
///
/// Adding a record fails past the [limits](crate::limits), and when the updates that the host still
/// holds fill the orbit's scratch space. Modifications and operations need a
/// [privileged](crate::Builder::privileged) orbit.
#[derive(Debug)]
#[must_use = "an update is dropped unless it is pushed"]
pub struct UpdateBuilder<'a> {
    core: guest::UpdateBuilder,
    call: PhantomData<&'a mut ()>,
}

impl UpdateBuilder<'_> {
    fn add(&mut self, kind: RecordKind, size: usize, target: u64) -> Result<&mut [u8]> {
        let place = self.core.add(kind, size, target, 0)?;
        // SAFETY: these bytes are zeroed and the builder's own, until it is pushed or dropped.
        Ok(unsafe { std::slice::from_raw_parts_mut(place.as_ptr(), size) })
    }

    fn add_copy(&mut self, kind: RecordKind, bytes: &[u8], target: u64) -> Result<()> {
        self.add(kind, bytes.len(), target)
            .map(|place| place.copy_from_slice(bytes))
    }

    /// Adds a value, for [`Update::decode`](crate::Update::decode) or [`Record::decode`](crate::Record::decode).
    pub fn data<M: Serialize + ?Sized>(&mut self, message: &M) -> Result<()> {
        with_encoded(message, |bytes| self.bytes(bytes))
    }

    /// Adds bytes as they are.
    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.add_copy(RecordKind::Data, bytes, 0)
    }

    /// Adds `size` zeros to be filled in place. From 1 MiB on, a push hands them over without a copy.
    pub fn reserve(&mut self, size: usize) -> Result<&mut [u8]> {
        self.add(RecordKind::Data, size, 0)
    }

    /// Asks the host to set its own `place`, which lies in one of the call's areas, to `value`. The
    /// task's view does not change.
    pub fn modify<V: Plain>(&mut self, place: &V, value: V) -> Result<()> {
        self.add_copy(
            RecordKind::Modification,
            value.plain_bytes(),
            std::ptr::from_ref(place) as u64,
        )
    }

    /// Asks the host to run `operation` on `argument`.
    pub fn operation<A: Serialize>(&mut self, operation: Operation<A>, argument: &A) -> Result<()> {
        with_encoded(argument, |bytes| {
            self.add_copy(RecordKind::Operation, bytes, operation.id)
        })
    }

    /// Hands the update to the host, which can pull it at once.
    pub fn push(self) -> Result<()> {
        Ok(self.core.push()?)
    }
}
