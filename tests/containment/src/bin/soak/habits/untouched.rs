//! Pages of an area that the host never touches. Tasks and children read them, which must not leave
//! the host holding them.

use orbit::{Area, Settled, collections};

use super::child::in_child;
use super::{Outcome, Scene, checked, eventually, require};
use crate::Verdict;

const PAGE: usize = 4096;
const PAGES: usize = 32 << 10;
/// An allocator may write near the ends of a block, and that may take a huge page.
const MARGIN: usize = 2 << 20;
const PAGES_PER_READ: usize = 512;
/// Orbit lets a few such pages be. One habit reads three times as many.
const TOLERATED: usize = PAGES_PER_READ;

/// An area with one large block, which was never written.
pub(crate) struct Untouched {
    area: Area<collections::Vec<u8>>,
    /// The first of [`PAGES`] well inside the block.
    start: usize,
}

impl Untouched {
    pub(crate) fn new() -> orbit::Result<Self> {
        let size = PAGES * PAGE + 3 * MARGIN;
        let area = Area::new(|alloc| collections::Vec::with_capacity_in(size, alloc))?;
        let start = (area.as_ptr() as usize + MARGIN).next_multiple_of(MARGIN);
        Ok(Self { area, start })
    }

    /// Checks this once no call and no child is left.
    pub(crate) fn is_not_committed(&mut self) -> Verdict {
        let mut held = Ok(0);
        let freed = eventually(|| {
            held = self.pages_held();
            matches!(held, Ok(..TOLERATED))
        });
        match held {
            Ok(_) if freed => Ok(()),
            Ok(pages) => Err(format!("the host holds {pages} pages that were only read")),
            Err(error) => Err(format!("the untouched area: {error}")),
        }
    }

    /// Thawed, the area is its file, and `mincore` tells of every page in that.
    fn pages_held(&mut self) -> Outcome<usize> {
        require(self.area.settle()? == Settled::Thawed, "it does not thaw")?;
        let mut flags = vec![0; PAGES];
        // SAFETY: there is a byte for each page.
        checked(unsafe { libc::mincore(self.start as _, PAGES * PAGE, flags.as_mut_ptr()) })?;
        Ok(flags.iter().filter(|flags| *flags & 1 != 0).count())
    }
}

pub(super) fn read(mut scene: Scene<'_>) -> Outcome {
    let Untouched { area, start } = scene.untouched;
    let mut some_pages = || start + scene.random.usize(..PAGES - PAGES_PER_READ) * PAGE;
    let are_zeros = |first: usize| {
        let pages = (0..PAGES_PER_READ).map(|page| (first + page * PAGE) as *const u8);
        // SAFETY: the pages lie in the block, and the kernel has filled them with zeros.
        pages
            .into_iter()
            .all(|page| unsafe { page.read_volatile() } == 0)
    };
    let [waited, queued, forked] = [(); 3].map(|()| some_pages());
    let queued = scene.orbit.call_async(area, move |_| are_zeros(queued))?;
    let waited = scene.orbit.call(area, move |_| are_zeros(waited))?;
    require(waited && queued.wait()?, "a task found more than zeros")?;
    in_child(|| require(are_zeros(forked), "it found more than zeros"))
}
