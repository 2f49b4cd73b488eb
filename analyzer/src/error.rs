//! Every way in which a run fails. Each message names the remedy.

use std::io;
use std::path::PathBuf;

use crate::llvm::{NEWEST, OLDEST};

const COMPILE: &str = "clang -g -O0 -emit-llvm -c FILE.c";

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(
        "reading LLVM IR needs libLLVM {OLDEST} or later, and none is installed; \
         run `sudo apt install libllvm14`, or set ORBIT_LIBLLVM to the library's path"
    )]
    NoLibrary,
    #[error(
        "cannot use {name} as libLLVM {OLDEST} or later: {cause}; \
         run `sudo apt install libllvm14` and leave ORBIT_LIBLLVM unset"
    )]
    BadLibrary { name: String, cause: String },
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("{} is {what}, not LLVM IR; make IR with `{COMPILE}`", path.display())]
    NotIr { path: PathBuf, what: &'static str },
    #[error("{} is not valid LLVM IR; make it again with `{COMPILE}`\n{cause}", path.display())]
    Invalid { path: PathBuf, cause: String },
    #[error(
        "{} comes from LLVM {producer}, which libLLVM {reader} cannot read; \
         run `sudo apt install libllvm{producer}`, or make it again with \
         `clang-{reader} -g -O0 -emit-llvm -c FILE.c`", path.display()
    )]
    NeedsNewerLibrary {
        path: PathBuf,
        producer: u32,
        reader: u32,
    },
    #[error(
        "{} comes from LLVM {producer}, which libLLVM {reader} cannot read, and the newest that was \
         tested is {NEWEST}; set ORBIT_LIBLLVM to libLLVM {producer} to try that, or \
         make it again with `clang-{reader} -g -O0 -emit-llvm -c FILE.c`", path.display()
    )]
    UntestedVersion {
        path: PathBuf,
        producer: u32,
        reader: u32,
    },
    #[error("{} has no debug information; make it again with -g: `{COMPILE}`", path.display())]
    NoDebugInfo { path: PathBuf },
    #[error(
        "no function is named `{name}`; the nearest names are: {}\n\
         (the compiler drops a static function that is unused, or inlined above -O0)",
        nearest.join(", ")
    )]
    UnknownFunction { name: String, nearest: Vec<String> },
    #[error("the input defines no function; pass the IR of the program's source files")]
    NoFunctions,
    #[error("`{name}` is declared but not defined in the input; add the file that defines it")]
    NoBody { name: String },
    #[error("`{name}` names several functions; choose one of:\n  {}", choices.join("\n  "))]
    Ambiguous { name: String, choices: Vec<String> },
    #[error(
        "the analysis outgrew its limit of about 4 GiB; \
         name the program's allocators with --alloc, or pass fewer files"
    )]
    TooLarge,
    #[error("cannot write the report: {0}")]
    Output(#[from] io::Error),
}
