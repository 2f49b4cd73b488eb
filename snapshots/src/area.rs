//! The handle through which a program owns an area.

use std::alloc::Layout;
use std::fmt;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::engine::THAW_STEP;
use crate::heap::Heap;
use crate::shared::Shared;
use crate::{BLOCK, Error, HUGE_PAGE, Mode, Options, PAGE, Result, Snapshot, Stats, Take, huge};

/// Memory that grows in place, and of which snapshots can be taken.
///
/// Clones name the same area, and dropping the last destroys it. Its snapshots stay valid.
///
/// Use either the built-in allocator, or [`grow`](Self::grow) and [`discard`](Self::discard)
/// under an allocator of your own, but not both.
#[derive(Clone)]
pub struct Area(Arc<Owner>);

struct Owner(Arc<Shared>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.destroy();
    }
}

impl Area {
    /// Makes an area, filled with zeros.
    pub fn new(options: &Options) -> Result<Self> {
        let shared = Shared::new(options)?;
        shared.stir();
        Ok(Self(Arc::new(Owner(shared))))
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.0.0
    }

    /// Runs `work` on the built-in allocator.
    fn with_heap<T>(&self, work: impl FnOnce(&mut Heap) -> Result<T>) -> Result<T> {
        if self.is_heap() {
            return Err(Error::WholeHeap);
        }
        let result = work(&mut self.shared().heap.lock());
        self.shared().stir();
        result
    }

    /// A number that no other area of this process ever has.
    pub fn id(&self) -> u64 {
        self.shared().space.id
    }

    /// The address of the first byte, a multiple of 1 GiB.
    pub fn base(&self) -> usize {
        self.shared().space.base()
    }

    /// The length that the area can grow to, a multiple of 1 GiB.
    pub fn reserved(&self) -> usize {
        self.shared().space.reserved()
    }

    /// The bytes that a snapshot would cover, a multiple of [`PAGE`]. It never shrinks.
    pub fn len(&self) -> usize {
        self.shared().space.len()
    }

    /// Whether the area has no page yet.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether it was made with [`Options::exclusive`].
    pub fn is_exclusive(&self) -> bool {
        self.shared().options.exclusive
    }

    /// Whether it was made with [`Options::heap`].
    pub fn is_heap(&self) -> bool {
        self.shared().options.heap
    }

    /// Its present figures.
    pub fn stats(&self) -> Stats {
        self.shared().stats()
    }

    /// Allocates in the area, growing it if need be.
    pub fn allocate(&self, layout: Layout) -> Result<NonNull<u8>> {
        self.with_heap(|heap| heap.allocate(layout))
    }

    /// Allocates zeroed memory. Pages that the area grew by are not touched.
    pub fn allocate_zeroed(&self, layout: Layout) -> Result<NonNull<u8>> {
        let (untouched, pointer) =
            self.with_heap(|heap| Ok((heap.untouched(), heap.allocate(layout)?)))?;
        let used = untouched
            .saturating_sub(pointer.as_ptr() as usize)
            .min(layout.size());
        // SAFETY: these bytes lie in the new allocation.
        unsafe { pointer.write_bytes(0, used) };
        Ok(pointer)
    }

    /// Resizes an allocation, which may move. After a failure the old one is intact.
    ///
    /// # Safety
    /// `pointer` is a live allocation of this area, made with the layout `old`.
    pub unsafe fn reallocate(
        &self,
        pointer: NonNull<u8>,
        old: Layout,
        new_size: usize,
    ) -> Result<NonNull<u8>> {
        // SAFETY: the caller's promise is the heap's requirement.
        self.with_heap(|heap| unsafe { heap.reallocate(pointer, old, new_size) })
    }

    /// Frees an allocation.
    ///
    /// # Safety
    /// `pointer` is a live allocation of this area, not made by [`malloc`](Self::malloc).
    pub unsafe fn deallocate(&self, pointer: NonNull<u8>, _layout: Layout) {
        // SAFETY: the caller's promise is the heap's requirement.
        unsafe { self.shared().heap.lock().deallocate(pointer) }
    }

    /// Allocates as C does, aligned to 16 bytes. A size of zero gets a pointer of its own.
    pub fn malloc(&self, size: usize) -> Result<NonNull<u8>> {
        self.realloc(std::ptr::null_mut(), size)
    }

    /// Resizes what [`malloc`](Self::malloc) returned, or allocates if `pointer` is null.
    /// Any other pointer is an error.
    pub fn realloc(&self, pointer: *mut u8, size: usize) -> Result<NonNull<u8>> {
        // Its books grow under its lock, which `fork` takes after the global allocator's.
        let _bypass = orbit_process::heap_bypass::HeapBypass::enter();
        self.with_heap(|heap| heap.realloc(pointer, size))
    }

    /// Frees what [`malloc`](Self::malloc) returned. Null is ignored, and any other pointer is
    /// an error.
    pub fn free(&self, pointer: *mut u8) -> Result<()> {
        self.with_heap(|heap| heap.free(pointer))
    }

    /// Makes the area at least `len` bytes long. The global allocator may call this.
    pub fn grow(&self, len: usize) -> Result<()> {
        self.shared().space.grow(len).inspect(|()| self.stir())
    }

    /// Notes that more of the area is coming into use, so that the background looks for blocks that
    /// could be huge pages. The global allocator may call this.
    pub fn stir(&self) {
        self.shared().stir();
    }

    /// Makes a huge page of the 2 MiB at `offset`, if they are untouched, and says whether it did.
    /// It is for one who is about to fill them. The global allocator may call this.
    pub fn make_huge(&self, offset: usize) -> bool {
        let (space, block) = (&self.shared().space, offset / HUGE_PAGE);
        let is_wanted = (block + 1) * HUGE_PAGE <= self.len() && huge::are_wanted();
        let file = is_wanted.then(|| space.growth().clone()).flatten();
        file.is_some_and(|file| {
            (file.data_from(block * BLOCK)).is_some_and(|data| data / BLOCK > block)
                && huge::collapse(&file, block).is_ok()
        })
    }

    /// If the limit on address space is below the reservation, unmaps all of that which is not in
    /// use, and says so. `first` is told the length that the area may still grow to, beyond which
    /// others will get addresses. It is for the heap, which is never destroyed.
    pub fn give_up_reservation(&self, first: impl FnOnce(usize)) -> bool {
        self.is_heap() && self.shared().space.give_up_reservation(first)
    }

    /// Makes these offsets, which are whole pages, read as zeros. Their memory is freed unless a
    /// snapshot or another operation is using the area. The global allocator may call this.
    ///
    /// # Safety
    /// Nothing uses the bytes. This counts as a write to the area.
    pub unsafe fn discard(&self, range: Range<usize>) -> Result<()> {
        let (shared, mut left) = (self.shared(), self.pages(&range)?);
        if shared.options.mode == Mode::Copy {
            if shared.space.mapping.advise(range, libc::MADV_DONTNEED) {
                return Ok(());
            }
        // Waiting could deadlock: the lock's holder may be the one that is freeing memory.
        } else if let Some(Some(rest)) = shared.try_discard(left.clone(), false) {
            left = rest;
        }
        left.for_each(|page| shared.space.page(page).zero());
        Ok(())
    }

    /// As [`discard`](Self::discard), but only if that frees the memory, and says whether it did.
    /// If not, the bytes are left unspecified. `None` means that another thread is using the area. The
    /// global allocator may call this.
    ///
    /// # Safety
    /// As for `discard`.
    pub unsafe fn try_discard(&self, range: Range<usize>) -> Result<Option<bool>> {
        let (shared, pages) = (self.shared(), self.pages(&range)?);
        let drop_own = || shared.space.mapping.advise(range, libc::MADV_DONTNEED);
        if shared.options.mode == Mode::Copy {
            return Ok(Some(drop_own()));
        }
        Ok(shared.try_discard(pages, true).map(|left| match left {
            Some(rest) => rest.is_empty(),
            // A forked child can drop its own pages, but its parent's may lie beneath.
            None => {
                drop_own();
                false
            }
        }))
    }

    /// Gives the thread that is using the area time to finish. That one may allocate or free, so the
    /// caller holds no lock of an allocator's.
    pub fn give_way(&self) {
        let mut state = self.shared().lock();
        let is_unlocked_work = state
            .existing_engine()
            .is_some_and(|it| it.may_fill(&(0..self.len() / PAGE)));
        drop(state);
        if is_unlocked_work {
            std::thread::sleep(std::time::Duration::from_micros(100));
        }
    }

    fn pages(&self, &Range { start, end }: &Range<usize>) -> Result<Range<usize>> {
        if start > end || end > self.len() || (start | end) % PAGE != 0 {
            return Err(Error::BadRange { start, end });
        }
        Ok(start / PAGE..end / PAGE)
    }

    /// Takes a snapshot. It holds every write that ended before this call, and none that starts
    /// after it. A write that overlaps the call is in this snapshot or the next.
    pub fn snapshot(&self, take: Take) -> Result<Snapshot> {
        Snapshot::take(self.shared(), take, |_| Ok(()))
    }

    /// Like [`snapshot`](Self::snapshot), but a [`still`](Take::still) one first takes a thaw
    /// step, so that a series of them soon costs nothing.
    ///
    /// # Safety
    /// Nobody writes the area during this function.
    pub unsafe fn snapshot_quiet(&self, take: Take) -> Result<Snapshot> {
        Snapshot::take(self.shared(), take, |engine| {
            if take.still && engine.wants_thaw() {
                engine.thaw(Some(THAW_STEP))?;
            }
            Ok(())
        })
    }
}

impl fmt::Debug for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let base = self.base() as *const u8;
        f.debug_struct("Area")
            .field("id", &self.id())
            .field("base", &base)
            .field("len", &self.len())
            .finish()
    }
}
