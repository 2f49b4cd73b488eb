//! Tests of areas that need no orbit.

mod containers;
mod loading;
mod modifications;
mod ordered;
mod thawing;
mod views;

use std::cell::Cell;
use std::ptr;

use crate::Areas;

thread_local! {
    /// Makes this module's code on this thread behave as it does inside an orbit.
    pub(super) static ACTING_AS_TASK: Cell<bool> = const { Cell::new(false) };
}

fn rounds(full: usize) -> usize {
    orbit_test_support::count(full, full / 10)
}

fn address_of<T: ?Sized>(value: &T) -> usize {
    ptr::from_ref(value).addr()
}

/// Has the shape of a call, but gives `task` the host's own memory.
fn view<A: Areas, R, F: for<'a> FnOnce(A::View<'a>) -> R>(areas: A, task: F) -> R {
    let mut words = Vec::new();
    areas.encode(&mut |word| words.push(word));
    let mut words = words.into_iter();
    // SAFETY: the words are the areas' own, and the tests leave the areas alone meanwhile.
    let view = unsafe { A::view(&mut || words.next().unwrap()) };
    assert_eq!(words.next(), None);
    task(view)
}
