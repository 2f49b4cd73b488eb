//! `--list-forks`: prints each stack that forks, the first time that it does.

use std::fmt::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use orbit_process::Descriptor;
use orbit_process::heap_bypass::HeapBypass;
use orbit_vmm_core::control::{frames_at, run_plan::fingerprint};

use super::{stack, write_quietly};

const MOST_STACKS: usize = 256;
const MOST_FRAMES: usize = 24;

pub(super) struct Listing {
    /// Standard error as it was at the start, which a daemon gives up.
    output: Descriptor,
    /// The stacks' fingerprints, and then zeros. The last place marks that the list is full.
    seen: [AtomicU64; MOST_STACKS + 1],
}

impl Listing {
    pub(super) fn new() -> Option<Self> {
        let output = Descriptor::duplicate(2).ok()?;
        output.keep_in_children();
        let seen = [const { AtomicU64::new(0) }; _];
        Some(Self { output, seen })
    }

    /// The place that `calls` get among the stacks, if they are new.
    fn admit(&self, calls: &[usize]) -> Option<usize> {
        let bytes = Vec::from_iter(calls.iter().map(|call| call.to_ne_bytes()));
        let key = fingerprint(bytes.iter().map(|it| &it[..])) | 1;
        for (place, seen) in self.seen.iter().enumerate() {
            match seen.compare_exchange(0, key, Relaxed, Relaxed) {
                Ok(_) => return Some(place),
                Err(other) if other == key => break,
                Err(_) => {}
            }
        }
        None
    }

    pub(super) fn note_fork(&self, is_chosen: bool) {
        let _bypass = HeapBypass::enter();
        let modules = stack::modules();
        let module_at = |address| modules.iter().find(|it| it.code_at(address).is_some());
        let ours = module_at(Self::new as *const () as u64);
        let mut calls = Vec::new();
        stack::any_return_address(|address| {
            let is_ours = ours.is_some_and(|it| it.code_at(address).is_some());
            calls.extend((!is_ours).then_some(address as usize - 1));
            calls.len() == MOST_FRAMES
        });
        let kind = if is_chosen { "an orbit" } else { "a process" };
        let mut text = format!("orbit-vmm: {} forks {kind} from\n", std::process::id());
        match self.admit(&calls) {
            None => return,
            Some(MOST_STACKS) => {
                text = format!("orbit-vmm: only {MOST_STACKS} stacks are listed\n")
            }
            Some(_) => {
                for frame in orbit_process::uncancellable(|| frames_at(&calls)) {
                    let address = frame.address as u64;
                    let module = Path::new(frame.module.as_deref().unwrap_or("??"));
                    let file = module.file_name().unwrap_or_default().to_string_lossy();
                    let offset = address - module_at(address).map_or(0, |it| it.bias);
                    let name = (frame.function).unwrap_or_else(|| format!("{file}+{offset:#x}"));
                    let _ = writeln!(text, "  {}", name.replace(char::is_control, "?"));
                }
            }
        }
        if let Ok(output) = self.output.get() {
            write_quietly(output.as_raw_fd(), &text);
        }
    }
}
