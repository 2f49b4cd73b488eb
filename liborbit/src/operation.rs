//! The functions of the host that a task may ask to have run.
//!
//! A task names one by a number, never by an address, so a broken task can reach no other code.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
use std::{collections::BTreeMap, fmt};

use serde::de::DeserializeOwned;

use crate::encoding::{Undelivered, decode};
use crate::{Error, Result};

/// A function of the host that takes a `T`, from [`Orbit::operation`](crate::Orbit::operation). A
/// task captures it.
pub struct Operation<T> {
    pub(crate) id: u64,
    argument: PhantomData<fn(T)>,
}

impl<T> Clone for Operation<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Operation<T> {}

impl<T> fmt::Debug for Operation<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Operation").field(&self.id).finish()
    }
}

/// An operation with its decoded argument.
pub(crate) type Ready = Box<dyn FnOnce()>;
type Decoder = Arc<dyn Fn(&[u8]) -> Result<Ready> + Send + Sync>;

/// One orbit's operations.
#[derive(Default)]
pub(crate) struct Operations(RwLock<BTreeMap<u64, Decoder>>);

impl Operations {
    pub(crate) fn add<T: DeserializeOwned + 'static>(
        &self,
        operation: impl Fn(T) + Send + Sync + 'static,
    ) -> Operation<T> {
        // Unique in the process, so that one orbit's handle means nothing to another.
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let (id, operation) = (NEXT.fetch_add(1, Ordering::Relaxed), Arc::new(operation));
        let decoder: Decoder = Arc::new(move |bytes| {
            let (operation, argument) = (operation.clone(), Undelivered::new(decode(bytes)?));
            Ok(Box::new(move || operation(argument.deliver())))
        });
        self.0
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(id, decoder);
        Operation {
            id,
            argument: PhantomData,
        }
    }

    pub(crate) fn ready(&self, id: u64, argument: &[u8]) -> Result<Ready> {
        let found = self
            .0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .get(&id)
            .cloned();
        let unknown = || {
            Error::NotPermitted(
                "the update asks for an operation that its orbit was not offered".into(),
            )
        };
        found.ok_or_else(unknown)?(argument)
    }
}
