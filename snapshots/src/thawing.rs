//! The thaws that a program asks for.

use std::time::Instant;

use orbit_process::fork;
use orbit_process::heap_bypass::HeapBypass;

use crate::engine::{Step, THAW_STEP};
use crate::mapping::Mapping;
use crate::self_thaw::MOST_MISSES;
use crate::{Area, Error, Result, devices, means};

impl Area {
    /// Whether [`try_thaw`](Self::try_thaw) would make progress now. It is one atomic load.
    pub fn wants_thaw(&self) -> bool {
        self.shared().wants_thaw()
    }

    /// Thaws for about a millisecond at most, and says whether nothing is frozen now. If more is
    /// left, the background prepares it, and [`wants_thaw`](Self::wants_thaw) tells when to go on.
    ///
    /// # Safety
    /// Nobody writes the area during this function. Such a write could be lost.
    pub unsafe fn try_thaw(&self) -> Result<bool> {
        // A heap's owner has stopped all its threads for this, and must not wait for ours.
        // SAFETY: as the caller promises.
        unsafe { self.thaw_step(!self.is_heap()) }
    }

    /// As [`try_thaw`](Self::try_thaw). Unless it `may_wait`, it gives up if the area is in use.
    ///
    /// # Safety
    /// As for `try_thaw`.
    pub unsafe fn thaw_step(&self, may_wait: bool) -> Result<bool> {
        let mut state = match may_wait {
            true => Some(self.shared().lock()),
            false => self.shared().try_lock(),
        };
        let Some(engine) = state.as_mut().and_then(|state| state.existing_engine()) else {
            return Ok(false);
        };
        engine.poll_pin();
        if engine.wants_thaw() {
            engine.thaw(Some(THAW_STEP))
        } else {
            Ok(engine.is_thawed())
        }
    }

    /// Thaws fully, unless a snapshot or a forked child still needs the old contents, and frees
    /// what finished snapshots cost.
    ///
    /// # Safety
    /// Nobody writes the area during this function. Such a write could be lost.
    pub unsafe fn settle(&self) -> Result<()> {
        self.settle_by(|| Ok(false))
    }

    /// As [`try_thaw`](Self::try_thaw), under a hold on writers if there is one.
    ///
    /// # Safety
    /// No device is writing the area. Where there is no hold, as for `try_thaw`.
    pub unsafe fn try_thaw_held(&self) -> Result<bool> {
        let mut state = self.shared().lock();
        let Some(engine) = state.existing_engine() else {
            return Ok(false);
        };
        engine.poll_pin();
        if !engine.wants_thaw() {
            return Ok(engine.is_thawed());
        }
        drop(state);
        let started = Instant::now();
        match self.take_held_steps(|| started.elapsed() < THAW_STEP / 2)? {
            true => Ok(self.shared().lock().engine()?.is_thawed()),
            // SAFETY: as the caller promises.
            false => unsafe { self.try_thaw() },
        }
    }

    /// As [`settle`](Self::settle), under a hold on writers if there is one.
    ///
    /// # Safety
    /// As for [`try_thaw_held`](Self::try_thaw_held).
    pub unsafe fn settle_held(&self) -> Result<()> {
        self.settle_by(|| self.take_held_steps(|| true))
    }

    /// Thaws on the caller's promise, unless `held` says that it has done what can be done.
    fn settle_by(&self, held: impl FnOnce() -> Result<bool>) -> Result<()> {
        self.shared().lock().engine()?.begin_to_settle()?;
        let is_done = held()?;
        let mut state = self.shared().lock();
        if !is_done {
            state.engine()?.thaw(None)?;
        }
        let trash = state.engine()?.finish_settling();
        drop(state);
        trash.into_iter().for_each(Mapping::drop_gently);
        Ok(())
    }

    /// Takes steps while it `has_time`, and says whether there is a hold.
    fn take_held_steps(&self, has_time: impl Fn() -> bool) -> Result<bool> {
        if orbit_process::is_single_threaded() {
            return Ok(false);
        }
        let _bypass = HeapBypass::enter();
        crate::worker::start_beside_heap();
        let (means, mut misses) = (means(), 0);
        if devices::escapes(means.hold) {
            return Err(Error::System {
                action: "thaw an area, since parking threads does not stop the process's io_uring",
                errno: libc::EBUSY,
            });
        }
        while misses < MOST_MISSES {
            let step =
                || (self.shared().lock_last().existing_engine()).map(|it| it.held_step(&means));
            match fork::without_forks(step) {
                Some(Step::Progress) if has_time() => misses = 0,
                Some(Step::Missed) => misses += 1,
                Some(Step::NoHold) => return Ok(false),
                Some(Step::Progress | Step::Ended) | None => return Ok(true),
            }
        }
        Err(Error::System {
            action: "hold an area's writers and thaw it",
            errno: libc::EAGAIN,
        })
    }
}
