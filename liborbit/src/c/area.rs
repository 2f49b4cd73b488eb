//! Areas, and allocation in them.

use std::ffi::{c_int, c_uint, c_void};
use std::ptr::null_mut;

use orbit_guest_runtime::heap;
use orbit_snapshots::{Area, Mode};

use super::boundary::{anywhere, host, invalid, status};
use super::table::{Handle, Kind, Table};
use super::{failure::Failure, foreign, orbit::ORBITS};
use crate::{Result, area::new_area, is_inside};

const COW: c_uint = 1;
const COPY: c_uint = 2;
const EXCLUSIVE: c_uint = 4;

pub(super) static AREAS: Table<Area> = Table::new(Kind::Area);

/// Gives C an `orbit_area *` for `area`. Each call makes a new handle.
pub fn adopt_area(area: Area) -> Result<*mut c_void> {
    AREAS.insert(area).map(|handle| handle.0 as *mut c_void)
}

/// Takes a step of thawing if `area` is exclusive and has one to take.
///
/// # Safety
///
/// The running C function was handed the area, or a future that holds a snapshot of it.
pub(super) unsafe fn thaw(area: &Area, may_wait: bool) {
    if area.is_exclusive() && area.wants_thaw() {
        // SAFETY: ORBIT_AREA_EXCLUSIVE promises that nobody writes during such a function.
        // After a failure the area stays frozen, which costs only memory.
        let _ = unsafe { area.thaw_step(may_wait) };
    }
}

/// `orbit_area_options`.
#[derive(Default)]
#[repr(C)]
struct Options {
    init_size: usize,
    reserve: usize,
    snapshot_limit: usize,
    flags: c_uint,
    unused: c_uint,
    address: usize,
}

impl Options {
    fn create(&self) -> Result<Handle> {
        foreign::check_flags("an area", self.flags, COW | COPY | EXCLUSIVE)?;
        if self.unused != 0 {
            return Err(invalid("the area's option `unused` must be zero"));
        }
        let mut options = orbit_snapshots::Options::default();
        options.initial = self.init_size;
        options.exclusive = self.flags & EXCLUSIVE != 0;
        options.snapshot_limit = Some(self.snapshot_limit).filter(|&limit| limit != 0);
        options.address = Some(self.address).filter(|&address| address != 0);
        if self.reserve != 0 {
            options.reserve = self.reserve;
        }
        options.mode = match self.flags & (COW | COPY) {
            0 => Mode::Auto,
            COW => Mode::Cow,
            COPY => Mode::Copy,
            _ => return Err(invalid("ORBIT_AREA_COW contradicts ORBIT_AREA_COPY")),
        };
        AREAS.insert(new_area(&options)?)
    }
}

fn create(init_size: usize, orbit: Handle, flags: c_uint) -> Handle {
    host(Handle::NULL, || {
        if orbit != Handle::NULL {
            ORBITS.get(orbit)?.core.check_caller()?;
        }
        let options = Options {
            init_size,
            flags,
            ..Options::default()
        };
        Ok(options.create()?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn orbit_area_create(init_size: usize, orbit: Handle) -> Handle {
    create(init_size, orbit, 0)
}

#[unsafe(no_mangle)]
extern "C" fn orbit_area_create_with(init_size: usize, orbit: Handle, flags: c_uint) -> Handle {
    create(init_size, orbit, flags)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_area_create_from(options: *const Options, size: usize) -> Handle {
    host(Handle::NULL, || {
        // SAFETY: the header asks for such a struct, whose fields are all numbers.
        Ok(unsafe { foreign::read_versioned(options, size) }?.create()?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_area_settle(area: Handle) -> c_int {
    // SAFETY: the caller promises that nobody writes the area.
    status(|| Ok(unsafe { AREAS.get(area)?.settle_held() }?))
}

#[unsafe(no_mangle)]
extern "C" fn orbit_area_destroy(area: Handle) -> c_int {
    status(|| AREAS.close(area).map(drop))
}

/// A task cannot tell whether an area still lives, only that the handle is an area's.
fn check_in_task(area: Handle) -> Result<()> {
    match area.is(Kind::Area) {
        true => Ok(()),
        false => Err(area.refuse(Kind::Area)),
    }
}

/// # Safety
///
/// The running C function was handed `area`, and its caller is done with `block`.
unsafe fn resize(area: Handle, block: *mut u8, size: usize) -> Result<*mut u8, Failure> {
    if !is_inside() {
        let area = AREAS.get(area)?;
        // SAFETY: as the caller promises.
        unsafe { thaw(&area, true) };
        return Ok(area.realloc(block, size)?.as_ptr());
    }
    check_in_task(area)?;
    if !block.is_null() && !heap::owns(block) {
        return Err(invalid(
            "a task cannot resize a block that the host allocated: allocate another and copy",
        )
        .into());
    }
    // SAFETY: this is a guest, and the block is null or its own.
    let block = unsafe { heap::realloc(block, size.max(1)) };
    (!block.is_null()).then_some(block).ok_or(Failure::HeapFull)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_alloc(area: Handle, size: usize) -> *mut u8 {
    // SAFETY: we were handed the area.
    anywhere(null_mut(), || unsafe { resize(area, null_mut(), size) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_calloc(area: Handle, count: usize, size: usize) -> *mut u8 {
    let size = count.saturating_mul(size);
    // SAFETY: we were handed the area, and the new block has this size.
    anywhere(null_mut(), || unsafe {
        resize(area, null_mut(), size).inspect(|block| block.write_bytes(0, size))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_realloc(area: Handle, block: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: we were handed the area and the block.
    anywhere(null_mut(), || unsafe { resize(area, block, size) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_free(area: Handle, block: *mut u8) {
    anywhere((), || {
        if is_inside() {
            check_in_task(area)?;
            // SAFETY: this is a guest, whose heap ignores blocks that are not its own.
            unsafe { heap::free(block) };
            return Ok(());
        }
        let area = AREAS.get(area)?;
        // SAFETY: we were handed the area.
        unsafe { thaw(&area, true) };
        Ok(area.free(block)?)
    });
}
