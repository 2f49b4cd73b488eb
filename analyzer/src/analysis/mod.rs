//! Computes what each pointer of the program can point to, and what the task touches.
//!
//! The host is solved first, without the task's body. Then the task is solved on top of the host's
//! heap, with its own instances of the functions that it calls: a helper that both use sees there
//! only what the task hands it.

mod allocators;
mod bitset;

mod builder;
mod cloning;
mod cxx;
mod externals;
mod flow;
mod graph;
mod memory;
mod shape;
mod typing;

use crate::error::Error;
use crate::ir::{Function, Operand, PositionId, Program, SymbolId};

use builder::{Builder, Outgrown};

pub(crate) use graph::{Graph, NodeId};
pub(crate) use memory::{LocationId, ObjectId, Origin, Side};
pub(crate) use shape::{ANYWHERE, Shape};

#[derive(Debug)]
pub(crate) struct Options {
    /// The task's function, once for each file that has a copy. Never empty.
    pub entries: Vec<SymbolId>,
    pub allocators: Vec<SymbolId>,
    pub skipped: Vec<SymbolId>,
    pub ignore_types: bool,
    pub strict_types: bool,
}

/// A read or write by the task.
#[derive(Debug)]
pub(crate) struct Touch {
    pub address: NodeId,
    /// `i64::MAX` if unknown.
    pub size: i64,
    pub write: bool,
    pub position: PositionId,
}

pub(crate) struct Solution<'p> {
    pub graph: Graph<'p>,
    pub touches: Vec<Touch>,
    /// What the host passes as each parameter, by its index.
    pub arguments: Vec<(usize, NodeId)>,
    /// Every function that counts as an allocator.
    pub allocators: Vec<SymbolId>,
    /// The functions without a body that the task calls.
    pub unknown: Vec<SymbolId>,
    pub has_main: bool,
    pub strict_types: bool,
    pub entry_is_called: bool,
}

/// A parameter that no known call fills, and the tag of the struct that it points to.
type OpenParameter<'p> = (NodeId, &'p str);

pub(crate) fn run<'p>(program: &'p Program, options: &'p Options) -> Result<Solution<'p>, Error> {
    attempt(program, options, options.strict_types)
        .or_else(|Outgrown| {
            if options.strict_types || options.ignore_types {
                Err(Outgrown)
            } else {
                attempt(program, options, true)
            }
        })
        .map_err(|Outgrown| Error::TooLarge)
}

fn attempt<'p>(
    program: &'p Program,
    options: &'p Options,
    strict: bool,
) -> Result<Solution<'p>, Outgrown> {
    let mut builder = Builder::new(program, options, strict);
    let main = program
        .functions()
        .map(|(id, _)| id)
        .find(|&id| program.symbols[id].name == "main");
    let is_host = |id: &SymbolId| !options.entries.contains(id);
    for root in program
        .constructors
        .iter()
        .copied()
        .chain(main)
        .filter(is_host)
    {
        builder.instance(root, Side::Host, None);
    }
    builder.solve()?;

    // With no main, or none that leads to the task, the input is a library or part of a program.
    if !builder.handover.called {
        let mut open = Vec::new();
        for (id, function) in program.functions().filter(|(id, _)| is_host(id)) {
            let is_root = program.symbols[id].exported && builder.cloning.callers[id].is_empty();
            if is_root
                && !builder.allocators.contains_key(&id)
                && let Some(instance) = builder.instance(id, Side::Host, None)
            {
                let nodes = builder.instances[instance].parameters.clone();
                open.extend(builder.open_parameters(id, function, &nodes));
            }
        }
        builder.fill_by_type(&open)?;
    }
    let entry_is_called = builder.handover.called;
    let passed: Vec<_> = builder
        .handover
        .arguments
        .iter()
        .copied()
        .map(Some)
        .collect();
    if !entry_is_called {
        for (id, function) in program.functions().filter(|(id, _)| !is_host(id)) {
            let open = builder.open_parameters(id, function, &passed);
            builder.fill_by_type(&open)?;
        }
    }

    for &entry in &options.entries {
        builder.start_task(entry);
    }
    builder.solve()?;
    let mut arguments: Vec<_> = builder
        .handover
        .arguments
        .iter()
        .copied()
        .enumerate()
        .collect();
    arguments.push((0, builder.handover.copied));
    Ok(Solution {
        graph: builder.graph,
        touches: builder.touches,
        arguments,
        allocators: builder
            .allocators
            .into_keys()
            .chain(options.allocators.iter().copied())
            .collect(),
        unknown: builder.unknown.into_iter().collect(),
        has_main: main.is_some(),
        strict_types: strict,
        entry_is_called,
    })
}

impl<'p> Builder<'p> {
    fn open_parameters(
        &mut self,
        id: SymbolId,
        function: &'p Function,
        nodes: &[Option<NodeId>],
    ) -> Vec<OpenParameter<'p>> {
        let (program, flow) = (self.program, self.flow(id, function));
        let pointers =
            (0..function.parameters).filter(|&index| function.is_pointer(Operand::Value(index)));
        pointers
            .filter_map(|index| {
                let pointee = *typing::pointees(program, &flow, index).first()?;
                Some((nodes[index]?, program.types.get(pointee).tag.as_str()))
            })
            .filter(|(_, tag)| !tag.is_empty())
            .collect()
    }

    /// Passes every heap object and global of the right type to parameters that nothing else fills.
    fn fill_by_type(&mut self, open: &[OpenParameter<'p>]) -> Result<(), Outgrown> {
        let mut done = 0;
        loop {
            self.solve()?;
            let count = self.graph.memory.objects.len();
            if done == count {
                return Ok(());
            }
            for id in std::mem::replace(&mut done, count)..count {
                let object = &self.graph.memory.objects[id];
                if matches!(object.origin, Origin::Heap { .. } | Origin::Symbol(_)) {
                    let tags = object.shape.leading_tags(&self.program.types);
                    for &(node, _) in open.iter().filter(|(_, tag)| tags.contains(tag)) {
                        let location = self.graph.memory.locate(id, 0);
                        self.graph.insert(node, location);
                    }
                }
            }
        }
    }

    fn start_task(&mut self, entry: SymbolId) {
        let Some(instance) = self.instance(entry, Side::Task, None) else {
            return;
        };
        let parameters = self.instances[instance].parameters.clone();
        for (&argument, parameter) in self.handover.arguments.iter().zip(&parameters) {
            if let Some(parameter) = *parameter {
                self.graph.edge(argument, parameter);
            }
        }
        // orbit_call hands the task a copy of its argument, so the original need not be in an area.
        if let Some(&Some(buffer)) = parameters.first() {
            for original in self.graph.set(self.handover.copied).clone().iter() {
                let memory = &mut self.graph.memory;
                let copy = memory.create(Origin::Model, memory.object(original).shape, Side::Task);
                let copy = memory.locate(copy, memory.locations[original].offset);
                let [target, source] =
                    [copy, original].map(|location| self.graph.pointer_to(location));
                self.graph.copy(target, source, Side::Task);
                self.graph.edge(target, buffer);
            }
        }
        // The orbit's init runs inside it too, and returns the store.
        for function in self.graph.set(self.handover.functions).clone().iter() {
            if let Origin::Symbol(init) = self.graph.memory.object(function).origin
                && self
                    .program
                    .function(init)
                    .is_some_and(|init| init.parameters == 0)
                && let Some(init) = self.instance(init, Side::Task, None)
                && let Some(&Some(store)) = parameters.get(1)
            {
                self.graph.edge(self.instances[init].result, store);
            }
        }
    }
}
