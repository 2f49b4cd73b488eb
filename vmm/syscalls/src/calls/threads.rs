//! Starting and ending threads, and what glibc asks of the kernel as it does so.

use syscalls::{Errno, Sysno};
use zerocopy::IntoBytes;

use super::Call;
use crate::outcome::{Failure, Result, fail};
use crate::raw::syscall;
use crate::refusal::Why;
use crate::threads::{ANY, number_of};
use crate::{End, NewThread};

/// What a thread shares with its parent. Anything less is a process.
const SHARING: i32 =
    libc::CLONE_VM | libc::CLONE_FS | libc::CLONE_FILES | libc::CLONE_SIGHAND | libc::CLONE_THREAD;
const OPTIONS: i32 = libc::CLONE_SYSVSEM
    | libc::CLONE_SETTLS
    | libc::CLONE_PARENT_SETTID
    | libc::CLONE_CHILD_SETTID
    | libc::CLONE_CHILD_CLEARTID
    | libc::CLONE_DETACHED;
const USER_END: u64 = 1 << 47;

impl Call<'_> {
    /// `clone`, whose arguments are the flags, the stack's top, the places for the new id in the
    /// parent and in the child, and the thread pointer.
    pub(super) fn start_thread(
        &mut self,
        [flags, stack, in_parent, in_child, pointer]: [u64; 5],
    ) -> Result {
        let has = |flag: i32| flags & u64::from(flag.cast_unsigned()) != 0;
        if flags & !u64::from(OPTIONS.cast_unsigned()) != u64::from(SHARING.cast_unsigned()) {
            // Not EAGAIN, on which callers try again.
            return fail(Errno::EPERM);
        }
        let thread_pointer = has(libc::CLONE_SETTLS).then_some(pointer);
        if !(1..USER_END).contains(&stack) || thread_pointer >= Some(USER_END) {
            return fail(Errno::EINVAL);
        }
        let Some(id) = self.process.threads.new_id() else {
            return self.refuse(Why::ThreadLimit, Errno::EAGAIN);
        };
        for (flag, at) in [
            (libc::CLONE_PARENT_SETTID, in_parent),
            (libc::CLONE_CHILD_SETTID, in_child),
        ] {
            if has(flag) {
                self.guest.put(at, &id)?;
            }
        }
        let id_word = in_child * u64::from(has(libc::CLONE_CHILD_CLEARTID));
        (self.process.threads).add(id, thread_pointer.unwrap_or(0), id_word);
        Err(Failure::Started(NewThread {
            id,
            number: number_of(id),
            stack,
            thread_pointer,
        }))
    }

    /// `clone3`. The later fields of its structure are for processes.
    pub(super) fn start_thread_by_record(&mut self, address: u64, size: u64) -> Result {
        if size < size_of::<[u64; 8]>() as u64 {
            return fail(Errno::EINVAL);
        }
        let [flags, _, in_child, in_parent, signal, stack, room, pointer] =
            self.guest.get::<[u64; 8]>(address)?;
        let top = stack.saturating_add(room);
        self.start_thread([flags | signal, top, in_parent, in_child, pointer])
    }

    /// `exit`. The first thread has a call to finish, so it cannot end alone.
    pub(super) fn end_thread(&mut self, status: i32) -> Result {
        if self.process.threads.is_first_current() {
            return Err(Failure::Ended(End::Exit(status)));
        }
        // Linux, too, has nobody to tell of a bad address here.
        let _ = self.abandon_mutexes();
        let word = self.process.threads.current().id_word;
        if word != 0 && self.guest.put(word, &0_u32).is_ok() {
            self.process.threads.wake(word, ANY, 1);
        }
        self.process.threads.remove_current();
        Err(Failure::Exited)
    }

    pub(super) fn thread_id(&self) -> Result {
        Ok(self.process.threads.current().id.cast_unsigned() as usize)
    }

    pub(super) fn set_id_word(&mut self, address: u64) -> Result {
        self.process.threads.current_mut().id_word = address;
        self.thread_id()
    }

    pub(super) fn set_robust_list(&mut self, head: u64) -> Result {
        self.process.threads.current_mut().robust_list = head;
        Ok(0)
    }

    /// `rseq`. glibc aborts if a new thread is refused what its parent was given. No sequence is ever
    /// restarted here, so the record says that registration failed, which every user checks.
    pub(super) fn restartable_sequences(&mut self, record: u64) -> Result {
        const FAILED: i32 = -2;
        if self.process.threads.is_first_current() {
            return Err(Failure::Unsupported);
        }
        self.guest.put(record, &[0, FAILED])
    }

    pub(super) fn yield_turn(&mut self) -> Result {
        if self.has_company() {
            self.process.threads.end_turn();
            return Ok(0);
        }
        // SAFETY: it takes no arguments and changes nothing.
        Ok(unsafe { syscall!(Sysno::sched_yield) }?)
    }

    /// The part of `prctl` that is about a thread's name.
    pub(super) fn thread_name(&mut self, option: i32, address: u64) -> Result {
        match option {
            libc::PR_SET_NAME => {
                let (text, mut name) = (self.guest.string(address)?, [0; 16]);
                let bytes = text.to_bytes().iter().take(name.len() - 1);
                name.iter_mut()
                    .zip(bytes)
                    .for_each(|(to, from)| *to = *from);
                self.process.threads.current_mut().name = name;
                Ok(0)
            }
            libc::PR_GET_NAME => {
                let name = self.process.threads.current().name;
                self.guest.put(address, name.as_bytes())
            }
            _ => Err(Failure::Unsupported),
        }
    }
}
