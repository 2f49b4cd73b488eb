//! `orbit_fork`, and the fork handlers that it runs.

use std::ffi::{CString, c_char, c_int, c_void};
use std::sync::Arc;

use libc::pid_t;
use orbit::{Error, at_boundary};
use orbit_process::fork::Lock;
use orbit_vmm_core::{children, fork};

pub(crate) type Handler = Option<unsafe extern "C" fn()>;

/// What one call of `pthread_atfork` registered.
#[derive(Clone, Copy)]
struct Handlers {
    prepare: Handler,
    parent: Handler,
    child: Handler,
    module: usize,
}

/// The program's, oldest first. glibc has no way to run them without making a process.
static HANDLERS: Lock<Vec<Handlers>> = Lock::new(Vec::new());

pub(crate) fn add_handlers([prepare, parent, child]: [Handler; 3], module: *mut c_void) {
    unsafe extern "C" {
        static __dso_handle: u8;
    }
    // Orbit's own are for a new process.
    if module.addr() != (&raw const __dso_handle).addr() && !orbit::is_inside() {
        let _bypass = orbit_process::heap_bypass::HeapBypass::enter();
        HANDLERS.lock().push(Handlers {
            prepare,
            parent,
            child,
            module: module.addr(),
        });
    }
}

/// A module calls this as it is unloaded, and its handlers go with it.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __cxa_finalize(module: *mut c_void) {
    if !orbit::is_inside() {
        HANDLERS.lock().retain(|it| it.module != module.addr());
    }
    // SAFETY: the next definition is glibc's, or stands in for it.
    unsafe { crate::fork::glibc_finalize().inspect(|finalize| finalize(module)) };
}

#[unsafe(no_mangle)]
pub(crate) extern "C" fn orbit_fork() -> pid_t {
    at_boundary(-1, || {
        let heap = crate::area()?;
        if orbit_process::heap_bypass::is_active() {
            return Err(Error::Invalid(
                "a signal handler that has interrupted Orbit or the allocator cannot fork".into(),
            ));
        }
        let handlers = {
            let _bypass = orbit_process::heap_bypass::HeapBypass::enter();
            HANDLERS.lock().clone()
        };
        // The list above may lie in memory that the child does not get.
        let handlers = handlers.to_vec();
        // SAFETY: the program registered each for this moment.
        let run = |handler: Handler| handler.map_or((), |handler| unsafe { handler() });
        handlers.iter().rev().for_each(|it| run(it.prepare));
        // SAFETY: the program asked for it, and this thread is in no bypass.
        let outcome = unsafe { fork::fork(heap) };
        let in_child = matches!(outcome, Ok(0));
        (handlers.iter()).for_each(|it| run(if in_child { it.child } else { it.parent }));
        outcome
    })
}

#[unsafe(no_mangle)]
extern "C" fn orbit_fork_prepare() -> c_int {
    at_boundary(-1, || {
        let id = fork::fork_with(crate::area()?, true, || 0)?;
        match children::wait(id, None) {
            children::Found::Change(change) if change.status == 0 => Ok(0),
            _ => Err(Error::Unsupported(
                "a child that does nothing has failed".into(),
            )),
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_fork_set_log(
    log: Option<unsafe extern "C" fn(pid_t, *const c_char, *mut c_void)>,
    context: *mut c_void,
) {
    let context = context.expose_provenance();
    at_boundary((), || {
        fork::set_log_handler(|| {
            let log = log?;
            Some(Arc::new(move |id, text: &str| {
                let text = CString::new(text.replace('\0', "\\0")).unwrap_or_default();
                // SAFETY: the header asks for a function that accepts these, on any thread.
                unsafe {
                    log(
                        id,
                        text.as_ptr(),
                        std::ptr::with_exposed_provenance_mut(context),
                    )
                }
            }))
        });
        Ok(())
    });
}
