//! Resource limits, as they apply to the task. None of the host's is ever changed.

use syscalls::Errno;

use super::Call;
use crate::kernel;
use crate::outcome::{Result, fail};
use crate::refusal::Why;

const STACK: u64 = 8 << 20;

const FIXED: Why = Why::Rule(
    "a task can change only its soft limit on descriptors; set the orbit's limits in the host",
);

impl Call<'_> {
    /// `prlimit`, where either address may be null.
    pub(super) fn limit(&mut self, resource: u32, new: u64, old_into: u64) -> Result {
        let of_child = (self.process.child.as_mut())
            .filter(|_| resource == libc::RLIMIT_CORE)
            .map(|it| &mut it.core_limit);
        let old = match resource {
            libc::RLIMIT_NOFILE => self.process.table.limits()?.map(|limit| limit as u64),
            libc::RLIMIT_STACK => [STACK; 2],
            _ => kernel::limit(resource)?,
        };
        let old = of_child.as_ref().and_then(|it| **it).unwrap_or(old);
        match self.guest.get_optional::<[u64; 2]>(new)? {
            Some([soft, hard]) if soft > hard => return fail(Errno::EINVAL),
            Some([soft, hard]) if resource == libc::RLIMIT_NOFILE && hard <= old[1] => {
                self.process.table.soft_limit = (soft < old[1]).then_some(soft as usize);
            }
            Some(new) if of_child.is_some() && new[1] <= old[1] => {
                of_child.into_iter().for_each(|it| *it = Some(new));
            }
            Some(new) if new != old => return self.refuse(FIXED, Errno::EPERM),
            _ => {}
        }
        self.guest.put_optional(old_into, &old)
    }
}
