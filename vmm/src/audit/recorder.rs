//! Writes one orbit's records, and leaves out those that would say nothing new.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::hint::black_box;
use std::mem::{Discriminant, discriminant};
use std::os::unix::ffi::OsStringExt;

use super::heap::Heap;
use super::ledger::Touch;
use super::log::{Record, Use, Verdict};
use crate::program::modules;

#[derive(Debug)]
pub(super) struct Recorder {
    heap: &'static Heap,
    orbit: u64,
    stacks: HashMap<Vec<usize>, u64>,
    /// Modules' paths, by the loader's names for them.
    paths: HashMap<Vec<u8>, Vec<u8>>,
    /// The object, the task's stack and the verdict of each use so far.
    uses: HashSet<(u64, u64, Discriminant<Verdict>)>,
}

impl Recorder {
    pub(super) fn new(heap: &'static Heap, name: &str) -> Self {
        let probe = &raw const **black_box(&Box::new(0_u8)) as usize;
        let in_sight =
            heap.addresses().contains(&(probe as u64)) || orbit_snapshots::area_at(probe).is_some();
        let record = Record::Orbit {
            name: name.to_owned(),
            pid: std::process::id(),
            foreign_allocator: !in_sight,
        };
        Self {
            heap,
            orbit: heap.append(&record.encode()),
            stacks: HashMap::new(),
            paths: HashMap::new(),
            uses: HashSet::new(),
        }
    }

    /// The file that holds the code at `address`, and the address in that file.
    fn locate(&mut self, address: u64) -> (Vec<u8>, u64) {
        let found = modules::with_module_at(address, |at| (at.name().to_vec(), at.bias()));
        let Some((name, bias)) = found else {
            return (Vec::new(), address);
        };
        let path = self.paths.entry(name).or_insert_with_key(|name| {
            let path = match name.is_empty() {
                true => std::fs::read_link("/proc/thread-self/exe"),
                false => std::fs::canonicalize(OsString::from_vec(name.clone())),
            };
            path.map_or_else(|_| name.clone(), |path| path.into_os_string().into_vec())
        });
        (path.clone(), address.wrapping_sub(bias))
    }

    fn stack(&mut self, calls: &[usize]) -> u64 {
        if let Some(&place) = self.stacks.get(calls) {
            return place;
        }
        let located = calls.iter().map(|&call| self.locate(call as u64)).collect();
        let place = self.heap.append(&Record::Stack(located).encode());
        self.stacks.insert(calls.to_vec(), place);
        place
    }

    pub(super) fn touch(&mut self, touch: &Touch, calls: &[usize]) {
        let (serial, used) = (touch.object.serial, self.stack(calls));
        if self
            .uses
            .insert((serial, used, discriminant(&touch.verdict)))
        {
            let record = Record::Use(Use {
                orbit: self.orbit,
                serial,
                size: touch.object.size,
                allocated: self.stack(touch.object.calls()),
                used,
                write: touch.write,
                verdict: touch.verdict,
                unverified: touch.unverified,
            });
            self.heap.append(&record.encode());
        }
    }

    pub(super) fn changed(&self, serial: u64) {
        let orbit = self.orbit;
        self.heap
            .append(&Record::Changed { orbit, serial }.encode());
    }
}
