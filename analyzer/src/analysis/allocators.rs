//! Decides which functions allocate: the well-known ones, those the user names, and wrappers.
//!
//! A wrapper returns nothing but untyped, fresh memory of its caller's size, and keeps no pointer
//! to it. A function that fills in a struct is a constructor, and the site is inside it.

use rustc_hash::{FxHashMap, FxHashSet};

use super::flow::{Flow, same_object, same_pointer};
use crate::ir::{Call, Function, Op, Operand, Program, SymbolId};
use crate::types::{Kind, Type};

#[derive(Clone, Debug, Default)]
pub(super) struct Allocator {
    /// The memory comes from an orbit's area.
    pub in_area: bool,
    /// The arguments whose product is the size.
    pub size: Vec<usize>,
    /// The argument whose contents the block starts with.
    pub source: Option<usize>,
    /// The argument through which the block is returned.
    pub output: Option<usize>,
    pub text: bool,
}

pub(super) type Allocators = FxHashMap<SymbolId, Allocator>;

fn well_known(name: &str) -> Option<Allocator> {
    let sized = |size: &[usize], source| Allocator {
        size: size.to_vec(),
        source,
        ..Allocator::default()
    };
    if let Some(name) = name.strip_prefix("orbit_") {
        let allocator = match name {
            "alloc" => sized(&[1], None),
            "calloc" => sized(&[1, 2], None),
            "realloc" => sized(&[2], Some(1)),
            _ => return None,
        };
        return Some(Allocator {
            in_area: true,
            ..allocator
        });
    }
    // jemalloc, mimalloc and tcmalloc.
    let name = ["je_", "mi_", "tc_"]
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix))
        .unwrap_or(name);
    Some(match name {
        "malloc" | "valloc" | "pvalloc" | "mallocx" | "zalloc" => sized(&[0], None),
        "calloc" => sized(&[0, 1], None),
        "realloc" | "rallocx" => sized(&[1], Some(0)),
        "reallocarray" => sized(&[1, 2], Some(0)),
        "mremap" => sized(&[2], Some(0)),
        "aligned_alloc" | "memalign" | "mmap" | "mmap64" => sized(&[1], None),
        "posix_memalign" => Allocator {
            output: Some(0),
            ..sized(&[2], None)
        },
        "strdup" | "strndup" | "wcsdup" => Allocator {
            text: true,
            ..sized(&[], Some(0))
        },
        "asprintf" | "vasprintf" | "__asprintf_chk" | "getline" | "getdelim" | "__getdelim" => {
            Allocator {
                text: true,
                output: Some(0),
                ..Allocator::default()
            }
        }
        // Every operator new and new[] but the one that places an object at a given address.
        _ if matches!(name.get(..5), Some("_Znwm" | "_Znam")) && &name[5..] != "Pv" => {
            sized(&[0], None)
        }
        _ => return None,
    })
}

/// The type that a function's result points to; `None` for `void *`.
pub(super) fn returned_pointee<'p>(program: &'p Program, function: &Function) -> Option<&'p Type> {
    Some(program.types.get(program.types.pointee(function.returns?)?))
}

pub(super) fn is_memcpy(name: &str) -> bool {
    let name = name
        .strip_prefix("llvm.")
        .or(name.strip_prefix("__"))
        .unwrap_or(name);
    ["memcpy", "memmove", "mempcpy"].iter().any(|prefix| {
        name.strip_prefix(prefix)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('.') || rest == "_chk")
    })
}

pub(super) fn find(program: &Program, named: &[SymbolId]) -> Allocators {
    let mut allocators: Allocators = (program.symbols.iter().enumerate())
        .filter(|&(id, _)| program.is_code(id))
        .filter_map(|(id, symbol)| Some((id, well_known(&symbol.name)?)))
        .collect();
    for &id in named {
        if let Some(allocator) = describe_named(program, id, &allocators) {
            allocators.entry(id).or_insert(allocator);
        }
    }
    let candidates: Vec<_> = (program.functions())
        .filter(|(_, function)| {
            function
                .returns
                .is_some_and(|ty| matches!(program.types.get(ty).kind, Kind::Pointer(_)))
        })
        .filter(|(_, function)| returned_pointee(program, function).is_none_or(Type::is_byte))
        .map(|(id, function)| (id, Flow::new(function)))
        .collect();
    loop {
        let found: Vec<_> = (candidates.iter())
            .filter(|(id, _)| !allocators.contains_key(id))
            .filter_map(|(id, flow)| Some((*id, as_wrapper(program, flow, &allocators)?)))
            .collect();
        if found.is_empty() {
            return allocators;
        }
        allocators.extend(found);
    }
}

/// `None` for a constructor, whose body must still be followed for the pointers that it stores.
fn describe_named(program: &Program, id: SymbolId, known: &Allocators) -> Option<Allocator> {
    let Some(function) = program.function(id) else {
        return Some(Allocator::default());
    };
    if returned_pointee(program, function).is_some_and(|ty| !ty.fields().is_empty()) {
        return None;
    }
    as_wrapper(program, &Flow::new(function), known).or_else(|| {
        let (pointers, size) =
            (0..function.parameters).partition::<Vec<_>, _>(|&index| function.pointers[index]);
        let name = program.symbols[id].name.to_lowercase();
        let mut inner = function
            .calls()
            .filter_map(|call| known.get(&program.named_function(call.callee)?))
            .peekable();
        Some(Allocator {
            in_area: inner.peek().is_some() && inner.all(|allocator| allocator.in_area),
            size,
            source: pointers
                .last()
                .copied()
                .filter(|_| name.contains("realloc") || name.contains("dup")),
            ..Allocator::default()
        })
    })
}

/// The allocator that a call names, or that the global hook which it goes through starts as.
fn called<'a>(
    program: &Program,
    flow: &Flow<'_>,
    call: &Call,
    known: &'a Allocators,
) -> Option<&'a Allocator> {
    let callee = match flow.definitions(call.callee) {
        [
            Op::Load {
                address: Operand::Symbol(hook, offset),
                ..
            },
        ] => {
            program
                .global(*hook)?
                .pointers
                .iter()
                .find(|(start, _)| start == offset)?
                .1
        }
        _ => call.callee,
    };
    known
        .get(&program.named_function(callee)?)
        .filter(|allocator| allocator.output.is_none())
}

/// What a function does with a block that it has allocated.
#[derive(Default)]
pub(super) struct Usage {
    /// A pointer to it is stored, or one is stored in it.
    pub linked: bool,
    pub as_struct: bool,
    pub writes: usize,
    /// What is copied into it.
    pub sources: Vec<Operand>,
}

pub(super) fn usage(program: &Program, function: &Function, block: &FxHashSet<Operand>) -> Usage {
    let mut usage = Usage::default();
    for op in &function.ops {
        match op {
            Op::Store { address, value } => {
                usage.linked |= block.contains(address) || block.contains(value)
            }
            Op::Access {
                address,
                write: true,
                ..
            } if block.contains(address) => usage.writes += 1,
            Op::Offset { base, step, .. } if block.contains(base) => {
                usage.as_struct |= program.steps[*step].view.is_some()
            }
            Op::Call(call)
                if call
                    .arguments
                    .iter()
                    .any(|argument| block.contains(argument)) =>
            {
                let Some(callee) = program.named_function(call.callee) else {
                    continue;
                };
                let name = &program.symbols[callee].name;
                if let Some(callee) = program.function(callee) {
                    let stores = |op: &Op| matches!(op, Op::Store { value: Operand::Value(value), .. } if *value < callee.parameters);
                    usage.linked |= callee.ops.iter().any(stores);
                } else if (is_memcpy(name) || name.starts_with("str"))
                    && block.contains(&call.arguments[0])
                {
                    usage.sources.extend(
                        call.arguments
                            .get(1)
                            .filter(|&&source| function.is_pointer(source)),
                    );
                }
            }
            _ => {}
        }
    }
    usage
}

fn as_wrapper(program: &Program, flow: &Flow<'_>, known: &Allocators) -> Option<Allocator> {
    let function = flow.function;
    let origins = flow.slice(flow.returned(), same_object);
    let mut inner = Vec::new();
    for &origin in &origins {
        if matches!(origin, Operand::Symbol(..)) {
            return None;
        }
        for op in flow.definitions(origin) {
            match op {
                Op::Call(call) => inner.push((call, called(program, flow, call, known)?)),
                Op::Copy { .. } | Op::Offset { .. } => {}
                _ => return None,
            }
        }
    }
    let results: Vec<_> = inner.iter().map(|(call, _)| call.result).collect();
    let usage = usage(program, function, &flow.derived(&results, same_object));
    let arguments = |pick: fn(&Allocator) -> &[usize]| {
        let picked = inner.iter().flat_map(move |(call, allocator)| {
            pick(allocator)
                .iter()
                .filter_map(|&index| call.arguments.get(index))
        });
        picked.copied()
    };
    let sizes = flow.slice(arguments(|allocator| &allocator.size), |op| match op {
        Op::Integer { inputs, .. } => inputs,
        Op::Call(call) => &call.arguments,
        _ => &[],
    });
    let copied =
        arguments(|allocator| allocator.source.as_slice()).chain(usage.sources.iter().copied());
    let sources = flow.parameters(&flow.slice(copied, same_object));
    let size: Vec<_> = flow
        .parameters(&sizes)
        .into_iter()
        .filter(|&index| !function.pointers[index])
        .collect();

    let returns_start = flow.slice(flow.returned(), same_pointer).len() == origins.len();
    let returns_text = returned_pointee(program, function).is_some();
    let text = inner.iter().all(|(_, allocator)| allocator.text)
        || (returns_text && !usage.sources.is_empty());
    let is_wrapper = !inner.is_empty()
        && !usage.linked
        && (!size.is_empty() || (text && !sources.is_empty()))
        && sources.len() <= 1
        && flow.parameters(&origins).iter().all(|parameter| sources.contains(parameter))
        // A header before the caller's bytes is the wrapper's own, but one before text is a string type's.
        && if returns_start { !usage.as_struct && usage.writes <= 1 } else { !returns_text };
    is_wrapper.then(|| Allocator {
        in_area: inner.iter().all(|(_, allocator)| allocator.in_area),
        size,
        source: sources.first().copied(),
        output: None,
        text,
    })
}
