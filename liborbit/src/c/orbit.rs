//! Making, tuning and destroying orbits.

use std::ffi::{OsStr, c_char, c_int, c_uint};
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Mutex, PoisonError};
use std::{ops::Range, ptr::null, time::Duration};

use orbit_vmm_core::{Config, CrashDumps, Init, Observer};

use super::boundary::{call_program, host, invalid, set_errno, status};
use super::table::{Handle, Kind, Table};
use super::{failure, foreign, ranges::Ranges, task};
use crate::limits::MAX_ARGUMENT;
use crate::{Backend, Borrowing, Event, Limits, Restart, Result};

const OBSERVE_ONLY: c_uint = 1;
const NO_RESTART: c_uint = 2;
const INHERIT_MEMORY: c_uint = 4;
const INHERIT_FDS: c_uint = 8;
const REFUSE_BORROWING: c_uint = 16;
const NO_SOCKET: c_uint = 32;
const FRESH: c_uint = 64;
const NO_NETWORK: c_uint = 128;
const ON_KVM: c_uint = 256;
const ON_PROCESS: c_uint = 512;
const ALL_FLAGS: c_uint = 1023;

/// The kernel's default for the most descriptors in a process.
const MAX_GRANTS: usize = 1 << 20;

pub(super) static ORBITS: Table<Orbit> = Table::new(Kind::Orbit);

pub(super) struct Orbit {
    pub(super) core: orbit_vmm_core::Orbit,
    /// The address of its entry, or zero.
    pub(super) entry: usize,
    /// Lock it only in the process that made the orbit.
    pub(super) allowed: Arc<Mutex<Ranges>>,
}

/// `orbit_options`. Functions are their addresses, or zero.
#[repr(C)]
struct Options {
    name: *const c_char,
    entry: usize,
    init: usize,
    flags: c_uint,
    cpu_percent: c_uint,
    timeout_ms: u64,
    memory_bytes: u64,
    queue_length: usize,
    max_restarts: u64,
    fds: *const c_int,
    nfd: usize,
    cgroup: *const c_char,
    saved_state: *const u8,
    saved_state_size: usize,
    on_event: usize,
    event_context: usize,
    dump_directory: *const c_char,
    dump_limit: u64,
    descriptors: usize,
}

fn deadline(milliseconds: u64) -> Option<Duration> {
    const CENTURY: u64 = 100 * 365 * 24 * 3600 * 1000;
    (1..CENTURY)
        .contains(&milliseconds)
        .then(|| Duration::from_millis(milliseconds))
}

fn restart(count: u64) -> Restart {
    match u32::try_from(count) {
        Ok(0) => Restart::Never,
        Ok(count) => Restart::Times(count),
        Err(_) => Restart::Always,
    }
}

/// # Safety
///
/// `handler` is zero or an `orbit_event_handler` that accepts `context`.
unsafe fn observer(handler: usize, context: usize) -> Option<Observer> {
    let tell = move |event: &Event| {
        let number = match event {
            Event::Crashed(error) => {
                set_errno(failure::record(error.clone().into()));
                0
            }
            Event::Restarted => 1,
            Event::Died => 2,
            _ => return,
        };
        // SAFETY: as the caller promises.
        unsafe { call_program(number, context, handler) };
    };
    (handler != 0).then(|| Observer(Arc::new(tell)))
}

/// # Safety
///
/// As for [`foreign::array`].
unsafe fn saved_state(start: *const u8, size: usize) -> Result<Vec<u8>> {
    let what = "the saved state's size in bytes";
    // SAFETY: as the caller promises.
    unsafe { foreign::array(what, start, size, MAX_ARGUMENT) }.map(<[u8]>::to_vec)
}

impl Options {
    fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        if self.timeout_ms != 0 {
            limits.timeout = deadline(self.timeout_ms);
        }
        if self.memory_bytes != 0 {
            limits.memory = self.memory_bytes;
        }
        if self.cpu_percent != 0 {
            limits.cpu_percent = self.cpu_percent;
        }
        if self.queue_length != 0 {
            limits.queue_length = self.queue_length;
        }
        if self.descriptors != 0 {
            limits.descriptors = self.descriptors;
        }
        limits
    }

    /// # Safety
    ///
    /// The fields are as the header describes them.
    unsafe fn spawn(&self) -> Result<Handle> {
        foreign::check_flags("an orbit", self.flags, ALL_FLAGS)?;
        let has = |flag| self.flags & flag != 0;
        // SAFETY: as the caller promises.
        let (name, cgroup, grants, saved_state, observer) = unsafe {
            (
                foreign::text(self.name).ok_or_else(|| invalid("the orbit's name is NULL"))?,
                foreign::text(self.cgroup),
                foreign::array("the number of descriptors", self.fds, self.nfd, MAX_GRANTS)?,
                saved_state(self.saved_state, self.saved_state_size)?,
                observer(self.on_event, self.event_context),
            )
        };
        // SAFETY: as the caller promises.
        let crash_dumps = unsafe { foreign::text(self.dump_directory) }.map(|path| {
            let limit = Some(self.dump_limit).filter(|limit| *limit != 0);
            CrashDumps::new(
                OsStr::from_bytes(path),
                limit.unwrap_or(CrashDumps::DEFAULT_LIMIT),
            )
        });
        let config = Config {
            name: String::from_utf8_lossy(name).into_owned(),
            backend: match (has(ON_KVM), has(ON_PROCESS)) {
                (true, true) => return Err(invalid("ORBIT_ON_KVM contradicts ORBIT_ON_PROCESS")),
                (true, false) => Some(Backend::Kvm),
                (false, true) => Some(Backend::Process),
                (false, false) => None,
            },
            init: (self.init != 0).then(|| Init {
                entry: task::run_init,
                function: self.init as u64,
                argument: Vec::new(),
            }),
            limits: self.limits(),
            restart: match (has(NO_RESTART), self.max_restarts) {
                (true, 0) => Restart::Never,
                (true, _) => return Err(invalid("ORBIT_NO_RESTART contradicts max_restarts")),
                (false, 0) => Restart::Always,
                (false, count) => restart(count),
            },
            saved_state,
            privileged: !has(OBSERVE_ONLY),
            fresh: has(FRESH),
            inherit_memory: has(INHERIT_MEMORY),
            inherit_descriptors: has(INHERIT_FDS),
            forbid_network: has(NO_NETWORK),
            grants: grants.to_vec(),
            borrowing: match has(REFUSE_BORROWING) {
                true => Borrowing::Refuse,
                false => Borrowing::Record,
            },
            cgroup: cgroup.map(|path| OsStr::from_bytes(path).into()),
            observer,
            is_child: false,
            hidden: has(NO_SOCKET),
            crash_dumps,
        };
        ORBITS.insert(Orbit {
            core: orbit_vmm_core::Orbit::spawn(config)?,
            entry: self.entry,
            allowed: Arc::default(),
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_create(name: *const c_char, entry: usize, init: usize) -> Handle {
    // SAFETY: the two ask the same of their callers.
    unsafe { create(name, entry, init, 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_create_with(
    name: *const c_char,
    entry: usize,
    init: usize,
    flags: c_uint,
) -> Handle {
    // SAFETY: the two ask the same of their callers.
    unsafe { create(name, entry, init, flags) }
}

unsafe fn create(name: *const c_char, entry: usize, init: usize, flags: c_uint) -> Handle {
    let options = Options {
        name,
        entry,
        init,
        flags,
        cpu_percent: 0,
        timeout_ms: 0,
        memory_bytes: 0,
        queue_length: 0,
        max_restarts: 0,
        fds: null(),
        nfd: 0,
        cgroup: null(),
        saved_state: null(),
        saved_state_size: 0,
        on_event: 0,
        event_context: 0,
        dump_directory: null(),
        dump_limit: 0,
        descriptors: 0,
    };
    // SAFETY: the caller passes what the header asks for.
    host(Handle::NULL, || Ok(unsafe { options.spawn() }?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_create_from(options: *const Options, size: usize) -> Handle {
    host(Handle::NULL, || {
        // SAFETY: the header asks for such a struct, whose fields are all numbers and pointers.
        Ok(unsafe { foreign::read_versioned(options, size)?.spawn() }?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn orbit_set_limit(orbit: Handle, limit: c_uint, value: u64) -> c_int {
    status(|| {
        let change: fn(&mut Limits, u64) = match limit {
            0 => |limits, value| limits.timeout = deadline(value),
            1 => |limits, value| limits.memory = value,
            2 => |limits, value| limits.cpu_percent = value.try_into().unwrap_or(u32::MAX),
            3 => |limits, value| limits.queue_length = value as usize,
            4 => |limits, value| limits.polling = Duration::from_micros(value),
            5 => |limits, value| limits.descriptors = value as usize,
            _ => return Err(invalid(format!("{limit} is not an orbit_limit"))),
        };
        let orbit = ORBITS.get(orbit)?;
        orbit.core.set_limits(|limits| change(limits, value))
    })
}

#[unsafe(no_mangle)]
extern "C" fn orbit_set_max_restarts(orbit: Handle, count: u64) -> c_int {
    status(|| ORBITS.get(orbit)?.core.set_restart(restart(count)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_set_event_handler(
    orbit: Handle,
    handler: usize,
    context: usize,
) -> c_int {
    // SAFETY: the header gives the handler's type.
    status(|| (ORBITS.get(orbit)?.core).set_observer(unsafe { observer(handler, context) }))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_save_state(orbit: Handle, state: *const u8, size: usize) -> c_int {
    // SAFETY: the header asks for this many bytes.
    status(|| (ORBITS.get(orbit)?.core).set_saved_state(unsafe { saved_state(state, size) }?))
}

#[unsafe(no_mangle)]
extern "C" fn orbit_grant_fd(orbit: Handle, fd: c_int) -> c_int {
    status(|| ORBITS.get(orbit)?.core.grant(fd))
}

#[unsafe(no_mangle)]
extern "C" fn orbit_revoke_fd(orbit: Handle, fd: c_int) -> c_int {
    status(|| ORBITS.get(orbit)?.core.revoke(fd))
}

fn change_allowed(
    orbit: Handle,
    (start, size): (usize, usize),
    change: fn(&mut Ranges, Range<usize>),
) -> c_int {
    status(|| {
        let orbit = ORBITS.get(orbit)?;
        orbit.core.check_caller()?;
        let end = (start.checked_add(size).filter(|_| start != 0))
            .ok_or_else(|| invalid(format!("{size} bytes at {start:#x} are not memory")))?;
        let mut allowed = orbit.allowed.lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut allowed, start..end);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn orbit_allow_modify(orbit: Handle, start: usize, size: usize) -> c_int {
    change_allowed(orbit, (start, size), Ranges::add)
}

#[unsafe(no_mangle)]
extern "C" fn orbit_forbid_modify(orbit: Handle, start: usize, size: usize) -> c_int {
    change_allowed(orbit, (start, size), Ranges::remove)
}

#[unsafe(no_mangle)]
extern "C" fn orbit_destroy(orbit: Handle) -> c_int {
    status(|| {
        ORBITS.get(orbit)?.core.check_caller()?;
        ORBITS.close(orbit)?.core.destroy()
    })
}
