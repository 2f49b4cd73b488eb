//! The lock manager model under each detector.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::locks::{Detector, Load, Tally};
use crate::measure::{Run, Samples};
use crate::memory::MIB;
use crate::process::Helper;
use crate::report::{Row, Target, Unit};

/// The checks in a second of the paper's workload.
const PAPER_RATE: f64 = 500.0;

/// The clients in the paper's figure 14 and table 5.
const PAPER_CLIENTS: usize = 16;

/// One process for each of [`Detector::ALL`], so that the one that forks has no areas.
struct Servers {
    helpers: Vec<Helper>,
    load: Load,
    rounds: u64,
}

/// The trials of one detector under one load.
struct Trials {
    name: &'static str,
    tallies: Vec<Tally>,
}

impl Trials {
    fn each(&self, unit: Unit, value: impl Fn(&Tally) -> f64) -> Samples {
        let mut samples = Samples::new(self.name, unit);
        self.tallies
            .iter()
            .for_each(|tally| samples.push(value(tally)));
        samples
    }

    fn rate(&self, count: impl Fn(&Tally) -> u64) -> Samples {
        self.each(Unit::PerSecond, |tally| count(tally) as f64 / tally.seconds)
    }

    fn throughput(&self) -> Samples {
        self.rate(|tally| tally.commits)
    }

    fn checks(&self) -> Samples {
        self.rate(|tally| tally.pauses.len() as u64)
    }

    fn pauses(&self) -> Option<Samples> {
        let mut samples = Samples::times(self.name);
        let pauses = self.tallies.iter().flat_map(|tally| &tally.pauses);
        (pauses.map(|pause| samples.push_time(*pause)).count() > 0).then_some(samples)
    }
}

impl Servers {
    /// Each is warmed up on hot records alone, until it has broken some deadlocks.
    fn start(run: &mut Run) -> Result<Option<Self>> {
        let (buffer_pool, length, rounds) = run.pick((128 * MIB, 200, 9), (MIB, 20, 1));
        if !run.has_room(buffer_pool, Detector::ALL.len() + 2)? {
            return Ok(None);
        }
        let load = Load {
            detector: Detector::Inline,
            buffer_pool,
            clients: 8,
            hot_share: 1.0,
            length: Duration::from_millis(length),
            least_deadlocks: 0,
            seed: 0,
        };
        let helpers = Detector::ALL
            .iter()
            .map(|_| Helper::start(&["locks"], &[]))
            .collect::<Result<_>>()?;
        let mut servers = Self {
            helpers,
            load,
            rounds,
        };
        for index in 0..Detector::ALL.len() {
            servers.trial(
                index,
                Load {
                    least_deadlocks: 5,
                    ..load
                },
            )?;
        }
        Ok(Some(servers))
    }

    fn trial(&mut self, index: usize, load: Load) -> Result<Tally> {
        let (detector, name) = Detector::ALL[index];
        let tally = self.helpers[index].ask(&Load { detector, ..load });
        tally.with_context(|| format!("{name}, {} clients", load.clients))
    }

    /// The share of hot transactions at which the inline detector makes `rate` checks a second.
    fn calibrate(&mut self, clients: usize, rate: f64) -> Result<f64> {
        let mut hot_share = 0.1_f64;
        for seed in 0..self.rounds + 1 {
            let load = Load {
                clients,
                hot_share,
                seed,
                ..self.load
            };
            let tally = self.trial(0, load)?;
            let found = (tally.pauses.len() + 1) as f64 / tally.seconds;
            // A wait takes two hot transactions, so checks go with the square of the share. Later
            // steps are shorter, which averages out chance.
            let step = 0.5 / seed.saturating_sub(1).max(1) as f64;
            hot_share = (hot_share * (rate / found).powf(step)).min(1.0);
        }
        Ok(hot_share)
    }

    /// Runs every detector in turn, on the same load.
    fn compare(&mut self, clients: usize, hot_share: f64) -> Result<[Trials; 7]> {
        let mut all = Detector::ALL.map(|(_, name)| Trials {
            name,
            tallies: Vec::new(),
        });
        for seed in 0..self.rounds {
            for (index, trials) in all.iter_mut().enumerate() {
                trials.tallies.push(self.trial(
                    index,
                    Load {
                        clients,
                        hot_share,
                        seed,
                        ..self.load
                    },
                )?);
            }
        }
        Ok(all)
    }
}

pub(super) fn by_clients(run: &mut Run) -> Result<()> {
    let Some(mut servers) = Servers::start(run)? else {
        return Ok(());
    };
    let counts: &[usize] = run.pick(&[1, 2, 4, 8, 16, 32, 64], &[1, 16, 64]);
    for &clients in counts {
        let hot_share = servers.calibrate(clients, PAPER_RATE)?;
        let [inline, fork, huge_fork, orbits @ ..] = &servers.compare(clients, hot_share)?;
        // A lone client never waits, so it makes no checks.
        let at_least = |times| (clients > 1).then_some(Target::AtLeast(times));
        run.add(
            Row::new(format!("{clients}: checks"), &inline.checks())
                .beside(&fork.checks())
                .beside(&huge_fork.checks()),
        );
        for trials in orbits {
            let row =
                Row::new(format!("{clients}: transactions"), &trials.throughput()).at(clients);
            run.add(
                row.against(
                    &inline.throughput(),
                    at_least(if clients < 4 { 0.9 } else { 0.95 }),
                )
                .against(&fork.throughput(), at_least(6.0))
                .beside(&huge_fork.throughput()),
            );
        }
    }
    Ok(())
}

pub(super) fn by_rate(run: &mut Run) -> Result<()> {
    let Some(mut servers) = Servers::start(run)? else {
        return Ok(());
    };
    let loads = [
        (
            "More checks",
            servers.calibrate(PAPER_CLIENTS, 4.0 * PAPER_RATE)?,
        ),
        ("Hot records only", 1.0),
    ];
    for (label, hot_share) in loads {
        let [inline, fork, huge_fork, orbits @ ..] = &servers.compare(PAPER_CLIENTS, hot_share)?;
        let row = |what: &str, samples: &Samples| Row::new(format!("{label}: {what}"), samples);
        run.add(
            row("checks", &inline.checks())
                .beside(&fork.checks())
                .beside(&huge_fork.checks()),
        );
        for trials in orbits {
            run.add(
                row("transactions", &trials.throughput())
                    .beside(&inline.throughput())
                    .beside(&fork.throughput())
                    .beside(&huge_fork.throughput()),
            );
        }
        let [.., best] = orbits;
        run.add(row("deadlocks broken", &best.rate(|tally| tally.deadlocks)));
        run.add(row(
            "stale verdicts dropped",
            &best.rate(|tally| tally.stale_verdicts),
        ));
    }
    Ok(())
}

pub(super) fn by_design(run: &mut Run) -> Result<()> {
    let Some(mut servers) = Servers::start(run)? else {
        return Ok(());
    };
    let hot_share = servers.calibrate(PAPER_CLIENTS, PAPER_RATE)?;
    let [_, _, _, sync, not_sync, sync_split, not_sync_split] =
        &servers.compare(PAPER_CLIENTS, hot_share)?;
    run.add(Row::new("Transactions", &not_sync.throughput()).beside(&sync.throughput()));
    for (split, whole) in [(sync_split, sync), (not_sync_split, not_sync)] {
        let mut add = |label, samples: fn(&Trials) -> Option<Samples>| {
            if let Some((split, whole)) = samples(split).zip(samples(whole)) {
                run.add(Row::new(label, &split).beside(&whole));
            }
        };
        add("Transactions", |trials| Some(trials.throughput()));
        add("Checks", |trials| Some(trials.checks()));
        add("Mutex held by a check", Trials::pauses);
        add("Size of the areas", |trials| {
            Some(trials.each(Unit::Bytes, |tally| tally.area_bytes as f64))
        });
        add("Page faults per transaction", |trials| {
            Some(trials.each(Unit::Count, |tally| {
                tally.page_faults as f64 / tally.commits as f64
            }))
        });
    }
    Ok(())
}
