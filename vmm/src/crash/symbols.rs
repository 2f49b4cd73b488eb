//! Names for addresses, from the files of the loaded modules.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::path::PathBuf;
use std::{borrow::Cow, fs, sync::Mutex};

use addr2line::Loader;

use orbit_process::fork;

use super::Frame;
use crate::lock;
use crate::program::modules::{self, ModuleFile};

/// Parsed debug information is large, so only its answers are kept, and only this many.
const MAX_REMEMBERED: usize = 2048;

/// Frames by address and by their module's bias and name.
static REMEMBERED: Mutex<BTreeMap<(usize, u64, PathBuf), Vec<Frame>>> = Mutex::new(BTreeMap::new());

impl ModuleFile {
    fn frames(&self, loader: Option<&Loader>, address: usize) -> Vec<Frame> {
        let path = fs::read_link("/proc/thread-self/exe")
            .ok()
            .filter(|_| self.name.as_os_str().is_empty());
        let module = Some(
            path.as_ref()
                .unwrap_or(&self.name)
                .to_string_lossy()
                .into_owned(),
        );
        let blank = Frame {
            address,
            module,
            ..Frame::default()
        };
        let in_file = (address as u64).wrapping_sub(self.bias);
        frames_in(loader, in_file, blank, || exported_name(address))
    }
}

/// The functions at the address `in_file` of a file, innermost first, each a copy of `blank`. There
/// is always one. `exported` names it if the file has no symbols.
pub fn frames_in<'a>(
    loader: Option<&'a Loader>,
    in_file: u64,
    blank: Frame,
    exported: impl FnOnce() -> Option<Cow<'a, str>>,
) -> Vec<Frame> {
    let mut frames = Vec::new();
    if let Some(mut found) = loader.and_then(|loader| loader.find_frames(in_file).ok()) {
        while let Ok(Some(frame)) = found.next() {
            let function = frame
                .function
                .and_then(|name| name.demangle().map(Cow::into_owned).ok());
            let (file, line) = frame
                .location
                .map_or((None, None), |place| (place.file, place.line));
            frames.push(Frame {
                function,
                file: file.map(str::to_owned),
                line,
                ..blank.clone()
            });
        }
    }
    if frames.is_empty() {
        frames.push(blank);
    }
    // The symbol table has the full name of the outermost function, where line tables do not.
    // A stripped file has only its exports, and the nearest of those is often another function.
    let symbol = loader
        .filter(|loader| loader.get_section_range(b".symtab").is_some())
        .and_then(|loader| loader.find_symbol(in_file))
        .map(Cow::from);
    if let (Some(last), Some(symbol)) = (frames.last_mut(), symbol.or_else(exported)) {
        last.function = Some(addr2line::demangle_auto(symbol, None).into_owned());
    }
    frames
}

fn exported_name(address: usize) -> Option<Cow<'static, str>> {
    // SAFETY: all zeros is a valid `Dl_info`. The loader leaves the name null or points it at a
    // string in the module.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(address as _, &mut info);
        let name = (!info.dli_sname.is_null()).then(|| CStr::from_ptr(info.dli_sname))?;
        Some(name.to_string_lossy().into_owned().into())
    }
}

/// The functions at these addresses of this process.
pub fn resolve(addresses: &[usize]) -> Vec<Frame> {
    let mut loaders = BTreeMap::new();
    let frames_at = |&address: &usize| {
        let Some(source) = modules::with_module_at(address as u64, ModuleFile::of) else {
            return vec![Frame {
                address,
                ..Frame::default()
            }];
        };
        let key = (address, source.bias, source.name.clone());
        if let Some(frames) = fork::without_forks(|| lock(&REMEMBERED).get(&key).cloned()) {
            return frames;
        }
        let loader = loaders
            .entry(source.bias)
            .or_insert_with(|| source.open().and_then(|_| Loader::new(source.path()).ok()));
        let frames = source.frames(loader.as_ref(), address);
        let _bypass = orbit_process::heap_bypass::HeapBypass::enter();
        fork::without_forks(|| {
            let mut remembered = lock(&REMEMBERED);
            if remembered.len() >= MAX_REMEMBERED {
                remembered.clear();
            }
            remembered.insert(key.clone(), frames.clone());
        });
        frames
    };
    addresses.iter().flat_map(frames_at).collect()
}
