//! The orbit's thread's share of an audit. Without one, each of these returns at once.

use super::Runner;
use crate::Result;

impl Runner<'_> {
    pub(super) fn is_audited(&self) -> bool {
        self.machine.space.auditor.is_some()
    }

    /// Readies the guest for the call whose turn it is.
    pub(super) fn audit_call(&mut self) -> Result<()> {
        if !self.is_audited() {
            return Ok(());
        }
        let mut state = self.shared.lock();
        let memo = (state.running.as_mut()).and_then(|running| running.call.memo.take());
        drop(state);
        self.machine.space.audit_call(memo)
    }

    /// Logs what the last exit touched, while the guest is still there.
    pub(super) fn audit_exit(&mut self) {
        if (self.machine.space.auditor.as_ref()).is_some_and(|auditor| auditor.has_touches()) {
            let backtrace = self.machine.backtrace();
            if let Some(auditor) = &mut self.machine.space.auditor {
                auditor.record(backtrace.addresses());
            }
        }
    }
}
