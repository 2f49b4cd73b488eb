//! Names for another process's addresses, from its files.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, ops::Range};

use addr2line::Loader;
use object::{Object, ObjectSymbol};
use orbit::{Backtrace, Frame};
use orbit_vmm_core::control::{backtrace_of, frames_in};
use serde_json::{Value, json};

use super::protocol::Module;

/// A backtrace's frames as JSON.
pub(super) fn frames_json(backtrace: &Backtrace) -> Value {
    let object = |it: &Frame| json!({"address": it.address, "function": it.function, "file": it.file, "line": it.line, "module": it.module});
    backtrace.frames().iter().map(object).collect()
}

/// All the names that a stripped file has, and what each covers.
type Exports = Vec<(Range<u64>, String)>;

struct Source {
    module: Module,
    loader: OnceCell<Option<Loader>>,
    exports: OnceCell<Option<Exports>>,
}

pub(super) struct Symbols {
    pid: u32,
    sources: Vec<Source>,
}

fn read_exports(path: &Path) -> Option<Exports> {
    let bytes = fs::read(path).ok()?;
    let file = object::File::parse(&bytes[..]).ok()?;
    let exports = file.dynamic_symbols().filter_map(|symbol| {
        let range = symbol.address()..symbol.address().checked_add(symbol.size())?;
        Some((range, symbol.name().ok()?.into()))
    });
    Some(exports.collect())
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
        let source = |module| Source {
            module,
            loader: OnceCell::new(),
            exports: OnceCell::new(),
        };
        Self {
            pid,
            sources: modules.into_iter().map(source).collect(),
        }
    }

    fn find(&self, address: u64) -> Option<&Source> {
        self.sources
            .iter()
            .find(|source| source.module.range.contains(&address))
    }

    /// The name of the module that holds `address`.
    pub(super) fn module_at(&self, address: u64) -> Option<String> {
        Some(
            name_of(self.pid, &self.find(address)?.module)
                .to_string_lossy()
                .into(),
        )
    }

    /// The functions at `address`, innermost first. There is always one.
    pub(super) fn frames_at(&self, address: u64) -> Vec<Frame> {
        let mut blank = Frame::default();
        (blank.address, blank.module) = (address as usize, self.module_at(address));
        let Some(source) = self.find(address) else {
            return vec![blank];
        };
        let (path, in_file) = (
            || locate(self.pid, &source.module),
            address.wrapping_sub(source.module.bias),
        );
        let loader = source.loader.get_or_init(|| Loader::new(path()?).ok());
        frames_in(loader.as_ref(), in_file, blank, || {
            let exports = source
                .exports
                .get_or_init(|| read_exports(&path()?))
                .as_ref()?;
            Some(
                exports
                    .iter()
                    .find(|(range, _)| range.contains(&in_file))?
                    .1
                    .as_str()
                    .into(),
            )
        })
    }

    pub(super) fn backtrace(&self, addresses: &[u64]) -> Backtrace {
        backtrace_of(
            addresses
                .iter()
                .flat_map(|&address| self.frames_at(address))
                .collect(),
        )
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
