//! One guest: a context to run, and an address space that mirrors the host's.

mod access;
mod areas;
mod audited;
mod bare;
mod breakpoints;
mod copies;
mod frames;
mod helper;
mod inherited;
pub(crate) mod kept;
pub(crate) mod kvm;
mod late;
mod layout;
mod locate;
mod memory_calls;
pub(crate) mod platform;
mod reads;
mod regions;
mod renewal;
mod sharing;
mod space;
mod store;
mod streams;
mod system;
mod threads;
mod unloaded;
mod writes;

pub(crate) use areas::Binding;
pub(crate) use audited::PageWatcher;
pub use bare::BareGuest;
pub(crate) use helper::Station;
pub use layout::{AreaInfo, Layout, Region, RegionKind};
pub(crate) use locate::Miss;
pub use platform::Registers;
pub(crate) use platform::{Exit, Platform, Trap};
pub(crate) use reads::Reads;
pub(crate) use space::Space;
pub(crate) use system::System;
pub use threads::FIRST_THREAD;
pub(crate) use threads::Thread;

use std::sync::{Arc, atomic::Ordering::Relaxed};

use crate::program::Image;
use crate::updates::Scratch;
use crate::{Backend, Borrowing, Result};

/// A guest. Only the orbit's thread touches it.
#[derive(Debug)]
pub(crate) struct Machine {
    // The context goes first: the guest must be gone before its memory is.
    pub(crate) context: Box<dyn platform::Context>,
    pub(crate) space: Space,
    pub(crate) threads: threads::Threads,
    backend: Backend,
}

impl Machine {
    pub(crate) fn new(
        platform: &dyn Platform,
        system: Arc<System>,
        scratch: Arc<Scratch>,
        image: Image,
        borrowing: Borrowing,
    ) -> Result<Self> {
        system.load()?;
        let (context, mapped) = platform.create(&system)?;
        let space = Space::new(mapped, system, scratch, image, borrowing)?;
        let threads = threads::Threads::default();
        Ok(Self {
            context,
            space,
            threads,
            backend: platform.backend(),
        })
    }

    /// Gives the orbit a new file if the program has closed the one with its memory. Nobody may use the
    /// mailbox meanwhile, and [`Space::reset`] must follow.
    pub(crate) fn replace_lost_file(&mut self) -> Result<()> {
        let Space { system, mapped, .. } = &mut self.space;
        let Some(file) = system.file.as_ref().filter(|it| it.with(|_| ()).is_err()) else {
            return Ok(());
        };
        mapped.end();
        file.replace()?;
        self.space.move_to_new_file()
    }

    /// Ends a guest that does not answer. [`Self::start`] makes a new one.
    pub(crate) fn abandon(&mut self) {
        self.space.mapped.end();
    }

    /// Goes to the runtime's first instruction, in a new guest if the old one is lost.
    pub(crate) fn start(&mut self) -> Result<()> {
        if self.context.is_lost() || self.space.mapped.is_lost() {
            self.space.mapped.end();
            (self.context, self.space.mapped) =
                platform::open(self.backend)?.create(&self.space.system)?;
            self.space.map_afresh()?;
        }
        self.threads = threads::Threads::default();
        let request = self.space.system.request();
        request.settle.store(0, Relaxed);
        request.other_thread.store(0, Relaxed);
        let root = self.space.mapped.commit()?;
        self.context.start(root, self.space.image.thread_pointer)
    }

    /// Runs the guest until it needs the VMM.
    #[cfg(test)]
    pub(crate) fn run(&mut self) -> Result<Exit> {
        self.run_lending(|_| ())
    }

    /// The same, and what `lend` makes of the address space lasts for as long as the guest runs.
    pub(crate) fn run_lending<'a, Loan>(
        &'a mut self,
        lend: impl FnOnce(&'a Space) -> Loan,
    ) -> Result<Exit> {
        let root = self.space.mapped.commit()?;
        let _loan = lend(&self.space);
        self.context.run(root)
    }
}
