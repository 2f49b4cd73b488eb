//! Taking a call's areas and globals at one moment, as `fork` would, while other threads write.
//!
//! Parking stops every writer. A userfaultfd stops those of areas and of zero-initialized globals,
//! but cannot protect the initialized ones, which are mapped from files. Those are read several times
//! around the moment, and must not differ. If they do, the next attempt holds more:
//!
//! 1. All but the largest live part, which a freeze takes in one step.
//! 2. That too, so that nearly every thread which writes anything stops.
//! 3. The threads that still run, by parking them.

use std::time::Duration;

use orbit_process::fork;
use orbit_process::hold::{Hold, Means, Ranges, Writers};
use orbit_process::threads::Clocks;
use orbit_snapshots::{Area, Cut, Snapshot, Take};

use crate::program::{Copying, Image, NewThread, Survey, Terms, Unmapped};
use crate::{Error, Result};

/// After this many attempts the call goes without, or fails.
const ATTEMPTS: u32 = 12;
/// The first attempt that parks running threads beside a userfaultfd.
const PARKS_FROM: u32 = 4;
/// How long the holder may be stuck in the first attempt. Each later one has as long again.
const PATIENCE: Duration = Duration::from_millis(50);
/// How long all threads may take to park.
const PARKING_LIMIT: Duration = Duration::from_secs(2);
/// How often the initialized globals are compared after the moment. A thread that flips between a
/// few states could show the same mixture of them twice.
const COMPARISONS: usize = 4;

/// What a call asks of its moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wish {
    /// Whether it takes the globals along, and with them all private memory.
    pub(crate) globals: Option<bool>,
    /// Whether the orbit is fresh.
    pub(crate) fresh: bool,
    /// Whether the caller holds the writers itself.
    pub(crate) writers_held: bool,
}

/// Collects the areas of a call.
#[derive(Debug)]
pub struct Snapshots {
    wish: Wish,
    taken: Vec<Snapshot>,
    deferred: Vec<(Area, Take)>,
}

impl Snapshots {
    pub(crate) fn new(wish: Wish) -> Self {
        Self {
            wish,
            taken: Vec::new(),
            deferred: Vec::new(),
        }
    }

    /// Adds an area whose writers the caller holds off, as its snapshot.
    pub fn push(&mut self, snapshot: Snapshot) {
        self.taken.push(snapshot);
    }

    /// Adds an area that other threads may be writing.
    pub fn take(&mut self, area: &Area, take: Take) -> Result<()> {
        match self.is_held() {
            true => self.deferred.push((area.clone(), take)),
            false => self.push(area.snapshot(take)?),
        }
        Ok(())
    }

    /// Whether the moment is ours to make.
    fn is_held(&self) -> bool {
        !self.wish.writers_held && (self.wish.fresh || self.wish.globals.is_some())
    }

    /// The snapshots, by area, and the globals.
    pub(crate) fn finish(mut self) -> Result<(Vec<Snapshot>, Option<Image>)> {
        let twice = || Error::Invalid("the call names the same area twice".into());
        self.deferred.sort_unstable_by_key(|(area, _)| area.id());
        if (self.deferred.windows(2)).any(|pair| pair[0].0.id() == pair[1].0.id()) {
            return Err(twice());
        }
        let thread = (self.wish.fresh && self.wish.globals.is_some()).then(NewThread::current);
        let thread = thread.transpose()?;
        let image = match self.wish.globals {
            None if self.deferred.is_empty() => None,
            Some(whole) if !self.is_held() => {
                Some(Image::capture(whole, thread.as_deref())?.map()?)
            }
            _ => self.take_deferred(thread.as_deref())?,
        };
        self.taken.sort_unstable_by_key(Snapshot::area_id);
        if (self.taken.windows(2)).any(|pair| pair[0].area_id() == pair[1].area_id()) {
            return Err(twice());
        }
        Ok((self.taken, image))
    }

    fn take_deferred(&mut self, thread: Option<&NewThread>) -> Result<Option<Image>> {
        let areas = &self.deferred[..];
        let required = self.wish.fresh && areas.iter().any(|(area, _)| area.is_heap());
        if self.wish.globals.is_none() && !required {
            let mut cut = Cut::new(areas);
            if cut.take_hopefully()? {
                self.taken.extend(cut.finish());
                return Ok(None);
            }
        }
        let (cut, image) = fork::without_forks(|| {
            // The loader's lock comes second: whoever has an area's may be starting a thread.
            let mut moment = Moment {
                cut: Cut::new(areas),
                areas,
                required,
            };
            let image = match self.wish.globals {
                Some(whole) => {
                    Image::capture_by(whole, thread, |it| moment.take(Some(it))).map(Some)
                }
                None => moment.take(None).map(|()| None),
            };
            (moment.cut, image)
        });
        self.taken.extend(cut.finish());
        image?.map(Image::map).transpose()
    }
}

/// How often a fork tries for a time when no other thread runs, if it has no hold, and how long it
/// waits in between.
const LULLS: (u32, Duration) = (20, Duration::from_micros(500));

/// Takes all that a forked child has of the program's memory.
///
/// That needs no hold if the program's other threads sleep through it, as their clocks tell.
pub(crate) fn of_fork(heap: &Area, terms: Terms) -> Result<(Snapshot, Image<Unmapped>)> {
    // This takes a lock of the loader's that comes before those below.
    crate::program::Symbols::get();
    fork::without_forks(orbit_process::hold::examine_modules);
    let take = Take {
        full: true,
        ..Take::default()
    };
    let areas = [(heap.clone(), take)];
    let opened = crate::program::Opened::default();
    let attempt = |clocks: Option<&Clocks>| {
        let (cut, image) = fork::without_forks(|| {
            let mut moment = Moment {
                cut: Cut::new(&areas),
                areas: &areas,
                required: true,
            };
            let image = Survey::take(terms, opened.clone()).and_then(|survey| {
                Image::of_child(survey, |copying| match clocks {
                    Some(clocks) => moment.take_in_lull(clocks, copying),
                    None => moment.take(Some(copying)),
                })
            });
            (moment.cut, image)
        });
        let snapshot = cut.finish().pop();
        image.and_then(|image| Ok((snapshot.ok_or(Error::Skipped)?, image)))
    };
    let mut held = None;
    for number in 0..LULLS.0 {
        let clocks = Clocks::read().map_err(|it| Error::os("list the threads in /proc", it))?;
        if clocks.stand_still() {
            match attempt(Some(&clocks)) {
                Err(Error::Skipped) => {}
                Err(_) if !clocks.stand_still() => {}
                outcome => return outcome,
            }
        }
        // A thread may unmap what the hold was to protect, so a failure is worth another try or two.
        if Hold::available() != Hold::None && number < 3 {
            match attempt(None) {
                Ok(taken) => return Ok(taken),
                Err(error) => held = Some(error),
            }
        }
        std::thread::sleep(LULLS.1);
    }
    Err(held.unwrap_or_else(|| Error::Refused {
        message: format!(
            "other threads keep running, and there is no hold on writers to stop them for the \
             fork: {}",
            Hold::None.advice().unwrap_or_default()
        ),
        errno: libc::EAGAIN,
    }))
}

struct Moment<'a> {
    cut: Cut<'a>,
    areas: &'a [(Area, Take)],
    /// Whether the call fails if it cannot have one.
    required: bool,
}

/// Why an attempt has made no moment.
enum Miss {
    Moved,
    Hold(std::io::Error),
    Fatal(Error),
}

impl From<std::io::Error> for Miss {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::Interrupted => Self::Moved,
            _ => Self::Hold(error),
        }
    }
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

impl From<orbit_snapshots::Error> for Miss {
    fn from(error: orbit_snapshots::Error) -> Self {
        Self::Fatal(error.into())
    }
}

fn check(holds: bool) -> Result<(), Miss> {
    holds.then_some(()).ok_or(Miss::Moved)
}

impl Moment<'_> {
    fn take(&mut self, mut globals: Option<&mut Copying<'_>>) -> Result<()> {
        let areas = (self.areas.iter()).map(|(area, _)| area.base()..area.base() + area.reserved());
        let zeroed = globals.iter().flat_map(|globals| globals.zeroed());
        let means = orbit_snapshots::means().for_ranges(areas.chain(zeroed));
        let mut attempts = (0..ATTEMPTS).map(|number| match means.hold {
            Hold::Userfaultfd => self.by_userfault(&means, number, globals.as_deref_mut()),
            _ => self.by_parking(&means, number, globals.as_deref_mut()),
        });
        let outcome =
            (means.hold != Hold::None).then(|| attempts.find(|it| !matches!(it, Err(Miss::Moved))));
        let reason = match outcome {
            Some(Some(Ok(()))) => return Ok(()),
            Some(Some(Err(Miss::Fatal(error)))) => return Err(error),
            Some(Some(Err(Miss::Hold(error)))) => {
                format!("the hold by {} failed: {error}", means.hold)
            }
            Some(_) => format!(
                "{ATTEMPTS} attempts by {} did not stop them all",
                means.hold
            ),
            None if Hold::available() != Hold::None => {
                "the caller's own stack lies in the heap or among the globals: call from another"
                    .into()
            }
            None => format!(
                "it has no hold on writers: {}",
                Hold::None.advice().unwrap_or_default()
            ),
        };
        if self.required {
            return Err(Error::Unsupported(format!(
                "Orbit cannot keep other threads from tearing the heap, since {reason}. A caller that \
                 holds the writers itself can say so, with `writers_held` or ORBIT_WRITERS_HELD"
            )));
        }
        self.cut.take_plainly()?;
        globals.map_or(Ok(()), |globals| globals.copy())
    }

    /// Fails with [`Error::Skipped`] if another thread has run since `clocks` were read.
    fn take_in_lull(&mut self, clocks: &Clocks, globals: &Copying<'_>) -> Result<()> {
        let check = |holds: bool| holds.then_some(()).ok_or(Error::Skipped);
        check(clocks.stand_still())?;
        globals.copy()?;
        // A snapshot in vain would freeze the heap.
        check(clocks.stand_still())?;
        self.cut.take_plainly()?;
        check(clocks.are_complete() && clocks.stand_still())
    }

    fn by_parking(
        &mut self,
        means: &Means,
        number: u32,
        globals: Option<&mut Copying<'_>>,
    ) -> Result<(), Miss> {
        let writers = Writers::new(means, Default::default(), PATIENCE * (number + 1))?;
        writers.park_all(PARKING_LIMIT)?;
        self.cut.take_plainly()?;
        if let Some(globals) = globals {
            globals.find_touched();
            globals.copy()?;
        }
        check(writers.are_held())
    }

    fn by_userfault(
        &mut self,
        means: &Means,
        number: u32,
        mut globals: Option<&mut Copying<'_>>,
    ) -> Result<(), Miss> {
        let zeroed = globals.as_mut().map(|globals| globals.prepare_for_hold());
        let ranges = [self.cut.prepare(number == 0)?, zeroed.unwrap_or_default()];
        let writers = Writers::new(means, ranges, PATIENCE * (number + 1))?;
        writers.protect(Ranges::Areas)?;
        let Some(globals) = globals else {
            check(self.cut.commit())?;
            self.cut.take_held()?;
            return check(writers.are_held());
        };
        if number >= PARKS_FROM {
            writers.park_running()?;
        }

        // Nothing allocates or locks from here to the release.
        writers.protect(Ranges::Globals)?;
        let is_moment = (0..=number).any(|_| globals.read_initialized())
            && self.cut.commit()
            && (0..COMPARISONS).all(|_| globals.initialized_are_unchanged());
        let copied = is_moment.then(|| globals.copy_quietly());
        writers.release(Ranges::Globals);

        check(is_moment && !globals.find_touched())?;
        copied
            .transpose()
            .map_err(|error| Error::os("copy the globals", error))?;
        self.cut.take_held()?;
        check(writers.are_held())?;
        drop(writers);
        Ok(globals.write_initialized()?)
    }
}
