//! Decides which functions allocate: the well-known ones, those the user names, and wrappers.
//!
//! A wrapper returns nothing but untyped, fresh memory of its caller's size, and keeps no pointer
//! to it. A function that fills in a struct is a constructor, and the site is inside it.

use rustc_hash::{FxHashMap, FxHashSet};

use super::flow::{Flow, same_object, same_pointer};
use crate::ir::{Call, Function, Op, Operand, Program, SymbolId};
use crate::types::{Kind, POINTER_SIZE, Type, TypeId};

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
        let mut inner = function
            .calls()
            .filter_map(|call| known.get(&program.named_function(call.callee)?))
            .peekable();
        Some(Allocator {
            in_area: inner.peek().is_some() && inner.all(|allocator| allocator.in_area),
            ..by_signature(
                &program.symbols[id].name,
                function.pointers[..function.parameters].iter().copied(),
            )
        })
    })
}

/// The allocator that a call names, or that the hook which it goes through stands for: a global
/// that starts as an allocator, or a field with `alloc` in its name.
fn called(
    program: &Program,
    flow: &Flow<'_>,
    call: &Call,
    known: &Allocators,
) -> Option<Allocator> {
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
        [Op::Load { address, .. }] => {
            let [Op::Offset { step, .. }] = flow.definitions(*address) else {
                return None;
            };
            let step = program.steps[*step];
            let field = program
                .types
                .descend(program.types.described(step.view?)?, step.field)
                .0[0]
                .field?;
            let pointers = call
                .arguments
                .iter()
                .map(|&argument| flow.function.is_pointer(argument));
            return field
                .name
                .to_lowercase()
                .contains("alloc")
                .then(|| by_signature(&field.name, pointers));
        }
        _ => call.callee,
    };
    known
        .get(&program.named_function(callee)?)
        .filter(|allocator| allocator.output.is_none())
        .cloned()
}

/// Guesses from an allocator's name, and from which of its parameters are pointers.
fn by_signature(name: &str, is_pointer: impl Iterator<Item = bool>) -> Allocator {
    let (pointers, integers) = is_pointer
        .enumerate()
        .partition::<Vec<_>, _>(|&(_, pointer)| pointer);
    let name = name.to_lowercase();
    let copies = name.contains("realloc") || name.contains("dup");
    // A realloc may be told the old size before the new.
    let sizes = integers.iter().rev().take(if copies { 1 } else { 2 });
    Allocator {
        size: sizes.map(|&(index, _)| index).collect(),
        source: pointers.last().filter(|_| copies).map(|&(index, _)| index),
        ..Allocator::default()
    }
}

/// What a function does with a block of memory.
#[derive(Default)]
pub(super) struct Usage {
    /// A pointer to it is stored, other than through a parameter that receives a result.
    pub kept: bool,
    /// A pointer may be stored in it.
    pub holds_pointers: bool,
    /// The structs that it is taken for.
    pub views: Vec<TypeId>,
    pub writes: usize,
    /// What is copied into it.
    pub sources: Vec<Operand>,
    /// One of those copies is as long as a pointer, or several.
    pub copies_words: bool,
}

pub(super) fn usage(program: &Program, function: &Function, block: &FxHashSet<Operand>) -> Usage {
    let mut usage = Usage::default();
    for op in &function.ops {
        match op {
            Op::Store { address, value } => {
                let is_output =
                    matches!(address, Operand::Value(address) if *address < function.parameters);
                usage.kept |= block.contains(value) && !is_output;
                usage.holds_pointers |= block.contains(address);
            }
            Op::Access {
                address,
                write: true,
                ..
            } if block.contains(address) => usage.writes += 1,
            Op::Offset { base, step, .. } if block.contains(base) => {
                usage.views.extend(program.steps[*step].view)
            }
            Op::Call(call) => {
                let Some(callee) = program.named_function(call.callee) else {
                    continue;
                };
                let in_block = |index: usize| {
                    call.arguments
                        .get(index)
                        .is_some_and(|argument| block.contains(argument))
                };
                let name = &program.symbols[callee].name;
                if let Some(callee) = program.function(callee) {
                    let keeps = |op: &Op| matches!(op, Op::Store { value: Operand::Value(index), .. } if in_block(*index));
                    usage.kept |=
                        (0..call.arguments.len()).any(in_block) && callee.ops.iter().any(keeps);
                } else if (is_memcpy(name) || name.starts_with("str")) && in_block(0) {
                    usage.sources.extend(
                        call.arguments
                            .get(1)
                            .filter(|&&source| function.is_pointer(source)),
                    );
                    usage.copies_words |= matches!(call.arguments[..], [_, Operand::Value(_), Operand::Integer(length), ..] if length % POINTER_SIZE == 0);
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
        && !usage.kept && !usage.holds_pointers
        && (!size.is_empty() || (text && !sources.is_empty()))
        && sources.len() <= 1
        && flow.parameters(&origins).iter().all(|parameter| sources.contains(parameter))
        // A header before the caller's bytes is the wrapper's own, but one before text is a string type's.
        && if returns_start { usage.views.is_empty() && usage.writes <= 1 } else { !returns_text };
    is_wrapper.then(|| Allocator {
        in_area: inner.iter().all(|(_, allocator)| allocator.in_area),
        size,
        source: sources.first().copied(),
        output: None,
        text,
    })
}
