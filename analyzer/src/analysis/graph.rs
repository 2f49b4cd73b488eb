//! Solves inclusion constraints: each node's set of locations flows along its edges.
//!
//! Only what is new in a node is passed on. The task's stores go to cells of their own, so that
//! the host's sets are final before the task is added, and never change afterwards.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;

use super::bitset::BitSet;
use super::memory::{LocationId, Memory, Origin, Side};
use super::shape::{ANYWHERE, Cell};
use crate::ir::{Step, SymbolId};
use crate::types::TypeId;

pub(crate) type NodeId = u32;

const SMALLEST_BATCH: usize = 6;
/// What a block of a set adds to the graph's size, with its share of spare capacity.
const BLOCK_WEIGHT: usize = 4;

/// What happens to each location that a node points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Use {
    Offset { to: NodeId, step: usize },
    Load { to: NodeId, side: Side },
    Store { from: NodeId, side: Side },
    CopyFrom(usize),
    CopyTo(usize),
    Call(usize),
}

#[derive(Debug, Default)]
struct Node {
    set: BitSet,
    /// The part of `set` not yet passed on. The node is queued while there is any.
    fresh: BitSet,
    edges: Vec<NodeId>,
    uses: Vec<Use>,
    /// The declared type that locations must suit to enter.
    pointee: Option<TypeId>,
}

/// A copy of unknown length. Sources fill its nodes and targets drain them, so that its cost is
/// their sum and not their product.
struct BulkCopy<'p> {
    side: Side,
    everything: NodeId,
    by_cell: FxHashMap<Cell<'p>, NodeId>,
}

/// Sweeps the nodes in order of creation, which mostly follows the flow of data. A node behind
/// the sweep waits for the next one, and gathers more to pass on meanwhile.
#[derive(Default)]
struct Queue {
    waiting: BinaryHeap<Reverse<(u32, NodeId)>>,
    sweep: u32,
    at: NodeId,
}

impl Queue {
    fn push(&mut self, node: NodeId) {
        self.waiting
            .push(Reverse((self.sweep + u32::from(node <= self.at), node)));
    }

    fn pop(&mut self) -> Option<NodeId> {
        Reverse((self.sweep, self.at)) = self.waiting.pop()?;
        Some(self.at)
    }
}

pub(crate) struct Graph<'p> {
    pub memory: Memory<'p>,
    nodes: Vec<Node>,
    queue: Queue,
    copies: Vec<BulkCopy<'p>>,
    scratch: BitSet,
    batches: FxHashMap<BitSet, usize>,
    hubs: FxHashMap<(usize, Use), NodeId>,
    /// Functions found for indirect calls, for the owner to take and bind.
    pub(super) targets: Vec<(usize, SymbolId)>,
    /// A measure of the memory in use, in edges.
    pub(super) size: usize,
    /// The edges that loads and stores have added.
    pub(super) connections: usize,
}

impl<'p> Graph<'p> {
    pub(super) fn new(memory: Memory<'p>) -> Self {
        Self {
            memory,
            nodes: Vec::new(),
            queue: Queue::default(),
            copies: Vec::new(),
            scratch: BitSet::default(),
            batches: FxHashMap::default(),
            hubs: FxHashMap::default(),
            targets: Vec::new(),
            size: 0,
            connections: 0,
        }
    }

    pub(crate) fn set(&self, node: NodeId) -> &BitSet {
        &self.nodes[node as usize].set
    }

    pub(super) fn node(&mut self) -> NodeId {
        /// A node's size, in edges.
        const WEIGHT: usize = 32;
        self.size += WEIGHT;
        self.nodes.push(Node::default());
        (self.nodes.len() - 1) as NodeId
    }

    /// A node for a pointer that is declared to point to `pointee`.
    pub(super) fn typed_node(&mut self, pointee: Option<TypeId>) -> NodeId {
        let node = self.node();
        self.nodes[node as usize].pointee = self.memory.checked(pointee);
        node
    }

    pub(super) fn insert(&mut self, id: NodeId, location: LocationId) {
        let node = &mut self.nodes[id as usize];
        if node.set.insert(location) {
            if node.fresh.is_empty() {
                self.queue.push(id);
            }
            node.fresh.insert(location);
        }
    }

    pub(super) fn pointer_to(&mut self, location: LocationId) -> NodeId {
        let node = self.node();
        self.insert(node, location);
        node
    }

    fn include(&mut self, id: NodeId, set: &BitSet) {
        let node = &mut self.nodes[id as usize];
        set.subtract_into(&node.set, &mut self.scratch);
        if let Some(pointee) = node.pointee.filter(|_| !self.scratch.is_empty()) {
            self.scratch.intersect(self.memory.mask(pointee));
        }
        if !self.scratch.is_empty() {
            if node.fresh.is_empty() {
                self.queue.push(id);
            }
            let before = node.set.blocks();
            node.set.add(&self.scratch);
            self.size += (node.set.blocks() - before) * BLOCK_WEIGHT;
            node.fresh.add(&self.scratch);
        }
    }

    pub(super) fn edge(&mut self, from: NodeId, to: NodeId) {
        if from != to {
            self.size += 1;
            self.nodes[from as usize].edges.push(to);
            self.pour(from, to);
        }
    }

    fn pour(&mut self, from: NodeId, to: NodeId) {
        let set = std::mem::take(&mut self.nodes[from as usize].set);
        self.include(to, &set);
        self.nodes[from as usize].set = set;
    }

    fn attach(&mut self, id: NodeId, new: Use) {
        let (node, mut passed) = (&mut self.nodes[id as usize], BitSet::default());
        node.uses.push(new);
        node.set.subtract_into(&node.fresh, &mut passed);
        let batch = self.batch(&passed);
        self.apply_shared(new, &passed, batch);
    }

    pub(super) fn offset(&mut self, to: NodeId, base: NodeId, step: Step) {
        let step = self.memory.steps.intern(step);
        self.attach(base, Use::Offset { to, step });
    }

    pub(super) fn load(&mut self, to: NodeId, address: NodeId, side: Side) {
        self.attach(address, Use::Load { to, side });
    }

    pub(super) fn store(&mut self, address: NodeId, from: NodeId, side: Side) {
        self.attach(address, Use::Store { from, side });
    }

    /// Copies an unknown number of bytes.
    pub(super) fn copy(&mut self, target: NodeId, source: NodeId, side: Side) {
        let everything = self.node();
        self.copies.push(BulkCopy {
            side,
            everything,
            by_cell: FxHashMap::default(),
        });
        self.attach(source, Use::CopyFrom(self.copies.len() - 1));
        self.attach(target, Use::CopyTo(self.copies.len() - 1));
    }

    /// Reports each symbol that reaches `callee` in `targets`, under the number `call`.
    pub(super) fn call(&mut self, callee: NodeId, call: usize) {
        self.attach(callee, Use::Call(call));
    }

    /// Passes on what is new in one node. Says whether there was such a node.
    pub(super) fn advance(&mut self) -> bool {
        let Some(id) = self.queue.pop() else {
            return false;
        };
        let id = id as usize;
        let fresh = std::mem::take(&mut self.nodes[id].fresh);
        for index in 0..self.nodes[id].edges.len() {
            self.include(self.nodes[id].edges[index], &fresh);
        }
        let batch = if self.nodes[id].uses.is_empty() {
            None
        } else {
            self.batch(&fresh)
        };
        for index in 0..self.nodes[id].uses.len() {
            self.apply_shared(self.nodes[id].uses[index], &fresh, batch);
        }
        true
    }

    /// Numbers a set of locations, if it is large enough for its uses to be shared.
    fn batch(&mut self, locations: &BitSet) -> Option<usize> {
        if locations.len() < SMALLEST_BATCH {
            return None;
        }
        let next = self.batches.len();
        self.batches.get(locations).copied().or_else(|| {
            self.size += locations.blocks() * BLOCK_WEIGHT;
            self.batches.insert(locations.clone(), next);
            Some(next)
        })
    }

    /// Many nodes receive the same batch of locations. Their loads, say, all go through one hub.
    fn apply_shared(&mut self, action: Use, locations: &BitSet, batch: Option<usize>) {
        let through = |node| match action {
            Use::Offset { step, .. } => Use::Offset { to: node, step },
            Use::Load { side, .. } => Use::Load { to: node, side },
            Use::Store { side, .. } => Use::Store { from: node, side },
            _ => action,
        };
        let (
            Some(batch),
            Use::Offset { to: own, .. } | Use::Load { to: own, .. } | Use::Store { from: own, .. },
        ) = (batch, action)
        else {
            return self.apply(action, locations);
        };
        let next = self.nodes.len() as NodeId;
        let hub = *self.hubs.entry((batch, through(0))).or_insert(next);
        if hub == next {
            self.node();
            self.apply(through(hub), locations);
        }
        match action {
            Use::Store { .. } => self.edge(own, hub),
            Use::Load { .. } => self.edge(hub, own),
            _ => self.pour(hub, own),
        }
    }

    fn apply(&mut self, action: Use, locations: &BitSet) {
        for location in locations.iter() {
            let anywhere = self.memory.locations[location].offset == ANYWHERE;
            match action {
                Use::Offset { to, step } => {
                    if let Some(moved) = self.memory.step(location, step) {
                        self.insert(to, moved);
                    }
                }
                Use::Call(call) => {
                    if let Origin::Symbol(symbol) = self.memory.object(location).origin {
                        self.targets.push((call, symbol));
                    }
                }
                // A copy of unknown length at an unknown offset moves text, not pointers.
                Use::CopyFrom(_) | Use::CopyTo(_) if anywhere => {}
                Use::Load { .. } | Use::Store { .. } if !anywhere => self.connect(action, location),
                _ => {
                    for cell in self.memory.cells(location) {
                        self.connect(action, cell);
                    }
                }
            }
        }
    }

    /// Joins one cell to a load, a store or a copy.
    fn connect(&mut self, action: Use, location: LocationId) {
        let Some(cell) = self.memory.locations[location].cell else {
            return;
        };
        self.connections += 1;
        match action {
            Use::Load { to, side } => self.read(location, side, to),
            Use::Store { from, side } => self.write(location, side, from),
            Use::CopyFrom(copy) => {
                let through = self.passage(copy, cell);
                self.read(location, self.copies[copy].side, through);
            }
            Use::CopyTo(copy) => {
                let BulkCopy {
                    side, everything, ..
                } = self.copies[copy];
                let sources = match cell {
                    _ if self.memory.rules.strict => vec![self.passage(copy, cell)],
                    Cell::Loose => vec![everything],
                    Cell::Field(..) => {
                        vec![self.passage(copy, cell), self.passage(copy, Cell::Loose)]
                    }
                };
                for source in sources {
                    self.write(location, side, source);
                }
            }
            Use::Offset { .. } | Use::Call(_) => {}
        }
    }

    fn passage(&mut self, copy: usize, cell: Cell<'p>) -> NodeId {
        if let Some(&node) = self.copies[copy].by_cell.get(&cell) {
            return node;
        }
        let node = self.node();
        self.edge(node, self.copies[copy].everything);
        self.copies[copy].by_cell.insert(cell, node);
        node
    }

    /// The node for what one side stores at a location.
    pub(super) fn contents(&mut self, location: LocationId, side: Side) -> NodeId {
        let next = self.nodes.len() as NodeId;
        let (id, location) = (location, &mut self.memory.locations[location]);
        let slot = if side == Side::Host {
            &mut location.host
        } else {
            &mut location.task
        };
        match *slot.get_or_insert(next) {
            node if node == next => self.typed_node(self.memory.pointee(id)),
            node => node,
        }
    }

    fn read(&mut self, location: LocationId, side: Side, to: NodeId) {
        let contents = self.contents(location, side);
        if side == Side::Task
            && !std::mem::replace(&mut self.memory.locations[location].followed, true)
        {
            let host = self.contents(location, Side::Host);
            self.edge(host, contents);
        }
        self.edge(contents, to);
    }

    fn write(&mut self, location: LocationId, side: Side, from: NodeId) {
        let contents = self.contents(location, side);
        self.edge(from, contents);
    }
}
