//! Binds a call to its callee: an allocator, a model, the task's entry or an instance.

use super::{Builder, Instance, Route, Site};
use crate::analysis::allocators::Allocator;
use crate::analysis::graph::NodeId;
use crate::analysis::memory::{Origin, Side};
use crate::analysis::shape::Shape;
use crate::analysis::typing;
use crate::ir::SymbolId;

impl<'p> Builder<'p> {
    pub(in crate::analysis) fn call_through(&mut self, callee: Option<NodeId>, site: Site<'p>) {
        if let Some(callee) = callee {
            self.indirect.push(site);
            self.graph.call(callee, self.indirect.len() - 1);
        }
    }

    /// Whether the task leaves a call out: by request, or as the crash report of a failed assertion.
    fn skips(&self, site: &Site<'p>, callee: SymbolId) -> bool {
        let reports = || {
            let name = self.program.symbols[callee].name.to_lowercase();
            name.contains("assert") || name.contains("panic")
        };
        (site.side == Side::Task && self.options.skipped.contains(&callee))
            || (site.call.doomed && reports())
    }

    /// Whether a function that a pointer may hold could take this call's arguments.
    fn fits(&self, site: &Site<'p>, callee: SymbolId) -> bool {
        let function = self.program.function(callee);
        match site.route {
            Route::Direct => true,
            Route::Orbit => function.is_some_and(|function| function.parameters > 0),
            Route::Pointer => {
                let sizes = self
                    .allocators
                    .get(&callee)
                    .map_or(&[][..], |allocator| &allocator.size);
                sizes
                    .iter()
                    .all(|&index| site.arguments.get(index) == Some(&None))
                    && function.is_none_or(|function| function.parameters <= site.arguments.len())
            }
        }
    }

    pub(super) fn bind(&mut self, site: &Site<'p>, callee: SymbolId) {
        if !self.program.is_code(callee) || self.skips(site, callee) || !self.fits(site, callee) {
            return;
        }
        if let Some(allocator) = self.allocators.get(&callee).cloned() {
            self.allocate(site, callee, &allocator);
            return;
        }
        if self.program.function(callee).is_none() || self.is_modelled(callee) {
            return self.external(site, callee);
        }
        let targets = if site.side == Side::Host && self.options.entries.contains(&callee) {
            self.handover.called = true;
            match site.route {
                Route::Orbit => vec![Some(self.handover.copied), Some(self.handover.functions)],
                _ => self.handover.arguments.iter().copied().map(Some).collect(),
            }
        } else {
            let call = (site.route == Route::Direct).then_some((site.instance, site.call));
            let Some(id) = self.instance(callee, site.side, call) else {
                return;
            };
            let instance = &self.instances[id];
            if let Some(result) = site.result {
                self.graph.edge(instance.result, result);
            }
            let count = if site.route == Route::Orbit {
                1
            } else {
                site.arguments.len()
            };
            instance
                .parameters
                .iter()
                .copied()
                .chain(std::iter::repeat(instance.rest))
                .take(count)
                .collect()
        };
        for pair in site.arguments.iter().zip(targets) {
            if let (&Some(argument), Some(parameter)) = pair {
                self.graph.edge(argument, parameter);
            }
        }
    }

    /// A pointer to the heap object that a call makes.
    pub(in crate::analysis) fn heap_object(
        &mut self,
        site: &Site<'p>,
        allocator: SymbolId,
        in_area: bool,
        shape: Shape,
    ) -> NodeId {
        let mut calls: Vec<_> = self.callers(Some((site.instance, site.call))).collect();
        if let Some(own) = calls.iter().position(|&(id, _)| !self.is_transparent(id)) {
            // Splitting text would separate nothing, and splitting raw memory is costly.
            let depth = if shape == Shape::Bytes
                || (shape == Shape::Unknown && self.graph.memory.rules.strict)
            {
                0
            } else {
                self.cloning.depth(self.instances[calls[own].0].symbol)
            };
            calls.truncate(own + depth + 1);
        }
        let context = calls
            .iter()
            .map(|&(id, call)| (self.instances[id].symbol, call.result))
            .collect();
        let memory = &mut self.graph.memory;
        let object = *self
            .heap
            .entry((site.side, allocator, context))
            .or_insert_with(|| {
                let stack = calls.iter().map(|(_, call)| call.position).collect();
                memory.create(
                    Origin::Heap {
                        allocator,
                        in_area,
                        stack,
                    },
                    shape,
                    site.side,
                )
            });
        let location = memory.locate(object, 0);
        self.graph.pointer_to(location)
    }

    fn allocate(&mut self, site: &Site<'p>, callee: SymbolId, allocator: &Allocator) {
        let Instance {
            symbol, function, ..
        } = self.instances[site.instance];
        let flow = self.flow(symbol, function);
        let shape = *(self.shapes.entry((symbol, site.call.result, callee)))
            .or_insert_with(|| typing::shape(self.program, &flow, site.call, allocator));
        let block = self.heap_object(site, callee, allocator.in_area, shape);
        match (
            allocator.output.and_then(|index| site.argument(index)),
            site.result,
        ) {
            (Some(output), _) => self.graph.store(output, block, site.side),
            (None, Some(result)) => self.graph.edge(block, result),
            (None, None) => {}
        }
        if let Some(source) = allocator.source.and_then(|index| site.argument(index)) {
            self.touch(site, source, 1, false);
            if shape != Shape::Bytes {
                self.graph.copy(block, source, site.side);
            }
        }
    }
}
