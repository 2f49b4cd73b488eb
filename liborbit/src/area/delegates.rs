//! Delegate objects: the few fields of a large struct that tasks need, kept in an area.
//!
//! In the host each value is reached only through its one `Delegate`. Only a task, whose view is
//! private, reaches them all.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::collections::Box;
use super::memory::{Memory, host_only, is_inside};
use super::slots::Slots;
use super::{Alloc, Area, AreaError, AreaSafe, AreaStats, DelegateId, Settled, walk};

/// An area of delegate objects, each the part of some large struct that tasks need.
///
/// The large structs stay outside, so their other fields cost a snapshot nothing. Each keeps a
/// [`Delegate`], and with `#[derive(Delegator)]` the moved fields are used as before:
///
/// ```
/// use orbit::{AreaSafe, Delegate, DelegateId, Delegates, Delegator};
///
/// #[derive(AreaSafe, Default)]
/// struct Waiting {
///     wait_lock: Option<u64>,
///     blocked_by: Option<DelegateId>,
/// }
///
/// #[derive(Delegator)]
/// struct Trx {
///     #[delegate]
///     waiting: Delegate<Waiting>,
///     undo_log: Vec<String>,
/// }
///
/// let waits = Delegates::new()?;
/// let holder = Trx { waiting: waits.insert(Waiting::default())?, undo_log: Vec::new() };
/// let mut trx = Trx { waiting: waits.insert(Waiting::default())?, undo_log: Vec::new() };
///
/// trx.wait_lock = Some(42);
/// trx.blocked_by = Some(Delegate::id(&holder.waiting));
/// trx.undo_log.push("insert".into());
/// assert_eq!((trx.wait_lock, waits.len()), (Some(42), 2));
/// # Ok::<(), orbit::AreaError>(())
/// ```
///
/// A call that names `&waits` gives its task a [`DelegatesView`] of all the objects.
///
/// Borrowing a `Delegates` does not hold off the threads that own its objects. A call may thus
/// catch an object in the middle of a change, and its task may even crash on a container that was
/// growing. For a consistent view, make the call under the lock that guards those changes. For the
/// same reason the area thaws by itself only under a [hold on writers](crate::Hold). Without one, see
/// [`settle`](Self::settle).
pub struct Delegates<T: AreaSafe>(Arc<Shared<T>>);

struct Shared<T> {
    slots: Box<Slots<T>>,
    roll: Mutex<Roll>,
}

#[derive(Default)]
struct Roll {
    live: usize,
    vacant: Vec<u32>,
}

impl<T> Shared<T> {
    fn alloc(&self) -> &Alloc {
        Box::allocator(&self.slots)
    }

    fn memory(&self) -> &Memory {
        self.alloc().memory()
    }

    fn roll(&self) -> MutexGuard<'_, Roll> {
        self.roll.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        if !is_inside() {
            // SAFETY: every `Delegate` is gone, and its value with it.
            unsafe { self.slots.free(self.memory()) };
        }
    }
}

impl<T: AreaSafe> Delegates<T> {
    /// Makes an area without objects. [`Area::builder`] offers other settings.
    ///
    /// # Errors
    ///
    /// Fails if the kernel refuses the memory or a descriptor, or inside an orbit.
    pub fn new() -> Result<Self, AreaError> {
        Area::builder().build_delegates()
    }

    pub(super) fn new_in(alloc: &Alloc) -> Result<Self, AreaError> {
        let slots = alloc.try_box(Slots::new())?;
        Ok(Self(Arc::new(Shared {
            slots,
            roll: Mutex::default(),
        })))
    }

    /// Moves `value` into the area, where it stays until the returned handle is dropped.
    ///
    /// # Errors
    ///
    /// Fails if the area is full, or inside an orbit.
    pub fn insert(&self, value: T) -> Result<Delegate<T>, AreaError> {
        host_only("add a delegate inside an orbit")?;
        let mut roll = self.0.roll();
        // SAFETY: we hold the lock, and a slot is listed as vacant only after its value has left.
        let filled = unsafe { self.0.slots.fill(roll.vacant.pop(), value, self.0.memory()) };
        roll.live += usize::from(filled.is_ok());
        // A refused value's destructor must not run under the lock.
        drop(roll);
        let (id, value) = filled.map_err(|(_, error)| error)?;
        Ok(Delegate {
            value,
            id,
            shared: Arc::clone(&self.0),
            owns: PhantomData,
        })
    }

    /// The number of objects.
    pub fn len(&self) -> usize {
        self.0.roll().live
    }

    /// Whether there are no objects.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A handle with which to make the containers that objects own.
    pub fn alloc(&self) -> Alloc {
        self.0.alloc().clone()
    }

    /// The area's size and state, and what its snapshots cost.
    pub fn stats(&self) -> AreaStats {
        self.0.memory().area().stats()
    }

    /// Thaws the area if no [`Delegate`] and no container of it is left, or says why it cannot.
    ///
    /// # Errors
    ///
    /// Fails as [`Area::settle`] does.
    pub fn settle(&mut self) -> Result<Settled, AreaError> {
        let alone = Arc::get_mut(&mut self.0).is_some();
        let owned = alone.then(|| 1 + self.0.slots.blocks());
        // SAFETY: without delegates, the slots and their chunks are reached only through `self`.
        unsafe { self.0.memory().settle(|| owned) }
    }

    /// Thaws the area at a moment that the program knows to be quiet.
    ///
    /// # Errors
    ///
    /// Fails as [`Area::settle`] does.
    ///
    /// # Safety
    ///
    /// Where there is no [hold on writers](crate::Hold), no thread may add, change or drop an object
    /// or a container of this area until this returns. Such a write could be lost.
    pub unsafe fn settle_unchecked(&self) -> Result<Settled, AreaError> {
        // SAFETY: the caller's promise.
        unsafe { self.0.memory().settle_unchecked() }
    }

    pub(super) fn slots(&self) -> &Slots<T> {
        &self.0.slots
    }

    /// Keeps the set of objects fixed during `visit`, so that a snapshot which is copied page by
    /// page shows no slot half filled.
    pub(super) fn while_none_come_or_go(&self, visit: impl FnOnce(&orbit_snapshots::Area)) {
        let _roll = self.0.roll();
        visit(self.0.memory().area());
    }
}

impl<T: AreaSafe> fmt::Debug for Delegates<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Delegates").field(self.0.alloc()).finish()
    }
}

/// Owns one object of a [`Delegates`], and dereferences to it.
///
/// It works from any thread, takes no lock to read or write, and may outlive its `Delegates`.
pub struct Delegate<T: AreaSafe> {
    value: NonNull<T>,
    id: DelegateId,
    shared: Arc<Shared<T>>,
    owns: PhantomData<T>,
}

// SAFETY: it owns its value as a `Box` would, and an `AreaSafe` value is `Send`.
unsafe impl<T: AreaSafe> Send for Delegate<T> {}
// SAFETY: likewise, and an `AreaSafe` value is `Sync`.
unsafe impl<T: AreaSafe> Sync for Delegate<T> {}

impl<T: AreaSafe> Delegate<T> {
    /// The id by which tasks find the object. It is no method, so as to hide none of `T`'s.
    pub fn id(this: &Self) -> DelegateId {
        this.id
    }

    /// Whether a modification may write `bytes` at `address`.
    pub(super) fn takes(this: &Self, address: usize, bytes: &[u8]) -> bool {
        bytes.is_empty()
            || this.shared.alloc().covers(address) && walk::accepts::<T>(this, address, bytes)
    }
}

impl<T: AreaSafe> Deref for Delegate<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the value is live, and reached only through this handle.
        unsafe { self.value.as_ref() }
    }
}

impl<T: AreaSafe> DerefMut for Delegate<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the value is live, and reached only through this handle.
        unsafe { self.value.as_mut() }
    }
}

impl<T: AreaSafe> Drop for Delegate<T> {
    fn drop(&mut self) {
        if is_inside() {
            return;
        }
        // SAFETY: the value is live, and its slot is vacated next. It is dropped after that, so no
        // snapshot shows a live object whose containers are freed.
        let _value = unsafe { self.value.read() };
        let mut roll = self.shared.roll();
        roll.live -= 1;
        if self.shared.slots.vacate(self.id) {
            roll.vacant.push(self.id.index);
        }
    }
}

impl<T: AreaSafe + fmt::Debug> fmt::Debug for Delegate<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

/// A task's private view of the objects that a [`Delegates`] held when the call was made.
pub struct DelegatesView<'a, T> {
    slots: &'a Slots<T>,
    borrows: PhantomData<&'a mut T>,
}

impl<'a, T> DelegatesView<'a, T> {
    /// # Safety
    ///
    /// Nothing else uses the slots or their values during `'a`.
    pub(super) unsafe fn new(slots: &'a Slots<T>) -> Self {
        Self {
            slots,
            borrows: PhantomData,
        }
    }

    /// The object `id`, unless it had been dropped or not yet been made.
    pub fn get(&self, id: DelegateId) -> Option<&T> {
        // SAFETY: the value is live, and borrowed with the view.
        self.slots.find(id).map(|value| unsafe { value.as_ref() })
    }

    /// The object `id`, mutably.
    pub fn get_mut(&mut self, id: DelegateId) -> Option<&mut T> {
        // SAFETY: the value is live, and borrowed mutably with the view.
        self.slots
            .find(id)
            .map(|mut value| unsafe { value.as_mut() })
    }

    /// Iterates over the objects and their ids, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (DelegateId, &T)> {
        // SAFETY: each value is live, and borrowed with the view.
        self.live()
            .map(|(id, value)| (id, unsafe { value.as_ref() }))
    }

    /// Iterates over the objects and their ids, with the objects mutable.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (DelegateId, &mut T)> {
        // SAFETY: each value is live, comes once, and is borrowed mutably with the view.
        self.live()
            .map(|(id, mut value)| (id, unsafe { value.as_mut() }))
    }

    fn live(&self) -> impl Iterator<Item = (DelegateId, NonNull<T>)> {
        (0..self.slots.used()).filter_map(|index| self.slots.live(index))
    }
}

impl<T: fmt::Debug> fmt::Debug for DelegatesView<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
