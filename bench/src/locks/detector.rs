//! Where the lock manager keeps its state, and where its deadlock detector runs.

use std::io::{self, PipeReader, Read, Write};

use anyhow::Result;
use orbit::{Area, AreaSafe, Delegate, DelegateId, Delegates, Future, Orbit, collections};
use serde::{Deserialize, Serialize};

use super::table::{CLIENTS, Queue, Queues, RECORDS, Verdict, Waiting, detect};
use crate::baselines::{fork, reap};

/// Transactions come from a pool of about 4 MiB. Each client keeps one.
const POOL: usize = 4096;

/// The rest of a transaction. It makes 912 bytes in all, as in the paper.
pub(super) type Body = [u64; 110];

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Detector {
    Inline,
    Fork,
    /// The same, with the buffer pool in huge pages.
    HugeFork,
    Orbit {
        asynchronous: bool,
        delegates: bool,
    },
}

impl Detector {
    pub(crate) const ALL: [(Self, &str); 7] = [
        (Self::Inline, "inline"),
        (Self::Fork, "fork(), 4 KiB pages"),
        (Self::HugeFork, "fork(), huge pages"),
        (Self::orbit(false, false), "sync orbit"),
        (Self::orbit(true, false), "async orbit"),
        (Self::orbit(false, true), "sync orbit, delegates"),
        (Self::orbit(true, true), "async orbit, delegates"),
    ];

    const fn orbit(asynchronous: bool, delegates: bool) -> Self {
        Self::Orbit {
            asynchronous,
            delegates,
        }
    }
}

#[derive(AreaSafe, Clone)]
struct Transaction {
    waiting: Waiting,
    body: Body,
}

const IDLE: Transaction = Transaction {
    waiting: Waiting {
        ticket: None,
        record: 0,
        weight: 0,
    },
    body: [0; _],
};

struct Delegator {
    waiting: Delegate<Waiting>,
    body: Body,
}

enum Layout {
    Plain(Box<Queues>, Vec<Transaction>),
    Whole(Orbit, Area<(Queues, collections::Vec<Transaction>)>),
    Split(
        Orbit,
        Area<(Queues, collections::Vec<DelegateId>)>,
        Delegates<Waiting>,
        Vec<Delegator>,
    ),
}

/// The lock queues and the transactions.
pub(super) struct State {
    detector: Detector,
    layout: Layout,
}

/// A search that has begun.
pub(super) enum Check {
    Done(Verdict),
    InOrbit(Future<Verdict>),
    InChild(libc::pid_t, PipeReader),
}

impl Check {
    pub(super) fn wait(self) -> Result<Verdict> {
        match self {
            Self::Done(verdict) => Ok(verdict),
            Self::InOrbit(future) => Ok(future.wait()?),
            Self::InChild(child, mut pipe) => {
                reap(child)?;
                // The child's one short write arrived whole. Other children may hold the pipe open.
                let mut bytes = [0; 4096];
                let count = pipe.read(&mut bytes)?;
                Ok(serde_json::from_slice(&bytes[..count])?)
            }
        }
    }
}

impl State {
    pub(super) fn new(detector: Detector) -> Result<Self> {
        let queues = [Queue::EMPTY; RECORDS];
        let layout = match detector {
            Detector::Inline | Detector::Fork | Detector::HugeFork => {
                Layout::Plain(Box::new(queues), vec![IDLE; POOL])
            }
            Detector::Orbit {
                delegates: false, ..
            } => {
                let area = Area::new(|alloc| (queues, alloc.vec(&vec![IDLE; POOL])))?;
                Layout::Whole(Orbit::builder("detector").spawn()?, area)
            }
            Detector::Orbit {
                delegates: true, ..
            } => {
                let waits = Delegates::new()?;
                let make = |_| {
                    Ok(Delegator {
                        waiting: waits.insert(IDLE.waiting)?,
                        body: IDLE.body,
                    })
                };
                let pool = (0..POOL).map(make).collect::<Result<Vec<_>>>()?;
                let ids: Vec<_> = pool[..CLIENTS]
                    .iter()
                    .map(|one| Delegate::id(&one.waiting))
                    .collect();
                let area = Area::new(|alloc| (queues, alloc.vec(&ids)))?;
                Layout::Split(Orbit::builder("detector").spawn()?, area, waits, pool)
            }
        };
        Ok(Self { detector, layout })
    }

    pub(super) fn queues(&self) -> &Queues {
        match &self.layout {
            Layout::Plain(queues, _) => queues,
            Layout::Whole(_, area) => &area.0,
            Layout::Split(_, area, ..) => &area.0,
        }
    }

    pub(super) fn queue_mut(&mut self, record: usize) -> &mut Queue {
        match &mut self.layout {
            Layout::Plain(queues, _) => &mut queues[record],
            Layout::Whole(_, area) => &mut area.0[record],
            Layout::Split(_, area, ..) => &mut area.0[record],
        }
    }

    pub(super) fn waiting(&self, client: usize) -> Waiting {
        match &self.layout {
            Layout::Plain(_, pool) => pool[client].waiting,
            Layout::Whole(_, area) => area.1[client].waiting,
            Layout::Split(.., pool) => *pool[client].waiting,
        }
    }

    pub(super) fn transaction_mut(&mut self, client: usize) -> (&mut Waiting, &mut Body) {
        let Transaction { waiting, body } = match &mut self.layout {
            Layout::Plain(_, pool) => &mut pool[client],
            Layout::Whole(_, area) => &mut area.1[client],
            Layout::Split(.., pool) => {
                let Delegator { waiting, body } = &mut pool[client];
                return (waiting, body);
            }
        };
        (waiting, body)
    }

    /// The size of the areas that a check names.
    pub(super) fn area_bytes(&self) -> usize {
        match &self.layout {
            Layout::Plain(..) => 0,
            Layout::Whole(_, area) => area.stats().len,
            Layout::Split(_, area, waits, _) => area.stats().len + waits.stats().len,
        }
    }

    pub(super) fn detect_here(&self, start: usize) -> Verdict {
        detect(self.queues(), |client| self.waiting(client), start)
    }

    /// Begins the search for a deadlock through `start`, on the state as it is now.
    pub(super) fn check(&self, start: usize) -> Result<Check> {
        let asynchronous = matches!(
            self.detector,
            Detector::Orbit {
                asynchronous: true,
                ..
            }
        );
        match &self.layout {
            Layout::Plain(..) if self.detector == Detector::Inline => {
                Ok(Check::Done(self.detect_here(start)))
            }
            Layout::Plain(..) => {
                let (reader, mut writer) = io::pipe()?;
                let child = fork(|| {
                    serde_json::to_vec(&self.detect_here(start))
                        .is_ok_and(|bytes| writer.write_all(&bytes).is_ok())
                })?;
                Ok(Check::InChild(child, reader))
            }
            Layout::Whole(orbit, area) => call(orbit, asynchronous, area, move |(queues, pool)| {
                detect(queues, |client| pool[client].waiting, start)
            }),
            Layout::Split(orbit, area, waits, _) => call(
                orbit,
                asynchronous,
                (area, waits),
                move |((queues, ids), waits)| {
                    detect(
                        queues,
                        |client| waits.get(ids[client]).copied().unwrap_or_default(),
                        start,
                    )
                },
            ),
        }
    }
}

fn call<A: orbit::Areas>(
    orbit: &Orbit,
    asynchronous: bool,
    areas: A,
    task: impl for<'a> FnOnce(A::View<'a>) -> Verdict + Copy + Send + 'static,
) -> Result<Check> {
    Ok(if asynchronous {
        Check::InOrbit(orbit.call_async(areas, task)?)
    } else {
        Check::Done(orbit.call(areas, task)?)
    })
}
