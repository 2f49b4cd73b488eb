//! The host program as an orbit gets it: its code, the patches to that, and a copy of its globals.

mod assumptions;
mod copying;
mod dynamic;
mod glibc;
mod image;
mod inherited;
mod instrumentation;
mod load_counters;
mod loaded;
pub(crate) mod modules;
mod new_thread;
mod patches;
mod rust_threads;

pub(crate) use copying::Copying;
pub(crate) use glibc::malloc_state_of_thread;
pub(crate) use image::{Image, Unmapped};
pub(crate) use inherited::{Inherited, Opened, Source, Survey, Terms};
pub(crate) use loaded::{Loaded, module_changes};
pub(crate) use new_thread::{NewThread, Setup, THREAD_PAGES};
pub use patches::host_function;
pub(crate) use patches::{Patch, Symbols};

use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::guest::sanitizer::SHADOW;
use crate::{lock, page_of, pages_of};
use instrumentation::Instrumentation;
use modules::Module;

/// Pages of the host that a guest reads in place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Constant {
    pub(crate) range: Range<u64>,
    pub(crate) executable: bool,
    /// All of the module that it is part of. Its constants share a slot.
    pub(crate) module: Range<u64>,
}

/// A module's writable data.
#[derive(Clone, Debug)]
struct Globals {
    range: Range<u64>,
    /// Where the part that no file backs begins.
    zeroed_from: u64,
}

/// The layout of the loaded modules. It changes only with `dlopen` and `dlclose`.
#[derive(Debug)]
pub(crate) struct Program {
    /// Sorted by address.
    pub(crate) constants: Vec<Constant>,
    pub(crate) modules: Vec<Loaded>,
    pub(crate) patches: Vec<Patch>,
    /// The slots that lazy binding fills, and the state of glibc's `malloc`. The host's changes to
    /// these make no difference to a task.
    pub(crate) lazy_slots: Vec<Range<u64>>,
    pub(crate) malloc_state: Option<Range<u64>>,
    pub(crate) symbols: &'static Symbols,
    /// The data of glibc and its loader, whose locks are only ever held briefly.
    libc_data: Vec<Range<u64>>,
    globals: Vec<Globals>,
    /// The loader's counts of loads and unloads.
    stamp: (u64, u64),
}

impl Program {
    /// Runs `work` with the current layout, and holds off `dlopen` and `dlclose` meanwhile. The
    /// caller holds off forks.
    fn with_current<T>(work: impl FnOnce(Arc<Self>) -> T) -> Option<T> {
        static LAST: Mutex<Option<Arc<Program>>> = Mutex::new(None);
        let symbols = Symbols::get();
        let mut work = Some(work);
        modules::find_locked(|first| {
            let mut last = lock(&LAST);
            last.take_if(|program| program.stamp != first.stamp());
            let program = last.get_or_insert_with(|| Arc::new(Self::scan(symbols, first.stamp())));
            (work.take()).map(|work| loaded::holding(first, || work(program.clone())))
        })
    }

    fn scan(symbols: &'static Symbols, stamp: (u64, u64)) -> Self {
        let mut program = Self {
            constants: Vec::new(),
            modules: Vec::new(),
            patches: symbols.entry_patches.clone(),
            symbols,
            lazy_slots: Vec::new(),
            malloc_state: None,
            libc_data: Vec::new(),
            globals: Vec::new(),
            stamp,
        };
        modules::find_locked(|module| {
            program.add(module);
            None::<()>
        });
        program.malloc_state = program.libc_data.iter().find_map(glibc::malloc_state);
        program
            .constants
            .sort_by_key(|constant| constant.range.start);
        program
    }

    fn add(&mut self, module: &Module<'_>) {
        let span = pages_of(module.span());
        let is_libc = self
            .symbols
            .libc_addresses
            .iter()
            .any(|address| span.contains(address));
        let sealed_end = module
            .segment(libc::PT_GNU_RELRO)
            .map_or(0, |range| page_of(range.end));
        for (range, header) in module.loads() {
            let all = pages_of(range.clone());
            let constant_end = match header.p_flags & libc::PF_W {
                0 => all.end,
                _ if (all.start..=all.end).contains(&sealed_end) => sealed_end,
                _ => all.start,
            };
            if constant_end > all.start {
                self.constants.push(Constant {
                    range: all.start..constant_end,
                    executable: header.p_flags & libc::PF_X != 0,
                    module: span.clone(),
                });
            }
            if constant_end < all.end {
                let zeroed_from = pages_of(range.start..range.start + header.p_filesz).end;
                self.globals.push(Globals {
                    range: constant_end..all.end,
                    zeroed_from,
                });
                self.libc_data
                    .extend(is_libc.then_some(constant_end..all.end));
            }
        }
        self.modules.push(Loaded::of(module));
        self.patches.extend(patches::import_patches(module));
        self.patches.extend(patches::export_patches(module));
        self.lazy_slots.extend(patches::lazy_slots(module));
    }

    /// The patches for the imports of modules that were loaded since. `changes` is [`module_changes`].
    pub(crate) fn late_imports(&self, changes: u64) -> Vec<Patch> {
        let mut all = Vec::new();
        if changes != self.stamp.0 + self.stamp.1 {
            modules::find(|module| {
                if !self.modules.contains(&Loaded::of(module)) {
                    all.extend(patches::import_patches(module));
                }
                None::<()>
            });
        }
        all
    }

    /// Whether `address` is in the dynamic loader's code.
    pub(crate) fn is_loader(&self, address: u64) -> bool {
        self.is_constant_beside(address, self.symbols.libc_addresses[1])
    }

    /// Whether `address` is anywhere in glibc.
    pub(crate) fn is_libc(&self, address: u64) -> bool {
        self.is_constant_beside(address, self.symbols.libc_addresses[0])
            || self.is_libc_data(address)
    }

    fn is_constant_beside(&self, address: u64, other: u64) -> bool {
        (self.constant_at(address)).is_some_and(|constant| constant.module.contains(&other))
    }

    pub(crate) fn constant_at(&self, address: u64) -> Option<&Constant> {
        let index = self
            .constants
            .partition_point(|constant| constant.range.end <= address);
        self.constants
            .get(index)
            .filter(|constant| constant.range.contains(&address))
    }

    /// Whether `address` is in AddressSanitizer's shadow memory.
    pub(crate) fn is_shadow(&self, address: u64) -> bool {
        self.symbols.instrumentation == Instrumentation::AddressSanitizer
            && SHADOW.iter().any(|part| part.contains(&address))
    }

    pub(crate) fn globals(&self) -> impl Iterator<Item = Range<u64>> {
        self.globals.iter().map(|globals| globals.range.clone())
    }

    pub(crate) fn is_global(&self, address: u64) -> bool {
        self.globals().any(|range| range.contains(&address))
    }

    pub(crate) fn libc_data(&self) -> &[Range<u64>] {
        &self.libc_data
    }

    /// The patches for a guest. A forked child runs the program's exit handlers.
    pub(crate) fn patches_for(&self, is_child: bool) -> impl Iterator<Item = &Patch> {
        let exit = crate::guest::replacements::of_exit().to_le_bytes();
        let leads_to_exit = move |patch: &Patch| patch.bytes.windows(8).any(|it| it == exit);
        (self.patches.iter()).filter(move |patch| !(is_child && leads_to_exit(patch)))
    }

    pub(crate) fn is_libc_data(&self, address: u64) -> bool {
        self.libc_data.iter().any(|range| range.contains(&address))
    }
}
