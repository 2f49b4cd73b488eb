//! A typed call: packing it in the host, and unpacking it in the guest.
//!
//! The argument's bytes are the closure, the words of its areas, and the encoded argument.

use std::fmt;
use std::ptr::NonNull;

use orbit_snapshots::Take;
use orbit_vmm_core::{Admission, Request, guest};
use serde::{Serialize, de::DeserializeOwned};

use crate::encoding::{
    decode, decode_result, encode_argument, or_crash, put_closure, take_closure, with_encoded,
};
use crate::fallible::{pack, unpack};
use crate::{Areas, Future, IntoTaskError, Orbit, Result, Task};

/// A call that is being put together, from [`Orbit::prepare`]. It names the areas `A`, and has the
/// argument `T`.
///
/// ```
/// # use orbit::{Area, Orbit};
/// let orbit = Orbit::builder("search").spawn()?;
/// let text = Area::new(|alloc| alloc.string("to be or not to be"))?;
/// let found = orbit
///     .prepare(&text)
///     .arg(String::from("be"))
///     .run(|text, task| text.matches(&task.arg).count())?;
/// assert_eq!(found, 2);
/// # Ok::<(), orbit::Error>(())
/// ```
#[must_use = "a call does nothing until `run` or `start`"]
pub struct Call<'o, S, A, T = ()> {
    orbit: &'o Orbit<S>,
    areas: A,
    arg: T,
    options: Options,
}

#[derive(Clone, Copy, Debug, Default)]
struct Options {
    admission: Admission,
    full: bool,
    globals: bool,
    writers_held: bool,
    fails_if_changed: bool,
}

impl<S, A, T> fmt::Debug for Call<'_, S, A, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Call")
            .field(self.orbit)
            .field(&self.options)
            .finish()
    }
}

impl<'o, S, A> Call<'o, S, A> {
    pub(crate) fn new(orbit: &'o Orbit<S>, areas: A) -> Self {
        Self {
            orbit,
            areas,
            arg: (),
            options: Options::default(),
        }
    }

    /// Sends `arg` along, for the task to find in [`Task::arg`]. Its data, together with what the
    /// closure captures, may take up to [`MAX_ARGUMENT`](crate::limits::MAX_ARGUMENT) bytes, and its
    /// tags and names [as much again](crate::limits::MAX_DESCRIBED_ARGUMENT).
    pub fn arg<T: Serialize + DeserializeOwned>(self, arg: T) -> Call<'o, S, A, T> {
        Call {
            orbit: self.orbit,
            areas: self.areas,
            arg,
            options: self.options,
        }
    }
}

impl<S, A: Areas, T: Serialize + DeserializeOwned> Call<'_, S, A, T> {
    /// Drops the orbit's mappings of the areas after this call, and stops tracking their writes. This
    /// suits a rare call, between which the host rewrites most of an area.
    pub fn full_snapshot(mut self) -> Self {
        self.options.full = true;
        self
    }

    /// Fails with [`Error::Skipped`](crate::Error::Skipped) if a call is running or queued.
    pub fn skip_if_busy(mut self) -> Self {
        self.options.admission.skip_if_busy = true;
        self
    }

    /// Fails with [`Error::Skipped`](crate::Error::Skipped) if a call is running or queued that has
    /// the same closure, areas and argument. Captures are compared by their bytes, padding included,
    /// so pass what should be compared as the argument.
    pub fn skip_if_same(mut self) -> Self {
        self.options.admission.skip_if_same = true;
        self
    }

    /// Cancels the calls that have not started.
    pub fn replace_queued(mut self) -> Self {
        self.options.admission.replace_queued = true;
        self
    }

    /// Takes the program's statics and this thread's thread-locals along, as they are now. The orbit
    /// starts afresh with them when the call's turn comes, so its init function runs again. The copies
    /// that wait are [limited](crate::limits::MAX_QUEUED_BYTES). A fresh orbit has a new thread's
    /// thread-locals all the same, and starts afresh once more after the call.
    pub fn with_globals(mut self) -> Self {
        self.options.globals = true;
        self
    }

    /// Says that the caller itself keeps other threads from changing what the task will read, until
    /// the call is made. Orbit then needs no [`Hold`](crate::Hold), and the pause is shorter.
    pub fn writers_held(mut self) -> Self {
        self.options.writers_held = true;
        self
    }

    /// Fails with [`Error::Changed`](crate::Error::Changed) if the task returns with any
    /// [`Changes`](crate::Changes).
    pub fn fail_if_changed(mut self) -> Self {
        self.options.fails_if_changed = true;
        self
    }

    /// Runs `task`, and waits for its result. Updates that it pushes are dropped.
    pub fn run<R: Serialize + DeserializeOwned>(
        self,
        task: impl for<'a> FnOnce(A::View<'a>, Task<'a, S, T>) -> R + Copy + Send + 'static,
    ) -> Result<R> {
        self.run_then(task, Ok)
    }

    /// `finish` may turn what the task returned into an error.
    fn run_then<R: Serialize + DeserializeOwned, Finished>(
        self,
        task: impl for<'a> FnOnce(A::View<'a>, Task<'a, S, T>) -> R + Copy + Send + 'static,
        finish: impl FnOnce(R) -> Result<Finished>,
    ) -> Result<Finished> {
        below_caller(|caller_stack| {
            let call = self.submit(task, caller_stack)?;
            let returned = decode_result(crate::future::reply(call.wait(None).transpose())?)?;
            finish(returned).map_err(|error| call.explain(error))
        })
    }

    /// Takes the snapshot, and queues `task`.
    pub fn start<R: Serialize + DeserializeOwned>(
        self,
        task: impl for<'a> FnOnce(A::View<'a>, Task<'a, S, T>) -> R + Copy + Send + 'static,
    ) -> Result<Future<R>> {
        Ok(Future::new(
            self.submit(task, 0)?,
            self.orbit.operations.clone(),
            decode_result,
        ))
    }

    /// As [`run`](Self::run), for a task that may fail. See [`Orbit::try_call`].
    pub fn try_run<R: Serialize + DeserializeOwned, E: IntoTaskError<Route>, Route>(
        self,
        task: impl for<'a> FnOnce(A::View<'a>, Task<'a, S, T>) -> Result<R, E> + Copy + Send + 'static,
    ) -> Result<R> {
        self.run_then(move |view, context| pack(task(view, context)), unpack)
    }

    /// As [`start`](Self::start), for a task that may fail. See [`Orbit::try_call`].
    pub fn try_start<R: Serialize + DeserializeOwned, E: IntoTaskError<Route>, Route>(
        self,
        task: impl for<'a> FnOnce(A::View<'a>, Task<'a, S, T>) -> Result<R, E> + Copy + Send + 'static,
    ) -> Result<Future<R>> {
        let call = self.start(move |view, context| pack(task(view, context)))?;
        Ok(call.unpacked())
    }

    /// A `caller_stack` says that the areas stay borrowed until the call has ended, and that nobody pulls.
    fn submit<R: Serialize, F>(&self, task: F, caller_stack: u64) -> Result<orbit_vmm_core::Future>
    where
        F: for<'a> FnOnce(A::View<'a>, Task<'a, S, T>) -> R + Copy,
    {
        let Options {
            admission,
            full,
            mut globals,
            writers_held,
            fails_if_changed,
        } = self.options;
        let waits = caller_stack != 0;
        globals |= self.areas.has_heap();
        let mut argument = Vec::new();
        put_closure(&task, &mut argument);
        self.areas
            .encode(&mut |word| argument.extend_from_slice(&word.to_ne_bytes()));
        let argument = encode_argument("the argument's size in bytes", &self.arg, argument)?;
        let request = Request {
            entry: entry::<S, A, T, R, F>,
            function: 0,
            argument,
            admission,
            unbind: full,
            globals,
            writers_held,
            fails_if_changed,
            caller_stack,
            keeps_updates: !waits,
        };

        self.orbit
            .core
            .call(request, self.areas.count(), |snapshots| {
                let mut outcome = Ok(());
                self.areas.each(&mut |area, held_off| {
                    let still = waits && held_off;
                    let take = Take { full, still };
                    // Any other area has its writers held by its borrow, or for this visit.
                    outcome = outcome.clone().and_then(|()| match area.is_heap() {
                        true => snapshots.take(area, take),
                        false => area
                            .snapshot(take)
                            .map(|it| snapshots.push(it))
                            .map_err(Into::into),
                    });
                });
                outcome
            })
    }
}

/// # Safety
///
/// This runs in a guest whose store is an `S`, on the argument that `submit` packed for these types.
unsafe extern "C" fn entry<S, A: Areas, T: DeserializeOwned, R: Serialize, F>(_: u64) -> i64
where
    F: for<'a> FnOnce(A::View<'a>, Task<'a, S, T>) -> R + Copy,
{
    guest::run(|| {
        let (task, view, arg) = guest::with_argument(|mut bytes| {
            // SAFETY: the closure comes first.
            let task: F = unsafe { take_closure(&mut bytes) };
            // SAFETY: the words follow. The areas are distinct, and this call's own snapshots.
            let view = unsafe { A::view(&mut || take_closure(&mut bytes)) };
            (task, view, or_crash(decode(bytes)))
        });
        // Only an orbit with no init function has no store, and its `S` is `()`.
        let mut store = NonNull::new(guest::store() as *mut S).unwrap_or(NonNull::dangling());
        let freed_before = guest::blocks_freed();
        // SAFETY: init put an `S` there, and only one task runs at a time.
        let result = task(view, Task::new(unsafe { store.as_mut() }, arg));
        or_crash(with_encoded(&result, |bytes| Ok(guest::set_result(bytes)?)));
        drop(result);
        if guest::has_written_areas() {
            let freed = guest::blocks_freed().wrapping_sub(freed_before);
            guest::with_argument(|mut bytes| {
                // SAFETY: the words follow the closure, and the views ended with the task.
                unsafe {
                    let _: F = take_closure(&mut bytes);
                    crate::area::kept::check::<S, A>(freed, bytes);
                }
            });
        }
        0
    })
}

/// Runs `work` in frames of its own, and tells it where the caller's end. What `work` writes to the
/// stack then does not look like a change by the program.
#[inline(always)]
pub(crate) fn below_caller<T>(work: impl FnOnce(u64) -> T) -> T {
    #[inline(never)]
    fn enter<T>(work: impl FnOnce(u64) -> T, stack: u64) -> T {
        work(stack)
    }
    let stack;
    // SAFETY: it only reads a register.
    unsafe { std::arch::asm!("mov {}, rsp", out(reg) stack, options(nomem, preserves_flags)) };
    enter(work, stack)
}
