//! The handle on a call that was started.

use std::os::fd::BorrowedFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{fmt, time::Duration};

use orbit_vmm_core::Reply;
use serde::de::DeserializeOwned;

use crate::encoding::decode_result;
use crate::fallible::{Outcome, unpack};
use crate::operation::Operations;
use crate::{Error, Result, Update};

/// A call that will give an `R`, and may push [`Update`]s before it does.
///
/// Wait for it, poll it, `.await` it on any executor, or watch its [descriptor](Self::descriptor).
/// Dropping it lets the call go on, and drops what the call sends.
///
/// ```
/// # use std::time::Duration;
/// # use orbit::{Error, Orbit};
/// let orbit = Orbit::builder("slow").spawn()?;
/// let call = orbit.call_async((), |()| std::thread::sleep(Duration::from_secs(60)))?;
/// assert!(call.wait_timeout(Duration::from_millis(10)).is_none());
/// assert!(call.cancel());
/// assert!(matches!(call.wait(), Err(Error::Cancelled)));
/// # Ok::<(), orbit::Error>(())
/// ```
pub struct Future<R> {
    core: orbit_vmm_core::Future,
    operations: Arc<Operations>,
    decode: fn(&[u8]) -> Result<R>,
}

impl<R> fmt::Debug for Future<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Future").finish_non_exhaustive()
    }
}

/// The bytes from a wait that had no limit, and so has an outcome.
pub(crate) fn reply(outcome: Option<Result<&Reply>>) -> Result<&[u8]> {
    Ok(&outcome.unwrap_or(Err(Error::Destroyed))?.bytes)
}

impl<R: DeserializeOwned> Future<R> {
    /// Waits for the call to end. Updates that were not pulled are dropped, and so are later ones.
    pub fn wait(self) -> Result<R> {
        self.core.refuse_updates()?;
        self.decoded(reply(self.core.wait(None).transpose())?)
    }

    /// Waits for at most `limit`. `None` means that the call goes on.
    pub fn wait_timeout(&self, limit: Duration) -> Option<Result<R>> {
        self.core
            .wait(Some(limit))
            .transpose()
            .map(|outcome| self.decoded(&outcome?.bytes))
    }

    fn decoded(&self, bytes: &[u8]) -> Result<R> {
        (self.decode)(bytes).map_err(|error| self.core.explain(error))
    }

    /// The result, if the call has ended.
    pub fn try_wait(&self) -> Option<Result<R>> {
        self.wait_timeout(Duration::ZERO)
    }
}

impl<R: serde::Serialize + DeserializeOwned> Future<Outcome<R>> {
    /// Makes the task's error the call's.
    pub(crate) fn unpacked(self) -> Future<R> {
        Future::new(self.core, self.operations, |bytes| {
            unpack(decode_result(bytes)?)
        })
    }
}

impl<R> Future<R> {
    pub(crate) fn new(
        core: orbit_vmm_core::Future,
        operations: Arc<Operations>,
        decode: fn(&[u8]) -> Result<R>,
    ) -> Self {
        Self {
            core,
            operations,
            decode,
        }
    }

    /// Whether the call has ended, in any way.
    pub fn is_finished(&self) -> bool {
        !matches!(self.core.wait(Some(Duration::ZERO)), Ok(None))
    }

    /// What the host changed of the memory that the task borrowed, once the task has returned.
    ///
    /// An orbit that is not [fresh](crate::Orbit::new) compares only for a call that takes the globals
    /// or [would fail](crate::Call::fail_if_changed). For its other calls this stays `None`.
    pub fn changes(&self) -> Option<crate::Changes> {
        self.is_finished().then(|| self.core.changes())?
    }

    /// Waits for the next update. `None` means that the task has returned and none is left. If the
    /// call failed, its error follows the updates that it had pushed. An error that the task
    /// [returned](crate::Orbit::try_call) is its result, which [`wait`](Self::wait) gives.
    pub fn pull(&self) -> Result<Option<Update>> {
        self.pull_within(None)
    }

    /// As [`pull`](Self::pull), and `None` also if no update comes within `limit`.
    pub fn pull_timeout(&self, limit: Duration) -> Result<Option<Update>> {
        self.pull_within(Some(limit))
    }

    /// As [`pull`](Self::pull), and `None` also if there is no update now.
    pub fn try_pull(&self) -> Result<Option<Update>> {
        self.pull_timeout(Duration::ZERO)
    }

    /// As [`pull`](Self::pull), without blocking the thread.
    pub async fn pull_async(&self) -> Result<Option<Update>> {
        std::future::poll_fn(|context| {
            self.poll_with(context, || match self.try_pull() {
                Ok(None) if !self.core.is_drained() => None,
                // The call may have failed since the pull above.
                Ok(None) => Some(self.try_pull()),
                news => Some(news),
            })
        })
        .await
    }

    fn pull_within(&self, limit: Option<Duration>) -> Result<Option<Update>> {
        Ok(self
            .core
            .pull(limit)?
            .map(|update| Update::new(update, self.operations.clone())))
    }

    /// A descriptor for `poll` or `epoll`. It is readable while there is an update to pull, and from
    /// the end of the call on. Do not read it.
    pub fn descriptor(&self) -> Result<BorrowedFd<'_>> {
        self.core.descriptor()
    }

    /// Cancels the call, and returns whether that was in time. If so, the call ends with
    /// [`Error::Cancelled`]. Stopping a running task restarts its orbit.
    pub fn cancel(&self) -> bool {
        self.core.cancel().unwrap_or(false)
    }

    fn poll_with<T>(
        &self,
        context: &Context<'_>,
        check: impl Fn() -> Option<Result<T>>,
    ) -> Poll<Result<T>> {
        let found = check().or_else(|| match self.core.wake_on_news(context.waker()) {
            Ok(()) => check(),
            Err(error) => Some(Err(error)),
        });
        found.map_or(Poll::Pending, Poll::Ready)
    }
}

impl<R: DeserializeOwned> std::future::Future for Future<R> {
    type Output = Result<R>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<R>> {
        self.poll_with(context, || self.try_wait())
    }
}
