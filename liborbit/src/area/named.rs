//! The sets of areas that a call names and that an update is applied to.
//!
//! The hidden members serve the rest of this crate. They are not part of the stable API.

use std::ptr;

use super::safe::for_each_tuple;
use super::walk::Root;
use super::{Area, AreaSafe, Delegate, Delegates, DelegatesView};

pub(super) mod sealed {
    pub trait Named {}
    pub trait Written {}
}
use sealed::{Named, Written};

/// The areas that a call names, which decide what its task is given.
///
/// | The call names | The task gets |
/// | --- | --- |
/// | `()` | `()` |
/// | `&Area<T>` | `&mut T` |
/// | `&Delegates<T>` | [`DelegatesView<T>`] |
/// | [`OnHeap<R>`](crate::OnHeap) | the references `R` |
/// | a tuple of up to eight of these | a tuple of their views |
/// | a borrowed slice, array or `Vec` of `Area<T>` or of `&Area<T>` | `Vec<&mut T>` |
///
/// A view is private: the task may change it freely, and the host sees none of that. It lasts only
/// as long as the call, so a task that moves a container out of it and keeps that fails with
/// [`Error::Invalid`](crate::Error::Invalid). Keep a clone. The trait is sealed.
///
/// To check this, a call that wrote to an area ends with two walks over the area's containers. If the
/// store has nothing to drop, and so only a static could keep one, a walk gives up after 100,000.
#[diagnostic::on_unimplemented(
    message = "a call cannot name `{Self}`",
    note = "pass `()`, `&area`, `&delegates`, a tuple of those, or a slice of areas",
    note = "for an area behind `&mut`, a lock guard or an `Arc`, pass `&*area`"
)]
pub trait Areas: Named {
    /// What the task gets.
    type View<'a>;

    /// Visits each area, and says whether this borrow holds off all writers of the viewed data.
    /// Other threads may write the area's other blocks all the same, so it does not allow a thaw.
    #[doc(hidden)]
    fn each(&self, visit: &mut dyn FnMut(&orbit_snapshots::Area, bool));

    /// How many areas there are.
    #[doc(hidden)]
    fn count(&self) -> usize {
        1
    }

    /// Whether one is the program's heap, which makes sense only with the globals that point into it.
    #[doc(hidden)]
    fn has_heap(&self) -> bool {
        false
    }

    /// Emits the words from which `view` builds the view.
    #[doc(hidden)]
    fn encode(&self, out: &mut dyn FnMut(usize));

    /// Builds the view.
    ///
    /// # Safety
    ///
    /// `words` must yield what `encode` emitted. No area may be named twice, and for `'a` each must
    /// be mapped at its own address, for the caller alone.
    #[doc(hidden)]
    unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> Self::View<'a>;

    /// Lists the roots out of which a task could move a container.
    ///
    /// # Safety
    ///
    /// As for `view`.
    #[doc(hidden)]
    unsafe fn roots(words: &mut dyn FnMut() -> usize, _roots: &mut Vec<&dyn Root>) {
        // SAFETY: as the caller promises. This only passes over the words.
        drop(unsafe { Self::view(words) });
    }
}

/// The data that an update may modify: `()`, `&mut Area<T>`, `&mut Delegate<T>`, a tuple of up to
/// eight of these, or a mutable slice of areas or of delegates.
///
/// A modification must land wholly on live [`Plain`](crate::Plain) data that lies in the area, that
/// its root (or the delegate) owns, and for which the bytes are valid. Pointers, lengths,
/// discriminants, strings, map keys, set members and read-only fields are never modified.
///
/// Checking takes constant time for a place in the root, or in a container that the root holds
/// directly. For a place nested deeper it takes time in proportion to the number of containers.
///
/// A modification names an address. If the host has rearranged a container since the call, another
/// value may lie there now, and be modified instead. The trait is sealed.
#[diagnostic::on_unimplemented(
    message = "an update cannot be applied to `{Self}`",
    note = "pass `()`, `&mut area`, `&mut delegate`, or a tuple or mutable slice of those"
)]
pub trait AreasMut: Written {
    /// Whether `bytes` may be written at `address`. Writes do not change the answer, so all of an
    /// update can be checked first. Areas and delegates accept an empty modification anywhere.
    #[doc(hidden)]
    fn accepts(&self, address: usize, bytes: &[u8]) -> bool;

    /// Writes `bytes` at `address`.
    ///
    /// # Safety
    ///
    /// `accepts` must have allowed it, with nothing but such writes done to the data since.
    #[doc(hidden)]
    unsafe fn write(&mut self, address: usize, bytes: &[u8]) {
        let place = ptr::with_exposed_provenance_mut(address);
        // SAFETY: the place is plain data that `self` borrows mutably, so `bytes` lies elsewhere.
        // A copy of no bytes is valid at any address.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), place, bytes.len()) }
    }
}

impl Named for () {}
impl Areas for () {
    type View<'a> = ();

    fn each(&self, _: &mut dyn FnMut(&orbit_snapshots::Area, bool)) {}

    fn count(&self) -> usize {
        0
    }

    fn encode(&self, _: &mut dyn FnMut(usize)) {}

    unsafe fn view<'a>(_: &mut dyn FnMut() -> usize) -> Self::View<'a> {}
}

impl<T: AreaSafe> Named for &Area<T> {}
impl<T: AreaSafe> Areas for &Area<T> {
    type View<'a> = &'a mut T;

    fn each(&self, visit: &mut dyn FnMut(&orbit_snapshots::Area, bool)) {
        visit(self.memory().area(), true);
    }

    fn encode(&self, out: &mut dyn FnMut(usize)) {
        out(ptr::from_ref::<T>(self).expose_provenance());
    }

    unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> Self::View<'a> {
        // SAFETY: the word is the root's address, and the caller has the area to itself.
        unsafe { &mut *ptr::with_exposed_provenance_mut(words()) }
    }

    unsafe fn roots(words: &mut dyn FnMut() -> usize, roots: &mut Vec<&dyn Root>) {
        // SAFETY: as the caller promises.
        let root: &T = unsafe { Self::view(words) };
        roots.extend(T::__OWNS_BLOCKS.then_some(root as &dyn Root));
    }
}

impl<T: AreaSafe> Named for &Delegates<T> {}
impl<T: AreaSafe> Areas for &Delegates<T> {
    type View<'a> = DelegatesView<'a, T>;

    fn each(&self, visit: &mut dyn FnMut(&orbit_snapshots::Area, bool)) {
        self.while_none_come_or_go(|area| visit(area, false));
    }

    fn encode(&self, out: &mut dyn FnMut(usize)) {
        out(ptr::from_ref(self.slots()).expose_provenance());
    }

    unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> Self::View<'a> {
        // SAFETY: the word is the slots' address, and the caller has the area to itself.
        unsafe { DelegatesView::new(&*ptr::with_exposed_provenance(words())) }
    }
}

/// Implements `Areas` for a borrowed sequence of areas, or of references to them.
macro_rules! sequences {
    ($([$($generics:tt)*] $ty:ty),+) => {$(
        impl<T: AreaSafe, $($generics)*> Named for &$ty {}
        impl<T: AreaSafe, $($generics)*> Areas for &$ty {
            type View<'a> = Vec<&'a mut T>;

            fn each(&self, visit: &mut dyn FnMut(&orbit_snapshots::Area, bool)) {
                for area in self.iter() {
                    let area: &Area<T> = area;
                    Areas::each(&area, visit);
                }
            }

            fn count(&self) -> usize {
                self.len()
            }

            fn encode(&self, out: &mut dyn FnMut(usize)) {
                out(self.len());
                for area in self.iter() {
                    let area: &Area<T> = area;
                    Areas::encode(&area, out);
                }
            }

            unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> Self::View<'a> {
                // SAFETY: each area's words follow the length, and the caller vouches for them all.
                (0..words()).map(|_| unsafe { <&Area<T>>::view(words) }).collect()
            }

            unsafe fn roots(words: &mut dyn FnMut() -> usize, roots: &mut Vec<&dyn Root>) {
                // SAFETY: as in `view`.
                (0..words()).for_each(|_| unsafe { <&Area<T>>::roots(words, roots) });
            }
        }
    )+};
}

sequences!([] [Area<T>], [] Vec<Area<T>>, [const N: usize] [Area<T>; N]);
sequences!([] [&Area<T>], [] Vec<&Area<T>>, [const N: usize] [&Area<T>; N]);

impl Written for () {}
impl AreasMut for () {
    fn accepts(&self, _: usize, _: &[u8]) -> bool {
        false
    }
}

macro_rules! written {
    ($($owner:ident),+) => {$(
        impl<T: AreaSafe> Written for &mut $owner<T> {}
        impl<T: AreaSafe> AreasMut for &mut $owner<T> {
            fn accepts(&self, address: usize, bytes: &[u8]) -> bool {
                $owner::takes(self, address, bytes)
            }
        }

        impl<T: AreaSafe> Written for &mut [$owner<T>] {}
        impl<T: AreaSafe> AreasMut for &mut [$owner<T>] {
            fn accepts(&self, address: usize, bytes: &[u8]) -> bool {
                self.iter().any(|owner| $owner::takes(owner, address, bytes))
            }
        }

        impl<T: AreaSafe> Written for &mut [&mut $owner<T>] {}
        impl<T: AreaSafe> AreasMut for &mut [&mut $owner<T>] {
            fn accepts(&self, address: usize, bytes: &[u8]) -> bool {
                self.iter().any(|owner| $owner::takes(owner, address, bytes))
            }
        }
    )+};
}

written!(Area, Delegate);

macro_rules! tuple {
    ($($param:ident $member:ident),+) => {
        impl<$($param: Areas),+> Named for ($($param,)+) {}
        impl<$($param: Areas),+> Areas for ($($param,)+) {
            type View<'a> = ($($param::View<'a>,)+);

            fn each(&self, visit: &mut dyn FnMut(&orbit_snapshots::Area, bool)) {
                let ($($member,)+) = self;
                $($member.each(visit);)+
            }

            fn count(&self) -> usize {
                let ($($member,)+) = self;
                0 $(+ $member.count())+
            }

            fn has_heap(&self) -> bool {
                let ($($member,)+) = self;
                $($member.has_heap())||+
            }

            fn encode(&self, out: &mut dyn FnMut(usize)) {
                let ($($member,)+) = self;
                $($member.encode(out);)+
            }

            unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> Self::View<'a> {
                // SAFETY: the members' words come in order, and the caller vouches for them all.
                unsafe { ($($param::view(words),)+) }
            }

            unsafe fn roots(words: &mut dyn FnMut() -> usize, roots: &mut Vec<&dyn Root>) {
                // SAFETY: as in `view`.
                unsafe { $($param::roots(words, roots);)+ }
            }
        }

        impl<$($param: AreasMut),+> Written for ($($param,)+) {}
        impl<$($param: AreasMut),+> AreasMut for ($($param,)+) {
            fn accepts(&self, address: usize, bytes: &[u8]) -> bool {
                let ($($member,)+) = self;
                $($member.accepts(address, bytes))||+
            }
        }
    };
}

for_each_tuple!(tuple);
