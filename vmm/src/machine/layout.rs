//! The address space, described for tools. Its types are part of the control socket's protocol.
#![allow(missing_docs)]

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use orbit_guest_runtime::abi;
use serde::{Deserialize, Serialize};

use super::{Space, regions, system};
use crate::PAGE;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub regions: Vec<Region>,
    pub areas: Vec<AreaInfo>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Region {
    pub range: Range<u64>,
    pub kind: RegionKind,
    pub writable: bool,
    pub executable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum RegionKind {
    Runtime,
    Stack,
    Heap,
    File,
    Scratch,
    Area,
    Globals,
    Shared,
    Program,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AreaInfo {
    pub id: u64,
    pub range: Range<u64>,
    pub mode: String,
    pub state: String,
    /// Whether the running call names it.
    pub visible: bool,
    /// The pages that its last snapshot found changed.
    pub written_pages: u64,
    /// The pages that the running call may have written.
    pub task_written_pages: u64,
    pub snapshot_bytes: u64,
    /// Why it is frozen, if it is.
    pub frozen: Option<String>,
    pub huge_bytes: u64,
}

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
        for (range, found) in self.regions.within(&(abi::TASK_START..abi::TASK_END)) {
            let kind = match found.file {
                true => RegionKind::File,
                false if regions::STACK.contains(&range.start) => RegionKind::Stack,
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
        for range in self.image.program.globals().filter(|_| self.image.lazy) {
            add(range, RegionKind::Globals, true, false);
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
                task_written_pages: u64::from(in_call) * self.dirty.bytes_in(&range) / PAGE,
                snapshot_bytes: stats.snapshot_bytes as u64,
                frozen: stats.frozen.map(|reason| reason.to_string()),
                huge_bytes: stats.huge_bytes as u64,
                range,
            }
        })
    }

    /// The first `most` regions and areas.
    pub(crate) fn layout(&self, in_call: bool, most: usize) -> Layout {
        let mut regions = self.regions(in_call);
        regions.truncate(most);
        Layout {
            regions,
            areas: self.areas(in_call).take(most).collect(),
        }
    }
}
