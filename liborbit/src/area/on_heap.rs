//! Naming the program's whole heap in a call, with the references that its task starts from.

use std::ptr;

use super::Areas;
use super::named::sealed::Named;
use super::safe::for_each_tuple;
use crate::{Error, Result};

mod sealed {
    pub trait Sealed {}
}
use sealed::Sealed;

/// References that a task can be given: `&T`, `&[T]`, `&str`, and tuples and `Vec`s of these.
///
/// The trait is sealed.
pub trait Roots: Sealed {
    /// The same references, as the task gets them.
    type View<'a>;

    /// Emits the words from which `view` builds them, each with the size of what it points at.
    #[doc(hidden)]
    fn encode(&self, out: &mut dyn FnMut(usize, usize));

    /// # Safety
    ///
    /// `words` yields what `encode` emitted, and what they point at is as it was then.
    #[doc(hidden)]
    unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> Self::View<'a>;
}

impl<T: Sync + 'static> Sealed for &T {}
impl<T: Sync + 'static> Roots for &T {
    type View<'a> = &'a T;

    fn encode(&self, out: &mut dyn FnMut(usize, usize)) {
        out(ptr::from_ref::<T>(self).expose_provenance(), size_of::<T>());
    }

    unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> &'a T {
        // SAFETY: as the caller promises.
        unsafe { &*ptr::with_exposed_provenance(words()) }
    }
}

impl<T: Sync + 'static> Sealed for &[T] {}
impl<T: Sync + 'static> Roots for &[T] {
    type View<'a> = &'a [T];

    fn encode(&self, out: &mut dyn FnMut(usize, usize)) {
        out(self.as_ptr().expose_provenance(), size_of_val(*self));
        out(self.len(), 0);
    }

    unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> &'a [T] {
        // SAFETY: as the caller promises.
        unsafe { std::slice::from_raw_parts(ptr::with_exposed_provenance(words()), words()) }
    }
}

impl Sealed for &str {}
impl Roots for &str {
    type View<'a> = &'a str;

    fn encode(&self, out: &mut dyn FnMut(usize, usize)) {
        self.as_bytes().encode(out);
    }

    unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> &'a str {
        // SAFETY: as the caller promises.
        unsafe { str::from_utf8_unchecked(<&[u8]>::view(words)) }
    }
}

impl<R: Roots> Sealed for Vec<R> {}
impl<R: Roots> Roots for Vec<R> {
    type View<'a> = Vec<R::View<'a>>;

    fn encode(&self, out: &mut dyn FnMut(usize, usize)) {
        out(self.len(), 0);
        self.iter().for_each(|root| root.encode(out));
    }

    unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> Self::View<'a> {
        // SAFETY: each member's words follow the length.
        (0..words()).map(|_| unsafe { R::view(words) }).collect()
    }
}

impl Sealed for () {}
impl Roots for () {
    type View<'a> = ();

    fn encode(&self, _: &mut dyn FnMut(usize, usize)) {}

    unsafe fn view<'a>(_: &mut dyn FnMut() -> usize) -> Self::View<'a> {}
}

macro_rules! tuple {
    ($($root:ident $name:ident),+) => {
        impl<$($root: Roots),+> Sealed for ($($root,)+) {}
        impl<$($root: Roots),+> Roots for ($($root,)+) {
            type View<'a> = ($($root::View<'a>,)+);

            fn encode(&self, out: &mut dyn FnMut(usize, usize)) {
                let ($($name,)+) = self;
                $($name.encode(out);)+
            }

            unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> Self::View<'a> {
                // SAFETY: the members' words come in order.
                unsafe { ($($root::view(words),)+) }
            }
        }
    };
}

for_each_tuple!(tuple);

/// The program's whole heap and its globals, as a call names them. The task gets the references `R`.
///
/// `Heap::share` of the `liborbit-heap` crate makes one.
#[derive(Clone, Copy, Debug)]
pub struct OnHeap<R> {
    area: &'static orbit_snapshots::Area,
    roots: R,
}

impl<R: Roots> OnHeap<R> {
    /// Refuses a root that the task would not see as of the call.
    #[doc(hidden)]
    pub fn new(area: &'static orbit_snapshots::Area, roots: R) -> Result<Self> {
        let mut stray = None;
        roots.encode(&mut |address, size| {
            let in_heap = address.wrapping_sub(area.base()) < area.len();
            if size != 0 && !in_heap && !is_in_module(address) {
                stray = Some(address);
            }
        });
        stray.map_or(Ok(Self { area, roots }), |address| {
            Err(Error::Invalid(format!(
                "the value at {address:#x} is neither on the heap nor a static, so no snapshot \
                 holds it: put it in a Box or an Arc"
            )))
        })
    }
}

fn is_in_module(address: usize) -> bool {
    let mut found = std::mem::MaybeUninit::uninit();
    // SAFETY: the address is only compared, and `found` is a place for the answer.
    unsafe { libc::dladdr(address as _, found.as_mut_ptr()) != 0 }
}

impl<R: Roots> Named for OnHeap<R> {}
impl<R: Roots> Areas for OnHeap<R> {
    type View<'a> = R::View<'a>;

    fn each(&self, visit: &mut dyn FnMut(&orbit_snapshots::Area, bool)) {
        visit(self.area, false);
    }

    fn has_heap(&self) -> bool {
        true
    }

    fn encode(&self, out: &mut dyn FnMut(usize)) {
        self.roots.encode(&mut |word, _| out(word));
    }

    unsafe fn view<'a>(words: &mut dyn FnMut() -> usize) -> Self::View<'a> {
        // SAFETY: the roots were borrowed while the heap and the globals were copied.
        unsafe { R::view(words) }
    }
}
