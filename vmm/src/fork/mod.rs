//! `fork`, with an orbit for the child.
//!
//! The caller takes only what must be as of the call: its descriptors, a snapshot of the heap, and a
//! copy of all other private memory. The child's thread then makes an orbit that runs one call, and
//! that call never returns. [`children`] has the parent's side from then on.

mod launch;
mod log;
mod settings;

use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use orbit_process::heap_bypass::{self, HeapBypass};
use orbit_process::signal::Blocked;
use orbit_snapshots::Area;

pub use log::{LogHandler, set_log_handler};

use crate::children::{self, Role};
use crate::guest::{self, resume};
use crate::{Result, calls::check_side};
use launch::Start;

static HAS_MARKS: AtomicBool = AtomicBool::new(false);

/// Notes that the program has marked memory with `MADV_WIPEONFORK` or `MADV_DONTFORK`.
pub fn note_marks() {
    HAS_MARKS.store(true, Relaxed);
}

/// Returns the child's id, and zero in the child. `heap` serves `malloc`.
///
/// # Safety
///
/// As for `fork`. The caller is in no [`HeapBypass`].
pub unsafe fn fork(heap: &Area) -> Result<i32> {
    struct Context<'a>(&'a Area, Role, ManuallyDrop<Result<i32>>);
    unsafe extern "C" fn body(context: *mut (), place: u64) {
        // SAFETY: `fork` passes its context, and does not touch it meanwhile.
        let Context(heap, role, outcome) = unsafe { &mut *context.cast::<Context<'_>>() };
        let start = Start {
            code: (resume::resume, place),
            role: *role,
            resumes: true,
            heap_is_malloc: true,
        };
        let launch = std::panic::AssertUnwindSafe(|| launch::launch(heap, start));
        **outcome = std::panic::catch_unwind(launch).unwrap_or(Err(launch::BUG));
    }
    check_side()?;
    // Each side has the mask back when this is dropped.
    let blocked = Blocked::all();
    let role = Role::Public(blocked.included(libc::SIGCHLD));
    let mut context = Context(heap, role, ManuallyDrop::new(Ok(0)));
    // SAFETY: `body` takes this context. The child never leaves the frames below this one, and so
    // stays in their bypass, as a guest must.
    unsafe {
        if resume::save((&raw mut context).cast(), body) {
            return ManuallyDrop::into_inner(context.2);
        }
        guest::stdio::unlock_all();
    }
    Ok(0)
}

/// Runs `work` in a child, which exits with its result. The child sends no `SIGCHLD`, and only a wait
/// for its id finds it. `heap_is_malloc` says that the heap serves C too.
pub fn fork_with<F: FnOnce() -> i32>(heap: &Area, heap_is_malloc: bool, work: F) -> Result<i32> {
    unsafe extern "C" fn entry<F: FnOnce() -> i32>(context: u64) -> i64 {
        // SAFETY: this is the child's own copy of the pair, and its frame never goes on.
        let (work, blocked) = unsafe { (context as *const (F, Blocked)).read() };
        drop(blocked);
        let status = guest::run(|| work().into());
        // SAFETY: it has no preconditions.
        unsafe { libc::_exit(status as i32) }
    }
    check_side()?;
    let context = (work, Blocked::all());
    let start = Start {
        code: (
            entry::<F>,
            std::ptr::from_ref(&context).expose_provenance() as u64,
        ),
        role: Role::Private,
        resumes: false,
        heap_is_malloc,
    };
    let outcome = launch::launch(heap, start);
    drop(std::hint::black_box(context));
    outcome
}

/// A child cannot outlive the program, so its end gives those that are left some time, and says which
/// it cuts short. `action` is what the parent does. The caller may be a signal handler.
pub fn await_children(action: &str) {
    if children::are_used() && !heap_bypass::is_active() {
        heap_bypass::within_handler(|| report_unfinished(action, log::Log::without_handler));
    }
}

fn report_unfinished(action: &str, log: fn(i32) -> log::Log) {
    let (limit, began) = (settings::time_at_exit().unwrap_or_default(), Instant::now());
    for id in children::living() {
        let left = limit.saturating_sub(began.elapsed());
        if children::await_end(id, left) {
            continue;
        }
        let text = format!(
            "it ends unfinished, since its parent {action}: wait for it, or raise \
             ORBIT_FORK_EXIT_SECONDS"
        );
        orbit_process::uncancellable(|| log(id).write_as_parent(&text));
    }
}

/// This runs after the program's exit handlers.
extern "C" fn at_exit() {
    if children::are_used() {
        let _bypass = HeapBypass::enter();
        report_unfinished("exits", log::Log::new);
    }
}

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = at_exit;
