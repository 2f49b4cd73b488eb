//! The B-tree under the ordered map.
//!
//! A search gives a [`Path`], and changes follow one. So no key is compared while the tree is being
//! changed, and an `Ord` that panics or lies leaves it whole.

use std::borrow::Borrow;
use std::mem;

use crate::collections::{TryReserveError, Vec};
use crate::{Alloc, AreaSafe};

/// Every node but the root has from `MIN` to `MAX` entries.
const MIN: usize = 15;
const MAX: usize = 2 * MIN + 1;

#[derive(AreaSafe, Clone)]
pub(super) struct Pair<K, V> {
    #[area_safe(read_only)]
    pub(super) key: K,
    pub(super) value: V,
}

/// A leaf has no children, and any other node one more than it has entries.
#[derive(AreaSafe, Clone)]
pub(super) struct Node<K, V> {
    pub(super) entries: Vec<Pair<K, V>>,
    pub(super) children: Vec<Node<K, V>>,
}

/// The child to take at each level, and last an entry, or a gap in a leaf. No memory holds a tree with
/// more levels.
#[derive(Clone, Copy, Default)]
pub(super) struct Path {
    steps: [u8; 16],
    len: usize,
}

impl Path {
    fn push(&mut self, step: usize) {
        self.steps[self.len] = step as u8;
        self.len += 1;
    }

    fn steps(&self) -> &[u8] {
        &self.steps[..self.len]
    }

    fn split_last(&self) -> (&[u8], usize) {
        (&self.steps[..self.len - 1], self.steps[self.len - 1].into())
    }
}

impl<K, V> Node<K, V> {
    pub(super) fn new_in(alloc: Alloc) -> Self {
        Self {
            entries: Vec::new_in(alloc.clone()),
            children: Vec::new_in(alloc),
        }
    }

    /// The path to the entry for `key`, or else to the gap where it belongs.
    pub(super) fn search<Q: Ord + ?Sized>(&self, key: &Q) -> Result<Path, Path>
    where
        K: Borrow<Q>,
    {
        let (mut node, mut path) = (self, Path::default());
        loop {
            let found = (node.entries).binary_search_by(|entry| entry.key.borrow().cmp(key));
            let (Ok(index) | Err(index)) = found;
            path.push(index);
            match (found, node.children.get(index)) {
                (Ok(_), _) => return Ok(path),
                (Err(_), Some(child)) => node = child,
                (Err(_), None) => return Err(path),
            }
        }
    }

    /// The path to the first entry, which is also that to the gap before it.
    pub(super) fn first(&self) -> Path {
        let mut path = Path::default();
        std::iter::successors(Some(self), |node| node.children.first()).for_each(|_| path.push(0));
        path
    }

    /// The path to the gap behind the last entry.
    pub(super) fn end(&self) -> Path {
        let mut path = Path::default();
        std::iter::successors(Some(self), |node| node.children.last())
            .for_each(|node| path.push(node.entries.len()));
        path
    }

    /// The path to the last entry, of which there must be one.
    pub(super) fn last(&self) -> Path {
        let mut path = self.end();
        path.steps[path.len - 1] -= 1;
        path
    }

    pub(super) fn at(&self, path: &Path) -> &Pair<K, V> {
        let (steps, index) = path.split_last();
        let node = (steps.iter()).fold(self, |node, step| &node.children[usize::from(*step)]);
        &node.entries[index]
    }

    pub(super) fn at_mut(&mut self, path: &Path) -> &mut Pair<K, V> {
        let (steps, index) = path.split_last();
        let node = (steps.iter()).fold(self, |node, step| &mut node.children[usize::from(*step)]);
        &mut node.entries[index]
    }

    /// Fills a gap below this root. Full nodes are split on the way down, so if memory runs out the
    /// tree is valid and has the entries that it had.
    pub(super) fn insert(
        &mut self,
        gap: &Path,
        pair: Pair<K, V>,
    ) -> Result<&mut V, TryReserveError> {
        let mut steps = gap.steps().iter().map(|step| usize::from(*step));
        let step = steps.next().unwrap_or(0);
        if self.entries.len() == MAX {
            let (mut root, sibling) = (self.with_room(true)?, self.sibling()?);
            mem::swap(self, &mut root);
            self.children.push(root);
            self.split_child(0, sibling);
            let index = usize::from(step > MIN);
            let child = &mut self.children[index];
            return child.insert_below(step - index * (MIN + 1), steps, pair);
        }
        self.insert_below(step, steps, pair)
    }

    /// This node is not full, and `index` is the path's step in it.
    fn insert_below(
        &mut self,
        mut index: usize,
        steps: impl Iterator<Item = usize>,
        pair: Pair<K, V>,
    ) -> Result<&mut V, TryReserveError> {
        let mut node = self;
        for mut step in steps {
            if node.children[index].entries.len() == MAX {
                let sibling = node.children[index].sibling()?;
                node.entries.try_reserve(1)?;
                node.children.try_reserve(1)?;
                node.split_child(index, sibling);
                if step > MIN {
                    (index, step) = (index + 1, step - (MIN + 1));
                }
            }
            (node, index) = (&mut node.children[index], step);
        }
        node.entries.try_reserve(1)?;
        node.entries.insert(index, pair);
        Ok(&mut node.entries[index].value)
    }

    /// An empty node that will not have to grow.
    fn with_room(&self, has_children: bool) -> Result<Self, TryReserveError> {
        let mut node = Self::new_in(self.entries.allocator().clone());
        node.entries.try_reserve(MAX)?;
        (node.children).try_reserve(if has_children { MAX + 1 } else { 0 })?;
        Ok(node)
    }

    fn sibling(&self) -> Result<Self, TryReserveError> {
        self.with_room(!self.children.is_empty())
    }

    /// Moves the upper half of a full child to `sibling`, and its middle entry up here.
    fn split_child(&mut self, index: usize, mut sibling: Self) {
        let child = &mut self.children[index];
        sibling.entries.extend(child.entries.drain(MIN + 1..));
        if !child.children.is_empty() {
            sibling.children.extend(child.children.drain(MIN + 1..));
        }
        self.entries.insert(index, child.entries.remove(MIN));
        self.children.insert(index + 1, sibling);
    }

    /// Takes an entry out from below this root.
    pub(super) fn remove(&mut self, path: &Path) -> Pair<K, V> {
        let pair = self.remove_below(path.steps());
        if self.entries.is_empty()
            && let Some(only) = self.children.pop()
        {
            *self = only;
        }
        pair
    }

    fn remove_below(&mut self, steps: &[u8]) -> Pair<K, V> {
        let index = usize::from(steps[0]);
        let Some(child) = self.children.get_mut(index) else {
            return self.entries.remove(index);
        };
        let pair = match &steps[1..] {
            [] => {
                let before = child.remove_below(child.last().steps());
                mem::replace(&mut self.entries[index], before)
            }
            rest => child.remove_below(rest),
        };
        if self.children[index].entries.len() < MIN {
            self.balance(index.saturating_sub(1));
        }
        pair
    }

    /// Mends the children on both sides of an entry, one of which is an entry short.
    fn balance(&mut self, index: usize) {
        let (left, right) = self.children.split_at_mut(index + 1);
        let (left, right, middle) = (&mut left[index], &mut right[0], &mut self.entries[index]);
        if left.entries.len() + right.entries.len() < MAX {
            left.entries.push(self.entries.remove(index));
            left.entries.append(&mut right.entries);
            left.children.append(&mut right.children);
            self.children.remove(index + 1);
        } else if left.entries.len() < MIN {
            let up = right.entries.remove(0);
            left.entries.push(mem::replace(middle, up));
            if !right.children.is_empty() {
                left.children.push(right.children.remove(0));
            }
        } else {
            let up = left.entries.remove(left.entries.len() - 1);
            right.entries.insert(0, mem::replace(middle, up));
            if let Some(child) = left.children.pop() {
                right.children.insert(0, child);
            }
        }
    }

    /// Checks the sizes of the nodes, and gives the height.
    #[cfg(test)]
    pub(super) fn check(&self) -> usize {
        assert!(self.entries.len() <= MAX);
        let Some(height) = self.children.first().map(Self::check) else {
            return 1;
        };
        assert_eq!(self.children.len(), self.entries.len() + 1);
        for child in &self.children {
            assert!(child.entries.len() >= MIN && child.check() == height);
        }
        height + 1
    }
}
