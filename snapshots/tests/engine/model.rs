//! Random writes, allocations, snapshots, task writes, thaws and forks, against plain copies. System
//! calls fail at random, and the program closes our descriptors.

use std::ops::Range;

use fastrand::Rng;
use orbit_snapshots::{Area, Mode, Options, PAGE, Result, Snapshot, Take};

use crate::injection::{failing, without_failures};
use crate::support::*;

fn bytes<'a>(address: usize, len: usize) -> &'a mut [u8] {
    // SAFETY: callers pass bytes of an area or a view, which only this thread writes.
    unsafe { std::slice::from_raw_parts_mut(address as _, len) }
}

#[track_caller]
fn assert_pages(expected: &[u8], mut address_of: impl FnMut(usize) -> usize) {
    for (page, expected) in expected.chunks(PAGE).enumerate() {
        assert!(
            bytes(address_of(page), PAGE) == expected,
            "page {page} differs"
        );
    }
}

struct Model {
    random: Rng,
    area: Area,
    /// What the host must hold.
    host: Vec<u8>,
    /// The offsets of live allocations.
    blocks: Vec<Range<usize>>,
    largest: usize,
    held: Vec<(Snapshot, Vec<u8>)>,
    /// Each reader, with the version that it shows.
    readers: Vec<(Reader, u64)>,
    children: Vec<Child>,
    /// Whether things go wrong.
    hostile: bool,
}

impl Model {
    fn new(options: &Options, seed: u64) -> Self {
        println!("seed {seed}, {options:?}");
        let area = Area::new(options).unwrap();
        let largest = [PAGE, 12 * PAGE, 90 * PAGE][seed as usize % 3];
        let (blocks, held, readers, children) = Default::default();
        Self {
            random: Rng::with_seed(seed),
            area,
            host: Vec::new(),
            blocks,
            largest,
            held,
            readers,
            children,
            hostile: seed % 2 == 1,
        }
    }

    fn check_host(&self) {
        assert_pages(&self.host, |page| self.area.base() + page * PAGE);
    }

    /// Runs `work`, in which some system calls may fail. Only then may it fail.
    fn attempt<T>(&mut self, work: impl FnOnce(&Area) -> Result<T>) -> Option<T> {
        let count = if self.hostile {
            self.random.usize(..4)
        } else {
            0
        };
        let (outcome, failed) = failing(self.random.usize(..16), count, || work(&self.area));
        assert!(failed || outcome.is_ok(), "{:?}", outcome.err());
        outcome.ok()
    }

    fn allocate_or_free(&mut self) {
        self.check_host();
        let base = self.area.base();
        if self.blocks.len() > self.random.usize(..8) {
            let block = self
                .blocks
                .swap_remove(self.random.usize(..self.blocks.len()));
            self.area.free((base + block.start) as _).unwrap();
        } else {
            let size = self.random.usize(1..self.largest);
            let block = self.attempt(|area| area.malloc(size));
            let start = block.map(|block| block.as_ptr() as usize - base);
            self.blocks.extend(start.map(|start| start..start + size));
        }
        self.host = bytes(base, self.area.len()).to_vec();
    }

    fn write(&mut self) {
        let Some(block) = self.random.choice(&self.blocks).cloned() else {
            return;
        };
        let start = if self.random.bool() {
            block.start
        } else {
            self.random.usize(block.clone())
        };
        let end = block
            .end
            .min(start + if self.random.bool() { 9 } else { self.largest });
        let pages = start.next_multiple_of(PAGE)..end / PAGE * PAGE;
        if !pages.is_empty() && self.random.u8(..5) == 0 {
            self.host[pages.clone()].fill(0);
            // SAFETY: the pages lie in our own block.
            return self.attempt(|area| unsafe { area.discard(pages) }).unwrap();
        }
        // Few values, so that pages often return to earlier contents.
        let value = self.random.u8(..3);
        self.host[start..end].fill(value);
        bytes(self.area.base() + start, end - start).fill(value);
    }

    fn snapshot(&mut self) {
        let take = Take {
            full: self.random.u8(..12) == 0,
            still: self.random.u8(..6) == 0,
        };
        let snapshot = if self.random.bool() {
            self.attempt(|area| area.snapshot(take))
        } else {
            // SAFETY: only this thread writes.
            self.attempt(|area| unsafe { area.snapshot_quiet(take) })
        };
        let Some(snapshot) = snapshot else {
            return self.check_host();
        };
        self.held.push((snapshot, self.host.clone()));
        if take.still {
            self.run_task(self.held.len() - 1);
            self.held.pop();
        }
    }

    /// Shows a snapshot in some reader, which may scribble on it or crash and be replaced.
    fn run_task(&mut self, index: usize) {
        let (snapshot, expected) = &self.held[index];
        if self.readers.len() < 3 {
            self.readers.push((Reader::new(snapshot), 0));
        }
        let chosen = self.random.usize(..self.readers.len());
        let (reader, shown) = &mut self.readers[chosen];
        reader.0.show(snapshot).unwrap();
        *shown = snapshot.version();
        assert_pages(expected, |page| reader.page(page) as usize);
        match self.random.u8(..16) {
            0 => drop(self.readers.swap_remove(chosen)),
            1..4 if !expected.is_empty() => {
                let page = self.random.usize(..expected.len() / PAGE);
                bytes(reader.page(page) as usize, PAGE).fill(0xee);
                reader.0.revert(page * PAGE..(page + 1) * PAGE).unwrap();
                *shown = 0;
            }
            _ => {}
        }
    }

    /// A view must go on reading as its snapshot, whatever has happened since the show.
    fn check_readers(&mut self) {
        for (reader, shown) in &mut self.readers {
            if let Some((_, expected)) = self.held.iter().find(|held| held.0.version() == *shown) {
                assert_pages(expected, |page| reader.page(page) as usize);
            }
        }
    }

    fn fork(&mut self) {
        let (skip, count) = (self.random.usize(..24), self.hostile.into());
        let body = || {
            self.check_host();
            (self.held, self.readers, self.children) = Default::default();
            self.run(30, false);
        };
        let (child, _) = failing(skip, count, || Child::fork(body));
        self.children.push(child);
    }

    fn run(&mut self, steps: usize, may_fork: bool) {
        for _ in 0..steps {
            let some_held = (!self.held.is_empty()).then(|| self.random.usize(..self.held.len()));
            match (self.random.u8(..100), some_held) {
                (0..28, _) => self.write(),
                (28..34, _) => self.allocate_or_free(),
                (34..52, _) if self.held.len() < 6 => self.snapshot(),
                (52..68, Some(index)) => self.run_task(index),
                (68..82, Some(index)) => drop(self.held.remove(index)),
                (82..85, _) => self.held.clear(),
                // SAFETY: only this thread writes.
                (85, _) => _ = self.attempt(|area| unsafe { area.try_thaw_held() }),
                // SAFETY: as above.
                (86..88, _) => _ = self.attempt(|area| unsafe { area.try_thaw() }),
                // SAFETY: as above.
                (88, _) => _ = self.attempt(|area| unsafe { area.settle_held() }),
                // SAFETY: as above.
                (89, _) => _ = self.attempt(|area| unsafe { area.settle() }),
                (90, _) if may_fork => self.fork(),
                (91..95, _) => self.children.pop().into_iter().for_each(Child::finish),
                (95, _) if self.hostile && self.random.u8(..4) == 0 => close_all(),
                _ => self.check_readers(),
            }
        }
        self.check_host();
        (0..self.held.len()).for_each(|index| self.run_task(index));
        self.children.drain(..).for_each(Child::finish);
    }
}

/// `ORBIT_TEST_SEEDS` sets the number of seeds.
#[test]
fn every_mode_and_tracker_agrees_with_plain_copies() {
    alone(|| {
        let seeds = std::env::var("ORBIT_TEST_SEEDS")
            .map_or(scaled(12).max(3) as u64, |n| n.parse().unwrap());
        for seed in 0..seeds {
            every_kind(0)
                .for_each(|options| Model::new(&options, seed).run(scaled(500).max(150), true));
        }
    });
}

/// Each run lets one more call succeed, until the whole sequence has.
#[test]
fn a_failure_at_any_system_call_leaves_every_byte_right() {
    const PAGES: usize = 260;
    let sequence = |area: &Area| {
        let mut value = 0;
        let mut change = || {
            assert_same(&words(area)[..PAGES], &[value; PAGES]);
            value += 1;
            set(area, 0..PAGES, value);
            value
        };
        let (first, older) = (change(), area.snapshot(Take::default()));
        let _ = area.grow(2 * PAGES * PAGE);
        let (second, newer) = (change(), area.snapshot(Take::default()));
        change();
        let snapshots = [(first, older), (second, newer)];
        for (value, snapshot) in snapshots {
            let read = |it: &Snapshot| assert_same(&seen(it)[..PAGES], &[value; PAGES]);
            snapshot.iter().for_each(|it| without_failures(|| read(it)));
        }
        // SAFETY: only this thread writes.
        let _ = unsafe { area.settle() };
        let _ = area.snapshot(Take::default());
        change();
        // SAFETY: as above.
        let _ = unsafe { area.settle_held() };
        let at_fork = change();
        let child = Child::fork(|| {
            assert_same(&words(area)[..PAGES], &[at_fork; PAGES]);
            let grandchild = Child::fork(|| assert_same(&words(area)[..PAGES], &[at_fork; PAGES]));
            set(area, 0..PAGES, 99);
            assert_exact(area);
            grandchild.finish();
        });
        change();
        let _ = area.snapshot(Take::default());
        child.finish();
        change();
    };
    alone(|| {
        for tracker in TRACKERS {
            for skip in (0..).step_by(orbit_test_support::count(1, 7)) {
                let area = Area::new(&options(PAGES, Mode::Auto, tracker)).unwrap();
                println!("{tracker:?}, call {skip}");
                let ((), failed) = failing(skip, 1, || sequence(&area));
                assert_exact(&area);
                if !failed {
                    assert!(skip > 40);
                    break;
                }
            }
        }
    });
}
