//! Reads LLVM bitcode and text into a [`Program`], through libLLVM's C interface.
//!
//! The library is loaded at run time, so building this crate needs no LLVM. Its `unsafe` code is
//! in [`api`] and [`handles`].

mod api;
mod body;
mod debug;
mod handles;
mod input;
mod trial;
mod unit;

use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;

use crate::error::Error;
use crate::ir::Program;
use handles::Module;

pub(crate) use api::{NEWEST, OLDEST};

/// Reads and links the files. One module is in memory at a time.
pub(crate) fn read(paths: &[PathBuf]) -> Result<Program, Error> {
    let mut program = Program::default();
    let mut exported = FxHashMap::default();
    for path in paths {
        let bytes = input::read(path)?;
        let api = api::load()?;
        let module = Module::parse(api, path, &bytes)
            .map_err(|cause| explain(path, &bytes, api.version, cause))?;
        unit::lower(&module, &mut program, &mut exported)
            .map_err(|unit::NoDebugInfo| Error::NoDebugInfo { path: path.clone() })?;
    }
    program.bypass_identities();
    Ok(program)
}

/// Blames a failure to parse on the file's version, if that is newer than the library's.
fn explain(path: &Path, bytes: &[u8], reader: u32, cause: String) -> Error {
    let path = path.to_owned();
    match input::producer(&cause, bytes) {
        Some(producer) if producer > NEWEST.max(reader) => Error::UntestedVersion {
            path,
            producer,
            reader,
        },
        Some(producer) if producer > reader => Error::NeedsNewerLibrary {
            path,
            producer,
            reader,
        },
        _ => Error::Invalid { path, cause },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_newer_than_the_library_gets_both_remedies() {
        let text = b"!0 = !{!\"clang version 16.0.6\"}";
        let message = explain(Path::new("a.ll"), text, 14, String::new()).to_string();
        for part in [
            "a.ll comes from LLVM 16",
            "install libllvm16",
            "`clang-14 -g",
        ] {
            assert!(message.contains(part), "{message}");
        }
    }
}
