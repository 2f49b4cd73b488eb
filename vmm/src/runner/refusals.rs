//! Records the system calls that were refused, to explain what follows them.

use orbit_syscalls::Refusal;

use super::Runner;
use crate::log;

impl Runner<'_> {
    /// Looks at the answer to a system call that failed.
    pub(super) fn note_refusal(&mut self, number: u64, answer: i64) {
        let errno = i32::try_from(answer).map_or(0, i32::wrapping_neg);
        let Some(refusal) = (self.process.take_refusal()).or_else(|| Refusal::of(number, errno))
        else {
            return;
        };
        let text = refusal.to_string();
        self.log_refused_process(number, &text);
        let mut state = self.shared.lock();
        if let Some(running) = &state.running {
            running.call.ticket.note_refusal(&text);
        }
        state.stats.refused_system_calls += 1;
        state.stats.last_refusal = Some(text.clone());
        if let Some(fd) = refusal.lost_output() {
            state.stats.lost_writes += 1;
            state.stats.last_lost_write = Some(text.clone());
            drop(state);
            if self.exits.warned_of.insert(fd) {
                log!(WARN, self.shared, "a task's output was lost: {text}");
            }
        }
    }

    /// What is in the buffer of a stream stays there, which in a fresh orbit is its end.
    pub(super) fn note_unflushed_output(&mut self) {
        const TEXT: &str = "standard output or another stream was not flushed, because a thread \
            may still have been writing to it after its task had returned: join the thread in the task";
        if self.machine.space.image().lazy {
            let stats = &mut self.shared.lock().stats;
            stats.lost_writes += 1;
            stats.last_lost_write = Some(TEXT.into());
        }
        if !std::mem::replace(&mut self.exits.warned_of_output, true) {
            log!(WARN, self.shared, "{TEXT}");
        }
    }

    /// The refusals that the running call has had.
    pub(super) fn refusals(&self) -> Vec<String> {
        let state = self.shared.lock();
        (state.running.as_ref()).map_or_else(Vec::new, |it| it.call.ticket.refusals())
    }
}
