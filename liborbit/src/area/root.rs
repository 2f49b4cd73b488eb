//! `Area<T>`: an area and the value at its root.

use std::fmt;
use std::ops::{Deref, DerefMut};

use super::collections::Box;
use super::memory::{Memory, is_inside};
use super::{Alloc, AreaBuilder, AreaError, AreaSafe, AreaStats, LoadError, Settled, walk};

/// The steps that a mutable borrow may spend on a walk: about a millisecond's worth.
pub(super) const WALK_BUDGET: usize = 100_000;

/// The wait between attempts to thaw doubles at most this many times.
const MAX_DOUBLINGS: u32 = 8;

/// A value in memory of its own, which calls can snapshot.
///
/// An area dereferences to its root, much as a `Box` does. Everything that the root owns lives in
/// the area too, in the containers of [`collections`](crate::collections).
///
/// ```
/// use orbit::collections::{HashMap, String};
/// use orbit::{Area, AreaSafe};
///
/// #[derive(AreaSafe)]
/// struct Bank {
///     balances: HashMap<String, i64>,
///     transfers: u64,
/// }
///
/// let mut bank = Area::new(|alloc| Bank { balances: HashMap::new_in(alloc), transfers: 0 })?;
/// let alloc = bank.alloc();
/// bank.balances.insert(alloc.string("savings"), 100);
/// bank.transfers += 1;
/// assert_eq!(bank.balances["savings"], 100);
/// # Ok::<(), orbit::AreaError>(())
/// ```
///
/// To share an area between threads, put it in a `Mutex` or `RwLock`. A container may be moved out
/// of the root, even to another thread, and may outlive the area. One that is moved into another
/// area stays where it was allocated, so a task that reads it faults unless its call names both.
///
/// # Thawing
///
/// A snapshot of a large area freezes it: from then on, a page that the host writes is stored
/// twice. Thawing folds those pages back once no call needs the old contents. Where the process has a
/// [hold on writers](crate::Hold), that happens in the background, and [`AreaStats::frozen`] says what
/// it is waiting for.
///
/// Without a hold, a thaw waits until the area is borrowed mutably and the root owns every container
/// in it. Each mutable dereference tests one flag, and thaws the area if that is due and quick. An area
/// with more than about 100,000 containers takes too long to check that way, and thaws only in
/// [`settle`](Self::settle). A `Vec` or `HashMap` of plain data counts as one, whatever its length.
/// An area that stays frozen works as before, and only costs more memory.
pub struct Area<T: AreaSafe> {
    root: Box<T>,
    backoff: Backoff,
}

/// Keeps the cost of failed attempts to thaw below one step of a walk per borrow.
#[derive(Default)]
struct Backoff {
    borrows_to_skip: usize,
    failures: u32,
}

impl Area<()> {
    /// Starts an area with settings other than the defaults.
    pub fn builder() -> AreaBuilder {
        AreaBuilder::default()
    }
}

impl<T: AreaSafe> Area<T> {
    /// Makes an area whose root is what `init` returns. It can grow to 64 GiB.
    ///
    /// # Errors
    ///
    /// Fails if the kernel refuses the memory or a descriptor, or inside an orbit.
    pub fn new(init: impl FnOnce(Alloc) -> T) -> Result<Self, AreaError> {
        Area::builder().build(init)
    }

    /// Makes an area whose root is what `read` deserializes, in any format. The
    /// [containers](crate::collections) in it are made in the new area.
    ///
    /// ```
    /// use orbit::collections::{BTreeMap, String};
    /// use orbit::{Area, AreaSafe};
    ///
    /// #[derive(AreaSafe, serde::Deserialize)]
    /// struct Bank {
    ///     balances: BTreeMap<String, i64>,
    /// }
    ///
    /// let checkpoint = r#"{"balances": {"savings": 100}}"#;
    /// let bank: Area<Bank> = Area::load(|| serde_json::from_str(checkpoint))?;
    /// assert_eq!(bank.balances["savings"], 100);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails as [`new`](Self::new) does, or with the error of `read`.
    pub fn load<E>(read: impl FnOnce() -> Result<T, E>) -> Result<Self, LoadError<E>> {
        Area::builder().load(read)
    }

    pub(super) fn from_root(root: Box<T>) -> Self {
        Self {
            root,
            backoff: Backoff::default(),
        }
    }

    /// A handle with which to make containers in this area.
    pub fn alloc(&self) -> Alloc {
        self.handle().clone()
    }

    /// The area's size and state, and what its snapshots cost.
    pub fn stats(&self) -> AreaStats {
        self.memory().area().stats()
    }

    /// Thaws the area now, however long that takes, or says why it cannot.
    ///
    /// ```
    /// use orbit::{Area, Settled};
    ///
    /// let mut log = Area::new(|alloc| alloc.string("started"))?;
    /// assert_eq!(log.settle()?, Settled::Thawed);
    /// # Ok::<(), orbit::AreaError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the kernel refuses the change, or inside an orbit. The contents are intact.
    pub fn settle(&mut self) -> Result<Settled, AreaError> {
        let mut steps = usize::MAX;
        // SAFETY: the blocks that the root owns are borrowed mutably with it.
        unsafe {
            self.memory()
                .settle(|| walk::count(&self.root, self.handle(), &mut steps))
        }
    }

    #[inline]
    fn handle(&self) -> &Alloc {
        Box::allocator(&self.root)
    }

    #[inline]
    pub(super) fn memory(&self) -> &Memory {
        self.handle().memory()
    }

    /// Whether a modification may write `bytes` at `address`.
    pub(super) fn takes(&self, address: usize, bytes: &[u8]) -> bool {
        bytes.is_empty()
            || self.handle().covers(address) && walk::accepts(&self.root, address, bytes)
    }

    /// Calls `thaw`, if a short walk proves that nobody can write. It says whether its step
    /// succeeded, though more may be left to do.
    #[cold]
    pub(super) fn thaw_if_quick(&mut self, thaw: impl FnOnce(&orbit_snapshots::Area) -> bool) {
        if let Some(rest) = self.backoff.borrows_to_skip.checked_sub(1) {
            self.backoff.borrows_to_skip = rest;
            return;
        }
        let (memory, mut steps) = (self.memory(), WALK_BUDGET);
        // Each block takes a step, so with this many a walk could only fail.
        if memory.blocks() >= WALK_BUDGET {
            return;
        }
        let thawed = walk::count(&self.root, self.handle(), &mut steps)
            .and_then(|owned| memory.if_all_owned(owned, || thaw(memory.area())));
        self.backoff = match thawed {
            Some(true) => Backoff::default(),
            _ => Backoff {
                borrows_to_skip: (WALK_BUDGET - steps).max(16) << self.backoff.failures,
                failures: MAX_DOUBLINGS.min(self.backoff.failures + 1),
            },
        };
    }
}

impl<T: AreaSafe> Deref for Area<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.root
    }
}

impl<T: AreaSafe> DerefMut for Area<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        if !is_inside() && self.memory().area().wants_thaw() {
            // A failure leaves the area frozen and intact, and `settle` reports its cause.
            // SAFETY: this runs only while the root owns every block and allocations wait.
            self.thaw_if_quick(|area| unsafe { area.try_thaw() }.is_ok());
        }
        &mut self.root
    }
}

impl<T: AreaSafe + fmt::Debug> fmt::Debug for Area<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Area").field(&**self).finish()
    }
}
