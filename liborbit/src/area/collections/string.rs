//! A string in an area. Its bytes are always UTF-8, so no modification may reach them.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};
use std::ops::{AddAssign, Deref, DerefMut};
use std::{fmt, str};

use serde::{Serialize, Serializer};

use super::{TryReserveError, Vec};
use crate::{Alloc, AreaSafe};

/// Growable UTF-8 text in an area. It dereferences to `str`.
///
/// ```
/// use std::fmt::Write;
///
/// let mut log = orbit::Area::new(|alloc| alloc.string("took"))?;
/// write!(log, " {} µs", 12)?;
/// assert_eq!(*log, "took 12 µs");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(AreaSafe, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct String(#[area_safe(read_only)] Vec<u8>);

impl String {
    /// Makes an empty string, which takes no memory until it grows.
    pub fn new_in(alloc: Alloc) -> Self {
        Self(Vec::new_in(alloc))
    }

    /// Makes an empty string with room for `capacity` bytes.
    pub fn with_capacity_in(capacity: usize, alloc: Alloc) -> Self {
        Self(Vec::with_capacity_in(capacity, alloc))
    }

    /// Takes over `bytes` without copying them.
    ///
    /// # Errors
    ///
    /// Gives the bytes back, with the reason, if they are not UTF-8.
    pub fn from_utf8(bytes: Vec<u8>) -> Result<Self, (Vec<u8>, str::Utf8Error)> {
        match str::from_utf8(&bytes) {
            Ok(_) => Ok(Self(bytes)),
            Err(error) => Err((bytes, error)),
        }
    }

    /// Gives up the bytes without copying them.
    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    /// The string's allocator.
    pub fn allocator(&self) -> &Alloc {
        self.0.allocator()
    }

    /// The text.
    #[inline]
    pub fn as_str(&self) -> &str {
        // SAFETY: the bytes are always UTF-8.
        unsafe { str::from_utf8_unchecked(&self.0) }
    }

    /// How many bytes fit before the string must grow.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Makes room for `additional` more bytes.
    pub fn reserve(&mut self, additional: usize) {
        self.0.reserve(additional);
    }

    /// Makes room for `additional` more bytes.
    ///
    /// # Errors
    ///
    /// Fails if the area has no room for them.
    pub fn try_reserve(&mut self, additional: usize) -> Result<(), TryReserveError> {
        self.0.try_reserve(additional)
    }

    /// Returns spare capacity to the area.
    pub fn shrink_to_fit(&mut self) {
        self.0.shrink_to_fit();
    }

    /// Appends a character.
    #[inline]
    pub fn push(&mut self, character: char) {
        self.push_str(character.encode_utf8(&mut [0; 4]));
    }

    /// Appends text.
    #[inline]
    pub fn push_str(&mut self, text: &str) {
        self.0.extend_from_slice(text.as_bytes());
    }

    /// Removes the last character and returns it.
    pub fn pop(&mut self) -> Option<char> {
        let (start, last) = self.char_indices().next_back()?;
        self.0.truncate(start);
        Some(last)
    }

    /// Keeps at most `len` bytes. A character that would be cut in two is removed whole.
    pub fn truncate(&mut self, len: usize) {
        let end = (0..=len.min(self.len())).rfind(|&end| self.is_char_boundary(end));
        self.0.truncate(end.unwrap_or(0));
    }

    /// Removes all text and keeps the capacity.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

impl Deref for String {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        self.as_str()
    }
}

impl DerefMut for String {
    fn deref_mut(&mut self) -> &mut str {
        // SAFETY: the bytes are UTF-8, and a `&mut str` keeps them so.
        unsafe { str::from_utf8_unchecked_mut(&mut self.0) }
    }
}

impl Borrow<str> for String {
    #[inline]
    fn borrow(&self) -> &str {
        self
    }
}

impl AsRef<str> for String {
    fn as_ref(&self) -> &str {
        self
    }
}

impl AsRef<[u8]> for String {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Hash for String {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}

macro_rules! comparable_with {
    ($($other:ty),+) => {$(
        impl PartialEq<$other> for String {
            fn eq(&self, other: &$other) -> bool {
                self[..] == other[..]
            }
        }

        impl PartialEq<String> for $other {
            fn eq(&self, other: &String) -> bool {
                other == self
            }
        }
    )+};
}

comparable_with!(str, &str, std::string::String);

impl AddAssign<&str> for String {
    fn add_assign(&mut self, text: &str) {
        self.push_str(text);
    }
}

impl Extend<char> for String {
    fn extend<I: IntoIterator<Item = char>>(&mut self, characters: I) {
        characters
            .into_iter()
            .for_each(|character| self.push(character));
    }
}

impl<'a> Extend<&'a str> for String {
    fn extend<I: IntoIterator<Item = &'a str>>(&mut self, texts: I) {
        texts.into_iter().for_each(|text| self.push_str(text));
    }
}

impl fmt::Write for String {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push_str(text);
        Ok(())
    }
}

impl fmt::Display for String {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self.as_str(), f)
    }
}

impl fmt::Debug for String {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

impl Serialize for String {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self)
    }
}
