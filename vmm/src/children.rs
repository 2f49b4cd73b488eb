//! The table of the children that were forked into orbits: their signals on the way in, and their
//! statuses on the way out.
//!
//! A signal handler may wait for a child or signal one. So the program's threads lock the table only
//! with their signals blocked, and those functions neither allocate nor free.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use std::sync::{Arc, Condvar, PoisonError, Weak};
use std::time::{Duration, Instant};

use orbit_process::fork::PerProcess;
use orbit_process::heap_bypass::{self, HeapBypass};
use orbit_process::signal::Blocked;
use orbit_process::{Thread, alarm::Alarm, futex};
use orbit_syscalls::MAX_QUEUED;
pub use orbit_syscalls::Signal;

use crate::calls::Shared;
use crate::{Error, Result, lock};

/// The most children at once, those that have ended and not been waited for included.
pub const MAX_CHILDREN: usize = 1024;
/// The status of a child that was continued.
const CONTINUED: i32 = 0xffff;

static TABLE: PerProcess<Table> = PerProcess::new();
/// The process that the table is of. A child of `vfork` sees it too, and has no part in it.
static OWNER: AtomicI32 = AtomicI32::new(0);
/// Counts what waiters should look at. They sleep on it as a futex.
pub static EVENTS: AtomicU32 = AtomicU32::new(0);
static TICK_WANTED: Condvar = Condvar::new();

#[derive(Debug, Default)]
struct Table {
    children: Vec<Entry>,
    /// When to [wake the waiters](wake_after), and whether there is a thread to do it.
    tick: (Option<Instant>, bool),
}

#[derive(Debug)]
struct Entry {
    id: i32,
    role: Role,
    /// Whether it has left its parent's process group for one with its own id.
    leads_group: bool,
    /// It has room for all that may wait.
    inbox: Vec<Signal>,
    /// Interrupts the child's thread while there is something in the inbox.
    bell: Option<Alarm>,
    has_mail: Arc<AtomicBool>,
    orbit: Weak<Shared>,
    /// Whether its guest has come up, once that is known.
    start: Option<Result<()>>,
    /// What no wait has reported yet.
    news: Option<Change>,
    has_ended: bool,
}

/// Who hears of a child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The whole program, as after `fork`. The flag says that the forking thread blocked `SIGCHLD`.
    Public(bool),
    /// Only one who waits for its id.
    Private,
    /// Nobody.
    Forgotten,
}

/// Something that happened to a child.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    /// The child.
    pub id: i32,
    /// As `waitpid` gives it.
    pub status: i32,
    /// The `struct rusage` of its thread.
    pub usage: [i64; 18],
}

impl Change {
    /// The flag of `waitid` that asks for it, its `si_code` and its `si_status`.
    fn kind(&self) -> (i32, i32, i32) {
        match self.status {
            CONTINUED => (libc::WCONTINUED, libc::CLD_CONTINUED, libc::SIGCONT),
            it if libc::WIFSTOPPED(it) => (libc::WSTOPPED, libc::CLD_STOPPED, libc::WSTOPSIG(it)),
            it if libc::WIFEXITED(it) => (libc::WEXITED, libc::CLD_EXITED, libc::WEXITSTATUS(it)),
            it => (libc::WEXITED, libc::CLD_KILLED, libc::WTERMSIG(it)),
        }
    }

    /// Its `siginfo_t`.
    pub fn record(&self) -> [u64; 16] {
        let (_, code, status) = self.kind();
        let mut record =
            Signal::sent(libc::SIGCHLD, code, self.id, status.cast_unsigned().into()).record();
        let ticks =
            |at: usize| (self.usage[at] * 100 + self.usage[at + 1] / 10_000).cast_unsigned();
        (record[4], record[5]) = (ticks(0), ticks(2));
        record
    }
}

/// What a wait finds.
#[derive(Clone, Copy, Debug)]
#[allow(clippy::large_enum_variant, reason = "a wait must not allocate")]
pub enum Found {
    /// No such child.
    Nobody,
    /// Such a child, with nothing to report.
    Nothing,
    /// This.
    Change(Change),
}

impl Entry {
    fn is_gone(&self) -> bool {
        self.has_ended && (self.news.is_none() || self.role == Role::Forgotten)
    }

    /// `None` stands for any child that the program knows of, zero for those in its process group, and
    /// a negative number for another group.
    fn answers_to(&self, id: Option<i32>) -> bool {
        let is_public = matches!(self.role, Role::Public(_));
        !self.is_gone()
            && match id {
                None => is_public,
                Some(0) => is_public && !self.leads_group,
                Some(id) => id == self.id || self.leads_group && id == -self.id,
            }
    }
}

/// Runs `work` on the table, unless this process has never had such a child.
fn with_table<T>(work: impl FnOnce(&mut Table) -> T) -> Option<T> {
    let table = are_used().then(|| TABLE.get())??;
    let _blocked = Blocked::all();
    Some(work(&mut lock(table)))
}

fn announce() {
    EVENTS.fetch_add(1, Release);
    futex::wake(&EVENTS, i32::MAX);
}

/// Whether this process has ever forked into an orbit.
pub fn are_used() -> bool {
    // During another thread's `fork`, `TABLE.get` would take a child of `vfork` for that one's.
    let owner = OWNER.load(Acquire);
    owner != 0
        && !crate::is_inside()
        && owner == std::process::id().cast_signed()
        && TABLE.get().is_some()
}

/// Looks for news of the child with this id, or of any. `options` are those of `waitid`.
pub fn look(id: Option<i32>, options: i32) -> Found {
    let look = |table: &mut Table| {
        let mut found = Found::Nobody;
        for child in table.children.iter_mut().filter(|it| it.answers_to(id)) {
            if let Some(change) = child.news.filter(|it| it.kind().0 & options != 0) {
                child.news.take_if(|_| options & libc::WNOWAIT == 0);
                return Found::Change(change);
            } else if !child.has_ended {
                found = Found::Nothing;
            }
        }
        found
    };
    with_table(look).unwrap_or(Found::Nobody)
}

/// Waits for a child to end, for at most `limit`.
pub fn wait(id: i32, limit: Option<Duration>) -> Found {
    wait_with(id, libc::WEXITED, limit)
}

/// The same, but it leaves the status to be waited for. Says whether the child has ended.
pub(crate) fn await_end(id: i32, limit: Duration) -> bool {
    !matches!(
        wait_with(id, libc::WEXITED | libc::WNOWAIT, Some(limit)),
        Found::Nothing
    )
}

fn wait_with(id: i32, options: i32, limit: Option<Duration>) -> Found {
    let began = Instant::now();
    loop {
        let (seen, found) = (EVENTS.load(Acquire), look(Some(id), options));
        let left = limit.map(|limit| limit.saturating_sub(began.elapsed()));
        if !matches!(found, Found::Nothing) || left == Some(Duration::ZERO) {
            return found;
        }
        futex::wait(&EVENTS, seen, left);
    }
}

/// Has a child leave no status behind.
pub fn forget(id: i32) {
    with_entry(id, |child| child.role = Role::Forgotten);
}

/// Whether a child has a process group of its own, after any `change`. `None` means no such child.
pub fn leads_group(id: i32, change: Option<bool>) -> Option<bool> {
    let work = |child: &mut Entry| {
        child.leads_group = change.unwrap_or(child.leads_group);
        (!child.is_gone()).then_some(child.leads_group)
    };
    with_entry(id, work)?
}

fn with_entry<T>(id: i32, work: impl FnOnce(&mut Entry) -> T) -> Option<T> {
    with_table(|table| table.children.iter_mut().find(|it| it.id == id).map(work))?
}

/// The ids of those that have not ended.
pub(crate) fn living() -> Vec<i32> {
    let ids = |table: &mut Table| {
        let living = table.children.iter().filter(|it| !it.has_ended);
        living.map(|it| it.id).collect()
    };
    with_table(ids).unwrap_or_default()
}

/// Sends a signal, with its `si_code` and value, to the child with this id or to all. Zero sends
/// nothing. Returns `None` if there is no such child, and otherwise any `errno`.
pub fn send(id: Option<i32>, number: i32, code: i32, value: u64) -> Option<Result<(), i32>> {
    let mut outcome = None;
    with_table(|table| {
        let signal = Signal::sent(number, code, std::process::id().cast_signed(), value);
        for child in table.children.iter_mut().filter(|it| it.answers_to(id)) {
            outcome = Some(match number {
                ..0 | 65.. => Err(libc::EINVAL),
                _ if number == 0 || child.has_ended => Ok(()),
                _ => child.post(signal),
            });
        }
    });
    outcome
}

impl Entry {
    fn post(&mut self, signal: Signal) -> Result<(), i32> {
        signal
            .join(&mut self.inbox)
            .then_some(())
            .ok_or(libc::EAGAIN)?;
        self.has_mail.store(true, Release);
        // Each ring would start the making of its VM all over. It reads its mail once it is up.
        let bell = self.bell.iter().filter(|_| self.start.is_some());
        bell.for_each(|it| it.set(Some(Duration::ZERO)));
        // While a tool has the orbit paused, its thread reads no mail.
        if signal.number == libc::SIGKILL {
            heap_bypass::within_handler(|| {
                let orbit = self.orbit.upgrade();
                let mut paused = orbit.iter().map(|it| it.lock());
                if let Some(mut state) = paused.find(|it| it.tools.have_paused()) {
                    state.close(&Error::Cancelled);
                }
            });
        }
        Ok(())
    }
}

/// Changes [`EVENTS`] within `delay`, for a waiter that must look for real children too. It could not
/// sleep with a time limit instead, since no handler would restart that. Says whether it can.
pub fn wake_after(delay: Duration) -> bool {
    let ask = |table: &mut Table| {
        let (due, has_thread) = &mut table.tick;
        let wanted = Instant::now() + delay;
        *due = Some(due.map_or(wanted, |it| it.min(wanted)));
        TICK_WANTED.notify_all();
        *has_thread = *has_thread
            || heap_bypass::within_handler(|| Thread::spawn("orbit-waits", tick).is_ok());
        *has_thread
    };
    with_table(ask).unwrap_or(false)
}

fn tick() {
    const IDLE: Duration = Duration::from_secs(1);
    let (mut table, mut last) = (TABLE.lock(), Instant::now());
    while table.tick.0.is_some() || last.elapsed() < IDLE {
        if table.tick.0.take_if(|due| *due <= Instant::now()).is_some() {
            last = Instant::now();
            announce();
        }
        let left = table.tick.0.map_or(IDLE, |due| due - Instant::now());
        let woken = TICK_WANTED.wait_timeout(table, left);
        table = woken.unwrap_or_else(PoisonError::into_inner).0;
    }
    table.tick.1 = false;
}

/// What a child has used, besides its thread's time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub(crate) memory: u64,
    /// The processor time of its helper process.
    pub(crate) elsewhere: Duration,
}

/// A child's own end of its entry.
#[derive(Clone, Debug)]
pub(crate) struct Life {
    pub(crate) id: i32,
    has_mail: Arc<AtomicBool>,
}

impl Life {
    /// Enters a new child in the table, under the first of `ids` that is free.
    pub(crate) fn begin(role: Role, mut ids: impl FnMut() -> i32) -> Result<Self> {
        let (_bypass, _blocked) = (HeapBypass::enter(), Blocked::all());
        let children = &mut TABLE.lock().children;
        OWNER.store(std::process::id().cast_signed(), Release);
        children.retain(|it| !it.is_gone() || Arc::strong_count(&it.has_mail) > 1);
        if children.iter().filter(|it| !it.is_gone()).count() >= MAX_CHILDREN {
            return Err(Error::Refused {
                message: format!("there are {MAX_CHILDREN} children in orbits: wait for some"),
                errno: libc::EAGAIN,
            });
        }
        let mut id = ids();
        while children.iter().any(|it| it.id == id) {
            id = ids();
        }
        let has_mail = Arc::<AtomicBool>::default();
        children.push(Entry {
            id,
            role,
            leads_group: false,
            inbox: Vec::with_capacity(MAX_QUEUED),
            bell: None,
            has_mail: has_mail.clone(),
            orbit: Weak::new(),
            start: None,
            news: None,
            has_ended: false,
        });
        Ok(Self { id, has_mail })
    }

    /// Has signals interrupt the calling thread, which is that of `orbit`.
    pub(crate) fn listen(&self, orbit: &Arc<Shared>) -> Result<()> {
        let bell =
            Alarm::for_this_thread().map_err(|it| Error::os("create the orbit's timer", it))?;
        with_entry(self.id, |it| {
            (it.bell, it.orbit) = (Some(bell), Arc::downgrade(orbit))
        });
        Ok(())
    }

    pub(crate) fn has_mail(&self) -> bool {
        self.has_mail.load(Acquire)
    }

    /// Offers each signal to `accept`. Those that it has no room for stay, and this says if any have.
    pub(crate) fn deliver_mail(&self, mut accept: impl FnMut(Signal) -> bool) -> bool {
        let deliver = |child: &mut Entry| {
            child.has_mail.store(false, Release);
            child.bell.iter().for_each(|it| it.set(None));
            child.inbox.retain(|signal| !accept(*signal));
            !child.inbox.is_empty()
        };
        with_entry(self.id, deliver).unwrap_or(false)
    }

    /// Says whether its guest has come up. Only the first call counts.
    pub(crate) fn set_start(&self, outcome: Result<()>) {
        with_entry(self.id, |it| _ = it.start.get_or_insert(outcome));
        announce();
    }

    pub(crate) fn await_start(&self) -> Result<()> {
        loop {
            let seen = EVENTS.load(Acquire);
            match with_entry(self.id, |it| it.start.clone()).flatten() {
                Some(outcome) => return outcome,
                None => futex::wait(&EVENTS, seen, None),
            }
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        with_entry(self.id, |it| it.has_ended).unwrap_or(true)
    }

    /// Takes a child out that the program was never told of.
    pub(crate) fn discard(&self) {
        with_entry(self.id, |it| {
            (it.has_ended, it.news, it.bell) = (true, None, None)
        });
        announce();
    }

    /// Tells the parent that the signal has stopped the child, or with `None` that it goes on.
    pub(crate) fn tell_of_stop(&self, signal: Option<i32>) {
        self.tell(
            signal.map_or(CONTINUED, |it| libc::W_STOPCODE(it)),
            Usage::default(),
        );
    }

    /// Tells the parent of a new status. The caller is the child's thread.
    pub(crate) fn tell(&self, status: i32, used: Usage) {
        let mut usage = [0_i64; 18];
        // SAFETY: `usage` is as large as `struct rusage`. All zeros is a valid `sigaction`, and the
        // call only fills it.
        let action = unsafe {
            libc::getrusage(libc::RUSAGE_THREAD, usage.as_mut_ptr().cast());
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGCHLD, std::ptr::null(), &mut action);
            action
        };
        let micros = usage[1] + used.elsewhere.as_micros() as i64;
        (usage[0], usage[1]) = (usage[0] + micros / 1_000_000, micros % 1_000_000);
        usage[4] = (used.memory / 1024).cast_signed();
        let (id, handler) = (self.id, action.sa_sigaction);
        let change = Change { id, status, usage };
        let ends = change.kind().0 == libc::WEXITED;
        let has = |flag| action.sa_flags & flag != 0;
        // A handler that runs at once waits for the table, and a wait that ends finds the signal sent.
        with_entry(id, |child| {
            (child.news, child.has_ended) = (Some(change), ends);
            child.bell.take_if(|_| ends);
            let Role::Public(was_blocked) = child.role else {
                return;
            };
            (child.news).take_if(|_| ends && (handler == libc::SIG_IGN || has(libc::SA_NOCLDWAIT)));
            match handler {
                _ if handler == libc::SIG_IGN || !ends && has(libc::SA_NOCLDSTOP) => {}
                // Sent through this thread, which blocks it, the signal would not be dropped as one
                // that nobody wants, and would interrupt some wait of the program's.
                libc::SIG_DFL if !(was_blocked || first_thread_blocks_sigchld()) => {
                    // SAFETY: no pointers.
                    unsafe { libc::syscall(libc::SYS_kill, std::process::id(), libc::SIGCHLD) };
                }
                _ => drop(orbit_syscalls::signal_host(&change.record())),
            }
        });
        announce();
    }
}

fn first_thread_blocks_sigchld() -> bool {
    let status = std::fs::read("/proc/self/status").unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let mask = status.lines().find_map(|it| it.strip_prefix("SigBlk:"));
    let mask = mask.and_then(|it| u64::from_str_radix(it.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (libc::SIGCHLD - 1) & 1 != 0)
}
