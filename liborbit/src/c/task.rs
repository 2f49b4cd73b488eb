//! What runs inside the orbit: entering the program's functions, and building updates.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::{c_int, c_long};
use std::mem::MaybeUninit;
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::Relaxed;

use orbit_vmm_core::{RecordKind, guest, guest::UpdateBuilder};

use super::boundary::{anywhere, call_program, invalid};
use super::table::{Handle, Kind};
use super::{failure::Last, foreign};
use crate::{Result, limits::MAX_UPDATE};

/// The guest's own state. It is on the orbit's heap, where it outlasts a fresh orbit's globals.
#[derive(Default)]
pub(super) struct State {
    pub(super) last_failure: RefCell<Option<Last>>,
    saved: OnceCell<Box<[Line]>>,
    saved_size: Cell<usize>,
    /// The running call's updates, oldest first.
    drafts: RefCell<Vec<(Handle, UpdateBuilder)>>,
    drafts_made: Cell<u64>,
}

pub(super) fn state() -> Option<&'static State> {
    let word = guest::library_word()?;
    if word.load(Relaxed) == 0 {
        word.store(Box::into_raw(Box::<State>::default()) as u64, Relaxed);
    }
    // SAFETY: it is that box, which is never freed, and each thread that changes it has an
    // `Exclusive` or is the first.
    Some(unsafe { &*(word.load(Relaxed) as *const State) })
}

fn inside() -> Result<&'static State> {
    state().ok_or_else(|| invalid("this works only inside an orbit"))
}

/// The unit of the aligned copies that the program gets.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line(MaybeUninit<[u8; 64]>);

impl Line {
    const BLANK: Self = Self(MaybeUninit::uninit());

    fn enough_for(bytes: &[u8]) -> Vec<Self> {
        vec![Self::BLANK; bytes.len().div_ceil(size_of::<Self>())]
    }

    /// Copies what fits of `bytes` into `lines`, and returns its address or zero for nothing.
    fn fill(lines: &mut [Self], bytes: &[u8]) -> usize {
        let size = bytes.len().min(size_of_val(lines));
        let place = lines.as_mut_ptr().cast::<u8>();
        // SAFETY: both have this many bytes.
        unsafe { place.copy_from_nonoverlapping(bytes.as_ptr(), size) };
        if size == 0 { 0 } else { place as usize }
    }
}

/// Runs one of the program's functions, and drops the updates that it did not push.
fn run(body: impl FnOnce(&State, &[u8]) -> i64) -> i64 {
    guest::run(|| {
        let Some(state) = state() else { return -1 };
        let value = guest::with_argument(|bytes| body(state, bytes));
        let _turn = guest::Exclusive::begin();
        state.drafts.borrow_mut().clear();
        value
    })
}

/// # Safety
///
/// This runs in a guest, and `function` is an `orbit_entry`.
pub(super) unsafe extern "C" fn run_task(function: u64) -> i64 {
    run(|_, bytes| {
        let mut short = [Line::BLANK; 8];
        let mut long;
        let mut lines = &mut short[..];
        if bytes.len() > size_of_val(lines) {
            long = Line::enough_for(bytes);
            lines = &mut long;
        }
        let argument = Line::fill(lines, bytes);
        // SAFETY: as the caller promises.
        unsafe { call_program(argument, guest::store() as usize, function as usize) }
    })
}

/// # Safety
///
/// This runs in a guest, and `function` takes nothing and returns the store.
pub(super) unsafe extern "C" fn run_init(function: u64) -> i64 {
    run(|state, saved| {
        if !saved.is_empty() {
            let mut lines = Line::enough_for(saved).into_boxed_slice();
            Line::fill(&mut lines, saved);
            state.saved.get_or_init(|| lines);
            state.saved_size.set(saved.len());
        }
        // SAFETY: as the caller promises.
        guest::set_store(unsafe { call_program(0, 0, function as usize) }.cast_unsigned());
        0
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_saved_state(size: *mut usize) -> *const u8 {
    if !size.is_null() {
        // SAFETY: the header asks for null or a `size_t`.
        unsafe { size.write(state().map_or(0, |state| state.saved_size.get())) };
    }
    anywhere(null(), || {
        let saved = inside()?.saved.get();
        Ok(saved.map_or(null(), |lines| lines.as_ptr().cast()))
    })
}

fn current_future() -> Handle {
    Handle::new(Kind::Running, guest::current_call())
}

#[unsafe(no_mangle)]
extern "C" fn orbit_current_future() -> Handle {
    anywhere(Handle::NULL, || Ok(inside().map(|_| current_future())?))
}

#[unsafe(no_mangle)]
extern "C" fn orbit_update_create() -> Handle {
    anywhere(Handle::NULL, || {
        let (state, _turn) = (inside()?, guest::Exclusive::begin());
        let number = state.drafts_made.replace(state.drafts_made.get() + 1);
        let handle = Handle::new(Kind::Draft, number);
        let builder = UpdateBuilder::new()?;
        state.drafts.borrow_mut().push((handle, builder));
        Ok(handle)
    })
}

fn find(drafts: &[(Handle, UpdateBuilder)], draft: Handle) -> Result<usize> {
    let found = drafts.binary_search_by_key(&draft.0, |(handle, _)| handle.0);
    found.map_err(|_| draft.refuse(Kind::Draft))
}

/// Ends a handle from `orbit_update_create`.
pub(super) fn take_draft(draft: Handle) -> Result<UpdateBuilder> {
    let _turn = guest::Exclusive::begin();
    let mut drafts = inside()?.drafts.borrow_mut();
    let index = find(&drafts, draft)?;
    Ok(drafts.remove(index).1)
}

/// Adds a record of `size` bytes, which start with `bytes` and are otherwise zero.
fn add(
    draft: Handle,
    kind: RecordKind,
    (bytes, size): (&[u8], usize),
    [target, extra]: [u64; 2],
) -> Result<*mut u8> {
    let _turn = guest::Exclusive::begin();
    let mut drafts = inside()?.drafts.borrow_mut();
    let index = find(&drafts, draft)?;
    let place = drafts[index].1.add(kind, size, target, extra)?.as_ptr();
    // SAFETY: the record has `size` bytes.
    unsafe { place.copy_from(bytes.as_ptr(), bytes.len().min(size)) };
    Ok(place)
}

/// # Safety
///
/// As for [`foreign::array`].
unsafe fn contents<'a>(start: *const u8, size: usize) -> Result<(&'a [u8], usize)> {
    // SAFETY: as the caller promises.
    let bytes = unsafe { foreign::array("the record's size in bytes", start, size, MAX_UPDATE) }?;
    Ok((bytes, size))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_update_add_data(draft: Handle, data: *const u8, size: usize) -> *mut u8 {
    anywhere(null_mut(), || {
        let data = match data.is_null() {
            true => (&[][..], size),
            // SAFETY: the header asks for this many bytes.
            false => unsafe { contents(data, size) }?,
        };
        Ok(add(draft, RecordKind::Data, data, [0, 0])?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_update_add_modify(
    draft: Handle,
    target: u64,
    value: *const u8,
    size: usize,
) -> c_int {
    anywhere(-1, || {
        if target == 0 {
            return Err(invalid("the modification's target is NULL").into());
        }
        // SAFETY: the header asks for this many bytes.
        let value = unsafe { contents(value, size) }?;
        add(draft, RecordKind::Modification, value, [target, 0])?;
        Ok(0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_update_add_operation(
    draft: Handle,
    operation: u64,
    argument: *const u8,
    size: usize,
) -> c_int {
    anywhere(-1, || {
        if operation == 0 {
            return Err(invalid("the operation is NULL").into());
        }
        // SAFETY: the header asks for this many bytes.
        let copy = unsafe { contents(argument, size) }?;
        let words = [operation, argument as u64];
        add(draft, RecordKind::Operation, copy, words)?;
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn orbit_push(draft: Handle, future: Handle) -> c_long {
    anywhere(-1, || {
        inside()?;
        if future != Handle::NULL && future != current_future() {
            return Err(future.refuse(Kind::Running).into());
        }
        take_draft(draft)?.push()?;
        Ok(0)
    })
}
