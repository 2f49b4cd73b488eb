//! Finds the places where a guest's copy of the program must differ from the host's.
//!
//! Each function in [`replacements`] is redirected twice. Its slots in every module's GOT are found
//! by the names of their relocations, which works before lazy binding too. Its first instructions
//! are overwritten, which catches direct calls to an allocator that is linked into the program,
//! saved function pointers, and libraries that are loaded later. Where the guest still needs the
//! original, its exported symbol is changed instead, for the loader to find.

use std::ffi::{CStr, CString, c_void};
use std::{ops::Range, ptr, sync::OnceLock};

use libc::Elf64_Sym;
use orbit_guest_runtime::abi;

use super::Instrumentation;
use super::assumptions::{self, Findings};
use super::dynamic::Dynamic;
use super::glibc::ThreadLists;
use super::load_counters::LoadCounters;
use super::modules::{self, Module};
use crate::guest::replacements::{self, Scope};
use crate::guest::sanitizer;
use crate::os::copy_fragile;
use crate::{Error, PAGE, Result, ranges};

/// Bytes that a guest has at an address, in the place of the host's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Patch {
    pub(crate) address: u64,
    pub(crate) bytes: Vec<u8>,
}

impl Patch {
    const JUMP_SIZE: u64 = 12;

    pub(crate) fn range(&self) -> Range<u64> {
        self.address..self.address + self.bytes.len() as u64
    }

    /// Writes what falls in the guest's `page` to the host's copy of that at `frame`.
    ///
    /// # Safety
    ///
    /// `frame` is a writable page that nothing else uses meanwhile.
    pub(crate) unsafe fn lay_over(&self, page: u64, frame: u64) {
        let part = ranges::overlap(&self.range(), &(page..page + PAGE));
        if !part.is_empty() {
            let bytes = &self.bytes[(part.start - self.address) as usize..];
            let place = (frame + part.start - page) as *mut u8;
            // SAFETY: the part lies within both the frame and the patch.
            unsafe { place.copy_from_nonoverlapping(bytes.as_ptr(), ranges::size(&part) as usize) };
        }
    }

    /// `movabs $to, %rax; jmp *%rax`
    fn jump(address: u64, to: u64) -> Self {
        Self {
            address,
            bytes: [&[0x48, 0xb8][..], &to.to_le_bytes(), &[0xff, 0xe0]].concat(),
        }
    }
}

/// What the loader tells us once. These modules are never unloaded.
#[derive(Debug)]
pub(crate) struct Symbols {
    pub(super) entry_patches: Vec<Patch>,
    /// Whether a guest has the host's [table of Rust's threads](super::rust_threads).
    pub(crate) copies_rust_threads: bool,
    /// An address in glibc, and one in its loader.
    pub(super) libc_addresses: [u64; 2],
    /// The host's `malloc_usable_size`.
    pub(crate) usable_size: u64,
    /// The virtual table of glibc's `FILE`.
    pub(crate) file_methods: u64,
    /// That of `std::filebuf`, if the program had loaded libstdc++.
    pub(crate) filebuf_methods: Option<u64>,
    /// `std::cout` and `std::clog`.
    pub(crate) standard_ostreams: [Option<u64>; 2],
    thread_sizes: (u64, u64),
    pub(super) thread_lists: Option<ThreadLists>,
    pub(super) load_counters: Option<LoadCounters>,
    pub(super) instrumentation: Instrumentation,
    /// Why orbits cannot run on this glibc.
    refusal: Option<String>,
}

impl Symbols {
    pub(crate) fn get() -> &'static Self {
        static SYMBOLS: OnceLock<Symbols> = OnceLock::new();
        // The look-up takes the loader's lock, so it must not run inside the cell's.
        SYMBOLS.get().unwrap_or_else(|| {
            let found = Self::look_up();
            SYMBOLS.get_or_init(|| found)
        })
    }

    /// Refuses a program whose tools or glibc a guest cannot follow.
    pub(crate) fn check(&self) -> Result<()> {
        self.instrumentation.check()?;
        (self.refusal.clone()).map_or(Ok(()), |why| Err(Error::Unsupported(why)))
    }

    /// What is amiss with this glibc, short of that.
    pub(crate) fn warnings(&self) -> Vec<String> {
        assumptions::warnings(self.thread_lists.is_some())
    }

    /// The descriptor and the static thread-locals of the thread at `pointer`.
    pub(super) fn thread_block(&self, pointer: u64) -> Range<u64> {
        super::glibc::thread_block(pointer, self.thread_sizes)
    }

    fn look_up() -> Self {
        orbit_process::stay_loaded();
        let (glibc, vdso) = (loaded(c"libc.so.6"), loaded(c"linux-vdso.so.1"));
        let global = Some(libc::RTLD_DEFAULT);
        let allocator = definition(global, c"malloc").map(|found| found.module);
        let instrumentation = Instrumentation::find(|name| address(global, name).is_some());
        let sanitized = instrumentation == Instrumentation::AddressSanitizer;
        // The sanitizer's function of the plain name may be a mere jump to this one.
        let interceptor = |name: &CStr| {
            let name = CString::new([b"__interceptor_", name.to_bytes()].concat());
            definition(global.filter(|_| sanitized), &name.ok()?)
        };

        let mut entry_patches = vec![Patch {
            address: (&raw const crate::guest::INSIDE) as u64,
            bytes: vec![1],
        }];
        let rust_threads = super::rust_threads::empty_table().unwrap_or_default();
        let copies_rust_threads = rust_threads.is_empty();
        entry_patches.extend(rust_threads);
        let thread_lists = ThreadLists::find(|name| address(glibc, name));
        let glibc_module = definition(glibc, c"qsort").map(|found| found.module);
        let mut unpatched = (replacements::IN_EVERY_GLIBC.into_iter())
            .find(|name| definition(glibc, name).is_none());
        for (name, scope, to) in replacements::all() {
            let candidates = match scope {
                Scope::WithoutThreads if !sanitized && thread_lists.is_some() => [None, None, None],
                Scope::Everywhere | Scope::WithoutThreads => [
                    definition(glibc, name),
                    definition(global, name),
                    interceptor(name),
                ],
                Scope::Allocator => [
                    definition(global, name).filter(|found| Some(found.module) == allocator),
                    None,
                    None,
                ],
                Scope::Glibc => [definition(glibc, name), None, None],
                Scope::Sanitizer if sanitized => {
                    [definition(global, name), interceptor(name), None]
                }
                Scope::Sanitizer | Scope::ImportsOnly => [None, None, None],
            };
            for found in candidates.into_iter().flatten() {
                // Another allocator's short function is a jump to one that we replace.
                if found.has_room() {
                    entry_patches.push(Patch::jump(found.address, to));
                } else if Some(found.module) == glibc_module {
                    unpatched.get_or_insert(name);
                }
            }
        }
        for (name, to) in [
            (c"__vdso_clock_gettime", abi::CLOCK_GETTIME),
            (c"__vdso_gettimeofday", abi::GETTIMEOFDAY),
            (c"__vdso_time", abi::TIME),
        ] {
            // The kernel aligns these to 16 bytes, however short they are.
            entry_patches.extend(address(vdso, name).map(|entry| Patch::jump(entry, to)));
        }
        for (name, number) in [
            (c"__vdso_clock_getres", libc::SYS_clock_getres),
            (c"__vdso_getcpu", libc::SYS_getcpu),
            (c"__vdso_getrandom", libc::SYS_getrandom),
        ] {
            // mov $number, %eax; syscall; ret
            let bytes = [&[0xb8][..], &number.to_le_bytes()[..4], &[0x0f, 0x05, 0xc3]].concat();
            entry_patches.extend(address(vdso, name).map(|address| Patch { address, bytes }));
        }

        if sanitized {
            // Its stand-ins for stack frames are the host's.
            let option = address(global, c"__asan_option_detect_stack_use_after_return");
            let bytes = vec![0; 4];
            entry_patches.extend(option.map(|address| Patch { address, bytes }));
            // It notes each use of a library's thread-locals in memory that ends with the host's thread.
            let noting = interceptor(c"__tls_get_addr").filter(|found| found.has_room());
            let both = noting.zip(address(glibc, c"__tls_get_addr"));
            entry_patches.extend(both.map(|(found, plain)| Patch::jump(found.address, plain)));
            // This hook is empty, and the padding after it has room for a jump.
            let hook = address(global, c"__asan_on_error").filter(|hook| hook % 16 == 0);
            let to = sanitizer::on_error as *const () as u64;
            entry_patches.extend(hook.map(|hook| Patch::jump(hook, to)));
        }

        // In a program that is not position-independent, the global address may be a stub that
        // leads through a slot which we patch.
        let usable_size = match sanitized {
            true => c"__sanitizer_get_allocated_size",
            false => c"malloc_usable_size",
        };
        let usable_size = definition(global, usable_size)
            .map(|found| found.address)
            .or_else(|| address(glibc, c"malloc_usable_size"));
        let (in_glibc, thread_sizes) = (
            |name: &CStr| address(glibc, name),
            super::glibc::thread_sizes(),
        );
        let refusal = assumptions::refusal(&Findings {
            address_of: glibc.map(|_| &in_glibc as _),
            allocates: allocator == glibc_module,
            unpatched,
            thread_sizes,
        });
        let symbols = Self {
            entry_patches,
            copies_rust_threads,
            libc_addresses: [c"qsort", c"__tls_get_addr"]
                .map(|name| address(glibc, name).unwrap_or(0)),
            usable_size: usable_size.unwrap_or(0),
            thread_lists,
            load_counters: address(global, c"_rtld_global")
                .and_then(|start| modules::find(|first| Some(LoadCounters::find(start, first)))?),
            thread_sizes: thread_sizes.unwrap_or_default(),
            file_methods: address(glibc, c"_IO_file_jumps").unwrap_or(0),
            // An object points past the table's two words of type information.
            filebuf_methods: address(global, c"_ZTVSt13basic_filebufIcSt11char_traitsIcEE")
                .map(|table| table + 16),
            standard_ostreams: [c"_ZSt4cout", c"_ZSt4clog"].map(|name| address(global, name)),
            instrumentation,
            refusal,
        };
        // SAFETY: it only clears the message that our failed look-ups left for this thread.
        unsafe { libc::dlerror() };
        symbols
    }

    /// The name of an allocator that the program links and orbits cannot replace, if it is known.
    pub(crate) fn foreign_allocator_name() -> Option<&'static str> {
        // Each prefixes its messages so. This table holds one copy of the prefix.
        let marks = [("mimalloc: ", "mimalloc"), ("<jemalloc>: ", "jemalloc")];
        modules::find(|module| {
            let mut constants = module
                .loads()
                .filter_map(|(range, _)| module.constants_from(range.start));
            let found =
                constants.find_map(|bytes| marks.iter().find(|(mark, _)| holds_twice(bytes, mark)));
            found.map(|(_, name)| *name)
        })
    }
}

/// What the host should run for a function pointer that a task made, or `None` if it is not code.
///
/// A task that takes the address of `free` gets its replacement, which only works in a guest.
pub fn host_function(pointer: usize) -> Option<usize> {
    let pointer = pointer as u64;
    if let Some((name, ..)) = replacements::all().iter().find(|(.., to)| *to == pointer) {
        return address(Some(libc::RTLD_DEFAULT), name).map(|original| original as usize);
    }
    let is_code = modules::with_module_at(pointer, |module| {
        (module.loads())
            .any(|(range, header)| range.contains(&pointer) && header.p_flags & libc::PF_X != 0)
    });
    is_code?.then_some(pointer as usize)
}

/// This calls nothing of libc's, since a sanitizer would object to its reading between constants.
fn holds_twice(text: &[u8], mark: &str) -> bool {
    let is_mark = |window: &&[u8]| window.iter().zip(mark.bytes()).all(|(a, b)| *a == b);
    text.windows(mark.len()).filter(is_mark).nth(1).is_some()
}

type Handle = Option<*mut c_void>;

fn loaded(name: &CStr) -> Handle {
    // SAFETY: with RTLD_NOLOAD nothing is loaded, so no constructor runs.
    let handle = unsafe { libc::dlopen(name.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
    (!handle.is_null()).then_some(handle)
}

fn address(handle: Handle, name: &CStr) -> Option<u64> {
    // SAFETY: the handle came from `dlopen` and is never closed, or is RTLD_DEFAULT.
    let found = unsafe { libc::dlsym(handle?, name.as_ptr()) };
    (!found.is_null()).then_some(found as u64)
}

struct Definition {
    address: u64,
    size: u64,
    module: u64,
}

impl Definition {
    /// Whether a jump fits in the function and the padding that aligns the next one.
    fn has_room(&self) -> bool {
        // The bytes of `int3`, and of every form of `nop`. No function consists of these.
        const FILLERS: &[u8] = b"\xcc\x90\x66\x2e\x0f\x1f\x00\x40\x44\x80\x84";
        let mut bytes = [0_u8; 16];
        self.size >= Patch::JUMP_SIZE
            || self.address.is_multiple_of(16)
                // SAFETY: the target is our buffer, which has this size.
                && unsafe { copy_fragile(self.address, bytes.as_mut_ptr() as u64, bytes.len()) }
                && (bytes[self.size as usize..].iter()).all(|byte| FILLERS.contains(byte))
    }
}

fn definition(handle: Handle, name: &CStr) -> Option<Definition> {
    const RTLD_DL_SYMENT: i32 = 1;
    let address = address(handle, name)?;
    // SAFETY: all zeros is a valid `Dl_info`, and the loader points `symbol` into a loaded module.
    let (info, symbol) = unsafe {
        let (mut info, mut symbol): (libc::Dl_info, _) = (std::mem::zeroed(), ptr::null_mut());
        libc::dladdr1(address as _, &mut info, &mut symbol, RTLD_DL_SYMENT);
        (info, *symbol.cast::<Elf64_Sym>().as_ref()?)
    };
    (symbol.st_shndx != 0).then_some(Definition {
        address,
        size: symbol.st_size,
        module: info.dli_fbase as u64,
    })
}

/// The patches for the slots through which `module` calls functions that we replace.
pub(super) fn import_patches(module: &Module<'_>) -> Vec<Patch> {
    const GLOB_DAT: u32 = 6;
    const JUMP_SLOT: u32 = 7;
    let Some(dynamic) = Dynamic::of(module) else {
        return Vec::new();
    };
    let mut replaced = replacements::all();
    replaced.retain(|(_, scope, _)| matches!(scope, Scope::Everywhere | Scope::ImportsOnly));
    (dynamic.relocations())
        .filter(|relocation| matches!(relocation.r_info as u32, GLOB_DAT | JUMP_SLOT))
        .filter_map(|relocation| {
            let name = dynamic.symbol_name(relocation.r_info >> 32)?;
            let (_, _, to) = replaced.iter().find(|(replaced, ..)| *replaced == name)?;
            let address = module.bias().wrapping_add(relocation.r_offset);
            Some(Patch {
                address,
                bytes: to.to_le_bytes().to_vec(),
            })
        })
        .collect()
}

/// The patches that make the loader find our replacements among what `module` defines.
pub(super) fn export_patches(module: &Module<'_>) -> Vec<Patch> {
    let Some(dynamic) = Dynamic::of(module) else {
        return Vec::new();
    };
    let replaced = replacements::all().into_iter();
    (replaced.filter(|(_, scope, _)| *scope == Scope::ImportsOnly))
        .filter_map(|(name, _, to)| {
            Some(Patch {
                address: (&raw const dynamic.function(name)?.st_value) as u64,
                bytes: to.wrapping_sub(module.bias()).to_le_bytes().to_vec(),
            })
        })
        .collect()
}

/// The slots that the loader may fill only when `module` first calls through them.
pub(super) fn lazy_slots(module: &Module<'_>) -> Option<Range<u64>> {
    let calls = Dynamic::of(module)?.calls()?;
    let slots = (calls.iter()).map(|it| module.bias().wrapping_add(it.r_offset));
    let all = slots.clone().min()?..slots.max()? + 8;
    // Nothing else may lie among them.
    (all.end - all.start <= 16 * calls.len() as u64).then_some(all)
}
