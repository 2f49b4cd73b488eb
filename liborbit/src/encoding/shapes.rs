//! The names in a value. A shape is the names of a struct's fields, or the name and index of a variant.
//!
//! ```text
//! for each shape    U32 number, U32 index, BYTES of its type's name, SEQ of STR with the last name first
//! four bytes        the size of all that
//! ```
//!
//! A value with no struct or enum in it has no table.

use std::cell::Cell;
use std::ops::Range;
use std::ptr;

use smallvec::SmallVec;

use super::buffer::Buffer;
use super::format::{BYTES, Input, Problem, Result, SEQ, STR, U32, put_head};

/// One byte of input can stand for a name, so this bounds how much larger its value can be.
const MAX_NAME: usize = 256;
const MAX_FIELDS: usize = 4096;
/// A shape's number takes two bytes.
const MAX_SHAPES: usize = 1 << 16;
const MAX_TABLE: usize = 16 << 20;

/// A place in the tree of names that the encoder has met. The path to it is a shape.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Path(u64);

impl Path {
    /// Where the names of structs start. Other roots, for variants, have the index in their low half.
    pub(super) const STRUCTS: Self = Self(2 << 32);

    #[inline]
    fn variant(index: u32) -> Self {
        Self(1 << 32 | u64::from(index))
    }
}

struct Node {
    name: &'static str,
    /// The name of the struct or enum that it is part of.
    owner: &'static str,
    parent: Path,
    /// The next in its bucket.
    next: u32,
    shape: Option<u16>,
}

/// The shapes that the encoder has met. Names are told apart by their addresses.
pub(super) struct Seen {
    /// Each is the first node whose name hashes to it.
    buckets: [u32; Self::BUCKETS],
    nodes: SmallVec<[Node; 16]>,
    shapes: u32,
}

impl Seen {
    const BUCKETS: usize = 64;

    #[inline]
    pub(super) fn new() -> Self {
        Self {
            buckets: [u32::MAX; Self::BUCKETS],
            nodes: SmallVec::new(),
            shapes: 0,
        }
    }

    #[inline]
    fn bucket(name: &str) -> usize {
        name.as_ptr().addr().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - Self::BUCKETS.ilog2())
    }

    #[inline]
    pub(super) fn step(&mut self, parent: Path, name: &'static str) -> Path {
        self.find(parent, name, None)
    }

    #[inline]
    pub(super) fn variant(&mut self, owner: &'static str, index: u32, name: &'static str) -> Path {
        self.find(Path::variant(index), name, Some(owner))
    }

    #[inline(always)]
    fn find(&mut self, parent: Path, name: &'static str, owner: Option<&'static str>) -> Path {
        let mut at = self.buckets[Self::bucket(name)];
        let nodes = self.nodes.as_slice();
        while let Some(node) = nodes.get(at as usize) {
            if ptr::eq(node.name, name)
                && node.parent == parent
                && owner.is_none_or(|it| ptr::eq(node.owner, it))
            {
                return Path(at.into());
            }
            at = node.next;
        }
        self.add(parent, name, owner)
    }

    #[inline(never)]
    fn add(&mut self, parent: Path, name: &'static str, owner: Option<&'static str>) -> Path {
        let inherited = self.nodes.get(parent.0 as usize).map(|node| node.owner);
        let at = self.nodes.len() as u32;
        let next = std::mem::replace(&mut self.buckets[Self::bucket(name)], at);
        self.nodes.push(Node {
            name,
            owner: owner.or(inherited).unwrap_or(name),
            parent,
            next,
            shape: None,
        });
        Path(at.into())
    }

    /// The number of the shape that ends at `path`, which `step` gave.
    #[inline]
    pub(super) fn number(&mut self, path: Path) -> Result<u16> {
        let node = &mut self.nodes[path.0 as usize];
        if let Some(shape) = node.shape {
            return Ok(shape);
        }
        let shape = u16::try_from(self.shapes).map_err(|_| too_many())?;
        self.shapes += 1;
        Ok(*node.shape.insert(shape))
    }

    pub(super) fn write(&self, out: &mut Buffer<'_>) -> Result<()> {
        if self.shapes == 0 {
            return Ok(());
        }
        let (start, nodes) = (out.len(), self.nodes.as_slice());
        for last in nodes {
            let Some(shape) = last.shape else {
                continue;
            };
            // The first name on a struct's path is its own.
            let path = || {
                std::iter::successors(Some(last), |node| nodes.get(node.parent.0 as usize))
                    .filter(|node| node.parent != Path::STRUCTS)
            };
            let count = path().count();
            if count > MAX_FIELDS {
                return Err(too_many());
            }
            put_head(out, U32, shape.into());
            put_head(out, U32, (last.parent.0 as u32).into());
            put_head(out, BYTES, last.owner.len() as u64);
            out.put(last.owner.as_bytes());
            put_head(out, SEQ, count as u64);
            for node in path() {
                if node.name.len() > MAX_NAME {
                    return Err(too_many());
                }
                put_head(out, STR, node.name.len() as u64);
                out.put(node.name.as_bytes());
            }
        }
        let size = out.len() - start;
        out.put(&(size as u32).to_le_bytes());
        (size <= MAX_TABLE).then_some(()).ok_or_else(too_many)
    }
}

#[cold]
fn too_many() -> Problem {
    Problem::new(format_args!(
        "it is past the limit of {MAX_SHAPES} kinds of struct and variant, {MAX_FIELDS} fields in \
         one, {MAX_NAME} bytes in a name, or {MAX_TABLE} in all names"
    ))
}

/// The name of a type, and those of its fields or variants.
pub(super) type Expected = (&'static str, &'static [&'static str]);

/// How the names that were sent relate to those that a type expects.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Fit {
    Same,
    /// One side has all the other's names, as when a field is skipped one way or has an alias.
    #[default]
    ByName,
    /// The names differ as `rename_all` makes them, or are those of another type.
    ByPlace,
    /// Each side has names of its own, in places that correspond. Within one type, a field that is
    /// renamed one way looks just like two that are skipped in opposite ways.
    Doubtful,
}

#[derive(Default)]
struct Shape<'a> {
    /// The name of the type that sent it.
    owner: &'a [u8],
    names: Range<usize>,
    /// Of a variant.
    index: u32,
    /// The names that it was last compared with.
    expected: Option<&'static [&'static str]>,
    fit: Fit,
    /// How those names spell a variant, if they have it.
    spelling: Option<&'static str>,
}

/// The shapes that the decoder was sent.
pub(super) struct Table<'a> {
    pub(super) names: SmallVec<[&'a str; 16]>,
    shapes: SmallVec<[Shape<'a>; 4]>,
    /// Whether what is in doubt is taken for a rename.
    pub(super) presumes_renames: bool,
}

impl<'a> Table<'a> {
    /// The table in `place`, which starts out empty.
    #[inline]
    pub(super) fn in_place(place: &mut Option<Box<Self>>) -> &mut Self {
        place.get_or_insert_with(Self::empty)
    }

    #[inline(never)]
    fn empty() -> Box<Self> {
        Box::new(Self {
            names: SmallVec::new(),
            shapes: SmallVec::new(),
            presumes_renames: false,
        })
    }

    /// Takes the table off the end of `input`, unless that is done.
    #[inline(never)]
    pub(super) fn load(&mut self, input: &Input<'a>) -> Option<()> {
        if !self.shapes.is_empty() {
            return None;
        }
        let (rest, size) = input.0.get().split_last_chunk()?;
        let size =
            Some(u32::from_le_bytes(*size) as usize).filter(|it| (1..=MAX_TABLE).contains(it));
        let (value, table) = rest.split_at(rest.len().checked_sub(size?)?);
        let table = Input(Cell::new(table));
        while table.len() > 0 {
            let (number, index) = (table.unsigned::<u16>(U32)?, table.unsigned(U32)?);
            let (owner, start) = (table.bytes(BYTES)?, self.names.len());
            for _ in 0..table.count(SEQ).filter(|count| *count <= MAX_FIELDS)? {
                (self.names).push(table.str().filter(|name| name.len() <= MAX_NAME)?);
            }
            self.names[start..].reverse();
            let number = usize::from(number);
            while self.shapes.len() <= number {
                self.shapes.push(Shape::default());
            }
            let shape = &mut self.shapes[number];
            (shape.names, shape.index, shape.owner) = (start..self.names.len(), index, owner);
        }
        input.0.set(value);
        Some(())
    }

    /// Where a shape's names are.
    #[inline]
    pub(super) fn shape(&mut self, number: usize, input: &Input<'a>) -> Option<Range<usize>> {
        if number >= self.shapes.len() {
            self.load(input)?;
        }
        Some(self.shapes.get(number)?.names.clone())
    }

    /// Compares a shape that [`shape`](Self::shape) has found with the names of a struct's fields, among
    /// which serde lists their aliases.
    #[inline]
    pub(super) fn fit(&mut self, number: usize, (owner, expected): Expected) -> Fit {
        let shape = &mut self.shapes[number];
        if !shape.expected.is_some_and(|last| ptr::eq(last, expected)) {
            shape.expected = Some(expected);
            shape.fit = compare(&self.names[shape.names.clone()], expected);
        }
        match shape.fit {
            Fit::Doubtful if self.presumes_renames || shape.owner != owner.as_bytes() => {
                Fit::ByPlace
            }
            fit => fit,
        }
    }

    /// A variant's name, its index, and whether it goes by name, by place or neither.
    #[inline]
    pub(super) fn variant(
        &mut self,
        number: usize,
        input: &Input<'a>,
        (owner, expected): Expected,
    ) -> Option<(&'a str, u32, Fit)> {
        let at = Some(self.shape(number, input)?)
            .filter(|names| names.len() == 1)?
            .start;
        let (name, shape) = (self.names[at], &mut self.shapes[number]);
        if !shape.expected.is_some_and(|last| ptr::eq(last, expected)) {
            shape.look_up(name, expected);
        }
        let (name, fit) = match shape.spelling {
            _ if shape.fit == Fit::ByName => (name, Fit::ByName),
            _ if shape.owner != owner.as_bytes() => (name, Fit::ByPlace),
            Some(spelling) => (spelling, Fit::ByName),
            None if self.presumes_renames => (name, Fit::ByPlace),
            None => (name, Fit::Doubtful),
        };
        Some((name, shape.index, fit))
    }
}

impl Shape<'_> {
    #[inline(never)]
    fn look_up(&mut self, variant: &str, expected: &'static [&'static str]) {
        self.expected = Some(expected);
        if expected.contains(&variant) {
            self.fit = Fit::ByName;
            return;
        }
        let mut alike = expected.iter().filter(|name| are_alike(variant, name));
        self.spelling = alike.next().copied().filter(|_| alike.next().is_none());
        self.fit = Fit::ByPlace;
    }
}

fn compare(sent: &[&str], expected: &[&str]) -> Fit {
    if sent == expected {
        return Fit::Same;
    }
    let covers = |all: &[&str], some: &[&str]| some.iter().all(|name| all.contains(name));
    if sent.len() > expected.len() || covers(expected, sent) {
        return Fit::ByName;
    }
    let has_moved = |(name, there): (&&str, &&str)| name != there && expected.contains(name);
    match sent.len() == expected.len() && sent.iter().zip(expected).any(has_moved) {
        true => Fit::ByName,
        false if is_respelled(sent, expected) => Fit::ByPlace,
        false => Fit::Doubtful,
    }
}

fn is_respelled(sent: &[&str], expected: &[&str]) -> bool {
    let mut rest = expected.iter();
    (sent.iter()).all(|name| rest.any(|other| are_alike(name, other)))
}

/// Whether two names differ only in case and in what parts their words.
pub(super) fn are_alike(one: &str, other: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = u8> {
        let kept = |&(at, byte): &(usize, u8)| at == 0 || !matches!(byte, b'_' | b'-');
        (name.bytes().enumerate().filter(kept)).map(|(_, byte)| byte.to_ascii_lowercase())
    }
    letters(one).eq(letters(other))
}
