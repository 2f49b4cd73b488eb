//! Sums up a log: one finding for each place that allocates, with the places that use its objects.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, BufRead};

use orbit_vmm_core::Frame;
use orbit_vmm_core::audit::log::{self, Record, Use, Verdict};

use super::blame::{Blame, Sources};

/// A frame, as far as the report tells frames apart.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) file: Option<String>,
    pub(super) line: Option<u32>,
    pub(super) function: Option<String>,
    /// The file of code and the address in it, where there is no line.
    pub(super) code: Option<(String, usize)>,
}

impl Place {
    fn of(frame: &Frame) -> Self {
        let code = || (frame.module.clone().unwrap_or_default(), frame.address);
        Self {
            file: frame.file.clone(),
            line: frame.line,
            function: frame.function.clone(),
            code: frame.file.as_ref().and(frame.line).is_none().then(code),
        }
    }
}

/// A process, and an object's number in it.
type ObjectId = (u32, u64);

#[derive(Debug, Default)]
pub(super) struct Finding {
    pub(super) sizes: BTreeMap<ObjectId, u64>,
    pub(super) stale: BTreeSet<ObjectId>,
    /// The objects that the host changed after they were borrowed, read since or not.
    pub(super) changed: BTreeSet<ObjectId>,
    /// The worst verdict for each place, orbit, and whether the use was a write.
    pub(super) uses: BTreeMap<(Vec<Place>, String, bool), Verdict>,
}

#[derive(Debug, Default)]
pub(super) struct Audit {
    /// By the stack that allocated, the worst first.
    pub(super) findings: Vec<(Vec<Place>, Finding)>,
    pub(super) orbits: usize,
    pub(super) objects: usize,
    pub(super) stale_objects: usize,
    /// How many uses could not be compared with the moment of their call.
    pub(super) unverified: usize,
    pub(super) foreign_allocator: bool,
}

struct Reader<'a> {
    sources: Sources<'a>,
    depth: usize,
    orbits: HashMap<u64, (String, u32)>,
    /// The places of each stack, and whether it allocates a library's own data.
    stacks: HashMap<u64, (Vec<Place>, bool)>,
    findings: BTreeMap<Vec<Place>, Finding>,
    changed: BTreeSet<ObjectId>,
    audit: Audit,
}

impl Reader<'_> {
    fn add(&mut self, place: u64, record: Record) {
        match record {
            Record::Orbit {
                name,
                pid,
                foreign_allocator,
            } => {
                self.orbits.insert(place, (name, pid));
                self.audit.foreign_allocator |= foreign_allocator;
            }
            Record::Stack(calls) => {
                let Blame {
                    frames,
                    is_internal,
                } = self.sources.blame(&calls);
                let places = frames.iter().take(self.depth).map(Place::of).collect();
                self.stacks.insert(place, (places, is_internal));
            }
            Record::Use(found) => self.add_use(&found).unwrap_or_default(),
            Record::Changed { orbit, serial } => {
                let object = self.orbits.get(&orbit).map(|(_, pid)| (*pid, serial));
                self.changed.extend(object);
            }
        }
    }

    fn add_use(&mut self, found: &Use) -> Option<()> {
        let (orbit, pid) = self.orbits.get(&found.orbit)?;
        let (allocated, _) =
            (self.stacks.get(&found.allocated)).filter(|(_, internal)| !internal)?;
        let (used, _) = self.stacks.get(&found.used)?;
        let (finding, object) = (
            self.findings.entry(allocated.clone()).or_default(),
            (*pid, found.serial),
        );
        finding.sizes.insert(object, found.size);
        if found.verdict.is_stale() {
            finding.stale.insert(object);
        }
        if matches!(found.verdict, Verdict::Changed { .. }) {
            self.changed.insert(object);
        }
        let worst = finding
            .uses
            .entry((used.clone(), orbit.clone(), found.write));
        let worst = worst.or_insert(found.verdict);
        *worst = found.verdict.max(*worst);
        self.audit.unverified += usize::from(found.unverified);
        Some(())
    }
}

impl Audit {
    /// `depth` frames tell one place from another.
    pub(super) fn read(records: impl BufRead, preload: &str, depth: usize) -> io::Result<Self> {
        let mut reader = Reader {
            sources: Sources::new(preload),
            depth,
            orbits: HashMap::new(),
            stacks: HashMap::new(),
            findings: BTreeMap::new(),
            changed: BTreeSet::new(),
            audit: Self::default(),
        };
        log::read(records, |place, record| reader.add(place, record))?;

        let mut audit = reader.audit;
        audit.orbits = reader.orbits.len();
        audit.findings = reader.findings.into_iter().collect();
        for (_, finding) in &mut audit.findings {
            let objects = finding.sizes.keys().copied();
            finding.changed = objects.filter(|id| reader.changed.contains(id)).collect();
            audit.objects += finding.sizes.len();
            audit.stale_objects += finding.stale.len();
        }
        (audit.findings).sort_by_key(|(_, finding)| Reverse(finding.status()));
        Ok(audit)
    }
}

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Status {
    Unchanged,
    /// An object is newer than pages that the orbit had borrowed.
    Late,
    /// The host changed an object, but no task has read it since.
    Changed,
    Stale,
}

impl Finding {
    pub(super) fn status(&self) -> Status {
        match (self.stale.is_empty(), self.changed.is_empty()) {
            (false, _) => Status::Stale,
            (true, false) => Status::Changed,
            _ if self.uses.values().any(|found| *found == Verdict::Late) => Status::Late,
            _ => Status::Unchanged,
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.sizes.values().sum()
    }
}
