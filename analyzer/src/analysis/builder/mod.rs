//! Turns functions into constraints as calls reach them.
//!
//! An *instance* is one copy of a function's constraints, on the host's side or the task's.

mod calls;

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::allocators::{self, Allocators};
use super::cloning::{Cloning, Policy};
use super::flow::Flow;
use super::graph::{Graph, NodeId};
use super::memory::{Memory, ObjectId, Origin, Side};
use super::shape::{Rules, Shape};
use super::{Options, Touch, typing};

use crate::ir::{Call, Definition, Function, Op, Operand, PositionId, Program, SymbolId, Value};

/// The largest graph, in units of about 8 bytes.
const LARGEST: usize = 400_000_000;
/// The connections to memory past which loose type rules are taken to have mixed everything up.
const MOST_LOOSE_CONNECTIONS: usize = 1_000_000;

/// The analysis outgrew the limit for its type rules.
pub(super) struct Outgrown;

pub(super) type InstanceId = usize;

pub(super) struct Instance<'p> {
    symbol: SymbolId,
    function: &'p Function,
    side: Side,
    /// The call that a clone was made for.
    caller: Option<(InstanceId, &'p Call)>,
    pub parameters: Vec<Option<NodeId>>,
    pub result: NodeId,
    /// The variadic arguments.
    pub rest: Option<NodeId>,
}

/// How a call finds its callee.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    Direct,
    Pointer,
    /// Through `orbit_call`, with the argument to copy and the orbit's functions.
    Orbit,
}

/// One call in one instance.
#[derive(Clone)]
pub(super) struct Site<'p> {
    pub instance: InstanceId,
    pub side: Side,
    pub call: &'p Call,
    pub route: Route,
    pub arguments: Vec<Option<NodeId>>,
    pub result: Option<NodeId>,
}

impl Site<'_> {
    pub(super) fn argument(&self, index: usize) -> Option<NodeId> {
        self.arguments.get(index).copied().flatten()
    }
}

/// What the host hands to the task.
pub(super) struct Handover {
    pub called: bool,
    pub arguments: Vec<NodeId>,
    /// The buffers that `orbit_call` copies.
    pub copied: NodeId,
    /// The functions given to `orbit_create`.
    pub functions: NodeId,
}

/// A call in an instance, named by its result.
type CallId = (InstanceId, Value);

/// Tells heap objects apart: each call of a stack, by its function and its result.
type Context = Vec<(SymbolId, Value)>;

pub(super) struct Builder<'p> {
    pub program: &'p Program,
    options: &'p Options,
    pub graph: Graph<'p>,

    pub allocators: Allocators,
    pub cloning: Cloning<'p>,
    pub instances: Vec<Instance<'p>>,
    pub handover: Handover,
    pub touches: Vec<Touch>,
    /// The functions without a body that the task calls.
    pub unknown: FxHashSet<SymbolId>,
    /// The values of all thread-specific keys.
    pub specifics: NodeId,
    shared: FxHashMap<(SymbolId, Side, Option<CallId>), InstanceId>,
    unbuilt: Vec<InstanceId>,
    indirect: Vec<Site<'p>>,
    flows: FxHashMap<SymbolId, Rc<Flow<'p>>>,
    shapes: FxHashMap<(SymbolId, Value, SymbolId), Shape>,
    heap: FxHashMap<(Side, SymbolId, Context), ObjectId>,
    globals: FxHashMap<SymbolId, ObjectId>,
    constants: FxHashMap<(SymbolId, i64), Option<NodeId>>,
}

impl<'p> Builder<'p> {
    pub(super) fn new(program: &'p Program, options: &'p Options, strict: bool) -> Self {
        let allocators = allocators::find(program, &options.allocators);
        let settled = if strict {
            typing::settled(program, &allocators)
        } else {
            FxHashSet::default()
        };
        let rules = Rules {
            types: &program.types,
            ignore_types: options.ignore_types,
            strict,
            settled,
        };
        let mut graph = Graph::new(Memory::new(rules));
        let entries = options
            .entries
            .iter()
            .filter_map(|&id| program.function(id));
        let parameters = entries
            .map(|function| function.parameters)
            .max()
            .unwrap_or(0);
        let arguments = (0..parameters).map(|_| graph.node()).collect();
        Self {
            program,
            options,
            cloning: Cloning::new(program, options, &allocators),
            allocators,
            handover: Handover {
                called: false,
                arguments,
                copied: graph.node(),
                functions: graph.node(),
            },
            specifics: graph.node(),
            graph,
            instances: Vec::new(),
            touches: Vec::new(),
            unknown: FxHashSet::default(),
            shared: FxHashMap::default(),
            unbuilt: Vec::new(),
            indirect: Vec::new(),
            flows: FxHashMap::default(),
            shapes: FxHashMap::default(),
            heap: FxHashMap::default(),
            globals: FxHashMap::default(),
            constants: FxHashMap::default(),
        }
    }

    /// Runs until nothing changes.
    pub(super) fn solve(&mut self) -> Result<(), Outgrown> {
        loop {
            let is_loose = !self.graph.memory.rules.strict && !self.options.ignore_types;
            if self.graph.size > LARGEST
                || (is_loose && self.graph.connections > MOST_LOOSE_CONNECTIONS)
            {
                return Err(Outgrown);
            }
            if let Some(instance) = self.unbuilt.pop() {
                self.build(instance);
            } else if let Some((site, callee)) = self.graph.targets.pop() {
                self.bind(&self.indirect[site].clone(), callee);
            } else if !self.graph.advance() {
                return Ok(());
            }
        }
    }

    pub(super) fn flow(&mut self, id: SymbolId, function: &'p Function) -> Rc<Flow<'p>> {
        Rc::clone(
            self.flows
                .entry(id)
                .or_insert_with(|| Rc::new(Flow::new(function))),
        )
    }

    /// The instance that serves a call, or with no call the shared one.
    pub(super) fn instance(
        &mut self,
        symbol: SymbolId,
        side: Side,
        call: Option<(InstanceId, &'p Call)>,
    ) -> Option<InstanceId> {
        let function = self.program.function(symbol)?;
        let (policy, next) = (self.cloning.policy(symbol), self.instances.len());
        let caller = match policy {
            Policy::Shared => None,
            Policy::PerCall => call,
            Policy::PerOuterCall => self
                .callers(call)
                .find(|&(id, _)| !self.is_transparent(id))
                .or(self.callers(call).last()),
        };
        if policy != Policy::PerCall || caller.is_none() {
            let key = (symbol, side, caller.map(|(id, call)| (id, call.result)));
            let id = *self.shared.entry(key).or_insert(next);
            if id != next {
                return Some(id);
            }
        }
        let flow = self.flow(symbol, function);
        let parameters = (0..function.parameters)
            .map(|index| function.pointers[index].then(|| self.value_node(&flow, index)))
            .collect();
        let (result, rest) = (
            self.graph.node(),
            function.variadic.then(|| self.graph.node()),
        );
        self.instances.push(Instance {
            symbol,
            function,
            side,
            caller,
            parameters,
            result,
            rest,
        });
        self.unbuilt.push(next);
        Some(next)
    }

    fn value_node(&mut self, flow: &Flow<'_>, value: Value) -> NodeId {
        let is_local = flow.function.local(value).is_some();
        self.graph.typed_node(
            typing::pointee_of(self.program, flow, Operand::Value(value)).filter(|_| !is_local),
        )
    }

    fn is_transparent(&self, instance: InstanceId) -> bool {
        self.cloning.transparent[self.instances[instance].symbol]
    }

    /// A call, then the calls that its instance and theirs were cloned for.
    fn callers(
        &self,
        call: Option<(InstanceId, &'p Call)>,
    ) -> impl Iterator<Item = (InstanceId, &'p Call)> {
        std::iter::successors(call, |&(id, _)| self.instances[id].caller)
    }

    /// `None` for a constant with no pointer in it, which nobody needs to track.
    fn constant(&mut self, symbol: SymbolId, offset: i64) -> Option<NodeId> {
        let (program, symbol) = (self.program, self.program.resolve(symbol));
        if let Some(&known) = self.constants.get(&(symbol, offset)) {
            return known;
        }
        let (shape, pointers) = match &program.symbols[symbol].definition {
            Definition::Global(global) if global.constant && global.pointers.is_empty() => {
                return None;
            }
            Definition::Global(global) => (
                Shape::of_variable(&program.types, global.ty),
                &global.pointers[..],
            ),
            Definition::ExternalGlobal => (Shape::Unknown, &[][..]),
            _ => (Shape::Code, &[][..]),
        };
        let (memory, next) = (&mut self.graph.memory, self.globals.len());
        let object = *self
            .globals
            .entry(symbol)
            .or_insert_with(|| memory.create(Origin::Symbol(symbol), shape, Side::Host));
        let location = shape
            .normalize(&program.types, offset)
            .map(|offset| memory.locate(object, offset));
        let node = location.map(|location| self.graph.pointer_to(location));
        self.constants.insert((symbol, offset), node);
        for &(offset, pointer) in if self.globals.len() > next {
            pointers
        } else {
            &[]
        } {
            if let (Operand::Symbol(target, inner), Some(offset)) =
                (pointer, shape.normalize(&program.types, offset))
                && let Some(value) = self.constant(target, inner)
            {
                let location = self.graph.memory.locate(object, offset);
                let contents = self.graph.contents(location, Side::Host);
                self.graph.edge(value, contents);
            }
        }
        node
    }

    /// A pointer to the start of a new object.
    pub(super) fn object(&mut self, origin: Origin<'p>, shape: Shape, side: Side) -> NodeId {
        let object = self.graph.memory.create(origin, shape, side);
        let location = self.graph.memory.locate(object, 0);
        self.graph.pointer_to(location)
    }

    fn build(&mut self, id: InstanceId) {
        let Instance {
            symbol,
            function,
            side,
            result,
            ..
        } = self.instances[id];
        let flow = self.flow(symbol, function);
        let mut nodes = self.instances[id].parameters.clone();
        nodes.resize(function.pointers.len(), None);
        let mut node = |this: &mut Self, operand| match operand {
            Operand::Value(value) if function.pointers[value] => {
                Some(*nodes[value].get_or_insert_with(|| this.value_node(&flow, value)))
            }
            Operand::Symbol(symbol, offset) => this.constant(symbol, offset),
            _ => None,
        };
        for op in function
            .ops
            .iter()
            .filter(|op| side == Side::Task || flow.is_live(op))
        {
            let (first, second) = match *op {
                Op::Copy { to, from }
                | Op::Offset { to, base: from, .. }
                | Op::Load { to, address: from } => (Operand::Value(to), from),
                Op::Store { address, value } => (address, value),
                Op::Access { address, .. } => (address, Operand::Nothing),
                Op::Local { to, .. } => (Operand::Value(to), Operand::Nothing),
                Op::Return(value) => (value, Operand::Nothing),
                Op::Call(ref call) if self.program.named_function(call.callee).is_some() => {
                    (Operand::Value(call.result), Operand::Nothing)
                }
                Op::Call(ref call) => (Operand::Value(call.result), call.callee),
                Op::Integer { .. } => continue,
            };
            match (op, node(self, first), node(self, second)) {
                (Op::Copy { .. }, Some(to), Some(from)) => self.graph.edge(from, to),
                (Op::Offset { step, .. }, Some(to), Some(base)) => {
                    self.graph.offset(to, base, self.program.steps[*step])
                }
                (Op::Load { .. }, Some(to), Some(address)) => self.graph.load(to, address, side),
                (Op::Store { .. }, Some(address), Some(value)) => {
                    self.graph.store(address, value, side)
                }
                (Op::Return(_), Some(value), _) => self.graph.edge(value, result),
                (
                    &Op::Access {
                        size,
                        write,
                        position,
                        ..
                    },
                    Some(address),
                    _,
                ) => self.record(id, position, address, size, write),
                (&Op::Local { to, ty }, Some(pointer), _) => {
                    let variable = function.local(to);
                    let origin = Origin::Stack {
                        name: variable.map(|variable| variable.name.as_str()),
                        position: variable.map_or(function.position, |variable| variable.position),
                    };
                    let shape = *self
                        .shapes
                        .entry((symbol, to, symbol))
                        .or_insert_with(|| typing::local_shape(self.program, &flow, to, ty));
                    let object = self.graph.memory.create(origin, shape, side);
                    let location = self.graph.memory.locate(object, 0);
                    self.graph.insert(pointer, location);
                }
                (Op::Call(call), result, pointer) => {
                    let arguments = call
                        .arguments
                        .iter()
                        .map(|&argument| node(self, argument))
                        .collect();
                    let site = Site {
                        instance: id,
                        side,
                        call,
                        route: Route::Direct,
                        arguments,
                        result,
                    };
                    match self.program.named_function(call.callee) {
                        Some(callee) => self.bind(&site, callee),
                        None => self.call_through(
                            pointer,
                            Site {
                                route: Route::Pointer,
                                ..site
                            },
                        ),
                    }
                }
                _ => {}
            }
        }
    }

    /// Notes an access by the task, at the innermost line that is the program's own.
    pub(super) fn record(
        &mut self,
        instance: InstanceId,
        position: PositionId,
        address: NodeId,
        size: i64,
        write: bool,
    ) {
        let outer = self
            .callers(self.instances[instance].caller)
            .map(|(_, call)| call.position);
        let mut frames = std::iter::once(position)
            .chain(outer)
            .flat_map(|position| self.program.frames(position));
        let position = frames
            .find(|&frame| !self.program.file(frame).library)
            .unwrap_or(position);
        drop(frames);
        self.touches.push(Touch {
            address,
            size,
            write,
            position,
        });
    }
}
