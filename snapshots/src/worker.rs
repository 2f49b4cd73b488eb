//! The one background thread.
//!
//! It starts when there is first work for it, sleeps while nothing is due, and ends with the last
//! area.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Weak, mpsc};
use std::time::{Duration, Instant};

use orbit_process::fork::{Guard, Lock};
use orbit_process::{Thread, futex, is_single_threaded};

use crate::futexes::{self, Doubtful};
use crate::shared::{self, Shared};

/// The thread yields after this much work. On a busy machine it would otherwise use up its time
/// slice while it holds an area's lock, and callers would wait for its next turn.
const TURN: Duration = Duration::from_micros(400);
/// How soon after a remapping futexes are repaired, and the longest wait for a doubtful thread.
const REPAIR_PAUSE: (Duration, Duration) = (Duration::from_millis(1), Duration::from_secs(1));
/// The pause after a repair is at least this many times the processor time that it took.
const REPAIR_REST: u32 = 50;
/// Past this, whoever waits for one of our threads goes on without it.
const JOIN_LIMIT: Duration = Duration::from_secs(60);

/// When work should be done. Sooner is less.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Due {
    Now,
    At(Instant),
    #[default]
    Never,
}

#[derive(Debug)]
pub(crate) struct Agenda {
    /// At most one for each area, oldest first.
    bookings: Vec<(Due, Weak<Shared>)>,
    /// Whether an area was remapped since the last repair of futexes began.
    remapped: bool,
    areas: usize,
    thread: Option<Thread>,
    /// A thread ends when this is no longer the value that it started with.
    term: u64,
}

static AGENDA: Lock<Agenda> = Lock::new(Agenda {
    bookings: Vec::new(),
    remapped: false,
    areas: 0,
    thread: None,
    term: 0,
});
/// Counts changes to the agenda. The thread sleeps on it.
static CHANGES: AtomicU32 = AtomicU32::new(0);
static STIRRED: AtomicBool = AtomicBool::new(false);

pub(crate) fn agenda() -> Guard<'static, Agenda> {
    AGENDA.lock()
}

/// Has the thread look at the areas that [were stirred](Shared::stir), and starts it if `may_start`.
/// Otherwise this neither allocates nor locks.
pub(crate) fn stir(may_start: bool) {
    STIRRED.store(true, Release);
    // Whoever has the agenda may be the one that allocates.
    if may_start && AGENDA.try_lock().is_some() {
        let _bypass = orbit_process::heap_bypass::HeapBypass::enter();
        drop(staffed());
    }
    CHANGES.fetch_add(1, Release);
    futex::wake(&CHANGES, i32::MAX);
}

fn announce(agenda: Guard<'_, Agenda>) {
    CHANGES.fetch_add(1, Relaxed);
    drop(agenda);
    futex::wake(&CHANGES, i32::MAX);
}

pub(crate) fn add_area() {
    agenda().areas += 1;
}

/// Ends the thread if that was the last area. The caller holds no lock.
pub(crate) fn remove_area() {
    let mut agenda = agenda();
    agenda.areas -= 1;
    if agenda.areas == 0 {
        (agenda.term, agenda.bookings, agenda.remapped) = (agenda.term + 1, Vec::new(), false);
        let thread = agenda.thread.take();
        announce(agenda);
        thread
            .into_iter()
            .for_each(|thread| thread.join(JOIN_LIMIT));
    }
}

/// The agenda, if there is a thread to follow it.
fn staffed() -> Option<Guard<'static, Agenda>> {
    let mut agenda = agenda();
    if agenda.thread.is_none() {
        agenda.term += 1;
        let term = agenda.term;
        agenda.thread = Some(Thread::spawn("orbit-snapshots", move || run(term)).ok()?);
    }
    Some(agenda)
}

/// Starts the thread ahead of need, in a process that has others.
///
/// Starting one takes a lock that `dlopen` holds while it allocates. Where the heap is an area, that
/// must not happen under a lock that `fork` waits for with the allocator locked.
pub(crate) fn start() {
    let agenda =
        Some(agenda()).filter(|it| it.thread.is_none() && it.areas > 0 && !is_single_threaded());
    let Some(term) = agenda.map(|mut it| {
        it.term += 1;
        it.term
    }) else {
        return;
    };
    let thread = Thread::spawn("orbit-snapshots", move || run(term)).ok();
    let mut agenda = self::agenda();
    // Otherwise somebody else has started one, and this one ends by itself.
    if agenda.term == term {
        agenda.thread = thread;
    }
}

/// Starts the background thread if an area is the program's heap, which cannot do so itself. It also
/// comes before a lock under which the thread may be booked.
pub fn start_beside_heap() {
    if orbit_process::heap_bypass::is_installed() {
        start();
    }
}

/// Has `area` work no later than `due`. Says whether there is a thread to do it.
pub(crate) fn book(area: &Weak<Shared>, due: Due) -> bool {
    let Some(mut agenda) = staffed() else {
        return false;
    };
    match agenda.bookings.iter_mut().find(|it| it.1.ptr_eq(area)) {
        Some(booking) => booking.0 = due.min(booking.0),
        None => agenda.bookings.push((due, area.clone())),
    }
    announce(agenda);
    true
}

/// Has the threads woken that a remapping may have stranded.
pub(crate) fn repair_futexes() {
    if is_single_threaded() {
        return;
    }
    match staffed() {
        Some(agenda) if agenda.remapped => {}
        Some(mut agenda) => {
            agenda.remapped = true;
            announce(agenda);
        }
        None => drop(futexes::repair(&mut Doubtful::new(), true)),
    }
}

/// The thread did not survive the fork.
pub(crate) fn after_fork_in_child() {
    let mut agenda = agenda();
    agenda.bookings.clear();
    agenda.remapped = false;
    std::mem::forget(agenda.thread.take());
}

/// Runs `work` on a thread with descriptors of its own. The files that it opens then neither take the
/// number that the program expects next, nor are closed under it.
pub(crate) fn with_own_descriptors<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (done, outcome) = mpsc::sync_channel(1);
    let thread = Thread::spawn("orbit-proc", move || {
        // SAFETY: this closes only the thread's own copies.
        unsafe {
            libc::syscall(
                libc::SYS_close_range,
                0,
                u32::MAX,
                libc::CLOSE_RANGE_UNSHARE,
            )
        };
        let _ = can_allocate().then(|| done.try_send(work()));
    });
    thread.ok()?.join(JOIN_LIMIT);
    outcome.try_recv().ok()
}

/// The state of the repair of futexes.
#[derive(Debug, Default)]
struct Repair {
    doubtful: Doubtful,
    due: Due,
    /// Whether it is due for all threads.
    for_all: bool,
    pause: Duration,
    rested_at: Option<Instant>,
}

impl Repair {
    fn schedule(&mut self, pause: Duration) {
        let at = Instant::now() + pause;
        (self.due, self.pause) = (Due::At(self.rested_at.map_or(at, |it| it.max(at))), pause);
    }

    fn run(&mut self) {
        let (mut doubtful, for_all) = (self.doubtful.clone(), self.for_all);
        let outcome = with_own_descriptors(move || {
            let listed = futexes::repair(&mut doubtful, for_all);
            // SAFETY: it has no preconditions.
            let work = orbit_process::threads::cpu_time(unsafe { libc::gettid() });
            (doubtful, listed, work.unwrap_or_default())
        });
        let (listed, work);
        (self.doubtful, listed, work) = outcome.unwrap_or_else(|| {
            let listed = futexes::repair(&mut self.doubtful, for_all);
            (std::mem::take(&mut self.doubtful), listed, Duration::ZERO)
        });
        self.rested_at = Some(Instant::now() + REPAIR_PAUSE.1.min(work * REPAIR_REST));
        (self.due, self.for_all) = (Due::Never, !listed);
        if self.for_all || !self.doubtful.is_empty() {
            self.schedule(REPAIR_PAUSE.1.min(self.pause * 2));
        }
    }
}

/// A thread's first allocation takes address space, of which the process may have none just now.
fn can_allocate() -> bool {
    let mut probe = Vec::<u8>::new();
    let outcome = probe.try_reserve(1);
    std::hint::black_box(probe);
    outcome.is_ok()
}

fn run(term: u64) {
    while !can_allocate() && agenda().term == term {
        std::thread::sleep(REPAIR_PAUSE.0);
    }
    if !orbit_process::is_filtered() {
        // A batch thread does not preempt the caller that wakes it.
        let parameter = libc::sched_param { sched_priority: 0 };
        // SAFETY: the parameter is valid for the call, which affects this thread only.
        unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &parameter) };
    }
    let (mut worked, mut repair) = (Duration::ZERO, Repair::default());
    loop {
        let (now, mut agenda) = (Instant::now(), agenda());
        let seen = CHANGES.load(Acquire);
        if agenda.term != term {
            return;
        }
        if agenda.remapped && !repair.for_all {
            repair.for_all = true;
            repair.schedule(REPAIR_PAUSE.0);
        }
        if repair.due <= Due::At(now) {
            agenda.remapped = false;
            drop(agenda);
            repair.run();
        } else if STIRRED.swap(false, Acquire) {
            drop(agenda);
            let all = Vec::from_iter(shared::areas().values().cloned());
            (all.iter().filter_map(Weak::upgrade)).for_each(|area| area.look_if_stirred());
        } else if let Some(index) = agenda.bookings.iter().position(|it| it.0 <= Due::At(now)) {
            let (_, area) = agenda.bookings.remove(index);
            drop(agenda);
            area.upgrade().inspect(|area| area.work());
            worked += now.elapsed();
        } else {
            let next = agenda
                .bookings
                .iter()
                .fold(repair.due, |due, it| due.min(it.0));
            drop(agenda);
            let limit = if let Due::At(due) = next {
                Some(due - now)
            } else {
                None
            };
            futex::wait(&CHANGES, seen, limit);
        }
        if worked >= TURN {
            worked = Duration::ZERO;
            std::thread::yield_now();
        }
    }
}
