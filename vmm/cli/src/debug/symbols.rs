//! Names for another process's addresses, from its files.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{borrow::Cow, fmt, fs};

use addr2line::Loader;
use serde_json::{Value, json};

use super::protocol::Module;
use super::text::escape;

/// One function at an address. Inlined functions have frames of their own.
#[derive(Clone, Debug, Default)]
pub(super) struct Frame {
    address: u64,
    function: Option<String>,
    line: Option<(String, u32)>,
    module: Option<String>,
}

impl Frame {
    pub(super) fn json(&self) -> Value {
        let (file, line) = self.line.clone().unzip();
        json!({"address": self.address, "function": self.function, "file": file, "line": line, "module": self.module})
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = match (&self.line, &self.module) {
            (Some((file, line)), _) => format!(" at {file}:{line}"),
            (None, Some(module)) => format!(" in {module}"),
            (None, None) => String::new(),
        };
        let function = self.function.as_deref().unwrap_or("??");
        write!(
            f,
            "{:#014x} {}{}",
            self.address,
            escape(function),
            escape(&place)
        )
    }
}

/// A backtrace, a frame to a line.
pub(super) fn lines(frames: &[Frame]) -> String {
    frames
        .iter()
        .enumerate()
        .map(|(number, frame)| format!("  #{number:<2} {frame}\n"))
        .collect()
}

pub(super) struct Symbols {
    pid: u32,
    modules: Vec<(Module, OnceCell<Option<Loader>>)>,
}

/// A module's name as its process knows it.
fn name_of(pid: u32, module: &Module) -> PathBuf {
    match &module.path[..] {
        [] => fs::read_link(format!("/proc/{pid}/exe")).unwrap_or_default(),
        path => OsStr::from_bytes(path).into(),
    }
}

/// A path that leads from here to the file that was loaded, even if that has been replaced, or the
/// process sees other files than we do.
pub(super) fn locate(pid: u32, module: &Module) -> Option<PathBuf> {
    let (name, process) = (name_of(pid, module), PathBuf::from(format!("/proc/{pid}")));
    let inside = match name.strip_prefix("/") {
        Ok(rest) => process.join("root").join(rest),
        Err(_) => process.join("cwd").join(&name),
    };
    let mapped = fs::read_dir(process.join("map_files"))
        .into_iter()
        .flatten()
        .flatten();
    let start = format!("{:x}-", module.range.start);
    let mapped = mapped.filter(|entry| entry.file_name().as_bytes().starts_with(start.as_bytes()));
    let is_same = |path: &Path| {
        let mut head = vec![0; module.head.len()];
        path.is_file()
            && fs::File::open(path).is_ok_and(|mut file| file.read_exact(&mut head).is_ok())
            && head == module.head
    };
    let candidates = [name, inside, process.join("exe")].into_iter();
    candidates
        .chain(mapped.map(|entry| entry.path()))
        .find(|path| is_same(path))
}

impl Symbols {
    pub(super) fn new(pid: u32, modules: Vec<Module>) -> Self {
        Self {
            pid,
            modules: modules
                .into_iter()
                .map(|module| (module, OnceCell::new()))
                .collect(),
        }
    }

    fn find(&self, address: u64) -> Option<&(Module, OnceCell<Option<Loader>>)> {
        self.modules
            .iter()
            .find(|(module, _)| module.range.contains(&address))
    }

    /// The name of the module that holds `address`.
    pub(super) fn module_at(&self, address: u64) -> Option<String> {
        Some(
            name_of(self.pid, &self.find(address)?.0)
                .to_string_lossy()
                .into(),
        )
    }

    /// The functions at `address`, innermost first. There is always one.
    pub(super) fn frames_at(&self, address: u64) -> Vec<Frame> {
        let unknown = Frame {
            address,
            module: self.module_at(address),
            ..Frame::default()
        };
        let opened = self.find(address).and_then(|(module, loader)| {
            let loader = loader.get_or_init(|| Loader::new(locate(self.pid, module)?).ok());
            Some((loader.as_ref()?, address.wrapping_sub(module.bias)))
        });
        let Some((loader, offset)) = opened else {
            return vec![unknown];
        };
        let mut inlined = loader.find_frames(offset).ok();
        let mut frames: Vec<_> = std::iter::from_fn(|| inlined.as_mut()?.next().ok()?)
            .map(|found| Frame {
                function: found
                    .function
                    .and_then(|name| Some(name.demangle().ok()?.into())),
                line: found
                    .location
                    .and_then(|place| Some((place.file?.into(), place.line?))),
                ..unknown.clone()
            })
            .collect();
        let mut outermost = frames.pop().unwrap_or(unknown);
        let symbol = loader
            .find_symbol(offset)
            .map(|name| addr2line::demangle_auto(name.into(), None));
        outermost.function = symbol.map(Cow::into_owned).or(outermost.function);
        frames.push(outermost);
        frames
    }

    pub(super) fn backtrace(&self, addresses: &[u64]) -> Vec<Frame> {
        addresses
            .iter()
            .flat_map(|&address| self.frames_at(address))
            .collect()
    }

    /// The name of what a call runs: a C task's function, or else the entry.
    pub(super) fn task(&self, (entry, function): (u64, u64)) -> String {
        let address = if self.find(function).is_some() {
            function
        } else {
            entry
        };
        let name = self
            .frames_at(address)
            .pop()
            .and_then(|frame| frame.function);
        name.unwrap_or_else(|| format!("{address:#x}"))
    }
}
