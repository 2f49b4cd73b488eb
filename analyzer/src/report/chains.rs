//! Finds a shortest chain of pointers to each object, and spells it as an expression.
//!
//! A chain starts at a parameter or a global, and follows only pointers that the task loads.

use std::collections::VecDeque;

use super::global_name;
use crate::analysis::{Graph, LocationId, NodeId, ObjectId, Origin, Shape, Side, Solution};
use crate::ir::{Program, SymbolId};
use crate::types::Kind;

#[derive(Clone)]
enum Link {
    Parameter(String),
    Global(String),
    /// Through the pointer at this location.
    From(LocationId),
}

pub(super) struct Chains<'a, 'p> {
    program: &'a Program,
    graph: &'a Graph<'p>,
    /// For each object, what points to it.
    links: Vec<Option<Link>>,
    /// For each object, its locations that the task loads pointers from.
    followed: Vec<Vec<LocationId>>,
    queue: VecDeque<ObjectId>,
    /// Links whose types do not quite agree, which serve only if no other leads to their object.
    doubtful: VecDeque<(ObjectId, Link)>,
}

impl<'a, 'p> Chains<'a, 'p> {
    /// `touched` says which objects the task reads or writes.
    pub(super) fn new(
        program: &'a Program,
        entry: SymbolId,
        solution: &'a Solution<'p>,
        touched: impl Fn(ObjectId) -> bool,
    ) -> Self {
        let (graph, memory) = (&solution.graph, &solution.graph.memory);
        let count = memory.objects.len();
        let mut chains = Self {
            program,
            graph,
            links: vec![None; count],
            followed: vec![Vec::new(); count],
            queue: VecDeque::new(),
            doubtful: VecDeque::new(),
        };
        for (id, location) in memory
            .locations
            .iter()
            .enumerate()
            .filter(|(_, location)| location.followed)
        {
            chains.followed[location.object].push(id);
        }
        for &(index, node) in &solution.arguments {
            let name = program
                .function(entry)
                .and_then(|entry| entry.variable(index))
                .map_or(format!("argument{}", index + 1), |variable| {
                    variable.name.clone()
                });
            chains.reach(node, &Link::Parameter(name), Side::Host);
        }
        for (id, object) in memory.objects.iter().enumerate() {
            if let Origin::Symbol(symbol) = object.origin
                && (touched(id) || !chains.followed[id].is_empty())
                && chains.links[id].is_none()
            {
                chains.links[id] = Some(Link::Global(global_name(program, symbol)));
                chains.queue.push_back(id);
            }
        }
        let reached = chains.search(Side::Host);
        // Then what the task leaves in memory that outlives its call.
        chains.queue = reached
            .into_iter()
            .filter(|&id| !matches!(memory.objects[id].origin, Origin::Stack { .. }))
            .collect();
        chains.search(Side::Task);
        chains
    }

    fn reach(&mut self, node: NodeId, link: &Link, side: Side) {
        let (memory, types) = (&self.graph.memory, &self.program.types);
        let declared = if let Link::From(id) = link {
            memory.pointee(*id)
        } else {
            None
        };
        let declared = declared
            .map(|ty| types.get(ty).tag.as_str())
            .filter(|tag| !tag.is_empty());
        for target in self.graph.set(node).iter().map(|id| &memory.locations[id]) {
            let object = &memory.objects[target.object];
            let outlives_call = side == Side::Host || matches!(object.origin, Origin::Heap { .. });
            if object.side == side && outlives_call && self.links[target.object].is_none() {
                if target.offset == 0
                    && declared.is_some_and(|tag| !object.shape.leading_tags(types).contains(&tag))
                {
                    self.doubtful.push_back((target.object, link.clone()));
                } else {
                    self.links[target.object] = Some(link.clone());
                    self.queue.push_back(target.object);
                }
            }
        }
    }

    fn next(&mut self) -> Option<ObjectId> {
        self.queue.pop_front().or_else(|| {
            loop {
                let (object, link) = self.doubtful.pop_front()?;
                if self.links[object].is_none() {
                    self.links[object] = Some(link);
                    return Some(object);
                }
            }
        })
    }

    /// Follows what one side stores, and returns the objects that it went through.
    fn search(&mut self, side: Side) -> Vec<ObjectId> {
        let mut reached = Vec::new();
        while let Some(object) = self.next() {
            reached.push(object);
            for id in self.followed[object].clone() {
                let location = &self.graph.memory.locations[id];
                if let Some(node) = if side == Side::Host {
                    location.host
                } else {
                    location.task
                } {
                    self.reach(node, &Link::From(id), side);
                }
            }
        }
        reached
    }

    /// The expression that points to an object, or names it if it is a global.
    pub(super) fn spell(&self, object: ObjectId) -> Option<String> {
        let id = match self.links[object].as_ref()? {
            Link::Parameter(name) | Link::Global(name) => return Some(name.clone()),
            Link::From(id) => *id,
        };
        let location = &self.graph.memory.locations[id];
        let mut chain = self.spell(location.object)?;
        let owner = &self.graph.memory.objects[location.object];
        let is_global = matches!(self.links[location.object], Some(Link::Global(_)));
        let is_array = match owner.origin {
            // A container's nodes and buffers all stand for its elements.
            Origin::Heap { ref stack, .. } if self.program.file(stack[0]).library => true,
            Origin::Symbol(symbol) if is_global => {
                self.program.global(symbol).is_some_and(|global| {
                    matches!(self.program.types.get(global.ty).kind, Kind::Array(_))
                })
            }
            _ => matches!(owner.shape, Shape::Array(_) | Shape::Unknown),
        };
        if is_array {
            chain.push_str("[]");
        }
        let mut separator = if is_global || is_array { "." } else { "->" };
        let Some(ty) = owner.shape.ty() else {
            return Some(chain);
        };
        if location.offset >= self.program.types.get(ty).size
            && !self.program.types.ends_in_array(ty)
        {
            return Some(chain + "[]");
        }
        for level in self.program.types.descend(ty, location.offset).0 {
            let is_library = level
                .ty
                .position
                .is_some_and(|position| self.program.file(position).library);
            match (&level.ty.kind, level.field) {
                (Kind::Array(_), _) => chain.push_str("[]"),
                (_, Some(field))
                    if !(field.name.is_empty() || is_library && field.name.starts_with('_')) =>
                {
                    chain = format!(
                        "{chain}{}{}",
                        std::mem::replace(&mut separator, "."),
                        field.name
                    );
                }
                _ => {}
            }
        }
        Some(chain)
    }
}
