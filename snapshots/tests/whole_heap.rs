//! An area can serve as the global allocator's heap, although the engine then allocates in it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::{NonNull, null_mut};
use std::sync::{Arc, OnceLock};

use orbit_snapshots::{Area, Options, Snapshot, State, Take, View};

static HEAP: OnceLock<Area> = OnceLock::new();

struct InArea;

#[global_allocator]
static ALLOCATOR: InArea = InArea;

// SAFETY: each block goes back to the allocator that it came from.
unsafe impl GlobalAlloc for InArea {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match HEAP.get() {
            Some(area) => area.allocate(layout).map_or(null_mut(), NonNull::as_ptr),
            // SAFETY: the caller's promises are passed on.
            None => unsafe { System.alloc(layout) },
        }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        match HEAP
            .get()
            .filter(|area| (pointer as usize).wrapping_sub(area.base()) < area.len())
        {
            // SAFETY: the block lies in the area, so it came from there.
            Some(area) => unsafe { area.deallocate(NonNull::new_unchecked(pointer), layout) },
            // SAFETY: any other block came from the system.
            None => unsafe { System.dealloc(pointer, layout) },
        }
    }
}

fn last_byte_in(snapshot: &Snapshot, block: &[u8]) -> u8 {
    let mut view = View::new(snapshot, Arc::new(|| {})).unwrap();
    view.show(snapshot).unwrap();
    let offset = block.as_ptr() as usize + block.len() - 1 - snapshot.base();
    let piece = view.piece(offset).unwrap();
    // SAFETY: the piece covers the offset.
    unsafe { piece.host.add(offset - piece.offset).read() }
}

/// The only test of this program, so it may fork.
#[test]
fn a_whole_heap_area_snapshots_and_forks_but_never_thaws() {
    let area = Area::new(&Options::default()).unwrap();
    let area = HEAP.get_or_init(|| area);
    let mut block = vec![0u8; 1 << 20];
    let mut held = Vec::new();
    for value in 1..6 {
        block.fill(value);
        held.push((area.snapshot(Take::default()).unwrap(), value));
    }
    // SAFETY: the child only uses the area, and leaves by `_exit`.
    let child = unsafe { libc::fork() };
    if child == 0 {
        let grown = vec![7u8; 8 << 20];
        let snapshot = area.snapshot(Take::default()).unwrap();
        let right = last_byte_in(&snapshot, &block) == 5 && last_byte_in(&snapshot, &grown) == 7;
        // SAFETY: ending the child takes no pointer.
        unsafe { libc::_exit((!right).into()) };
    }
    block.fill(9);
    let mut status = -1;
    // SAFETY: `status` is valid for writing.
    unsafe { libc::waitpid(child, &raw mut status, 0) };
    assert_eq!(status, 0);
    for (snapshot, value) in held {
        assert_eq!(last_byte_in(&snapshot, &block), value);
    }
    // SAFETY: only the engine's own thread could be writing, which is the case under test.
    unsafe { area.settle() }.unwrap();
    assert_eq!(area.stats().state, State::Frozen);
    assert_eq!(
        last_byte_in(&area.snapshot(Take::default()).unwrap(), &block),
        9
    );
}
