//! The functions of `allocator.c`, which behave as their namesakes in C do.

unsafe extern "C" {
    pub safe fn orbit_heap_malloc(size: usize) -> *mut u8;
    pub safe fn orbit_heap_calloc(count: usize, size: usize) -> *mut u8;
    pub fn orbit_heap_memalign(align: usize, size: usize) -> *mut u8;
    pub fn orbit_heap_realloc(block: *mut u8, size: usize, known: usize) -> *mut u8;
    pub fn orbit_heap_free(block: *mut u8);
    pub fn orbit_heap_size(block: *mut u8) -> usize;
    pub safe fn orbit_heap_contains(address: usize) -> bool;

    pub(crate) safe fn orbit_heap_depth() -> *mut usize;
    pub(crate) safe fn orbit_heap_free_postponed();
    pub(crate) safe fn orbit_heap_collect();
    pub(crate) fn orbit_heap_set_range(base: usize, size: usize);
    pub(crate) fn orbit_heap_hold_locks(hold: bool);
}
