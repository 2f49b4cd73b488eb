//! The host's mapping of an area: freezing it, and making it live again.
//!
//! ```text
//! host     | frozen: private          | live: shared | anonymous | reserved ...
//! windows  | shared  | shared | ...   |
//! ```
//!
//! Growth is live until the next snapshot, and a thaw proceeds from the top in steps. Each frozen
//! *segment* has a *window*, a shared mapping of the same pages of the file. We write the file
//! through it, and it keeps the host's shared page tables until they move back.
//!
//! While the area is *detached* it grows by anonymous memory, which no forked child shares and which
//! freezes with no remapping.

mod contents;

use std::ops::Range;
use std::sync::Arc;

use orbit_process::hold::Writers;

use crate::file::File;
use crate::mapping::{Backing, Mapping, READ_WRITE};
use crate::pages::{Page, bytes};
use crate::space::Space;
use crate::survey::{self, Alteration, Expected};
use crate::{Error, MIB, PAGE, Result};

/// Each freeze leaves the kernel two more mappings. After this many, freezes take larger steps.
const EXACT_FREEZES: usize = 128;

/// Private pages of the host, and the file beneath them if they are not anonymous.
#[derive(Clone, Debug)]
pub(crate) struct Layer {
    pub(crate) pages: Range<usize>,
    pub(crate) beneath: Option<Arc<File>>,
}

#[derive(Debug)]
struct Segment {
    layer: Layer,
    window: Mapping,
}

/// A freeze that lacks only its last step.
#[derive(Debug)]
pub(crate) struct Staged {
    pages: Range<usize>,
    window: Mapping,
    private: Mapping,
}

impl Staged {
    pub(crate) fn end(&self) -> usize {
        self.pages.end
    }

    /// Takes that step, and says whether it is taken. It neither allocates nor locks.
    pub(crate) fn commit(&mut self, space: &Space) -> bool {
        let at = self.pages.start * PAGE;
        self.private.len() == 0 || self.private.move_tail(0, &space.mapping, at).is_ok()
    }
}

/// What keeps writers away from a thaw.
#[derive(Debug)]
pub(crate) enum Swap<'a> {
    /// The caller does. The private pages go to this list, to be freed later.
    Promised(&'a mut Vec<Mapping>),
    /// A hold does. The private pages are freed at once, since lifting them would end it.
    Held(&'a Writers),
}

#[derive(Debug)]
pub(crate) struct HostMapping {
    space: Arc<Space>,
    file: Arc<File>,
    /// They ascend from page 0 without a gap.
    segments: Vec<Segment>,
    /// Where the live pages end, if the area is detached.
    detached_at: Option<usize>,
    /// What the last survey found.
    altered: Vec<Alteration>,
    /// Whether pages have turned from shared to private, or back, since this was last taken.
    rekeyed: bool,
}

impl HostMapping {
    /// Gives `space` a file. It starts detached, over the `layers` that a forked child inherited.
    pub(crate) fn new(space: Arc<Space>, layers: &[Layer]) -> Result<Self> {
        let mut host = Self {
            // The sparse file has its final size from the start, so no mapping of it raises SIGBUS.
            file: Arc::new(File::for_area(space.reserved())?),
            space,
            segments: Vec::new(),
            detached_at: Some(layers.last().map_or(0, |layer| layer.pages.end)),
            altered: Vec::new(),
            rekeyed: false,
        };
        layers
            .iter()
            .try_for_each(|layer| host.adopt(layer.clone()))?;
        Ok(host)
    }

    pub(crate) fn space(&self) -> &Space {
        &self.space
    }

    pub(crate) fn file(&self) -> &Arc<File> {
        &self.file
    }

    /// The number of frozen pages.
    pub(crate) fn frozen(&self) -> usize {
        self.segments.last().map_or(0, |last| last.layer.pages.end)
    }

    /// The frozen pages that the program can have written.
    pub(crate) fn in_use(&self) -> Range<usize> {
        0..self.frozen().min(self.space.len() / PAGE)
    }

    pub(crate) fn live(&self) -> Range<usize> {
        self.frozen()..self.detached_at.unwrap_or(self.space.mapped_pages())
    }

    pub(crate) fn is_attached(&self) -> bool {
        self.detached_at.is_none()
    }

    pub(crate) fn layers(&self) -> impl Iterator<Item = &Layer> {
        self.segments.iter().map(|segment| &segment.layer)
    }

    /// The layers that lie over an ancestor's file, with that file.
    pub(crate) fn inherited(&self) -> impl Iterator<Item = (&Range<usize>, &File)> {
        let files = (self.layers()).filter_map(|it| Some((&it.pages, it.beneath.as_deref()?)));
        files.filter(|(_, file)| !std::ptr::eq(*file, &*self.file))
    }

    pub(crate) fn take_rekeyed(&mut self) -> bool {
        std::mem::take(&mut self.rekeyed)
    }

    fn segments_from(&self, page: usize) -> &[Segment] {
        let first = (self.segments).partition_point(|segment| segment.layer.pages.end <= page);
        &self.segments[first..]
    }

    /// The file's page with this index, which must be frozen.
    pub(crate) fn page(&self, index: usize) -> Page {
        let Segment { layer, window } = &self.segments_from(index)[0];
        // SAFETY: the window covers the page, and stays while its owner is borrowed or locked.
        unsafe { Page::at(window.base() + (index - layer.pages.start) * PAGE) }
    }

    fn expected(&self, pages: Range<usize>) -> impl Iterator<Item = Expected> {
        let part = |pages, file: Option<&File>, shared| Expected {
            pages,
            inode: file.map_or(0, File::inode),
            shared,
        };
        let frozen = self.segments_from(pages.start).iter().map(|it| &it.layer);
        let frozen = frozen.map(move |it| part(it.pages.clone(), it.beneath.as_deref(), false));
        (frozen.chain([part(self.live(), Some(&self.file), true)]))
            .take_while(move |part| part.pages.start < pages.end)
    }

    /// Whether `pages` are sure to be mapped as we left them.
    pub(crate) fn is_unaltered(&self, pages: Range<usize>) -> bool {
        self.expected(pages)
            .all(|part| part.is_unsplit(&self.space))
    }

    /// The same, where we have split the mapping around `pages` ourselves.
    pub(crate) fn is_unsplit(&self, pages: Range<usize>) -> bool {
        self.expected(pages.clone()).all(|mut part| {
            part.pages = part.pages.start.max(pages.start)..part.pages.end.min(pages.end);
            part.is_unsplit(&self.space)
        })
    }

    /// Learns what the program has done to the mapping of `pages`, and says whether it is anything.
    pub(crate) fn survey(&mut self, pages: Range<usize>) -> bool {
        self.altered = survey::alterations(&self.space, self.expected(pages));
        !self.altered.is_empty()
    }

    /// Fails if the last survey found that the program has put something else in the area's place.
    pub(crate) fn check_not_replaced(&self) -> Result<()> {
        (self.altered.iter().find(|it| it.replaced)).map_or(Ok(()), |replaced| {
            let Range { start, end } = self.space.addresses(&replaced.pages);
            Err(Error::Remapped { start, end })
        })
    }

    /// Whether the program has left us this access to its page.
    pub(crate) fn allows(&self, page: usize, access: i32) -> bool {
        let next = self.altered.partition_point(|it| it.pages.end <= page);
        (self.altered.get(next))
            .is_none_or(|it| page < it.pages.start || it.protection & access != 0)
    }

    fn new_window(&self, pages: &Range<usize>) -> Result<Mapping> {
        let offsets = bytes(pages);
        Mapping::for_huge_pages(offsets.len(), Backing::Shared(&self.file, offsets.start))
    }

    fn push(&mut self, layer: Layer, window: Mapping) {
        let window = window.undumped().listed(None);
        self.segments.push(Segment { layer, window });
    }

    fn adopt(&mut self, layer: Layer) -> Result<()> {
        let window = self.new_window(&layer.pages)?;
        self.push(layer, window);
        Ok(())
    }

    pub(crate) fn detach(&mut self) {
        if self.is_attached() {
            let mut growth = self.space.growth();
            (*growth, self.detached_at) = (None, Some(self.space.mapped_pages()));
        }
    }

    /// Counts a detached area's growth as frozen, and has later growth share the file if `attach`.
    pub(crate) fn catch_up(&mut self, attach: bool) -> Result<()> {
        while let Some(end) = self.detached_at {
            let mut growth = self.space.growth();
            let pages = end..self.space.mapped_pages();
            if pages.is_empty() {
                if attach {
                    (*growth, self.detached_at) = (Some(self.file.clone()), None);
                }
                break;
            }
            // What follows allocates, so it cannot happen under the growth lock.
            drop(growth);
            self.freeze_all()?;
            let beneath = None;
            self.adopt(Layer { pages, beneath })?;
            self.detached_at = Some(self.frozen());
        }
        Ok(())
    }

    /// Unmaps a detached area's room for growth, so that no more is frozen than is in use.
    pub(crate) fn drop_room(&mut self) {
        self.space.drop_room(self.frozen());
        self.detached_at = (self.detached_at).map(|end| end.min(self.space.mapped_pages()));
    }

    pub(crate) fn freeze_all(&mut self) -> Result<()> {
        let live = self.live();
        if !live.is_empty() {
            self.survey(live.clone());
        }
        self.freeze(live.end)
    }

    /// Freezes at least the first `end` pages, which are surveyed. Writers may be at work: until the
    /// private mapping is in place their writes reach the file, and from then on they are copied.
    pub(crate) fn freeze(&mut self, end: usize) -> Result<()> {
        let live = self.live();
        if end.min(live.end) <= live.start {
            return Ok(());
        }
        let exact = self.segments.len() < EXACT_FREEZES;
        let mut pages = live.start..if exact { end.min(live.end) } else { live.end };
        let offsets = bytes(&pages);
        // Dropping the page tables is merely slower.
        let lifted = (self.is_unaltered(pages.clone())).then(|| self.space.mapping.lift(offsets));
        let mut window =
            (lifted.and_then(Result::ok)).map_or_else(|| self.new_window(&pages), Ok)?;

        let (mut next, mut outcome) = (pages.start, Ok(()));
        while next < pages.end && outcome.is_ok() {
            let (end, protection) = match self.altered.iter().find(|it| next < it.pages.end) {
                Some(it) if it.pages.start <= next => {
                    (it.pages.end, Some(it.protection).filter(|_| !it.replaced))
                }
                other => (
                    other.map_or(pages.end, |it| it.pages.start),
                    Some(READ_WRITE),
                ),
            };
            let piece = next..end.min(pages.end);
            outcome = protection.map_or(Ok(()), |protection| self.make_private(&piece, protection));
            next = if outcome.is_ok() { piece.end } else { next };
        }
        pages.end = next;
        if !pages.is_empty() {
            window.split_off(pages.len() * PAGE);
            self.push_frozen(pages, window);
        }
        outcome
    }

    /// Readies a freeze of all live pages, if it can be done in one step.
    pub(crate) fn stage(&self) -> Option<Staged> {
        let pages =
            Some(self.live()).filter(|it| !it.is_empty() && self.is_unaltered(it.clone()))?;
        let offsets = bytes(&pages);
        let private =
            Mapping::new(offsets.len(), Backing::Private(&self.file, offsets.start)).ok()?;
        let window = self.space.mapping.lift(offsets).ok()?;
        Some(Staged {
            pages,
            window,
            private,
        })
    }

    pub(crate) fn finish(&mut self, mut staged: Staged) -> Result<()> {
        if !staged.commit(&self.space) {
            return Err(Error::last("remap an area"));
        }
        self.push_frozen(staged.pages, staged.window);
        Ok(())
    }

    fn push_frozen(&mut self, pages: Range<usize>, window: Mapping) {
        let beneath = Some(self.file.clone());
        self.push(Layer { pages, beneath }, window);
        self.rekeyed = true;
    }

    fn make_private(&self, pages: &Range<usize>, protection: i32) -> Result<()> {
        make_private(&self.space, &self.file, pages, protection)
    }

    /// Makes the pages from `first` on live. The file must equal them, and nobody may write.
    /// Readers see the same bytes throughout.
    pub(crate) fn thaw(&mut self, first: usize, mut swap: Swap<'_>) -> Result<()> {
        while let Some(Segment { layer, window }) = self.segments.last_mut()
            && layer.pages.end > first
        {
            let start = layer.pages.start.max(first);
            let offsets = bytes(&(start..layer.pages.end));
            // Lifting the private pages bares what is beneath, which only our own file may be.
            let over_ours = (layer.beneath.as_ref()).is_some_and(|it| Arc::ptr_eq(it, &self.file));
            let (host, from) = (&self.space.mapping, (start - layer.pages.start) * PAGE);
            match &mut swap {
                Swap::Promised(trash) => {
                    if over_ours && offsets.len() > MIB {
                        trash.extend(host.lift(offsets.clone()).map(Mapping::hidden));
                    }
                    window.move_tail(from, host, offsets.start)?;
                }
                Swap::Held(writers) => window.move_tail_held(from, host, offsets.start, writers)?,
            }
            self.space.mapping.advise(offsets, libc::MADV_DODUMP);
            (layer.pages.end, self.rekeyed) = (start, true);
            self.segments.pop_if(|last| last.layer.pages.is_empty());
        }
        Ok(())
    }
}

/// Puts a private mapping of `file` in the place of a shared one, in one step.
pub(crate) fn make_private(
    space: &Space,
    file: &File,
    pages: &Range<usize>,
    protection: i32,
) -> Result<()> {
    let offsets = bytes(pages);
    let mut private = Mapping::inaccessible(offsets.len(), Backing::Private(file, offsets.start))?;
    private.open(0..offsets.len(), protection)?;
    private.move_tail(0, &space.mapping, offsets.start)
}
