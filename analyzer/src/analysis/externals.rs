//! What functions without a body do with pointers: libc's, and Orbit's own.
//!
//! Any other is taken to read its arguments, to call the functions that it is handed, and to
//! return nothing of the program's. A model ends early, with `None`, if a pointer is missing.

use super::allocators::is_memcpy;
use super::builder::{Builder, Route, Site};
use super::graph::NodeId;
use super::memory::{Origin, Side};
use super::shape::Shape;
use crate::ir::{Operand, Step, SymbolId};
use crate::types::POINTER_SIZE;

/// The longest copy that is followed word by word.
const LONGEST_EXACT_COPY: i64 = 256;

/// These return a pointer into their first argument, and so do their `_chk` forms.
const RETURN_FIRST: [&str; 24] = [
    "strcpy",
    "strncpy",
    "stpcpy",
    "stpncpy",
    "strcat",
    "strncat",
    "strchr",
    "strchrnul",
    "strrchr",
    "strstr",
    "strcasestr",
    "strpbrk",
    "strtok",
    "strtok_r",
    "memchr",
    "memrchr",
    "rawmemchr",
    "memmem",
    "index",
    "rindex",
    "fgets",
    "basename",
    "dirname",
    "dynamic_cast",
];

/// These write what their first argument points to.
const WRITE_FIRST: [&str; 10] = [
    "strcpy",
    "strncpy",
    "stpcpy",
    "stpncpy",
    "strcat",
    "strncat",
    "sprintf",
    "snprintf",
    "vsnprintf",
    "fgets",
];

impl<'p> Builder<'p> {
    /// Whether a model is used even if the function has a body in the input.
    pub(super) fn is_modelled(&self, callee: SymbolId) -> bool {
        let name = &self.program.symbols[callee].name;
        super::cxx::string_method(name).is_some()
            || name.starts_with("orbit_call")
            || name.starts_with("orbit_create")
    }

    pub(super) fn touch(&mut self, site: &Site<'p>, address: NodeId, size: i64, write: bool) {
        if site.side == Side::Task {
            self.record(site.instance, site.call.position, address, size, write);
        }
    }

    pub(super) fn at(&mut self, base: NodeId, offset: i64) -> NodeId {
        if offset == 0 {
            return base;
        }
        let moved = self.graph.node();
        self.graph.offset(moved, base, Step::bytes(Some(offset)));
        moved
    }

    pub(super) fn loaded(&mut self, site: &Site<'p>, base: NodeId, offset: i64) -> NodeId {
        let (value, address) = (self.graph.node(), self.at(base, offset));
        self.graph.load(value, address, site.side);
        value
    }

    pub(super) fn stored(&mut self, site: &Site<'p>, base: NodeId, offset: i64, value: NodeId) {
        let address = self.at(base, offset);
        self.graph.store(address, value, site.side);
    }

    pub(super) fn union(&mut self, nodes: impl IntoIterator<Item = NodeId>) -> NodeId {
        let all = self.graph.node();
        for node in nodes {
            self.graph.edge(node, all);
        }
        all
    }

    pub(super) fn returns(&mut self, site: &Site<'p>, value: NodeId) -> Option<()> {
        self.graph.edge(value, site.result?);
        Some(())
    }

    pub(super) fn call_back(
        &mut self,
        site: &Site<'p>,
        callee: Option<NodeId>,
        route: Route,
        arguments: Vec<Option<NodeId>>,
    ) {
        self.call_through(
            callee,
            Site {
                route,
                arguments,
                result: None,
                ..site.clone()
            },
        );
    }

    pub(super) fn external(&mut self, site: &Site<'p>, callee: SymbolId) {
        let symbol = self.program.symbols[callee].name.as_str();
        if symbol.starts_with("_Z") {
            self.cxx(site, callee, symbol);
        } else if let Some(name) = symbol.strip_prefix("orbit_") {
            self.orbit(site, name);
        } else {
            let name = symbol
                .strip_prefix("llvm.")
                .map_or(symbol, |name| name.split('.').next().unwrap_or(name));
            self.libc(
                site,
                callee,
                name.trim_start_matches("__").trim_end_matches("_chk"),
            );
        }
    }

    fn libc(&mut self, site: &Site<'p>, callee: SymbolId, name: &str) -> Option<()> {
        match name {
            "free" | "munmap" | "malloc_usable_size" | "cxa_atexit" | "cxa_guard_acquire"
            | "cxa_guard_release" => {}
            "memset" => {
                self.touch(
                    site,
                    site.argument(0)?,
                    length(site).unwrap_or(i64::MAX),
                    true,
                );
                self.returns(site, site.argument(0)?);
            }
            _ if is_memcpy(name) => {
                self.copy(site, site.argument(0), site.argument(1), length(site));
                self.returns(site, site.argument(0)?);
            }
            "va_copy" => self.copy(
                site,
                site.argument(0),
                site.argument(1),
                Some(3 * POINTER_SIZE),
            ),
            "va_start" => {
                // The x86-64 va_list points to its arguments from its second and third words.
                let saved = self.object(Origin::Model, Shape::Unknown, site.side);
                self.stored(site, saved, 0, self.instances[site.instance].rest?);
                self.stored(site, site.argument(0)?, POINTER_SIZE, saved);
                self.stored(site, site.argument(0)?, 2 * POINTER_SIZE, saved);
            }
            "pthread_create" => self.call_back(
                site,
                site.argument(2),
                Route::Pointer,
                vec![site.argument(3)],
            ),
            "thrd_create" => self.call_back(
                site,
                site.argument(1),
                Route::Pointer,
                vec![site.argument(2)],
            ),
            "pthread_setspecific" if site.side == Side::Host => {
                self.graph.edge(site.argument(1)?, self.specifics)
            }
            "pthread_getspecific" => self.returns(site, self.specifics)?,
            "writev" | "readv" | "pwritev" | "preadv" => {
                self.touch(site, site.argument(1)?, 2 * POINTER_SIZE, false);
                let buffers = self.loaded(site, site.argument(1)?, 0);
                self.touch(site, buffers, 1, name.contains("read"));
            }
            "write" | "pwrite" | "pwrite64" | "send" => self.touch(
                site,
                site.argument(1)?,
                length(site).unwrap_or(i64::MAX),
                false,
            ),
            "fwrite" => self.touch(site, site.argument(0)?, i64::MAX, false),
            _ => {
                self.opaque(site, callee);
                if WRITE_FIRST.contains(&name) {
                    self.touch(site, site.argument(0)?, 1, true);
                }
                if name.starts_with('v') && name.ends_with("printf") {
                    let saved = self.loaded(site, (*site.arguments.last()?)?, POINTER_SIZE);
                    let printed = self.loaded(site, saved, 0);
                    self.touch(site, printed, 1, false);
                } else if RETURN_FIRST.contains(&name) {
                    self.returns(site, site.argument(0)?);
                } else if matches!(name, "bsearch" | "lfind") {
                    self.returns(site, site.argument(1)?);
                }
            }
        }
        Some(())
    }

    /// The model for a function that we know nothing about.
    pub(super) fn opaque(&mut self, site: &Site<'p>, callee: SymbolId) {
        if site.side == Side::Task {
            self.unknown.insert(callee);
        }
        let (callbacks, data) = (site.call.arguments.iter().zip(&site.arguments))
            .filter_map(|(&operand, &node)| Some((self.program.named_function(operand), node?)))
            .partition::<Vec<_>, _>(|(function, _)| function.is_some());
        for &(_, pointer) in &data {
            self.touch(site, pointer, 1, false);
        }
        for (function, pointer) in callbacks {
            if let Some(function) = function.and_then(|id| self.program.function(id)) {
                let anything = self.union(data.iter().map(|&(_, pointer)| pointer));
                self.call_back(
                    site,
                    Some(pointer),
                    Route::Pointer,
                    vec![Some(anything); function.parameters],
                );
            }
        }
    }

    fn copy(
        &mut self,
        site: &Site<'p>,
        target: Option<NodeId>,
        source: Option<NodeId>,
        length: Option<i64>,
    ) {
        for (address, write) in [(source, false), (target, true)] {
            if let Some(address) = address {
                self.touch(site, address, length.unwrap_or(i64::MAX), write);
            }
        }
        let (Some(target), Some(source)) = (target, source) else {
            return;
        };
        let Some(length @ ..=LONGEST_EXACT_COPY) = length else {
            return self.graph.copy(target, source, site.side);
        };
        for offset in (0..length / POINTER_SIZE).map(|word| word * POINTER_SIZE) {
            let word = self.loaded(site, source, offset);
            self.stored(site, target, offset, word);
        }
    }

    fn orbit(&mut self, site: &Site<'p>, name: &str) -> Option<()> {
        match name {
            // The handle holds the entry and init, which differ in their number of parameters.
            "create" | "create_with" | "create_from" => {
                let handle = self.object(Origin::Model, Shape::Unknown, site.side);
                // They are the second and third arguments, or the second and third options.
                let functions = [1_u8, 2].map(|index| match name {
                    "create_from" => {
                        Some(self.loaded(site, site.argument(0)?, i64::from(index) * POINTER_SIZE))
                    }
                    _ => site.argument(index.into()),
                });
                let functions = self.union(functions.into_iter().flatten());
                self.stored(site, handle, 0, functions);
                self.returns(site, handle)?;
            }
            "call" | "call_with" | "call_async" => {
                let once = if name == "call" { 3 } else { 4 };
                let functions = site.argument(0).map(|handle| self.loaded(site, handle, 0));
                let is_certain = site
                    .call
                    .arguments
                    .get(once)
                    .is_some_and(|&f| self.program.named_function(f).is_some());
                let callees = self.union(
                    functions
                        .filter(|_| !is_certain)
                        .into_iter()
                        .chain(site.argument(once)),
                );
                self.call_back(
                    site,
                    Some(callees),
                    Route::Orbit,
                    vec![site.argument(once + 1), functions],
                );
            }
            "update_add_data" => self.touch(
                site,
                site.argument(1)?,
                length(site).unwrap_or(i64::MAX),
                false,
            ),
            "update_add_modify" => self.touch(site, site.argument(2)?, 1, false),
            _ => {}
        }
        Some(())
    }
}

/// The third argument, if it is a constant.
fn length(site: &Site<'_>) -> Option<i64> {
    match site.call.arguments.get(2)? {
        Operand::Integer(length) => Some(*length),
        _ => None,
    }
}
