//! Snapshots of several areas at one moment, under a hold on their writers.
//!
//! Protecting pages takes time in proportion to them, while a freeze is one step and a moment in
//! itself. So the largest live part can be *spared*: it is frozen while all else is held.

use std::ops::Range;

use crate::engine::Engine;
use crate::host::Staged;
use crate::shared::Locked;
use crate::{Area, Result, Snapshot, Take};

/// Areas that are locked for a snapshot. It may be tried any number of times.
///
/// A thread that is held could have an area's lock, so all of those are taken first. Dropping this
/// may start a thread, and must wait until the hold has ended.
#[derive(Debug)]
pub struct Cut<'a>(Vec<Member<'a>>);

#[derive(Debug)]
struct Member<'a> {
    area: &'a Area,
    take: Take,
    state: Locked<'a>,
    /// What must be held, and how far the area was mapped then.
    held: Range<usize>,
    mapped: usize,
    spared: Option<Staged>,
    /// The version and its length.
    taken: Option<(u64, usize)>,
}

impl Member<'_> {
    /// Ends an attempt. Its snapshot does not count.
    fn undo(&mut self) {
        if let Some(engine) = self.state.existing_engine() {
            self.spared
                .take()
                .into_iter()
                .for_each(|it| _ = engine.finish_freeze(it));
            self.taken
                .take()
                .into_iter()
                .for_each(|(it, _)| engine.release(it));
        }
    }
}

impl Drop for Member<'_> {
    fn drop(&mut self) {
        self.undo();
    }
}

impl<'a> Cut<'a> {
    /// Locks `areas`, which differ and ascend by id.
    pub fn new(areas: &'a [(Area, Take)]) -> Self {
        crate::worker::start_beside_heap();
        let member = |(area, take): &'a (Area, Take)| Member {
            area,
            take: *take,
            state: area.shared().lock(),
            held: 0..0,
            mapped: 0,
            spared: None,
            taken: None,
        };
        Self(areas.iter().map(member).collect())
    }

    fn each(
        &mut self,
        mut work: impl FnMut(&mut Engine, Take) -> Result<(u64, usize)>,
    ) -> Result<()> {
        self.0.iter_mut().try_for_each(|member| {
            member.undo();
            member.taken = Some(work(member.state.engine()?, member.take)?);
            Ok(())
        })
    }

    /// Takes the snapshots one after the other, for when no other thread runs.
    pub fn take_plainly(&mut self) -> Result<()> {
        self.each(Engine::snapshot)
    }

    /// Takes them so, and says whether nothing was written meanwhile, which makes them one moment.
    pub fn take_hopefully(&mut self) -> Result<bool> {
        let alone = self.0.len() == 1;
        let mut is_one_step = false;
        self.each(|engine, take| {
            let was_live = engine.host().frozen() == 0 && engine.host().is_attached();
            let taken = engine.snapshot(take);
            is_one_step = alone && was_live && engine.host().is_unaltered(0..usize::MAX);
            taken
        })?;
        Ok(self.0.iter_mut().all(|member| {
            (is_one_step
                || member
                    .state
                    .existing_engine()
                    .is_some_and(Engine::is_unchanged))
                && member
                    .taken
                    .is_some_and(|(_, len)| len == member.area.len())
        }))
    }

    /// Readies the areas for a userfaultfd, and returns the addresses that it must protect.
    pub fn prepare(&mut self, may_spare: bool) -> Result<Vec<Range<usize>>> {
        let mut most_live = (0, usize::MAX);
        for (index, member) in self.0.iter_mut().enumerate() {
            member.undo();
            let engine = member.state.engine()?;
            engine.ready_for_hold(member.take)?;
            most_live = most_live.max((engine.host().live().len(), index));
        }
        let mut ranges = Vec::new();
        for (index, member) in self.0.iter_mut().enumerate() {
            let engine = member.state.engine()?;
            member.spared = engine.freeze_for_hold(may_spare && index == most_live.1)?;
            let host = engine.host();
            member.held = 0..host.frozen();
            member.mapped = member.spared.as_ref().map_or(host.frozen(), Staged::end);
            ranges.extend((!member.held.is_empty()).then(|| host.space().addresses(&member.held)));
        }
        Ok(ranges)
    }

    /// Makes this the moment, and says whether every area is covered. It neither allocates nor locks.
    pub fn commit(&mut self) -> bool {
        self.0.iter_mut().all(|member| {
            let space = &member.area.shared().space;
            member
                .spared
                .as_mut()
                .is_none_or(|staged| staged.commit(space))
                && space.mapped_pages() == member.mapped
        })
    }

    /// Takes the snapshots of that moment, while the protection lasts.
    pub fn take_held(&mut self) -> Result<()> {
        self.0.iter_mut().try_for_each(|member| {
            let engine = member.state.engine()?;
            member
                .spared
                .take()
                .map(|it| engine.finish_freeze(it))
                .transpose()?;
            member.taken =
                Some(engine.snapshot_held(member.held.clone(), member.mapped, member.take)?);
            Ok(())
        })
    }

    /// The snapshots of the last attempt.
    pub fn finish(mut self) -> Vec<Snapshot> {
        let snapshot = |member: &mut Member<'_>| {
            let (taken, engine) = (member.taken.take()?, member.state.existing_engine()?);
            Some(Snapshot::new(
                member.area.shared(),
                engine,
                taken,
                member.take,
            ))
        };
        self.0.iter_mut().filter_map(snapshot).collect()
    }
}
