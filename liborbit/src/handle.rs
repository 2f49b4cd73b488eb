//! The handle on an orbit.

use std::fmt;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};

use crate::encoding::encode_state;
use crate::operation::Operations;
use crate::{
    Areas, Builder, Call, Future, IntoTaskError, Limits, Operation, Restart, Result, Stats,
};

/// A guest that runs this program's functions, one call at a time and in order. `S` is the type of
/// its [store](Builder::init).
///
/// Any thread may call it. Dropping it stops a running task and fails the calls that wait.
///
/// In a child of `fork` every method fails with [`Error::Forked`](crate::Error::Forked).
pub struct Orbit<S = ()> {
    pub(crate) core: orbit_vmm_core::Orbit,
    pub(crate) operations: Arc<Operations>,
    /// The store never leaves the guest, so it need not be `Send`. It is invariant, like `&mut S`.
    store: PhantomData<fn(S) -> S>,
}

impl<S> fmt::Debug for Orbit<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Orbit").field(&self.name()).finish()
    }
}

impl Orbit {
    /// Makes a fresh orbit with no other options. Tools show it by `name`.
    ///
    /// Nothing that a call reads of the host is older than the call, be it a static, the heap, a stack
    /// or a library. A task has the thread-locals of a new thread. From call to call only the
    /// [store](Builder::init) lasts.
    ///
    /// # Errors
    ///
    /// As for [`Builder::spawn`].
    pub fn new(name: impl Into<String>) -> Result<Self> {
        Self::builder(name).fresh(true).spawn()
    }

    /// Starts to describe an orbit. Tools show it by `name`.
    pub fn builder<'fd>(name: impl Into<String>) -> Builder<'fd> {
        Builder::new(name.into())
    }
}

impl<S> Orbit<S> {
    pub(crate) fn from_core(core: orbit_vmm_core::Orbit) -> Self {
        Self {
            core,
            operations: Arc::default(),
            store: PhantomData,
        }
    }

    /// The name that it was given.
    pub fn name(&self) -> &str {
        self.core.name()
    }

    /// Runs `task` on `areas`, and waits for its result.
    ///
    /// The borrow of an [`Area`](crate::Area) holds off its writers, so this takes no snapshot and
    /// costs the same for any size.
    ///
    /// ```
    /// # use orbit::{Area, Cause, Orbit};
    /// let orbit = Orbit::builder("sum").spawn()?;
    /// let numbers = Area::new(|alloc| alloc.vec(&[1, 2, 3]))?;
    /// assert_eq!(orbit.call(&numbers, |numbers| numbers.iter().sum::<i32>())?, 6);
    ///
    /// let error = orbit.call(&numbers, |numbers| numbers[9]).unwrap_err();
    /// assert_eq!(error.crash().unwrap().cause, Cause::Panic);
    /// # Ok::<(), orbit::Error>(())
    /// ```
    pub fn call<A: Areas, R: Serialize + DeserializeOwned>(
        &self,
        areas: A,
        task: impl for<'a> FnOnce(A::View<'a>) -> R + Copy + Send + 'static,
    ) -> Result<R> {
        self.prepare(areas).run(move |view, _| task(view))
    }

    /// Takes a snapshot of `areas`, and queues `task` to run on it.
    ///
    /// The areas may be changed as soon as this returns.
    pub fn call_async<A: Areas, R: Serialize + DeserializeOwned>(
        &self,
        areas: A,
        task: impl for<'a> FnOnce(A::View<'a>) -> R + Copy + Send + 'static,
    ) -> Result<Future<R>> {
        self.prepare(areas).start(move |view, _| task(view))
    }

    /// As [`call`](Self::call), for a task that may fail and so can use `?`. Its error comes back as
    /// [`Error::Failed`](crate::Error::Failed), with its message and those of its sources. That is no
    /// crash: the orbit and its store go on.
    ///
    /// ```
    /// # use orbit::{Error, Orbit};
    /// let orbit = Orbit::new("reader")?;
    /// let outcome = orbit.try_call((), |()| -> std::io::Result<usize> {
    ///     Ok(std::fs::read("/no/such/file")?.len())
    /// });
    /// let Err(Error::Failed(error)) = outcome else { panic!() };
    /// assert_eq!(error.io_kind(), Some(std::io::ErrorKind::NotFound));
    /// # Ok::<(), orbit::Error>(())
    /// ```
    pub fn try_call<A: Areas, R: Serialize + DeserializeOwned, E: IntoTaskError<Route>, Route>(
        &self,
        areas: A,
        task: impl for<'a> FnOnce(A::View<'a>) -> Result<R, E> + Copy + Send + 'static,
    ) -> Result<R> {
        self.prepare(areas).try_run(move |view, _| task(view))
    }

    /// As [`call_async`](Self::call_async), for a task that may fail. See [`try_call`](Self::try_call).
    pub fn try_call_async<
        A: Areas,
        R: Serialize + DeserializeOwned,
        E: IntoTaskError<Route>,
        Route,
    >(
        &self,
        areas: A,
        task: impl for<'a> FnOnce(A::View<'a>) -> Result<R, E> + Copy + Send + 'static,
    ) -> Result<Future<R>> {
        self.prepare(areas).try_start(move |view, _| task(view))
    }

    /// Begins a call that has an argument or options, or that uses the store or pushes updates.
    pub fn prepare<A: Areas>(&self, areas: A) -> Call<'_, S, A> {
        Call::new(self, areas)
    }

    /// Offers `operation` to this orbit's tasks. A task asks for it with
    /// [`UpdateBuilder::operation`](crate::UpdateBuilder::operation), and it runs in the host when the
    /// update is [applied](crate::Update::apply). It is kept for as long as the orbit.
    ///
    /// ```
    /// # use orbit::Orbit;
    /// let orbit = Orbit::builder("judge").privileged(true).spawn()?;
    /// let (victims, heard) = std::sync::mpsc::channel();
    /// let cancel = orbit.operation(move |id: u64| victims.send(id).unwrap())?;
    ///
    /// let call = orbit.prepare(()).start(move |(), task| {
    ///     let mut update = task.update();
    ///     update.operation(cancel, &17).unwrap();
    ///     update.push().unwrap();
    /// })?;
    /// call.pull()?.unwrap().apply(())?;
    /// assert_eq!(heard.recv(), Ok(17));
    /// # Ok::<(), orbit::Error>(())
    /// ```
    pub fn operation<T: Serialize + DeserializeOwned + 'static>(
        &self,
        operation: impl Fn(T) + Send + Sync + 'static,
    ) -> Result<Operation<T>> {
        // This refuses a forked child and a task.
        self.core.limits()?;
        Ok(self.operations.add(operation))
    }

    /// The limits in force.
    pub fn limits(&self) -> Result<Limits> {
        self.core.limits()
    }

    /// Sets the limits, for the running call too.
    ///
    /// ```
    /// # let orbit = orbit::Orbit::builder("hog").spawn()?;
    /// let mut limits = orbit.limits()?;
    /// limits.cpu_percent = 10;
    /// orbit.set_limits(limits)?;
    /// # Ok::<(), orbit::Error>(())
    /// ```
    pub fn set_limits(&self, limits: Limits) -> Result<()> {
        self.core.set_limits(|old| *old = limits)
    }

    /// Changes what happens after the next crash.
    pub fn set_restart(&self, policy: Restart) -> Result<()> {
        self.core.set_restart(policy)
    }

    /// Keeps `state` for the [init function](Builder::resume) of every later restart. A restart runs
    /// init only when a call needs it, so this is still in time after a crash.
    pub fn save_state<T: Serialize + ?Sized>(&self, state: &T) -> Result<()> {
        self.core.set_saved_state(encode_state(state)?)
    }

    /// Duplicates `fd` into the orbit, where it has the number that is returned: its own. The
    /// duplicate lasts across restarts, until it is [revoked](Self::revoke).
    pub fn grant(&self, fd: impl AsFd) -> Result<RawFd> {
        let fd = fd.as_fd().as_raw_fd();
        self.core.grant(fd).map(|()| fd)
    }

    /// Closes the orbit's duplicate of a granted descriptor.
    pub fn revoke(&self, fd: RawFd) -> Result<()> {
        self.core.revoke(fd)
    }

    /// The counters.
    pub fn stats(&self) -> Result<Stats> {
        self.core.stats()
    }

    /// The address of each page of the host that was [borrowed](crate::Borrowing) since the last
    /// restart or renewal, oldest first.
    pub fn borrowed_pages(&self) -> Result<Vec<usize>> {
        self.core.borrowed_pages()
    }
}
