//! Whether a fork comes from one of the chosen functions.

use std::ops::Range;

use orbit_vmm_core::control::run_plan::Site;

use super::stack::{self, Module};

/// A site in memory.
struct Located {
    range: Range<u64>,
    /// The code that may call its first address directly. That is none unless it is an entry.
    callers: Range<u64>,
}

impl Located {
    fn find(site: &Site, modules: &[Module]) -> Option<Self> {
        let module = modules.iter().find(|it| it.fingerprint == site.module)?;
        let [start, end] =
            [site.range.start, site.range.end].map(|it| it.wrapping_add(module.bias));
        let callers = module.code_at(start).filter(|_| site.is_entry);
        Some(Self {
            range: start..end,
            callers: callers.cloned().unwrap_or_default(),
        })
    }

    /// Whether the call that returns to `address` was made here, or to here. A function that has ended
    /// in a tail call leaves no other trace.
    fn has_call(&self, address: u64) -> bool {
        const CALL: u8 = 0xe8;
        let (first, last) = (address.wrapping_sub(5), address.wrapping_sub(1));
        if self.range.contains(&last) {
            return true;
        } else if !self.callers.contains(&first) || !self.callers.contains(&last) {
            return false;
        }
        // SAFETY: these five bytes are readable code of a module that is on the stack.
        let [opcode, distance @ ..] = unsafe { (first as *const [u8; 5]).read() };
        let target = address.wrapping_add_signed(i32::from_le_bytes(distance).into());
        opcode == CALL && target == self.range.start
    }
}

pub(super) struct Sites {
    /// Those of the modules that the program started with, which stay.
    located: Vec<Located>,
    /// Those of modules that it may load and unload.
    later: Vec<Site>,
}

impl Sites {
    pub(super) fn new(mut later: Vec<Site>) -> Self {
        let (modules, mut located) = (stack::modules(), Vec::new());
        later.retain(|site| {
            Located::find(site, &modules)
                .map(|it| located.push(it))
                .is_none()
        });
        Self { located, later }
    }

    /// This takes a lock and allocates only if there are sites in modules that come later.
    pub(super) fn are_on_stack(&self) -> bool {
        let mut loaded = Vec::new();
        if !self.later.is_empty() {
            let modules = stack::modules();
            loaded.extend((self.later.iter()).filter_map(|site| Located::find(site, &modules)));
        }
        let all = self.located.iter().chain(&loaded);
        stack::any_return_address(|address| all.clone().any(|site| site.has_call(address)))
    }
}
