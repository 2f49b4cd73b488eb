//! Finds the program's own lines in a stack, and tells its objects from those of its libraries.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use addr2line::Loader;
use orbit_vmm_core::Frame;
use orbit_vmm_core::control::frames_in;

const LIBC: &[&str] = &[
    "libc.so",
    "libc-2.",
    "ld-linux",
    "ld-2.",
    "libm.so",
    "libpthread.so",
    "libpthread-2.",
    "libdl.so",
    "libdl-2.",
];
/// glibc's functions whose results the caller owns. Whatever else it allocates is its own.
const LIBC_GIVES: &[&str] = &[
    "strdup",
    "strndup",
    "wcsdup",
    "asprintf",
    "vasprintf",
    "getline",
    "getdelim",
    "realpath",
    "canonicalize_file_name",
    "getcwd",
    "get_current_dir_name",
    "reallocarray",
    "scandir",
    "tsearch",
    "obstack_begin",
    "obstack_newchunk",
];

const STD_MODULES: &[&str] = &["libstdc++", "libc++", "libgcc_s", "libstd-", "linux-vdso"];
/// Orbit's C++ wrappers and its Rust allocator allocate for their callers, as a container does.
const STD_FILES: &[&str] = &[
    "/include/c++/",
    "/usr/include/",
    "/library/std/src/",
    "/library/core/src/",
    "/library/alloc/src/",
    "/library/test/src/",
    "/rust/deps/",
    "/include/orbit/",
    "liborbit/src/allocator.rs",
];
/// For code with no debug information only, since a program may have a namespace `core` of its own.
const STD_FUNCTIONS: &[&str] = &[
    "std::",
    "__gnu_cxx::",
    "operator new",
    "core::",
    "alloc::",
    "hashbrown::",
    "__rdl_",
    "orbits::",
    "orbit::allocator::",
    "__cxa_",
    "__cxxabiv1::",
];
/// The functions and files of the C++ and Rust libraries that allocate for themselves.
const STD_KEEPS: &[&str] = &[
    "std::locale",
    "std::ios_base",
    "std::basic_filebuf",
    "std::__use_cache",
    "std::ctype",
    "__cxa_",
    "std::io::stdio",
    "std::thread::",
    "std::rt::",
    "std::panicking",
    "std::sys::thread_local",
    "/std/src/io/stdio.rs",
    "/std/src/thread/",
    "/std/src/sys/thread_local/",
    "/library/test/src/",
];

const ORBIT_FUNCTIONS: &[&str] = &[
    "orbit::",
    "orbit_vmm_core::",
    "orbit_snapshots::",
    "orbit_guest_runtime::",
];

/// Whose code a frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Party {
    Preload,
    Libc,
    Std,
    Orbit,
    Program,
}

/// A function's qualified name, without the return type that a C++ template has before it. For a
/// Rust trait's method it starts with the type, or with the trait if the type has no path.
fn qualified(function: &str) -> &str {
    if let Some(inner) = function.strip_prefix('<') {
        return match inner.split_once(" as ") {
            Some((subject, rest)) if !subject.contains("::") => rest,
            _ => inner.trim_start_matches('&'),
        };
    }
    let (mut depth, mut start) = (0, 0);
    for (index, c) in function.char_indices() {
        match c {
            _ if function[index..].starts_with("operator") && depth == 0 => break,
            '(' if depth == 0 => break,
            '<' => depth += 1,
            '>' => depth -= 1,
            ' ' if depth == 0 => start = index + 1,
            _ => {}
        }
    }
    &function[start..]
}

fn starts_with_any(text: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| text.starts_with(prefix))
}

fn function_of(frame: &Frame) -> &str {
    qualified(frame.function.as_deref().unwrap_or(""))
}

fn is_in_any(frame: &Frame, parts: &[&str]) -> bool {
    let file = frame.file.as_deref().unwrap_or("");
    parts.iter().any(|part| file.contains(part))
}

fn gives_to_caller(frame: &Frame) -> bool {
    let name = function_of(frame).trim_start_matches('_');
    let name = name.trim_start_matches("IO_").trim_start_matches("libc_");
    LIBC_GIVES.contains(&name.trim_end_matches("_chk").trim_end_matches("64"))
}

/// A stack, in the program's terms.
#[derive(Debug)]
pub(super) struct Blame {
    /// The program's frames, innermost first. If it has none, all frames.
    pub(super) frames: Vec<Frame>,
    /// Whether what is allocated here is a library's own data.
    pub(super) is_internal: bool,
}

/// The debug information of the files that stacks name.
pub(super) struct Sources<'a> {
    preload: &'a str,
    loaders: HashMap<Vec<u8>, Option<Loader>>,
}

impl<'a> Sources<'a> {
    pub(super) fn new(preload: &'a str) -> Self {
        let loaders = HashMap::new();
        Self { preload, loaders }
    }

    fn frames(&mut self, module: &[u8], address: u64) -> Vec<Frame> {
        let path = Path::new(OsStr::from_bytes(module));
        let mut blank = Frame::default();
        blank.address = address as usize;
        blank.module = Some(path.to_string_lossy().into_owned());
        let party = self.party_of_module(&blank);
        // liborbit's debug information is large, and would decide nothing.
        let open =
            || (party != Some(Party::Orbit) && path.is_file()).then(|| Loader::new(path).ok())?;
        let loader = self
            .loaders
            .entry(module.to_vec())
            .or_insert_with(open)
            .as_ref();
        // The nearest export is a poor guess, except at the entry of a system library.
        let is_system = matches!(party, Some(Party::Libc | Party::Std));
        let nearest = || {
            loader
                .filter(|_| is_system)?
                .find_symbol(address)
                .map(Cow::from)
        };
        frames_in(loader, address, blank, nearest)
    }

    fn party_of_module(&self, frame: &Frame) -> Option<Party> {
        let module = frame.module.as_deref().unwrap_or("");
        match module.rsplit('/').next().unwrap_or("") {
            _ if module == self.preload => Some(Party::Preload),
            name if starts_with_any(name, LIBC) => Some(Party::Libc),
            name if starts_with_any(name, STD_MODULES) => Some(Party::Std),
            name if name.starts_with("liborbit.so") => Some(Party::Orbit),
            _ => None,
        }
    }

    fn party(&self, frame: &Frame) -> Party {
        let function = function_of(frame);
        self.party_of_module(frame).unwrap_or_else(|| {
            let is_std = match frame.file {
                Some(_) => is_in_any(frame, STD_FILES),
                None => starts_with_any(function, STD_FUNCTIONS),
            };
            if is_std || function.starts_with("__rust") {
                Party::Std
            } else if is_in_any(frame, &["liborbit/src/"])
                || starts_with_any(function, ORBIT_FUNCTIONS)
            {
                Party::Orbit
            } else {
                Party::Program
            }
        })
    }

    pub(super) fn blame(&mut self, calls: &[(Vec<u8>, u64)]) -> Blame {
        let mut all = Vec::new();
        for (module, address) in calls {
            let frames = self.frames(module, *address);
            all.extend(frames.into_iter().map(|frame| (self.party(&frame), frame)));
        }
        let first = all.iter().position(|(party, _)| *party == Party::Program);
        let below = &all[..first.unwrap_or(all.len())];
        let has = |wanted| below.iter().any(|(party, _)| *party == wanted);
        let kept_by_std = below.iter().any(|(_, frame)| {
            // `LocalKey` only lends the program its own thread-locals.
            let (function, lends) = (function_of(frame), is_in_any(frame, &["/thread/local.rs"]));
            (starts_with_any(function, STD_KEEPS) || is_in_any(frame, STD_KEEPS))
                && !(lends || function.starts_with("std::thread::local::"))
        });
        // The outermost says what was asked for: `strdup` inside `setlocale` is libc's affair.
        let entry =
            (below.iter().rev()).find(|(party, _)| matches!(party, Party::Libc | Party::Preload));
        let kept_by_libc = has(Party::Libc) && !entry.is_some_and(|(_, at)| gives_to_caller(at));
        let is_internal = calls.is_empty() || has(Party::Orbit) || kept_by_std || kept_by_libc;

        all.retain(|(party, _)| match first {
            Some(_) => *party == Party::Program,
            None => *party != Party::Preload,
        });
        let mut frames: Vec<_> = all.into_iter().map(|(_, frame)| frame).collect();
        frames.retain(|frame| frame.function.as_deref() != Some("_start"));
        // Glue without debug information, such as a Rust program's `main`, says nothing.
        while frames.len() > 1 && frames[0].line.is_some() {
            if frames.pop_if(|frame| frame.line.is_none()).is_none() {
                break;
            }
        }
        Blame {
            frames,
            is_internal,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::qualified;

    #[test]
    fn function_belongs_to_its_own_namespace_and_not_its_result_types() {
        for (function, start) in [
            (
                "void std::vector<int, A<int> >::grow<int>(int&&)",
                "std::vector",
            ),
            ("std::vector<int, A<int> > load<int>(char const*)", "load<"),
            ("operator new(unsigned long)", "operator new"),
            ("std::map<int, int>::operator[](int const&)", "std::map"),
            (
                "<alloc::vec::Vec<T> as core::clone::Clone>::clone",
                "alloc::",
            ),
            ("<shop::Cart as core::clone::Clone>::clone", "shop::"),
            ("<T as alloc::string::ToString>::to_string", "alloc::"),
            ("main", "main"),
        ] {
            assert!(qualified(function).starts_with(start), "{function}");
        }
    }
}
