//! Making an orbit.

use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, time::Duration};

use orbit_vmm_core::{Config, CrashDumps, Init, Observer, guest};
use serde::{Serialize, de::DeserializeOwned};

use crate::encoding::{decode, encode_state, or_crash, put_closure, take_closure};
use crate::{Backend, Borrowing, Error, Event, Orbit, Restart, Result};

/// The options of a new [`Orbit`], whose store is an `S`. `'fd` is that of the granted descriptors.
///
/// ```
/// use std::time::Duration;
/// use orbit::{Orbit, Restart};
///
/// let checker = Orbit::builder("checker")
///     .timeout(Duration::from_secs(5))
///     .memory_limit(256 << 20)
///     .restart(Restart::Times(3))
///     .spawn()?;
/// assert_eq!(checker.call((), |()| 6 * 7)?, 42);
/// # Ok::<(), orbit::Error>(())
/// ```
#[must_use]
pub struct Builder<'fd, S = ()> {
    config: Config,
    error: Option<Error>,
    types: Marker<'fd, S>,
}

type Marker<'fd, S> = PhantomData<fn(S) -> (S, &'fd ())>;

impl<S> fmt::Debug for Builder<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.config.fmt(f)
    }
}

impl<'fd> Builder<'fd> {
    pub(crate) fn new(name: String) -> Self {
        Self {
            config: Config {
                name,
                ..Config::default()
            },
            error: None,
            types: PhantomData,
        }
    }

    /// Runs `init` in the orbit before its first call, and again after each restart. What it returns
    /// is the store, which every task can reach as [`Task::store`](crate::Task::store).
    ///
    /// ```
    /// # use orbit::Orbit;
    /// let log = Orbit::builder("log").init(Vec::<String>::new).spawn()?;
    /// log.prepare(()).arg("one".to_owned()).run(|(), task| task.store.push(task.arg))?;
    /// assert_eq!(log.prepare(()).run(|(), task| task.store.clone())?, ["one"]);
    /// # Ok::<(), orbit::Error>(())
    /// ```
    pub fn init<S: 'static>(
        self,
        init: impl FnOnce() -> S + Copy + Send + 'static,
    ) -> Builder<'fd, S> {
        self.start_with(move |_: &[u8]| init())
    }

    /// As [`init`](Self::init), and `init` gets what the host last passed to [`Orbit::save_state`] or
    /// [`saved_state`](Self::saved_state). A task can so pick up its progress after a crash.
    ///
    /// ```
    /// # use orbit::Orbit;
    /// let counter = Orbit::builder("counter").resume(|saved: Option<u64>| saved.unwrap_or(0)).spawn()?;
    /// let step = || counter.prepare(()).run(|(), task| { *task.store += 1; *task.store });
    /// counter.save_state(&step()?)?;
    /// assert!(counter.call::<_, ()>((), |()| panic!("lost")).is_err());
    /// assert_eq!(step()?, 2);
    /// # Ok::<(), orbit::Error>(())
    /// ```
    pub fn resume<T: DeserializeOwned, S: 'static>(
        self,
        init: impl FnOnce(Option<T>) -> S + Copy + Send + 'static,
    ) -> Builder<'fd, S> {
        self.start_with(move |saved: &[u8]| {
            init(if saved.is_empty() {
                None
            } else {
                or_crash(decode(saved))
            })
        })
    }

    fn start_with<S, F: FnOnce(&[u8]) -> S + Copy>(self, init: F) -> Builder<'fd, S> {
        unsafe extern "C" fn entry<S, F: FnOnce(&[u8]) -> S + Copy>(_: u64) -> i64 {
            guest::run(|| {
                // SAFETY: the argument starts with the closure, and the saved state follows.
                let store = guest::with_argument(
                    |mut bytes| unsafe { take_closure::<F>(&mut bytes) }(bytes),
                );
                guest::set_store(Box::into_raw(Box::new(store)) as u64);
                0
            })
        }
        let mut argument = Vec::new();
        put_closure(&init, &mut argument);
        let init = Some(Init {
            entry: entry::<S, F>,
            function: 0,
            argument,
        });
        Builder {
            config: Config {
                init,
                ..self.config
            },
            error: self.error,
            types: PhantomData,
        }
    }
}

impl<'fd, S> Builder<'fd, S> {
    /// Makes the orbit [fresh](Orbit::new): nothing that a call reads of the host is older than the
    /// call. Otherwise it keeps the statics of its creation, and each other page from its first touch.
    pub fn fresh(mut self, fresh: bool) -> Self {
        self.config.fresh = fresh;
        self
    }

    /// Insists on a back end. Otherwise `ORBIT_BACKEND` chooses, and by default that is KVM where it can
    /// be used and a helper process elsewhere.
    pub fn backend(mut self, backend: impl Into<Option<Backend>>) -> Self {
        self.config.backend = backend.into();
        self
    }

    /// How long a call may run, or `None` for no deadline. See [`Limits`](crate::Limits).
    pub fn timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.config.limits.timeout = timeout.into();
        self
    }

    /// How many bytes the orbit may use. See [`Limits`](crate::Limits).
    pub fn memory_limit(mut self, bytes: u64) -> Self {
        self.config.limits.memory = bytes;
        self
    }

    /// What share of one core the orbit may use. See [`Limits`](crate::Limits).
    pub fn cpu_percent(mut self, percent: u32) -> Self {
        self.config.limits.cpu_percent = percent;
        self
    }

    /// How many calls may wait. See [`Limits`](crate::Limits).
    pub fn queue_length(mut self, calls: usize) -> Self {
        self.config.limits.queue_length = calls;
        self
    }

    /// How long each side polls before it sleeps. See [`Limits`](crate::Limits).
    pub fn polling(mut self, longest: Duration) -> Self {
        self.config.limits.polling = longest;
        self
    }

    /// How many descriptors tasks may have open. See [`Limits`](crate::Limits).
    pub fn descriptor_limit(mut self, count: usize) -> Self {
        self.config.limits.descriptors = count;
        self
    }

    /// Whether tasks may make TCP, UDP and Unix sockets, as they may by default. If not, they still
    /// have socket pairs and the sockets that the host hands them, but can name no address.
    pub fn network(mut self, allowed: bool) -> Self {
        self.config.forbid_network = !allowed;
        self
    }

    /// What happens after a crash.
    pub fn restart(mut self, policy: Restart) -> Self {
        self.config.restart = policy;
        self
    }

    /// Lets updates hold modifications and operations. By default an orbit may only send data.
    pub fn privileged(mut self, privileged: bool) -> Self {
        self.config.privileged = privileged;
        self
    }

    /// Copies all of the host's private memory now, as `fork` would, in the place of borrowing it
    /// page by page. Shared mappings stay shared, so a task can write to them. This takes time and
    /// memory in proportion to the host's size, which [`Stats`](crate::Stats) shows as `copied_memory`.
    /// Tasks may add as much again by touching it, and the rest counts toward the memory limit.
    /// A fresh orbit takes such a copy for every call, and starts afresh with it.
    pub fn inherit_memory(mut self, inherit: bool) -> Self {
        self.config.inherit_memory = inherit;
        self
    }

    /// Duplicates all of the host's descriptors into the orbit, and not only 1 and 2.
    pub fn inherit_descriptors(mut self, inherit: bool) -> Self {
        self.config.inherit_descriptors = inherit;
        self
    }

    /// Duplicates `fd` into the orbit under the same number, before init runs.
    pub fn grant(mut self, fd: &'fd impl AsFd) -> Self {
        self.config.grants.push(fd.as_fd().as_raw_fd());
        self
    }

    /// What happens when a task touches host memory outside its areas.
    pub fn borrowing(mut self, borrowing: Borrowing) -> Self {
        self.config.borrowing = borrowing;
        self
    }

    /// Puts the orbit's thread in the cgroup at `directory`. With cgroup v2 that must be a threaded
    /// child of the process's own. The orbit's limits need no cgroup.
    pub fn cgroup(mut self, directory: impl Into<PathBuf>) -> Self {
        self.config.cgroup = Some(directory.into());
        self
    }

    /// Whether `orbit-vmm` can see and debug the orbit, as it can by default. A process has a control
    /// socket only while it has such an orbit. `ORBIT_SOCKET=off` in the environment hides them all.
    pub fn control_socket(mut self, open: bool) -> Self {
        self.config.hidden = !open;
        self
    }

    /// Writes a core into `directory` at each crash and missed deadline, before the caller hears of
    /// it. The oldest cores there are deleted so that all take at most `limit` bytes.
    /// `ORBIT_DUMP_DIR` and `ORBIT_DUMP_LIMIT` in the environment take precedence.
    pub fn dump_crashes(mut self, directory: impl Into<PathBuf>, limit: u64) -> Self {
        self.config.crash_dumps = Some(CrashDumps::new(directory, limit));
        self
    }

    /// The state that [`resume`](Builder::resume) gets at the first start.
    pub fn saved_state<T: Serialize + ?Sized>(mut self, state: &T) -> Self {
        match encode_state(state) {
            Ok(bytes) => self.config.saved_state = bytes,
            Err(error) => self.error = Some(error),
        }
        self
    }

    /// Calls `observer` for each crash and restart, before the failed call's caller hears of it. It
    /// runs on the orbit's thread, so it should be quick, and it cannot wait for this orbit.
    pub fn on_event(mut self, observer: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        self.config.observer = Some(Observer(Arc::new(observer)));
        self
    }

    /// Makes the orbit. Unless it is fresh, it gets a copy of the statics and this thread's thread-locals.
    ///
    /// The guest starts in the background. Only the first orbit of a process is waited for.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`] if the back end is missing or forbidden, [`Error::Unsupported`] if the
    /// program cannot run in a guest, and [`Error::Invalid`] for a limit that makes no sense.
    pub fn spawn(self) -> Result<Orbit<S>> {
        self.error.map_or(Ok(()), Err)?;
        orbit_vmm_core::Orbit::spawn(self.config).map(Orbit::from_core)
    }
}
