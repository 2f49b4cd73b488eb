//! The client threads, and the lock manager that they share.
//!
//! A trial fails if a wait never ends, if a victim is not deadlocked when it is chosen, or if a
//! record loses a write.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Barrier, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{array, mem, thread};

use anyhow::{Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

use super::detector::{Check, Detector, State};
use super::table::{CLIENTS, HOT_RECORDS, RECORDS, STATEMENTS, Waiting, client_of, still_holds};
use crate::measure::{expect, timed};
use crate::memory::{Pages, Plain};
use crate::process;

/// No wait comes near this, unless a deadlock was missed.
const STUCK: Duration = Duration::from_secs(30);

/// The steps of arithmetic in one statement: some tens of microseconds.
const WORK: u64 = 20_000;

/// What one trial runs.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Load {
    pub(crate) detector: Detector,
    pub(crate) buffer_pool: usize,
    pub(crate) clients: usize,
    /// The share of transactions that use the hot records.
    pub(crate) hot_share: f64,
    pub(crate) length: Duration,
    /// The trial goes on until it has broken this many.
    pub(crate) least_deadlocks: u64,
    pub(crate) seed: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) seconds: f64,
    pub(crate) commits: u64,
    pub(crate) deadlocks: u64,
    pub(crate) stale_verdicts: u64,
    pub(crate) page_faults: i64,
    pub(crate) area_bytes: usize,
    /// How long each check held the lock manager's mutex.
    pub(crate) pauses: Vec<Duration>,
}

struct Shared<'a> {
    state: &'a mut State,
    waits: u64,
    victims: [bool; CLIENTS],
    tally: Tally,
}

struct Manager<'a> {
    shared: Mutex<Shared<'a>>,
    wakers: [Condvar; CLIENTS],
    /// Only the record locks keep increments of these from being lost.
    records: [AtomicU64; RECORDS],
}

impl<'a> Manager<'a> {
    fn enter(&self) -> MutexGuard<'_, Shared<'a>> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns false if the transaction has become a deadlock's victim.
    fn lock(&self, client: usize, record: usize, exclusive: bool, weight: usize) -> Result<bool> {
        let mut shared = self.enter();
        shared
            .state
            .transaction_mut(client)
            .1
            .iter_mut()
            .step_by(8)
            .for_each(|field| *field += 1);
        shared.state.queue_mut(record).join(client, exclusive);
        if shared.state.queues()[record]
            .blockers(client)
            .next()
            .is_none()
        {
            return Ok(true);
        }
        shared.waits += 1;
        let ticket = Some(shared.waits * CLIENTS as u64 + client as u64);
        *shared.state.transaction_mut(client).0 = Waiting {
            ticket,
            record,
            weight,
        };
        let waits = |shared: &mut Shared| shared.state.waiting(client).ticket.is_some();

        // One wait can close several cycles, so check until none is left.
        while waits(&mut shared) {
            let (check, pause) = timed(|| shared.state.check(client));
            shared.tally.pauses.push(pause);
            let verdict = match check? {
                Check::Done(verdict) => verdict,
                running => {
                    drop(shared);
                    let verdict = running.wait()?;
                    shared = self.enter();
                    verdict
                }
            };
            let Some(&victim) = verdict.first() else {
                break;
            };
            if still_holds(&verdict, |client| shared.state.waiting(client)) {
                self.abort(&mut shared, client_of(victim))?;
            } else {
                shared.tally.stale_verdicts += 1;
            }
        }
        let woken = self.wakers[client].wait_timeout_while(shared, STUCK, waits);
        let (mut shared, wait) = woken.unwrap_or_else(PoisonError::into_inner);
        ensure!(
            !wait.timed_out(),
            "a client waited for {STUCK:?}: a deadlock was not broken"
        );
        Ok(!mem::take(&mut shared.victims[client]))
    }

    fn abort(&self, shared: &mut Shared, victim: usize) -> Result<()> {
        ensure!(
            !shared.state.detect_here(victim).is_empty(),
            "a verdict named a victim that is in no deadlock"
        );
        shared.tally.deadlocks += 1;
        shared.victims[victim] = true;
        self.wake(shared, victim);
        Ok(())
    }

    fn wake(&self, shared: &mut Shared, client: usize) {
        shared.state.transaction_mut(client).0.ticket = None;
        self.wakers[client].notify_one();
    }

    fn release(&self, shared: &mut Shared, client: usize, record: usize) {
        shared.state.queue_mut(record).leave(client);
        let queue = shared.state.queues()[record];
        for other in queue.clients() {
            let waiting = shared.state.waiting(other);
            if waiting.ticket.is_some()
                && waiting.record == record
                && queue.blockers(other).next().is_none()
            {
                self.wake(shared, other);
            }
        }
    }

    /// Runs transactions until the trial is over, and returns how many writes it committed.
    fn run_client(&self, client: usize, load: &Load, pages: &mut [u64]) -> Result<u64> {
        let mut random = fastrand::Rng::with_seed(load.seed * CLIENTS as u64 + client as u64);
        let mut hot: [usize; HOT_RECORDS] = array::from_fn(|record| record);
        let own: [usize; STATEMENTS] =
            array::from_fn(|index| HOT_RECORDS + client * STATEMENTS + index);
        let (started, mut committed) = (Instant::now(), 0);
        loop {
            random.shuffle(&mut hot);
            let records = if random.f64() < load.hot_share {
                &hot[..STATEMENTS]
            } else {
                &own
            };
            let (mut writes, mut alive) = (Vec::new(), true);
            for (held, &record) in records.iter().enumerate() {
                let exclusive = random.u8(..4) > 0;
                alive = self.lock(client, record, exclusive, held)?;
                if !alive {
                    break;
                }
                if exclusive {
                    writes.push((record, self.records[record].load(Relaxed) + 1));
                }
                statement(pages, &mut random);
            }
            if alive {
                writes
                    .iter()
                    .for_each(|&(record, value)| self.records[record].store(value, Relaxed));
                committed += writes.len() as u64;
            }
            let mut shared = self.enter();
            records
                .iter()
                .for_each(|&record| self.release(&mut shared, client, record));
            shared.tally.commits += u64::from(alive);
            let elapsed = started.elapsed();
            if elapsed > load.length && shared.tally.deadlocks >= load.least_deadlocks {
                return Ok(committed);
            }
            ensure!(
                elapsed < load.length + STUCK,
                "the clients ran into no deadlock"
            );
        }
    }
}

/// Computes, changes a page of the buffer pool, and gives way as if to wait for the next statement.
fn statement(pages: &mut [u64], random: &mut fastrand::Rng) {
    let place = random.usize(..pages.len());
    pages[place] = (0..WORK).fold(pages[place], |value, step| {
        (value ^ step).wrapping_mul(0x0100_0000_01b3)
    });
    thread::yield_now();
}

fn page_faults() -> i64 {
    // SAFETY: zeros are a valid `rusage`, and the call only fills it in.
    unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &raw mut usage);
        usage.ru_minflt
    }
}

fn trial(state: &mut State, buffer_pool: &mut [u64], load: &Load) -> Result<Tally> {
    let manager = &Manager {
        shared: Mutex::new(Shared {
            state,
            waits: 0,
            victims: [false; _],
            tally: Tally::default(),
        }),
        wakers: array::from_fn(|_| Condvar::new()),
        records: array::from_fn(|_| AtomicU64::new(0)),
    };
    let ready = &Barrier::new(load.clients + 1);
    let (faults, (committed, time)) = thread::scope(|scope| {
        let shares = buffer_pool
            .chunks_mut(buffer_pool.len().div_ceil(load.clients))
            .enumerate();
        let start = |(client, pages)| {
            scope.spawn(move || {
                ready.wait();
                manager.run_client(client, load, pages)
            })
        };
        let clients: Vec<_> = shares.map(start).collect();
        let finish = || {
            ready.wait();
            let results = clients
                .into_iter()
                .map(|client| client.join().map_err(|_| anyhow!("a client panicked"))?);
            results.sum::<Result<u64>>()
        };
        (page_faults(), timed(finish))
    });
    expect(
        manager
            .records
            .iter()
            .map(|record| record.load(Relaxed))
            .sum(),
        committed?,
    )?;
    let mut shared = manager.enter();
    Ok(Tally {
        seconds: time.as_secs_f64(),
        page_faults: page_faults() - faults,
        area_bytes: shared.state.area_bytes(),
        ..mem::take(&mut shared.tally)
    })
}

/// Runs trials on request. The first settles the process's detector and buffer pool.
pub(crate) fn serve() -> Result<()> {
    let mut server = None;
    process::serve(|load: Load| {
        let (state, buffer_pool) = match &mut server {
            Some(server) => server,
            None => {
                let pages = Pages::BOTH[usize::from(load.detector == Detector::HugeFork)];
                server.insert((
                    State::new(load.detector)?,
                    Plain::in_pages(load.buffer_pool, pages)?,
                ))
            }
        };
        trial(state, buffer_pool, &load)
    })
}
