//! Writes a value in our [format](super::format).

use std::cell::Cell;

use serde::ser::{self, Serialize};

use super::buffer::Buffer;
use super::format::*;
use super::shapes::{Path, Seen};

/// Appends `value` to `out`, and lends that to `then`.
#[inline(always)]
pub(super) fn write<T: Serialize + ?Sized, R>(
    value: &T,
    out: Buffer<'_>,
    then: impl FnOnce(&mut Buffer<'_>) -> R,
) -> Result<R> {
    let mut seen = None;
    let mut encoder = Encoder {
        start: out.len(),
        out,
        seen: &mut seen,
        is_readable: false,
        was_asked: Cell::new(false),
    };
    encoder.value(value)?;
    if let Some(seen) = encoder.seen {
        seen.write(&mut encoder.out)?;
    }
    Ok(then(&mut encoder.out))
}

struct Encoder<'a> {
    out: Buffer<'a>,
    /// Where the whole value starts.
    start: usize,
    /// Many values have no names. It lies elsewhere, as moving it would take `memcpy`, whose settings a
    /// task would have to borrow.
    seen: &'a mut Option<Seen>,
    /// Whether this is the human-readable form of a value that has two.
    is_readable: bool,
    /// Whether the innermost value has asked which form is wanted.
    was_asked: Cell<bool>,
}

impl<'a> Encoder<'a> {
    #[inline]
    fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let (start, outer) = (self.out.len(), self.was_asked.replace(false));
        value.serialize(&mut *self)?;
        if self.was_asked.replace(outer) {
            self.add_readable_form(start, &|encoder| value.serialize(encoder));
        }
        Ok(())
    }

    /// Puts what `write` writes before the compact form at `start`, if both exist.
    fn add_readable_form(&mut self, start: usize, write: &dyn Fn(&mut Self) -> Result<()>) {
        let (end, outer) = (self.out.len(), self.was_asked.get());
        self.is_readable = true;
        let is_written = end > start && write(self).is_ok();
        self.is_readable = false;
        self.was_asked.set(outer);
        if !is_written {
            return self.out.truncate(end);
        }
        let readable = self.out.len() - end;
        self.out.put(&[BOTH]);
        self.head(BYTES, readable as u64);
        let added = &mut self.out.written()[end..];
        added.rotate_left(readable);
        self.out.written()[start..].rotate_left(end - start);
    }

    #[inline]
    fn seen(&mut self) -> &mut Seen {
        self.seen.get_or_insert_with(Seen::new)
    }

    #[inline]
    fn head(&mut self, class: u8, number: u64) {
        put_head(&mut self.out, class, number);
    }

    #[inline]
    fn marked<const N: usize>(&mut self, mark: u8, bytes: [u8; N]) -> Result<()> {
        self.out.put_tagged(mark, bytes, N);
        Ok(())
    }

    #[inline]
    fn sized(&mut self, class: u8, bytes: &[u8]) -> Result<()> {
        self.head(class, bytes.len() as u64);
        self.out.put(bytes);
        Ok(())
    }

    fn wide(&mut self, mark: u8, number: u128) -> Result<()> {
        self.out.put(&[mark]);
        self.head(U64, (number >> 64) as u64);
        self.head(U64, number as u64);
        Ok(())
    }

    #[inline]
    fn variant(
        &mut self,
        owner: &'static str,
        index: u32,
        name: &'static str,
        has_value: bool,
    ) -> Result<()> {
        let path = self.seen().variant(owner, index, name);
        let shape = self.seen().number(path)?;
        self.head(VARIANT, u64::from(shape) << 1 | u64::from(has_value));
        Ok(())
    }

    #[inline]
    fn items(&mut self, class: u8, announced: Option<usize>) -> Items<'_, 'a> {
        let start = self.out.len();
        // A length that is not known yet gets the widest head.
        self.head(class, announced.map_or(u64::MAX, |len| len as u64));
        Items {
            encoder: self,
            start,
            announced,
            count: 0,
            is_packed: class == PACKED,
        }
    }

    /// Gives tags to the `count` bytes so far of the sequence at `start`.
    #[inline]
    fn unpack(&mut self, start: usize, count: usize) {
        self.out.written()[start] ^= PACKED ^ SEQ;
        if count > 0 {
            self.tag_last_bytes(count);
        }
    }

    fn tag_last_bytes(&mut self, count: usize) {
        let first = self.out.len() - count;
        let bytes = self.out.written()[first..].to_vec();
        self.out.truncate(first);
        (bytes.into_iter()).for_each(|byte| self.head(U8, byte.into()));
    }
}

macro_rules! numbers {
    ($($method:ident($ty:ty) $class:ident $number:expr;)*) => {$(
        #[inline]
        fn $method(self, value: $ty) -> Result<()> {
            self.head($class, $number(value.into()));
            Ok(())
        }
    )*};
}

impl<'e, 'a> ser::Serializer for &'e mut Encoder<'a> {
    type Ok = ();
    type Error = Problem;
    type SerializeSeq = Items<'e, 'a>;
    type SerializeTuple = Items<'e, 'a>;
    type SerializeTupleStruct = Items<'e, 'a>;
    type SerializeTupleVariant = Items<'e, 'a>;
    type SerializeMap = Items<'e, 'a>;
    type SerializeStruct = Fields<'e, 'a>;
    type SerializeStructVariant = Fields<'e, 'a>;

    numbers! {
        serialize_u8(u8) U8 std::convert::identity;
        serialize_u16(u16) U16 std::convert::identity;
        serialize_u32(u32) U32 std::convert::identity;
        serialize_u64(u64) U64 std::convert::identity;
        serialize_char(char) CHAR std::convert::identity;
        serialize_i8(i8) I8 fold_sign;
        serialize_i16(i16) I16 fold_sign;
        serialize_i32(i32) I32 fold_sign;
        serialize_i64(i64) I64 fold_sign;
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        self.was_asked.set(!self.is_readable);
        self.is_readable
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Result<()> {
        self.marked(if value { TRUE } else { FALSE }, [])
    }

    fn serialize_u128(self, value: u128) -> Result<()> {
        self.wide(U128, value)
    }

    fn serialize_i128(self, value: i128) -> Result<()> {
        self.wide(I128, value.cast_unsigned())
    }

    #[inline]
    fn serialize_f32(self, value: f32) -> Result<()> {
        self.marked(F32, value.to_le_bytes())
    }

    #[inline]
    fn serialize_f64(self, value: f64) -> Result<()> {
        self.marked(F64, value.to_le_bytes())
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result<()> {
        self.sized(STR, value.as_bytes())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Result<()> {
        self.sized(BYTES, value)
    }

    #[inline]
    fn serialize_none(self) -> Result<()> {
        self.marked(NONE, [])
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<()> {
        self.out.put(&[SOME]);
        self.value(value)
    }

    #[inline]
    fn serialize_unit(self) -> Result<()> {
        match self.out.len() == self.start {
            true => Ok(()),
            false => self.marked(UNIT, []),
        }
    }

    #[inline]
    fn serialize_unit_struct(self, _: &'static str) -> Result<()> {
        self.serialize_unit()
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result<()> {
        self.value(value)
    }

    #[inline]
    fn serialize_unit_variant(
        self,
        owner: &'static str,
        index: u32,
        name: &'static str,
    ) -> Result<()> {
        self.variant(owner, index, name, false)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        owner: &'static str,
        index: u32,
        name: &'static str,
        value: &T,
    ) -> Result<()> {
        self.variant(owner, index, name, true)?;
        self.value(value)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Items<'e, 'a>> {
        Ok(self.items(PACKED, len))
    }

    /// Arrays are tuples too. A short one is not worth packing.
    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Items<'e, 'a>> {
        Ok(self.items(if len < 8 { SEQ } else { PACKED }, Some(len)))
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &str, len: usize) -> Result<Items<'e, 'a>> {
        Ok(self.items(SEQ, Some(len)))
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        owner: &'static str,
        index: u32,
        name: &'static str,
        len: usize,
    ) -> Result<Items<'e, 'a>> {
        self.variant(owner, index, name, true)?;
        Ok(self.items(SEQ, Some(len)))
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Items<'e, 'a>> {
        Ok(self.items(MAP, len))
    }

    #[inline]
    fn serialize_struct(self, name: &'static str, _: usize) -> Result<Fields<'e, 'a>> {
        let (start, path) = (self.out.len(), self.seen().step(Path::STRUCTS, name));
        self.out.put(&[STRUCT, 0, 0]);
        Ok(Fields {
            encoder: self,
            start,
            path,
        })
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        owner: &'static str,
        index: u32,
        name: &'static str,
        len: usize,
    ) -> Result<Fields<'e, 'a>> {
        self.variant(owner, index, name, true)?;
        self.serialize_struct(owner, len)
    }
}

/// A sequence, tuple or map that is being written.
struct Items<'e, 'a> {
    encoder: &'e mut Encoder<'a>,
    /// Where its head is.
    start: usize,
    announced: Option<usize>,
    count: usize,
    /// Whether all items so far are bytes, and have no tags.
    is_packed: bool,
}

impl Items<'_, '_> {
    #[inline]
    fn item<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<()> {
        if self.is_packed {
            if let Some(byte) = as_byte(item) {
                self.encoder.out.put(&[byte]);
                self.count += 1;
                return Ok(());
            }
            self.is_packed = false;
            self.encoder.unpack(self.start, self.count);
        }
        self.count += 1;
        self.encoder.value(item)
    }

    #[inline]
    fn finish(self) -> Result<()> {
        match self.announced {
            Some(len) if len == self.count => {}
            Some(len) => return Err(miscounted(len, self.count)),
            None => self.encoder.out.written()[self.start + 1..][..8]
                .copy_from_slice(&self.count.to_le_bytes()),
        }
        Ok(())
    }
}

#[cold]
fn miscounted(announced: usize, count: usize) -> Problem {
    Problem::new(format_args!(
        "it announced {announced} items and gave {count}"
    ))
}

/// The item, if it is a byte or a reference to one. An optimized build decides that as it compiles.
#[inline]
fn as_byte<T: ?Sized>(item: &T) -> Option<u8> {
    let place = std::ptr::from_ref(item);
    if typeid::of::<T>() == typeid::of::<u8>() {
        // SAFETY: `T` is `u8`.
        Some(unsafe { *place.cast::<u8>() })
    } else if typeid::of::<T>() == typeid::of::<&u8>() {
        // SAFETY: `T` is a `&u8` of some lifetime, which outlasts `item`.
        Some(unsafe { **place.cast::<&u8>() })
    } else {
        None
    }
}

macro_rules! sequences {
    ($($kind:ident $method:ident),*) => {$(
        impl ser::$kind for Items<'_, '_> {
            type Ok = ();
            type Error = Problem;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<()> {
                self.item(item)
            }

            #[inline]
            fn end(self) -> Result<()> {
                self.finish()
            }
        }
    )*};
}

sequences!(SerializeSeq serialize_element, SerializeTuple serialize_element);
sequences!(SerializeTupleStruct serialize_field, SerializeTupleVariant serialize_field);

impl ser::SerializeMap for Items<'_, '_> {
    type Ok = ();
    type Error = Problem;

    #[inline]
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.count += 1;
        self.encoder.value(key)
    }

    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.encoder.value(value)
    }

    #[inline]
    fn end(self) -> Result<()> {
        self.finish()
    }
}

/// A struct that is being written. Its shape is known only at its end.
struct Fields<'e, 'a> {
    encoder: &'e mut Encoder<'a>,
    /// Where its mark is.
    start: usize,
    path: Path,
}

macro_rules! structs {
    ($($kind:ident),*) => {$(
        impl ser::$kind for Fields<'_, '_> {
            type Ok = ();
            type Error = Problem;

            #[inline]
            fn serialize_field<T: Serialize + ?Sized>(
                &mut self,
                name: &'static str,
                value: &T,
            ) -> Result<()> {
                self.path = self.encoder.seen().step(self.path, name);
                self.encoder.value(value)
            }

            #[inline]
            fn skip_field(&mut self, name: &'static str) -> Result<()> {
                self.path = self.encoder.seen().step(self.path, name);
                self.encoder.out.written()[self.start] = SPARSE;
                self.encoder.marked(ABSENT, [])
            }

            #[inline]
            fn end(self) -> Result<()> {
                let shape = self.encoder.seen().number(self.path)?.to_le_bytes();
                self.encoder.out.written()[self.start + 1..][..2].copy_from_slice(&shape);
                Ok(())
            }
        }
    )*};
}

structs!(SerializeStruct, SerializeStructVariant);
