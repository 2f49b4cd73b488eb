//! Memory areas with exact point-in-time snapshots, by copying.
#![allow(
    missing_docs,
    missing_debug_implementations,
    clippy::all,
    clippy::undocumented_unsafe_blocks
)]
mod error;
mod options;
pub use error::{Error, Result};
pub use options::{Mode, Options, State, Stats, Take, Tracker};
use std::sync::{
    Arc, Mutex, MutexGuard,
    atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
};
use std::{
    alloc::Layout,
    collections::HashSet,
    fmt,
    ops::Range,
    ptr::{NonNull, null_mut},
};

pub const PAGE: usize = 4096;
pub const MAX_RESERVE: usize = 16 << 40;
const GIB: usize = 1 << 30;
static RANGES: Mutex<Vec<(u64, Range<usize>)>> = Mutex::new(Vec::new());
static IDS: AtomicU64 = AtomicU64::new(1);
fn lock<T>(m: &Mutex<T>) -> MutexGuard<'_, T> {
    m.lock().unwrap_or_else(|e| e.into_inner())
}
struct Map {
    raw: usize,
    size: usize,
    base: usize,
}
impl Map {
    fn new(id: u64, len: usize, align: usize) -> Result<Map> {
        let size = len + align;
        let raw = unsafe {
            libc::mmap(
                null_mut(),
                size,
                3,
                libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE,
                -1,
                0,
            )
        };
        if raw == libc::MAP_FAILED {
            return Err(Error::last("reserve address space"));
        }
        let base = (raw as usize).next_multiple_of(align);
        lock(&RANGES).push((id, base..base + len));
        Ok(Map {
            raw: raw as usize,
            size,
            base,
        })
    }
}
impl Drop for Map {
    fn drop(&mut self) {
        lock(&RANGES).retain(|r| r.1.start != self.base);
        unsafe { libc::munmap(self.raw as _, self.size) };
    }
}
type Notify = Arc<dyn Fn() + Send + Sync>;
struct Core {
    id: u64,
    map: Map,
    reserved: usize,
    len: AtomicUsize,
    options: Options,
    users: AtomicUsize,
    views: Mutex<Vec<std::sync::Weak<dyn Fn() + Send + Sync>>>,
}
struct Source(Arc<Core>, AtomicUsize);
unsafe impl dlmalloc::Allocator for Source {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let at = self.1.load(SeqCst);
        if size > self.0.reserved - at {
            return (null_mut(), 0, 0);
        }
        self.1.store(at + size, SeqCst);
        self.0.len.fetch_max(at + size, SeqCst);
        ((self.0.map.base + at) as _, size, 0)
    }
    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        null_mut()
    }
    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }
    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }
    fn can_release_part(&self, _: u32) -> bool {
        false
    }
    fn allocates_zeros(&self) -> bool {
        false
    }
    fn page_size(&self) -> usize {
        PAGE
    }
}
struct Owner {
    core: Arc<Core>,
    heap: Mutex<(dlmalloc::Dlmalloc<Source>, HashSet<usize>)>,
}
impl Drop for Owner {
    fn drop(&mut self) {
        if self.core.users.fetch_sub(1, SeqCst) == 1 {
            let views = lock(&self.core.views).clone();
            views.iter().filter_map(|v| v.upgrade()).for_each(|v| v());
        }
    }
}
impl Core {
    fn stats(&self) -> Stats {
        Stats {
            mode: self.options.mode,
            state: State::Copied,
            len: self.len.load(SeqCst),
            written_pages: 0,
            versions: self.users.load(SeqCst).saturating_sub(1),
            snapshot_bytes: 0,
        }
    }
}
#[derive(Clone)]
pub struct Area(Arc<Owner>);
impl Area {
    pub fn new(options: &Options) -> Result<Area> {
        let wanted = options.reserve.max(options.initial).max(1);
        if wanted > MAX_RESERVE {
            return Err(Error::TooLarge {
                wanted,
                limit: MAX_RESERVE,
            });
        }
        let (id, reserved) = (IDS.fetch_add(1, SeqCst), wanted.next_multiple_of(GIB));
        let core = Arc::new(Core {
            id,
            map: Map::new(id, reserved, GIB)?,
            reserved,
            len: options.initial.next_multiple_of(PAGE).into(),
            options: options.clone(),
            users: 1.into(),
            views: Mutex::default(),
        });
        let mut heap = dlmalloc::Dlmalloc::new_with_allocator(Source(core.clone(), 0.into()));
        heap.set_granularity(PAGE);
        Ok(Area(Arc::new(Owner {
            core,
            heap: Mutex::new((heap, HashSet::new())),
        })))
    }
    pub fn id(&self) -> u64 {
        self.0.core.id
    }
    pub fn base(&self) -> usize {
        self.0.core.map.base
    }
    pub fn reserved(&self) -> usize {
        self.0.core.reserved
    }
    pub fn len(&self) -> usize {
        self.0.core.len.load(SeqCst)
    }
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
    pub fn is_exclusive(&self) -> bool {
        self.0.core.options.exclusive
    }
    pub fn stats(&self) -> Stats {
        self.0.core.stats()
    }
    fn got(&self, p: *mut u8, wanted: usize) -> Result<NonNull<u8>> {
        NonNull::new(p).ok_or(Error::Full {
            wanted,
            reserved: self.reserved(),
        })
    }
    pub fn allocate(&self, l: Layout) -> Result<NonNull<u8>> {
        self.got(
            unsafe { lock(&self.0.heap).0.malloc(l.size(), l.align()) },
            l.size(),
        )
    }
    pub fn allocate_zeroed(&self, l: Layout) -> Result<NonNull<u8>> {
        self.got(
            unsafe { lock(&self.0.heap).0.calloc(l.size(), l.align()) },
            l.size(),
        )
    }
    pub unsafe fn reallocate(
        &self,
        p: NonNull<u8>,
        old: Layout,
        new_size: usize,
    ) -> Result<NonNull<u8>> {
        self.got(
            unsafe {
                lock(&self.0.heap)
                    .0
                    .realloc(p.as_ptr(), old.size(), old.align(), new_size)
            },
            new_size,
        )
    }
    pub unsafe fn deallocate(&self, p: NonNull<u8>, _: Layout) {
        unsafe { lock(&self.0.heap).0.c_free(p.as_ptr()) }
    }
    pub fn malloc(&self, size: usize) -> Result<NonNull<u8>> {
        self.realloc(null_mut(), size)
    }
    pub fn realloc(&self, p: *mut u8, size: usize) -> Result<NonNull<u8>> {
        let mut h = lock(&self.0.heap);
        if !p.is_null() && !h.1.contains(&(p as usize)) {
            return Err(Error::BadPointer {
                address: p as usize,
            });
        }
        let new = self.got(unsafe { h.0.c_realloc(p, size) }, size)?;
        h.1.remove(&(p as usize));
        h.1.insert(new.as_ptr() as usize);
        Ok(new)
    }
    pub fn free(&self, p: *mut u8) -> Result<()> {
        let mut h = lock(&self.0.heap);
        if !p.is_null() && !h.1.remove(&(p as usize)) {
            return Err(Error::BadPointer {
                address: p as usize,
            });
        }
        unsafe { h.0.c_free(p) };
        Ok(())
    }
    pub fn grow(&self, len: usize) -> Result<()> {
        if len > self.reserved() {
            return Err(Error::Full {
                wanted: len,
                reserved: self.reserved(),
            });
        }
        self.0
            .core
            .len
            .fetch_max(len.next_multiple_of(PAGE), SeqCst);
        Ok(())
    }
    /// Makes these page-aligned offsets read as zeros.
    pub unsafe fn discard(&self, r: Range<usize>) -> Result<()> {
        if r.end > self.len() || (r.start | r.end) % PAGE != 0 {
            return Err(Error::BadRange {
                start: r.start,
                end: r.end,
            });
        }
        unsafe { libc::madvise((self.base() + r.start) as _, r.len(), libc::MADV_DONTNEED) };
        Ok(())
    }
    pub fn snapshot(&self, _: Take) -> Result<Snapshot> {
        let bytes =
            unsafe { std::slice::from_raw_parts(self.base() as *const u8, self.len()) }.to_vec();
        self.0.core.users.fetch_add(1, SeqCst);
        Ok(Snapshot {
            core: self.0.core.clone(),
            bytes,
            version: IDS.fetch_add(1, SeqCst),
        })
    }
    pub unsafe fn snapshot_quiet(&self, take: Take) -> Result<Snapshot> {
        self.snapshot(take)
    }
    pub fn wants_thaw(&self) -> bool {
        false
    }
    pub unsafe fn try_thaw(&self) -> Result<bool> {
        Ok(true)
    }
    pub unsafe fn settle(&self) -> Result<()> {
        Ok(())
    }
}
pub struct Snapshot {
    core: Arc<Core>,
    bytes: Vec<u8>,
    version: u64,
}
impl Drop for Snapshot {
    fn drop(&mut self) {
        self.core.users.fetch_sub(1, SeqCst);
    }
}
impl Snapshot {
    pub fn area_id(&self) -> u64 {
        self.core.id
    }
    pub fn base(&self) -> usize {
        self.core.map.base
    }
    pub fn len(&self) -> usize {
        self.bytes.len()
    }
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
    pub fn reserved(&self) -> usize {
        self.core.reserved
    }
    pub fn version(&self) -> u64 {
        self.version
    }
    pub fn stats(&self) -> Stats {
        self.core.stats()
    }
    pub fn check(&self) -> Result<()> {
        Ok(())
    }
}
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub offset: usize,
    pub len: usize,
    pub host: *mut u8,
}
pub struct View {
    core: Arc<Core>,
    map: Map,
    _notify: Notify,
}
impl View {
    pub fn new(s: &Snapshot, notify: Notify) -> Result<View> {
        lock(&s.core.views).push(Arc::downgrade(&notify));
        Ok(View {
            core: s.core.clone(),
            map: Map::new(0, s.reserved(), PAGE)?,
            _notify: notify,
        })
    }
    pub fn show(&mut self, s: &Snapshot) -> Result<()> {
        if s.area_id() != self.core.id {
            return Err(Error::WrongArea);
        }
        let to = unsafe { std::slice::from_raw_parts_mut(self.map.base as *mut u8, s.len()) };
        for (to, from) in to.chunks_mut(PAGE).zip(s.bytes.chunks(PAGE)) {
            if to != from {
                to.copy_from_slice(from);
            }
        }
        Ok(())
    }
    pub fn piece(&mut self, offset: usize) -> Result<Piece> {
        if offset >= self.core.reserved {
            return Err(Error::BadRange {
                start: offset,
                end: offset,
            });
        }
        let edges = [0, 2 << 20, 8 << 20, 32 << 20, 128 << 20, 512 << 20, GIB];
        let (offset, len) = edges
            .windows(2)
            .find(|e| offset < e[1])
            .map_or((offset / GIB * GIB, GIB), |e| (e[0], e[1] - e[0]));
        Ok(Piece {
            offset,
            len,
            host: (self.map.base + offset) as _,
        })
    }
    pub fn revert(&mut self, r: Range<usize>) -> Result<()> {
        unsafe { libc::madvise((self.map.base + r.start) as _, r.len(), libc::MADV_DONTNEED) };
        Ok(())
    }
    pub fn is_orphaned(&self) -> bool {
        self.core.users.load(SeqCst) == 0
    }
}
macro_rules! debug { ($($t:ident)*) => { $(impl fmt::Debug for $t { fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result { f.write_str(stringify!($t)) } })* } }
debug!(Area Snapshot View);
pub fn area_at(address: usize) -> Option<(u64, Range<usize>)> {
    lock(&RANGES)
        .iter()
        .find(|r| r.0 != 0 && r.1.contains(&address))
        .cloned()
}
pub fn own_ranges() -> Vec<Range<usize>> {
    lock(&RANGES).iter().map(|r| r.1.clone()).collect()
}
pub fn tracker() -> Tracker {
    Tracker::Compare
}
pub fn prepare() {}
