//! The table of supported calls. Each older call is expressed through its most general form.

mod child;
mod descriptors;
mod events;
mod fifo;
mod files;
mod futex;
mod identity;
mod limits;
mod names;
mod open;
mod poll;
mod scheduling;
mod signals;
mod sockets;
mod threads;
mod time;
mod transfer;
mod waiting;

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_REMOVEDIR, AT_SYMLINK_NOFOLLOW};
use syscalls::{Errno, Sysno};

pub(crate) use self::open::Umask;
pub(crate) use self::signals::{HARMLESS, Signals, ThreadSignals, bit};
pub use self::sockets::CONTROL_SOCKET_PREFIX;
pub(crate) use self::sockets::{leads_to_syslog, socket_type};
use self::time::Unit;
use self::transfer::Buffers;
use crate::Access::{Read, Write};
use crate::outcome::{Failure, Result, fail};
use crate::raw::syscall;
use crate::refusal::Why;
use crate::{End, Guest, Process};

/// One system call in progress.
pub(crate) struct Call<'a> {
    pub(crate) process: &'a mut Process,
    pub(crate) guest: &'a mut dyn Guest,
}

/// A C `int` argument. The kernel ignores the upper half of its register.
fn int(register: u64) -> i32 {
    (register as u32).cast_signed()
}

/// An explicit file position.
fn at(offset: u64) -> Result<Option<u64>> {
    if offset.cast_signed() < 0 {
        fail(Errno::EINVAL)
    } else {
        Ok(Some(offset))
    }
}

impl Call<'_> {
    pub(crate) fn dispatch(&mut self, number: u64, args: [u64; 6]) -> Result {
        let call = Sysno::new(number as usize).ok_or(Failure::Unsupported)?;
        if let Some(why) = self.process.objection(number, args) {
            return self.refuse(why, Errno::EPERM);
        }
        let [a, b, c, d, e, f] = args;
        let fd = int(a);
        let (one, vector) = (Buffers::One(b, c), Buffers::Vector(b, c));
        match call {
            Sysno::read => self.transfer(fd, Write, one, None, 0),
            Sysno::write => self.transfer(fd, Read, one, None, 0),
            Sysno::readv => self.transfer(fd, Write, vector, None, 0),
            Sysno::writev => self.transfer(fd, Read, vector, None, 0),
            Sysno::pread64 => self.transfer(fd, Write, one, at(d)?, 0),
            Sysno::pwrite64 => self.transfer(fd, Read, one, at(d)?, 0),
            Sysno::preadv => self.transfer(fd, Write, vector, at(d)?, 0),
            Sysno::pwritev => self.transfer(fd, Read, vector, at(d)?, 0),
            Sysno::preadv2 | Sysno::pwritev2 => {
                let access = if call == Sysno::preadv2 { Write } else { Read };
                let offset = if d == u64::MAX { None } else { at(d)? };
                self.transfer(fd, access, vector, offset, int(f))
            }
            Sysno::sendfile => self.copy_between(call, (int(b), c), (fd, 0), d),
            Sysno::copy_file_range if int(f) != 0 => fail(Errno::EINVAL),
            Sysno::copy_file_range => self.copy_between(call, (fd, b), (int(c), d), e),
            Sysno::getrandom => self.random(a, b, int(c)),

            Sysno::open => self.open(AT_FDCWD, a, int(b), c as u32),
            Sysno::openat => self.open(fd, b, int(c), d as u32),
            Sysno::creat => self.open(AT_FDCWD, a, open::CREAT_FLAGS, b as u32),
            Sysno::truncate => self.truncate(a, b),
            Sysno::umask => self.umask(a as u32),

            Sysno::close => Ok(self.process.table.close(fd)?),
            Sysno::close_range => self.close_range(a as u32, b as u32, c as u32),
            Sysno::dup => self.duplicate(fd, 0, false),
            Sysno::dup2 if fd == int(b) => self.host_fd(fd).map(|_| a as u32 as usize),
            Sysno::dup2 => self.duplicate_onto(fd, int(b), 0),
            Sysno::dup3 => self.duplicate_onto(fd, int(b), int(c)),
            Sysno::pipe => self.pipe(a, 0),
            Sysno::pipe2 => self.pipe(a, int(b)),
            Sysno::eventfd => self.event_counter(a as u32, 0),
            Sysno::eventfd2 => self.event_counter(a as u32, int(b)),
            Sysno::fcntl => self.fcntl(fd, int(b), c),
            Sysno::flock => self.flock(fd, int(b)),
            Sysno::ioctl => self.ioctl(fd, b as u32, c),

            Sysno::lseek
            | Sysno::fsync
            | Sysno::fdatasync
            | Sysno::syncfs
            | Sysno::sync_file_range
            | Sysno::ftruncate
            | Sysno::fallocate
            | Sysno::fadvise64
            | Sysno::readahead
            | Sysno::fchmod => {
                // SAFETY: after the descriptor, each of these takes only integers.
                unsafe { self.forward(call, fd, [b, c, d]) }
            }
            Sysno::getdents64 => self.list_directory(fd, b, c as u32),
            Sysno::fstat => self.stat_descriptor(fd, b),
            Sysno::stat => self.stat(AT_FDCWD, a, b, 0),
            Sysno::lstat => self.stat(AT_FDCWD, a, b, AT_SYMLINK_NOFOLLOW),
            Sysno::newfstatat => self.stat(fd, b, c, int(d)),
            Sysno::statx => self.statx(fd, b, int(c), d as u32, e),
            Sysno::statfs => self.statfs(a, b),
            Sysno::fstatfs => self.statfs_descriptor(fd, b),
            Sysno::access => self.access(AT_FDCWD, a, int(b), 0),
            Sysno::faccessat => self.access(fd, b, int(c), 0),
            Sysno::faccessat2 => self.access(fd, b, int(c), int(d)),
            Sysno::chmod => self.chmod(AT_FDCWD, a, b as u32),
            Sysno::fchmodat => self.chmod(fd, b, c as u32),
            Sysno::chown => self.chown(AT_FDCWD, a, [b, c], 0),
            Sysno::lchown => self.chown(AT_FDCWD, a, [b, c], AT_SYMLINK_NOFOLLOW),
            Sysno::fchown => self.chown_descriptor(fd, [b, c]),
            Sysno::fchownat => self.chown(fd, b, [c, d], int(e)),
            Sysno::utimensat => self.set_times(fd, b, c, int(d) & !AT_EMPTY_PATH),

            Sysno::mkdir => self.mkdir(AT_FDCWD, a, b as u32),
            Sysno::mkdirat => self.mkdir(fd, b, c as u32),
            Sysno::unlink => self.unlink(AT_FDCWD, a, 0),
            Sysno::rmdir => self.unlink(AT_FDCWD, a, AT_REMOVEDIR),
            Sysno::unlinkat => self.unlink(fd, b, int(c)),
            Sysno::rename => self.rename((AT_FDCWD, a), (AT_FDCWD, b), 0),
            Sysno::renameat => self.rename((fd, b), (int(c), d), 0),
            Sysno::renameat2 => self.rename((fd, b), (int(c), d), e as u32),
            Sysno::link => self.link((AT_FDCWD, a), (AT_FDCWD, b), 0),
            Sysno::linkat => self.link((fd, b), (int(c), d), int(e)),
            Sysno::symlink => self.symlink(a, AT_FDCWD, b),
            Sysno::symlinkat => self.symlink(a, int(b), c),
            Sysno::readlink => self.read_link(AT_FDCWD, a, b, int(c)),
            Sysno::readlinkat => self.read_link(fd, b, c, int(d)),
            Sysno::chdir => self.chdir(a),
            Sysno::fchdir => self.fchdir(fd),
            Sysno::getcwd => self.getcwd(a, b),

            Sysno::socket => self.socket(int(a), int(b), int(c)),
            Sysno::socketpair => self.socket_pair([a, b, c].map(int), d),
            Sysno::connect => self.connect(fd, (b, c as u32)),
            Sysno::bind => self.bind(fd, (b, c as u32)),
            Sysno::listen => self.listen(fd, int(b)),
            Sysno::accept => self.accept(fd, (b, c), 0),
            Sysno::accept4 => self.accept(fd, (b, c), int(d)),
            Sysno::shutdown => self.shut_down(fd, int(b)),
            Sysno::sendto => self.send_to(fd, one, int(d), (e, f as u32)),
            Sysno::sendmsg => self.send_message(fd, b, int(c)),
            Sysno::recvfrom => self.receive_from(fd, one, int(d), (e, f)),
            Sysno::recvmsg => self.receive_message(fd, b, int(c)),
            Sysno::sendmmsg => self.batch(fd, Read, (b, c as u32), int(d)),
            Sysno::recvmmsg => self.batch(fd, Write, (b, c as u32), int(d)),
            Sysno::getsockname | Sysno::getpeername => self.socket_name(call, fd, (b, c)),
            Sysno::getsockopt => self.socket_option(fd, (int(b), int(c)), (d, e)),
            Sysno::setsockopt => self.set_socket_option(fd, (int(b), int(c)), (d, e as u32)),

            Sysno::epoll_create if int(a) <= 0 => fail(Errno::EINVAL),
            Sysno::epoll_create => self.epoll(0),
            Sysno::epoll_create1 => self.epoll(int(a)),
            Sysno::epoll_ctl => self.epoll_change(fd, int(b), int(c), d),
            Sysno::epoll_wait | Sysno::epoll_pwait => {
                self.epoll_wait(fd, (b, int(c)), time::from_milliseconds(int(d)))
            }
            Sysno::epoll_pwait2 => {
                let wait = self.guest.get_optional(d)?;
                let wait = wait.map(|words| time::from_words(words, Unit::Nano));
                self.epoll_wait(fd, (b, int(c)), wait.transpose()?)
            }
            Sysno::timerfd_create => self.timer(int(a), int(b)),
            Sysno::timerfd_settime => self.set_timer(fd, int(b), c, d),
            Sysno::timerfd_gettime => self.read_timer(fd, b),

            Sysno::poll => self.poll(a, b as u32, time::from_milliseconds(int(c))),
            Sysno::ppoll => self.timed(c, Unit::Nano, |call, wait| call.poll(a, b as u32, wait)),
            Sysno::select | Sysno::pselect6 => {
                let unit = if call == Sysno::select {
                    Unit::Micro
                } else {
                    Unit::Nano
                };
                self.timed(e, unit, |call, wait| call.select(int(a), [b, c, d], wait))
            }
            Sysno::nanosleep => self.sleep(libc::CLOCK_MONOTONIC, false, a),
            Sysno::clock_nanosleep => self.sleep(int(a), int(b) & libc::TIMER_ABSTIME != 0, c),
            Sysno::futex => self.futex(args),
            Sysno::pause | Sysno::rt_sigsuspend => self.wait_for_ever(),
            Sysno::clock_gettime => self.clock_time(int(a), b),
            Sysno::clock_getres => self.clock_resolution(int(a), b),
            Sysno::gettimeofday => self.time_of_day(a, b),
            Sysno::time => self.seconds(a),
            Sysno::times => self.times(a),

            Sysno::getpid => Ok(self.process.pid.cast_unsigned() as usize),
            Sysno::gettid => self.thread_id(),
            Sysno::getppid
            | Sysno::getpgrp
            | Sysno::getuid
            | Sysno::geteuid
            | Sysno::getgid
            | Sysno::getegid => {
                // SAFETY: these take no arguments and change nothing.
                Ok(unsafe { syscall!(call) }?)
            }
            Sysno::getgroups => self.groups(int(a), b),
            Sysno::uname => self.uname(a),
            Sysno::sysinfo => self.sysinfo(a),
            Sysno::getcpu => self.cpu(a, b),
            Sysno::sched_getaffinity => self.affinity(int(a), b as u32, c),
            Sysno::sched_getscheduler => self.policy(int(a)),
            Sysno::sched_getparam => self.priority(int(a), b),
            Sysno::sched_getattr => self.scheduling_attributes(int(a), b, c as u32, int(d)),
            Sysno::sched_setscheduler => self.keep_scheduling(int(a), Some(int(b)), c),
            Sysno::sched_setparam => self.keep_scheduling(int(a), None, b),
            Sysno::sched_get_priority_min => Ok(scheduling::priorities(int(a))?[0]),
            Sysno::sched_get_priority_max => Ok(scheduling::priorities(int(a))?[1]),
            Sysno::getpriority => self.niceness(a as u32, int(b)),
            Sysno::setpriority => self.keep_niceness(a as u32, int(b), int(c)),
            Sysno::getrusage => self.usage(int(a), b),
            Sysno::getrlimit => self.limit(a as u32, 0, b),
            Sysno::setrlimit => self.limit(a as u32, b, 0),
            Sysno::prlimit64 if self.is_self(int(a)) => self.limit(b as u32, c, d),
            Sysno::prlimit64 => fail(Errno::EPERM),

            Sysno::clone => self.start_thread([a, b, c, d, e]),
            Sysno::clone3 => self.start_thread_by_record(a, b),
            Sysno::exit => self.end_thread(int(a)),
            Sysno::sched_yield => self.yield_turn(),
            Sysno::set_tid_address => self.set_id_word(a),
            Sysno::set_robust_list => self.set_robust_list(a),
            Sysno::rseq => self.restartable_sequences(a),
            Sysno::prctl => self.thread_name(int(a), b),

            Sysno::rt_sigaction => self.signal_action(int(a), b, c, d),
            Sysno::rt_sigprocmask => self.signal_mask(int(a), b, c, d),
            Sysno::rt_sigpending => self.pending_signals(a, b),
            Sysno::sigaltstack => self.signal_stack(a, b),
            // What is queued with a signal is only for a handler.
            Sysno::kill | Sysno::rt_sigqueueinfo if self.process.has_pid(int(a)) => {
                self.raise(self.process.threads.current().id, int(b))
            }
            Sysno::tkill => self.raise(int(a), int(b)),
            Sysno::tgkill | Sysno::rt_tgsigqueueinfo if self.process.has_pid(int(a)) => {
                self.raise(int(b), int(c))
            }
            Sysno::kill | Sysno::rt_sigqueueinfo => self.raise(0, int(b)),
            Sysno::tgkill | Sysno::rt_tgsigqueueinfo => self.raise(0, int(c)),
            Sysno::exit_group => Err(Failure::Ended(End::Exit(int(a)))),
            // Not EAGAIN, on which callers try again.
            Sysno::fork | Sysno::vfork | Sysno::execve | Sysno::execveat => fail(Errno::EPERM),
            Sysno::wait4 | Sysno::waitid => fail(Errno::ECHILD),

            _ => Err(Failure::Unsupported),
        }
    }

    /// The host's descriptor behind `fd`, for a call that does not wait.
    fn host_fd(&self, fd: i32) -> Result<i32> {
        Ok(self.process.table.get(fd)?.fd()?)
    }

    /// Fails with `errno`, where the kernel would not have.
    fn refuse<T>(&mut self, why: Why, errno: Errno) -> Result<T> {
        self.process.table.refused.set(Some(why));
        fail(errno)
    }

    fn is_self(&self, id: i32) -> bool {
        id == 0 || self.process.threads.has(id) || self.process.has_pid(id)
    }

    /// Makes the same call on the host's descriptor.
    ///
    /// # Safety
    ///
    /// The call must take no pointer, and no descriptor but the first.
    unsafe fn forward(&mut self, call: Sysno, fd: i32, [b, c, d]: [u64; 3]) -> Result {
        let file = self.process.table.get(fd)?;
        // SAFETY: the caller's promise.
        self.guest
            .retry(|| unsafe { syscall!(call, file.fd()?, b, c, d) })
    }
}
