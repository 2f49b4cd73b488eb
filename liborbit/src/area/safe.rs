//! `AreaSafe`, and its implementations for the standard library's self-contained types.

use std::cmp::{Ordering, Reverse};
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::num::{NonZero, Saturating, Wrapping};
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use super::plain::offset_in;
use super::walk::Walk;

/// A type that can live in an area: it points nowhere but into areas, and changes only through
/// `&mut`.
///
/// Scalars, arrays, tuples, `Option`, `Result`, times, network addresses and the types of
/// [`collections`](crate::collections) qualify. Derive it for your own structs and enums:
///
/// ```
/// # #![forbid(unsafe_code)]
/// use orbit::AreaSafe;
/// use orbit::collections::{String, Vec};
///
/// #[derive(AreaSafe)]
/// struct Account<Tag> {
///     #[area_safe(read_only)]
///     number: u64,
///     owner: String,
///     history: Vec<(i64, Option<Tag>)>,
/// }
/// ```
///
/// An update from a privileged orbit can set any [`Plain`](crate::Plain) field, private or not, to
/// any valid value. Mark a field `#[area_safe(read_only)]` to keep updates away from it and from
/// all it owns. Do so wherever `unsafe` code relies on a field's value.
///
/// # What does not compile
///
/// A snapshot holds only areas, so through a pointer to any other memory a task would read stale
/// data. That rules out the standard containers, references and `Rc`:
///
/// ```compile_fail,E0277
/// let area = orbit::Area::new(|_| std::string::String::new());
/// ```
/// ```compile_fail,E0277
/// #[derive(orbit::AreaSafe)]
/// struct Log(std::vec::Vec<u8>);
/// ```
/// ```compile_fail,E0277
/// #[derive(orbit::AreaSafe)]
/// enum Tree { Leaf, Branch(std::boxed::Box<Tree>) }
/// ```
/// ```compile_fail,E0277
/// let area = orbit::Area::new(|_| &7);
/// ```
/// ```compile_fail,E0277
/// let area = orbit::Area::new(|_| std::rc::Rc::new(7));
/// ```
///
/// A call borrows an area to hold off its writers, which rules out cells, locks and atomics. Put
/// the lock around the area instead.
///
/// ```compile_fail,E0277
/// let area = orbit::Area::new(|_| std::cell::Cell::new(7));
/// ```
/// ```compile_fail,E0277
/// let area = orbit::Area::new(|_| std::sync::atomic::AtomicU32::new(7));
/// ```
///
/// # Safety
///
/// To vouch for a type that cannot derive the trait, write an empty `unsafe impl`. The type must
/// have no interior mutability, and must own or refer to no memory outside areas, apart from
/// constants. Updates cannot modify such a value, and any containers in it keep their area from
/// thawing. The trait's hidden items are not stable; do not implement them.
///
/// Another crate's plain type, such as a timestamp, goes in a wrapper of your own:
///
/// ```
/// #[derive(Clone, Copy)]
/// struct Stamp(libc::timespec);
///
/// // SAFETY: a `timespec` is two integers.
/// unsafe impl orbit::AreaSafe for Stamp {}
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot live in an area",
    label = "may point outside the area, or change behind a shared reference",
    note = "use `Vec`, `Box`, `String`, `HashMap`, `BTreeMap` and the others from `orbit::collections`",
    note = "add `#[derive(orbit::AreaSafe)]` to your own structs and enums",
    note = "replace references and `Rc` with indices or keys, and put locks around the area"
)]
pub unsafe trait AreaSafe: Send + Sync + 'static {
    /// Whether a value may hold containers. If not, walks skip it.
    #[doc(hidden)]
    const __OWNS_BLOCKS: bool = false;

    /// Whether every byte of a value may be set to anything.
    #[doc(hidden)]
    const __ANY_BYTES: bool = false;

    /// Shows `walk` each container that lies within the value itself, at most once.
    #[doc(hidden)]
    #[inline]
    fn __walk<'a>(&'a self, _walk: &mut Walk<'a>) {}

    /// Whether the bytes land wholly on plain data within the value itself, and are valid there.
    /// Writing them must leave the answer to every other such question unchanged.
    #[doc(hidden)]
    #[inline]
    fn __accepts(&self, _address: usize, _bytes: &[u8]) -> bool {
        false
    }
}

macro_rules! opaque {
    ($($ty:ty),*) => {$(
        // SAFETY: the type is a few integers with no cell among them.
        unsafe impl AreaSafe for $ty {}
    )*};
}

opaque!((), str, Ordering, Duration, Instant, SystemTime);
opaque!(
    IpAddr,
    Ipv4Addr,
    Ipv6Addr,
    SocketAddr,
    SocketAddrV4,
    SocketAddrV6
);
opaque!(
    NonZero<u8>,
    NonZero<u16>,
    NonZero<u32>,
    NonZero<u64>,
    NonZero<u128>,
    NonZero<usize>
);
opaque!(
    NonZero<i8>,
    NonZero<i16>,
    NonZero<i32>,
    NonZero<i64>,
    NonZero<i128>,
    NonZero<isize>
);

// SAFETY: it holds nothing.
unsafe impl<T: ?Sized + Send + Sync + 'static> AreaSafe for PhantomData<T> {}

// SAFETY: a slice is its elements, and each judges the bytes that land on it.
unsafe impl<T: AreaSafe> AreaSafe for [T] {
    const __OWNS_BLOCKS: bool = T::__OWNS_BLOCKS;
    const __ANY_BYTES: bool = T::__ANY_BYTES;

    fn __walk<'a>(&'a self, walk: &mut Walk<'a>) {
        if T::__OWNS_BLOCKS {
            walk.each(self.iter(), T::__walk);
        }
    }

    fn __accepts(&self, mut address: usize, mut bytes: &[u8]) -> bool {
        let Some(mut offset) = offset_in(self, address, bytes.len()) else {
            return false;
        };
        while !T::__ANY_BYTES && !bytes.is_empty() {
            // Some bytes lie within the slice, so its elements have a size.
            let (index, skipped) = (offset / size_of::<T>(), offset % size_of::<T>());
            let (part, rest) = bytes.split_at(bytes.len().min(size_of::<T>() - skipped));
            if !self[index].__accepts(address, part) {
                return false;
            }
            (address, offset, bytes) = (address + part.len(), offset + part.len(), rest);
        }
        true
    }
}

// SAFETY: as for slices.
unsafe impl<T: AreaSafe, const N: usize> AreaSafe for [T; N] {
    const __OWNS_BLOCKS: bool = T::__OWNS_BLOCKS;
    const __ANY_BYTES: bool = T::__ANY_BYTES;

    fn __walk<'a>(&'a self, walk: &mut Walk<'a>) {
        self.as_slice().__walk(walk);
    }

    fn __accepts(&self, address: usize, bytes: &[u8]) -> bool {
        self.as_slice().__accepts(address, bytes)
    }
}

/// Does what the derive macro does, given a pattern and its bindings for each variant.
macro_rules! composite {
    (<$($param:ident),+> $ty:ty { $($pattern:pat => [$($field:ident),*]),+ }) => {
        // SAFETY: the type is nothing but its fields, and only those of the live variant are asked.
        unsafe impl<$($param: AreaSafe),+> AreaSafe for $ty {
            const __OWNS_BLOCKS: bool = $($param::__OWNS_BLOCKS)||+;

            fn __walk<'a>(&'a self, walk: &mut Walk<'a>) {
                match self {
                    $($pattern => { $($field.__walk(walk);)* })+
                }
            }

            fn __accepts(&self, address: usize, bytes: &[u8]) -> bool {
                match self {
                    $($pattern => false $(|| $field.__accepts(address, bytes))*),+
                }
            }
        }
    };
}

composite!(<T> Option<T> { Some(value) => [value], None => [] });
composite!(<T, E> Result<T, E> { Ok(value) => [value], Err(error) => [error] });
composite!(<T> Range<T> { Range { start, end } => [start, end] });
composite!(<T> Reverse<T> { Reverse(value) => [value] });
composite!(<T> Saturating<T> { Saturating(value) => [value] });
composite!(<T> Wrapping<T> { Wrapping(value) => [value] });

macro_rules! tuple {
    ($($param:ident $field:ident),+) => {
        composite!(<$($param),+> ($($param,)+) { ($($field,)+) => [$($field),+] });
    };
}

/// Calls a macro for tuples of one to eight members, with a type and a binding for each member.
macro_rules! for_each_tuple {
    ($macro:ident) => {
        $macro!(A a);
        $macro!(A a, B b);
        $macro!(A a, B b, C c);
        $macro!(A a, B b, C c, D d);
        $macro!(A a, B b, C c, D d, E e);
        $macro!(A a, B b, C c, D d, E e, F f);
        $macro!(A a, B b, C c, D d, E e, F f, G g);
        $macro!(A a, B b, C c, D d, E e, F f, G g, H h);
    };
}
pub(super) use for_each_tuple;

for_each_tuple!(tuple);
