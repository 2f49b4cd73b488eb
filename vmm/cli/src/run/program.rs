//! The program that a command names: whether it can take our heap, and which files it loads.

use std::ffi::{CString, OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fmt, fs};

use anyhow::{Context, Result, bail, ensure};

use super::elf::Elf;

/// Linux follows this many `#!` lines.
const MOST_INTERPRETERS: usize = 4;
/// The options of glibc's loader that the next word belongs to.
const LOADER_OPTIONS: [&str; 7] = [
    "--library-path",
    "--glibc-hwcaps-prepend",
    "--glibc-hwcaps-mask",
    "--inhibit-rpath",
    "--audit",
    "--preload",
    "--argv0",
];

/// The kernel would not run it.
#[derive(Debug)]
pub(super) struct CannotRun(OsString, io::Error);

impl CannotRun {
    pub(super) fn new(name: impl AsRef<OsStr>, cause: io::Error) -> Self {
        Self(name.as_ref().into(), cause)
    }

    pub(super) fn is_missing(&self) -> bool {
        self.1.kind() == io::ErrorKind::NotFound
    }
}

impl fmt::Display for CannotRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot run {:?}: {}", self.0, self.1)
    }
}

impl std::error::Error for CannotRun {}

pub(super) struct Program {
    /// What to execute.
    pub(super) path: PathBuf,
    /// The file with its `main`, and then its libraries in the order of their search.
    pub(super) files: Vec<PathBuf>,
}

fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).unwrap_or_default()
}

fn check_executable(path: &Path) -> io::Result<()> {
    // SAFETY: the path is a C string.
    if unsafe { libc::access(c_path(path).as_ptr(), libc::X_OK) } != 0 {
        return Err(io::Error::last_os_error());
    }
    (path.is_file().then_some(())).ok_or(io::Error::from_raw_os_error(libc::EACCES))
}

fn search_path(name: &OsStr) -> io::Result<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return check_executable(name.as_ref()).map(|()| name.into());
    }
    let folders = env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    let mut paths = env::split_paths(&folders).map(|it| Path::new(".").join(it).join(name));
    (paths.find(|it| check_executable(it).is_ok()))
        .ok_or(io::Error::from_raw_os_error(libc::ENOENT))
}

/// The program that a script names in its first line.
fn interpreter(path: &Path) -> Option<PathBuf> {
    let mut head = Vec::new();
    (fs::File::open(path).ok()?.take(256).read_to_end(&mut head)).ok()?;
    let line = head.strip_prefix(b"#!")?.trim_ascii_start();
    Some(OsStr::from_bytes(line.split(u8::is_ascii_whitespace).next()?).into())
}

/// The loader ignores `LD_PRELOAD` in a program that gains privileges.
fn refuse_privileged(path: &Path) -> Result<()> {
    let status = fs::metadata(path).with_context(|| format!("cannot read {path:?}"))?;
    // SAFETY: the names are C strings, and with no buffer only the attribute's size is asked for.
    let (user, group, has_capabilities) = unsafe {
        let (file, name) = (c_path(path), c"security.capability");
        let size = libc::getxattr(file.as_ptr(), name.as_ptr(), std::ptr::null_mut(), 0);
        (libc::getuid(), libc::getgid(), size > 0)
    };
    let has = |bits| status.mode() & bits == bits;
    let gain = match () {
        () if has(libc::S_ISUID) && status.uid() != user => "is setuid",
        () if has(libc::S_ISGID | libc::S_IXGRP) && status.gid() != group => "is setgid",
        () if has_capabilities && user != 0 => "has file capabilities",
        () => return Ok(()),
    };
    bail!("{path:?} {gain}, so it would not load Orbit's library: run a copy without that")
}

/// The leading words of the loader's `arguments`, up to and with the program.
fn loader_arguments(arguments: &[OsString]) -> Option<&[OsString]> {
    let mut at = 0;
    while arguments.get(at)?.as_bytes().starts_with(b"--") {
        at += 1 + usize::from(LOADER_OPTIONS.iter().any(|it| arguments[at] == *it));
    }
    Some(&arguments[..=at])
}

/// Has the loader name the libraries, which it does in the place of running the program.
fn libraries(path: &Path, arguments: &[OsString]) -> Result<Vec<PathBuf>> {
    let mut command = Command::new(path);
    command.args(arguments).env("LD_TRACE_LOADED_OBJECTS", "1");
    let listed = command.stdin(Stdio::null()).output();
    let listed = listed.map_err(|error| CannotRun::new(path, error))?;
    let library = |line: &[u8]| {
        let find = |text: &[u8], part: &[u8]| text.windows(part.len()).rposition(|it| it == part);
        let line = line[..find(line, b" (0x")?].trim_ascii_start();
        let path = find(line, b" => ").map_or(line, |arrow| &line[arrow + 4..]);
        (path.contains(&b'/')).then(|| PathBuf::from(OsStr::from_bytes(path)))
    };
    Ok((listed
        .stdout
        .split(|&byte| byte == b'\n')
        .filter_map(library))
    .collect())
}

fn is_named(path: &Path, prefix: &str) -> bool {
    (path.file_name()).is_some_and(|name| name.as_bytes().starts_with(prefix.as_bytes()))
}

impl Program {
    pub(super) fn find(words: &[OsString]) -> Result<Self> {
        let path = search_path(&words[0]).map_err(|error| CannotRun::new(&words[0], error))?;
        let mut executed = path.clone();
        for _ in 0..MOST_INTERPRETERS {
            executed = interpreter(&executed).unwrap_or(executed);
        }
        check_executable(&executed).map_err(|error| CannotRun::new(&executed, error))?;
        refuse_privileged(&executed)?;
        let (mut main, mut elf, mut arguments) = (executed.clone(), Elf::read(&executed)?, &[][..]);
        if !elf.has_loader() && elf.exports("_rtld_global") {
            arguments = loader_arguments(&words[1..]).context("the loader is given no program")?;
            main = arguments[arguments.len() - 1].clone().into();
            elf = Elf::read(&main)?;
        }
        ensure!(
            elf.has_loader(),
            "{main:?} is linked statically, so it cannot load Orbit's library"
        );
        ensure!(
            object::Object::imports(&elf.file())?
                .iter()
                .any(|it| it.name() == b"__libc_start_main"),
            "{main:?} is not a program for glibc, which Orbit's library needs"
        );
        ensure!(
            !elf.exports("malloc"),
            "{main:?} has a malloc of its own, which Orbit's heap cannot replace: build it with the \
             system's, or with its allocator as a shared library"
        );
        let files = [main].into_iter().chain(libraries(&executed, arguments)?);
        Ok(Self {
            path,
            files: files.collect(),
        })
    }

    /// Its C++ library, if an allocator that comes before that has a `new` of its own.
    pub(super) fn overridden_cxx_runtime(&self) -> Option<PathBuf> {
        let is_runtime =
            |path: &PathBuf| is_named(path, "libstdc++.") || is_named(path, "libc++abi.");
        let runtime = self.files.iter().position(is_runtime)?;
        let overrides = |elf: Elf| elf.exports("_Znwm") && elf.exports("malloc");
        (self.files[..runtime].iter())
            .any(|path| Elf::read(path).is_ok_and(overrides))
            .then(|| self.files[runtime].clone())
    }
}
