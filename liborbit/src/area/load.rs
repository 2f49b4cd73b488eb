//! Deserializing into an area.
//!
//! `Deserialize` has no way to pass an allocator down, so the thread holds it meanwhile.

use std::cell::Cell;
use std::hash::Hash;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::{error, fmt};

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Unexpected, Visitor};

use super::collections::{
    BTreeMap, BTreeSet, Box, HashMap, HashSet, String, TryReserveError, Vec, VecDeque,
};
use super::{Alloc, AreaError};

thread_local! {
    /// It is `None` when the thread ends, so it needs no destructor.
    static TARGET: Cell<Option<ManuallyDrop<Alloc>>> = const { Cell::new(None) };
}

impl Alloc {
    /// Runs `read`. The [containers](crate::collections) that it deserializes on this thread are made in
    /// this area. For a whole area there is [`Area::load`](crate::Area::load).
    ///
    /// ```
    /// use orbit::{Area, collections::{String, Vec}};
    ///
    /// let mut names = Area::new(Vec::<String>::new_in)?;
    /// let name = names.alloc().load(|| serde_json::from_str(r#""root""#))?;
    /// names.push(name);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn load<R>(&self, read: impl FnOnce() -> R) -> R {
        struct Outer(Option<ManuallyDrop<Alloc>>);
        impl Drop for Outer {
            fn drop(&mut self) {
                drop(TARGET.replace(self.0.take()).map(ManuallyDrop::into_inner));
            }
        }
        let _outer = Outer(TARGET.replace(Some(ManuallyDrop::new(self.clone()))));
        read()
    }
}

/// Why [`Area::load`](crate::Area::load) failed.
#[derive(Debug)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// The area could not be made.
    Area(AreaError),
    /// The function that reads failed. That includes contents for which the area has no room.
    Read(E),
}

impl<E> From<AreaError> for LoadError<E> {
    fn from(error: AreaError) -> Self {
        Self::Area(error)
    }
}

impl<E: fmt::Display> fmt::Display for LoadError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Area(error) => error.fmt(f),
            Self::Read(error) => error.fmt(f),
        }
    }
}

impl<E: error::Error> error::Error for LoadError<E> {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        match self {
            Self::Area(error) => error.source(),
            Self::Read(error) => error.source(),
        }
    }
}

fn target<E: Error>() -> Result<Alloc, E> {
    let held = TARGET.take();
    let alloc = held.as_deref().cloned();
    TARGET.set(held);
    alloc.ok_or_else(|| {
        E::custom(
            "a container of `orbit::collections` needs an area: deserialize it within `Area::load` or \
             `Alloc::load`, or use its namesake in `std`",
        )
    })
}

fn full<E: Error>(_: impl Sized) -> E {
    E::custom("the area has no room for what is loaded: raise its reservation")
}

/// The input may lie about its length, so this much at most is reserved on its word.
fn trusted<T>(count: Option<usize>) -> usize {
    count.unwrap_or(0).min((1 << 20) / size_of::<T>().max(1))
}

struct Filling<C>(Alloc, PhantomData<C>);

/// Implements `Deserialize`, given how to make room for some items and how to add one.
macro_rules! containers {
    ($(
        $name:ident<$($param:ident $(: [$($bound:tt)+])?),+>, $what:literal,
        $deserialize:ident $visit:ident $access:ident $next:ident,
        $reserve:expr, |$container:ident, $item:pat_param| $add:expr;
    )+) => {$(
        impl<'a, $($param: Deserialize<'a> $(+ $($bound)+)?),+> Deserialize<'a> for $name<$($param),+> {
            fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.$deserialize(Filling::<Self>(target()?, PhantomData))
            }
        }

        impl<'a, $($param: Deserialize<'a> $(+ $($bound)+)?),+> Visitor<'a>
            for Filling<$name<$($param),+>>
        {
            type Value = $name<$($param),+>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str($what)
            }

            fn $visit<A: $access<'a>>(self, mut items: A) -> Result<Self::Value, A::Error> {
                let reserve: fn(&mut Self::Value, usize) -> Result<(), TryReserveError> = $reserve;
                let mut $container = $name::new_in(self.0);
                let expected = trusted::<($($param,)+)>(items.size_hint());
                reserve(&mut $container, expected).map_err(full)?;
                while let Some($item) = items.$next()? {
                    reserve(&mut $container, 1).map_err(full)?;
                    $add;
                }
                Ok($container)
            }
        }
    )+};
}

containers! {
    Vec<T>, "a sequence", deserialize_seq visit_seq SeqAccess next_element,
        Vec::try_reserve, |vec, item| vec.push(item);
    VecDeque<T>, "a sequence", deserialize_seq visit_seq SeqAccess next_element,
        VecDeque::try_reserve, |deque, item| deque.push_back(item);
    HashSet<T: [Eq + Hash]>, "a sequence", deserialize_seq visit_seq SeqAccess next_element,
        HashSet::try_reserve, |set, item| set.insert(item);
    BTreeSet<T: [Ord]>, "a sequence", deserialize_seq visit_seq SeqAccess next_element,
        |_, _| Ok(()), |set, item| set.insert_within_area(item).map_err(full)?;
    HashMap<K: [Eq + Hash], V>, "a map", deserialize_map visit_map MapAccess next_entry,
        HashMap::try_reserve, |map, (key, value)| map.insert(key, value);
    BTreeMap<K: [Ord], V>, "a map", deserialize_map visit_map MapAccess next_entry,
        |_, _| Ok(()), |map, (key, value)| map.insert_within_area(key, value).map_err(full)?;
}

impl<'a> Deserialize<'a> for String {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        // Some formats refuse to lend a long string.
        deserializer.deserialize_string(Filling::<Self>(target()?, PhantomData))
    }
}

impl Visitor<'_> for Filling<String> {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<String, E> {
        let mut string = String::new_in(self.0);
        string.try_reserve(text.len()).map_err(full)?;
        string.push_str(text);
        Ok(string)
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<String, E> {
        match str::from_utf8(bytes) {
            Ok(text) => self.visit_str(text),
            Err(_) => Err(E::invalid_value(Unexpected::Bytes(bytes), &self)),
        }
    }
}

/// Deserializes a field that is a [`Box`], a boxed slice, or an `Option` of either. The box is another
/// crate's type, which Orbit cannot give a `Deserialize`. To be saved, a boxed slice needs
/// `serialize_with = "<[_]>::serialize"` too.
///
/// ```
/// use orbit::{Area, AreaSafe, collections::Box};
///
/// #[derive(AreaSafe, serde::Deserialize)]
/// struct Link {
///     #[serde(default, deserialize_with = "orbit::collections::load_box")]
///     next: Option<Box<Link>>,
/// }
///
/// let list: Area<Link> = Area::load(|| serde_json::from_str(r#"{"next": {}}"#))?;
/// assert!(list.next.as_ref().is_some_and(|second| second.next.is_none()));
/// # Ok::<(), std::boxed::Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// Fails as the value in the box does, if the area is full, or outside [`Alloc::load`].
pub fn load_box<'a, B: Boxed<'a>, D: Deserializer<'a>>(deserializer: D) -> Result<B, D::Error> {
    B::boxed(B::Contents::deserialize(deserializer)?)
}

mod sealed {
    pub trait Boxed<'a>: Sized {
        type Contents: serde::Deserialize<'a>;

        fn boxed<E: serde::de::Error>(contents: Self::Contents) -> Result<Self, E>;
    }
}
use sealed::Boxed;

impl<'a, T: Deserialize<'a>> Boxed<'a> for Box<T> {
    type Contents = T;

    fn boxed<E: Error>(value: T) -> Result<Self, E> {
        Self::try_new_in(value, target()?).map_err(full)
    }
}

impl<'a, T: Deserialize<'a>> Boxed<'a> for Box<[T]> {
    type Contents = Vec<T>;

    fn boxed<E: Error>(items: Vec<T>) -> Result<Self, E> {
        Ok(items.into_boxed_slice())
    }
}

impl<'a, B: Boxed<'a>> Boxed<'a> for Option<B> {
    type Contents = Option<B::Contents>;

    fn boxed<E: Error>(contents: Self::Contents) -> Result<Self, E> {
        contents.map(B::boxed).transpose()
    }
}
