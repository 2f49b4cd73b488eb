//! Giving a forked child its own view of every area.
//!
//! Before the fork every area is frozen and detached, so both sides write to private pages. The
//! child still reads the parent's file, so it *pins* that file: it keeps a shared, writable mapping
//! of a token file, which outlasts any closing of descriptors and ends with `exit` or `exec`. The
//! kernel refuses to seal the token while such a mapping exists, and that is how the parent asks.
//! Children whose lives overlap share one token.
//!
//! A prepare handler cannot fail the fork. Pages that will not freeze, for lack of address space or
//! mappings, are therefore copied to a *spare* file for the child.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use orbit_process::fork::{self, Lock, Participant};
use orbit_process::heap_bypass::HeapBypass;

use crate::file::File;
use crate::host::{Layer, make_private};
use crate::mapping::{self, Backing, Mapping, READ_WRITE};
use crate::pages::bytes;
use crate::shared::{self, Shared};
use crate::space::Space;
use crate::{PAGE, Result, pagemap, worker};

/// Installs the fork handlers, once.
pub(crate) fn register_fork_handlers() {
    fork::take_part(Participant {
        before: worker::start,
        prepare,
        parent: in_parent,
        child: in_child,
    });
}

#[derive(Debug)]
struct Token {
    /// Without a file there is no way to ask, and the pin lasts for ever.
    file: Option<File>,
    sealed: AtomicBool,
}

struct Issued {
    token: Weak<Token>,
    /// The mapping by which the children of pending forks will hold it.
    hold: Option<Arc<Mapping>>,
}

static ISSUED: Lock<Issued> = Lock::new(Issued {
    token: Weak::new(),
    hold: None,
});

impl Token {
    /// Whether every child that held the token is gone.
    fn is_free(&self) -> bool {
        if !self.sealed.load(Relaxed) && self.file.as_ref().is_some_and(File::seal) {
            self.sealed.store(true, Relaxed);
        }
        self.sealed.load(Relaxed)
    }

    /// The token for the next child.
    fn issue() -> Arc<Self> {
        let new = |file| {
            let sealed = false.into();
            Arc::new(Self { file, sealed })
        };
        let mut issued = ISSUED.lock();
        let usable =
            |token: &Arc<Self>| !token.is_free() && token.file.iter().any(|it| it.raw().is_some());
        let token = issued.token.upgrade().filter(usable).unwrap_or_else(|| {
            issued.hold = None;
            new(File::new(c"orbit-fork", PAGE, false).ok())
        });
        issued.token = Arc::downgrade(&token);
        if let (None, Some(file)) = (&issued.hold, &token.file) {
            let hold = Mapping::inaccessible(PAGE, Backing::Shared(file, 0));
            issued.hold = hold.ok().map(Arc::new);
        }
        issued.hold.as_ref().map_or_else(|| new(None), |_| token)
    }
}

/// An engine's ties to other processes.
#[derive(Debug, Default)]
pub(crate) struct Pins {
    /// Held by the children that read our file.
    children: Vec<Arc<Token>>,
    /// The mappings that pin our ancestors' files.
    ancestors: Vec<Arc<Mapping>>,
}

impl Pins {
    /// Says whether the file was not pinned before.
    pub(crate) fn pin_for_child(&mut self) -> bool {
        let (first, token) = (self.children.is_empty(), Token::issue());
        // After a token that cannot be asked, no other matters.
        let settles = |old: &Arc<Token>| Arc::ptr_eq(old, &token) || old.file.is_none();
        if !self.children.iter().any(settles) {
            self.children.push(token);
        }
        first
    }

    /// Says so once, when the last child is gone.
    pub(crate) fn children_have_left(&mut self) -> bool {
        let had_any = !self.children.is_empty();
        self.children.retain(|token| !token.is_free());
        had_any && self.children.is_empty()
    }

    pub(crate) fn leave_ancestors(&mut self) {
        self.ancestors.clear();
    }
}

/// A copy of pages that would not freeze, at their own offsets.
#[derive(Debug)]
struct Spare {
    pages: Range<usize>,
    /// `None` if even that failed.
    file: Option<Arc<File>>,
}

impl Spare {
    fn of(space: &Space, pages: Range<usize>) -> Option<Self> {
        let copy = |file: &File| {
            let write = |page| file.write(bytes(&(page..page + 1)), space.page(page).address());
            // Only a page that the program has made unreadable may be left out.
            let unreadable =
                || std::io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT);
            (pages.start..pages.end.min(space.len() / PAGE)).all(|page| write(page) || unreadable())
        };
        let file =
            (!pages.is_empty()).then(|| File::new(c"orbit-spare", pages.end * PAGE, true))?;
        let file = file.ok().filter(copy).map(Arc::new);
        Some(Self { pages, file })
    }

    /// Puts it in the place of the parent's live pages, in the child. Returns itself unless those
    /// are anonymous memory now.
    fn install(self, space: &Space) -> Option<Self> {
        let offsets = bytes(&self.pages);
        if let Some(file) = &self.file {
            let read = |to| {
                let used = self.pages.start..self.pages.end.min(space.len() / PAGE);
                (used.zip((to..).step_by(PAGE))).all(|(page, to)| file.read(page..page + 1, to))
            };
            if space.replace_from_reservation(offsets.clone(), read) {
                return None;
            }
            // No limit on private memory counts this. It is shared with nobody.
            if space
                .mapping
                .fill(offsets.clone(), Backing::Shared(file, offsets.start))
                .is_ok()
            {
                return Some(self);
            }
        }
        // A child that touches these faults, which is better than reading or harming its parent.
        let _ = space.mapping.open(offsets, libc::PROT_NONE);
        Some(Self { file: None, ..self })
    }
}

/// What a child has of an area's past, until it has an engine of its own.
#[derive(Debug, Default)]
pub(crate) struct Inheritance {
    layers: Vec<Layer>,
    /// The mappings that pin the files beneath them.
    holds: Vec<Arc<Mapping>>,
    /// What follows the layers, if that is not private yet.
    installed: Option<Spare>,
    /// For the children of pending forks, by the forking thread.
    prepared: BTreeMap<libc::pthread_t, Spare>,
}

impl Inheritance {
    pub(crate) fn receive(&mut self, layers: Vec<Layer>, pins: Pins) {
        (self.layers, self.holds) = (layers, pins.ancestors);
        let hold = ISSUED.lock().hold.clone();
        self.holds
            .extend(hold.filter(|_| !pins.children.is_empty()));
    }

    /// The layers, with any spare made one of them.
    pub(crate) fn layers(&mut self, space: &Space) -> Result<&[Layer]> {
        if let Some(Spare { pages, file }) = &self.installed {
            let file = file.as_ref().ok_or(crate::Error::System {
                action: "copy an area for this process when it was forked",
                errno: libc::ENOMEM,
            })?;
            make_private(space, file, pages, READ_WRITE)?;
            worker::repair_futexes();
            let (pages, beneath) = (pages.clone(), Some(file.clone()));
            self.layers.push(Layer { pages, beneath });
            self.installed = None;
        }
        Ok(&self.layers)
    }

    /// Readies an area for a fork. `live` are the pages that its engine could not freeze.
    pub(crate) fn shield(&mut self, space: &Space, live: Range<usize>) {
        let _ = self.layers(space);
        let installed = self.installed.as_ref().filter(|spare| spare.file.is_some());
        let spare = Spare::of(space, installed.map_or(live, |spare| spare.pages.clone()));
        self.prepared
            .extend(spare.map(|spare| (this_thread(), spare)));
    }

    pub(crate) fn has_spare(&self) -> bool {
        !self.prepared.is_empty()
    }

    pub(crate) fn after_fork_in_parent(&mut self) {
        self.prepared.remove(&this_thread());
    }

    pub(crate) fn after_fork_in_child(&mut self, space: &Space) {
        if let Some(spare) = std::mem::take(&mut self.prepared).remove(&this_thread()) {
            let (pages, beneath) = (spare.pages.clone(), None);
            self.installed = spare.install(space);
            self.layers
                .extend(self.installed.is_none().then_some(Layer { pages, beneath }));
        }
    }

    pub(crate) fn into_pins(self) -> Pins {
        Pins {
            children: Vec::new(),
            ancestors: self.holds,
        }
    }
}

/// It is the same in a child as in the thread that forked it.
fn this_thread() -> libc::pthread_t {
    // SAFETY: it has no preconditions.
    unsafe { libc::pthread_self() }
}

fn prepare(mark_pending: &mut dyn FnMut(bool)) {
    let list = shared::areas();
    let areas: Vec<_> = list.values().filter_map(Weak::upgrade).collect();
    let mut states: Vec<_> = areas.iter().map(|area| area.shielded()).collect();
    // The global allocator may need the last locks, so nothing is allocated or freed under them.
    let mut released = Vec::with_capacity(areas.len());
    let mut heaps = Vec::with_capacity(areas.len());
    let mut growths = Vec::with_capacity(areas.len());
    released.extend(areas.iter().map(|area| area.released.lock()));
    let globals = (
        ISSUED.lock(),
        pagemap::opened(),
        worker::agenda(),
        mapping::list(),
    );
    heaps.extend(areas.iter().map(|area| area.heap.lock()));
    growths.extend(areas.iter().map(|area| area.space.growth()));
    mark_pending(states.iter().any(|state| state.needs_spare()));
    growths.clear();
    heaps.clear();
    released.clear();
    states.clear();
    drop((globals, list));
}

fn each_area(visit: impl Fn(&Shared)) {
    let areas: Vec<_> = shared::areas().values().filter_map(Weak::upgrade).collect();
    areas.iter().for_each(|area| visit(area));
}

fn in_parent() {
    let _bypass = HeapBypass::enter();
    // A fork that another thread has begun meanwhile needs the hold too.
    fork::without_forks(|| ISSUED.lock().hold.take_if(|_| !fork::is_pending()));
    each_area(Shared::after_fork_in_parent);
}

fn in_child() {
    let _bypass = HeapBypass::enter();
    mapping::after_fork_in_child();
    pagemap::after_fork_in_child();
    worker::after_fork_in_child();
    each_area(Shared::after_fork_in_child);
    *ISSUED.lock() = Issued {
        token: Weak::new(),
        hold: None,
    };
}
