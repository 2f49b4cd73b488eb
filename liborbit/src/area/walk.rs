//! A walk over the containers that a value owns, to count their blocks or to find an address.
//!
//! Ownership is a tree, so a walk meets no block twice. It may miss blocks, which can only refuse
//! a thaw or a modification. Its stack use is bounded, however long a chain of boxes is.

use std::fmt;

use super::{Alloc, AreaSafe};

/// Containers that nest deeper than this wait in a list instead of on the stack.
const MAX_DEPTH: u32 = 32;

/// A container that owns at most one block.
pub(super) trait Owner {
    /// The allocator of the block, if there is a block now.
    fn block(&self) -> Option<&Alloc>;

    /// An address in the block, if the container can name one.
    fn address(&self) -> Option<usize>;

    /// Whether the bytes land on plain data in the block itself, and are valid there.
    fn accepts(&self, address: usize, bytes: &[u8]) -> bool;

    /// Walks the values in the block.
    fn descend<'a>(&'a self, walk: &mut Walk<'a>);
}

/// The root of an area, of whatever type. Not part of the stable API.
pub trait Root {
    /// Walks its containers.
    fn walk<'a>(&'a self, walk: &mut Walk<'a>);
}

impl<T: AreaSafe> Root for T {
    fn walk<'a>(&'a self, walk: &mut Walk<'a>) {
        self.__walk(walk);
    }
}

#[derive(Clone, Copy)]
enum Goal<'a> {
    Count(&'a Alloc),
    /// Counts the blocks that lie in the areas of these roots, and stays out of other areas.
    CountInViews(&'a [&'a dyn Root]),
    Find {
        address: usize,
        bytes: &'a [u8],
    },
}

/// The state of one walk. Not part of the stable API.
pub struct Walk<'a> {
    goal: Goal<'a>,
    /// Blocks counted, or 1 once the address is found.
    hits: usize,
    /// The walk is over when this is 0.
    steps: usize,
    depth: u32,
    deferred: Vec<&'a dyn Owner>,
}

/// Counts the blocks of `alloc`'s area that `root` owns. Each container and each element that may
/// hold one takes one of `steps`; the result is `None` if they run out.
pub(super) fn count<T: AreaSafe>(root: &T, alloc: &Alloc, steps: &mut usize) -> Option<usize> {
    let walk = Walk::run(root, Goal::Count(alloc), *steps);
    *steps = walk.steps;
    (!walk.is_over()).then_some(walk.hits)
}

/// Counts, inside an orbit, the blocks of their areas that `roots` own, unless `steps` run out.
pub(super) fn count_in_views(roots: &[&dyn Root], mut steps: usize) -> Option<usize> {
    roots.iter().try_fold(0, |blocks, root| {
        let walk = Walk::run(*root, Goal::CountInViews(roots), steps);
        steps = walk.steps;
        (!walk.is_over()).then_some(blocks + walk.hits)
    })
}

/// Whether the bytes land wholly on plain data in `root` or owned by it, and are valid there.
pub(super) fn accepts<T: AreaSafe>(root: &T, address: usize, bytes: &[u8]) -> bool {
    root.__accepts(address, bytes)
        || Walk::run(root, Goal::Find { address, bytes }, usize::MAX).hits > 0
}

impl<'a> Walk<'a> {
    fn run(root: &'a dyn Root, goal: Goal<'a>, steps: usize) -> Self {
        let mut walk = Self {
            goal,
            hits: 0,
            steps,
            depth: 0,
            deferred: Vec::new(),
        };
        root.walk(&mut walk);
        while !walk.is_over()
            && let Some(owner) = walk.deferred.pop()
        {
            owner.descend(&mut walk);
        }
        walk
    }

    fn is_over(&self) -> bool {
        self.steps == 0
    }

    /// Pays for work before it is done, and says whether the walk goes on.
    pub(super) fn spend(&mut self, steps: usize) -> bool {
        self.steps = self.steps.saturating_sub(steps);
        !self.is_over()
    }

    pub(super) fn container(&mut self, owner: &'a impl Owner) {
        if !self.spend(1) {
            return;
        }
        match self.goal {
            Goal::Count(alloc) => self.hits += usize::from(owner.block() == Some(alloc)),
            Goal::CountInViews(roots) => {
                let Some(alloc) = owner.block() else {
                    // Only values of no size are in it, and they own nothing.
                    return;
                };
                if !(roots.iter()).any(|root| alloc.covers(std::ptr::from_ref(*root).addr())) {
                    return;
                }
                self.hits += usize::from(owner.address().is_none_or(|it| alloc.covers(it)));
            }
            Goal::Find { address, bytes } if owner.accepts(address, bytes) => {
                (self.hits, self.steps) = (1, 0);
                return;
            }
            Goal::Find { .. } => {}
        }
        if self.depth == MAX_DEPTH {
            self.deferred.push(owner);
        } else {
            self.depth += 1;
            owner.descend(self);
            self.depth -= 1;
        }
    }

    /// Calls `visit` on each item until the walk is over.
    pub(super) fn each<I: ExactSizeIterator>(
        &mut self,
        items: I,
        visit: impl Fn(I::Item, &mut Self),
    ) {
        self.spend(items.len());
        for item in items {
            if self.is_over() {
                break;
            }
            visit(item, self);
        }
    }

    /// Walks a value whose blocks count, but which no modification may reach.
    pub fn read_only<T: AreaSafe + ?Sized>(&mut self, value: &'a T) {
        if !matches!(self.goal, Goal::Find { .. }) {
            value.__walk(self);
        }
    }
}

impl fmt::Debug for Walk<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Walk").finish_non_exhaustive()
    }
}
