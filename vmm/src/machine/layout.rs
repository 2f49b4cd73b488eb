//! The address space, described for tools.

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use orbit_guest_runtime::abi;

use super::{Space, own, system};
use crate::PAGE;
use crate::control::protocol::{AreaInfo, Layout, MAX_LISTED, Region, RegionKind};

impl Space {
    /// All that a task can reach without borrowing, by address. Areas count only `in_call`.
    pub(crate) fn regions(&self, in_call: bool) -> Vec<Region> {
        let mut all = Vec::new();
        let mut add = |range: Range<u64>, kind, writable, executable| {
            all.push(Region {
                range,
                kind,
                writable,
                executable,
            });
        };
        for (range, rights) in system::PARTS.into_iter().filter(|(_, rights)| rights.user) {
            add(range, RegionKind::Runtime, rights.write, rights.execute);
        }
        for (range, found) in self.regions.within(&(abi::OWN..abi::OWN_END)) {
            let kind = match found.file {
                true => RegionKind::File,
                false if own::STACK.contains(&range.start) => RegionKind::Stack,
                false => RegionKind::Heap,
            };
            let has = |bit| found.protection & bit != 0;
            if found.protection != 0 {
                add(range, kind, has(libc::PROT_WRITE), has(libc::PROT_EXEC));
            }
        }
        add(self.scratch.addresses(), RegionKind::Scratch, true, false);
        for area in self.shown.iter().filter(|_| in_call) {
            add(area.filled(), RegionKind::Area, true, false);
        }
        for part in &self.image.parts {
            add(part.range.clone(), RegionKind::Globals, true, false);
        }
        for part in &self.image.shared {
            add(part.range.clone(), RegionKind::Shared, part.writable, false);
        }
        for constant in &self.image.program.constants {
            add(
                constant.range.clone(),
                RegionKind::Program,
                false,
                constant.executable,
            );
        }
        all.sort_by_key(|region| region.range.start);
        all
    }

    /// The size of the last call's argument.
    pub(crate) fn argument_size(&self) -> u64 {
        self.system.request().argument_size.load(Relaxed)
    }

    /// The areas that the orbit has a view of.
    fn areas(&self, in_call: bool) -> impl Iterator<Item = AreaInfo> {
        self.bindings.values().map(move |area| {
            let (stats, range) = (area.stats(), area.filled());
            AreaInfo {
                id: area.id,
                mode: format!("{:?}", stats.mode).to_lowercase(),
                state: stats.state.to_string(),
                visible: in_call && self.shown_at(range.start).is_some(),
                written_pages: stats.written_pages as u64,
                task_written_pages: self.opened.bytes_in(&range) / PAGE,
                snapshot_bytes: stats.snapshot_bytes as u64,
                range,
            }
        })
    }

    pub(crate) fn layout(&self, in_call: bool) -> Layout {
        let mut regions = self.regions(in_call);
        regions.truncate(MAX_LISTED);
        Layout {
            regions,
            areas: self.areas(in_call).take(MAX_LISTED).collect(),
        }
    }
}
