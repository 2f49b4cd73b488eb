//! Reads `postcard`'s format, within limits.
//!
//! The input's length bounds neither the stack that decoding takes, nor its time: five bytes can
//! announce four billion items of `()`. `postcard` has no hook for such items, so it reads only the
//! scalars and strings, and the values that hold others are walked here.

use std::fmt;

use postcard::Error;
use serde::de::{self, Deserialize, DeserializeSeed, IntoDeserializer, Visitor};

use crate::limits::MAX_EMPTY_ITEMS;

type Result<T, E = Error> = std::result::Result<T, E>;

/// The most stack that decoding may take. It is well below a thread's usual size, because the program
/// has to drop the value on its own stack.
const MAX_STACK: usize = 768 << 10;

/// Why some bytes were not decoded.
pub(super) enum Problem {
    Malformed(Error),
    LeftOver(usize),
    TooDeep,
    TooManyEmptyItems,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Malformed(error) => error.fmt(f),
            Self::LeftOver(count) => write!(f, "{count} bytes are left over"),
            Self::TooDeep => write!(
                f,
                "it nests so deeply that decoding takes over {} KiB of stack: flatten it",
                MAX_STACK >> 10
            ),
            Self::TooManyEmptyItems => write!(
                f,
                "it is past the limit of {MAX_EMPTY_ITEMS} items that take no bytes, as `()` does: \
                 unless its length is damaged, send their number in their place"
            ),
        }
    }
}

/// Decodes all of `bytes`. The caller sees to it that there is far more than [`MAX_STACK`].
#[inline]
pub(super) fn read<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Problem> {
    let mut decoder = Decoder {
        rest: bytes,
        floor: stack_pointer().saturating_sub(MAX_STACK),
        allowance: MAX_EMPTY_ITEMS,
        fields: 0,
        refusal: None,
    };
    match (T::deserialize(&mut decoder), decoder.refusal) {
        (_, Some(refusal)) => Err(refusal),
        (Err(error), _) => Err(Problem::Malformed(error)),
        (Ok(value), _) if decoder.rest.is_empty() => Ok(value),
        (Ok(_), _) => Err(Problem::LeftOver(decoder.rest.len())),
    }
}

struct Decoder<'a> {
    rest: &'a [u8],
    /// No value is entered with the stack below this address.
    floor: usize,
    /// What is left of [`MAX_EMPTY_ITEMS`].
    allowance: usize,
    /// The fields of all tuples, arrays and structs so far.
    fields: usize,
    /// The limit that was passed. It is kept here because a type may ignore an error.
    refusal: Option<Problem>,
}

impl<'a> Decoder<'a> {
    /// Has `postcard` read something that holds no other value.
    #[inline]
    fn leaf<T>(&mut self, read: impl FnOnce(&mut Leaves<'a>) -> Result<T>) -> Result<T> {
        let mut leaves = Leaves::from_bytes(self.rest);
        let value = read(&mut leaves);
        self.rest = leaves.finalize()?;
        value
    }

    /// Reads the tag or length that a nested value begins with.
    #[inline]
    fn enter<T: Deserialize<'a>>(&mut self) -> Result<T> {
        self.check_depth()?;
        self.leaf(|leaves| T::deserialize(leaves))
    }

    #[inline]
    fn check_depth(&mut self) -> Result<()> {
        match stack_pointer() < self.floor {
            true => Err(self.refuse(Problem::TooDeep)),
            false => Ok(()),
        }
    }

    /// Ends the decoding: from here on there is no input, and no value can be entered.
    #[cold]
    fn refuse(&mut self, problem: Problem) -> Error {
        self.refusal.get_or_insert(problem);
        (self.rest, self.floor, self.allowance) = (&[], usize::MAX, 0);
        Error::DeserializeUnexpectedEnd
    }
}

type Leaves<'a> = postcard::Deserializer<'a, postcard::de_flavors::Slice<'a>>;

#[inline(always)]
fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: it only reads a register.
    unsafe {
        std::arch::asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags))
    };
    pointer
}

macro_rules! leaves {
    ($($method:ident)*) => {$(
        #[inline]
        fn $method<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
            self.leaf(|leaves| leaves.$method(visitor))
        }
    )*};
}

impl<'a> de::Deserializer<'a> for &mut Decoder<'a> {
    type Error = Error;

    leaves! {
        deserialize_bool deserialize_char deserialize_f32 deserialize_f64 deserialize_unit
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
        deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf
        deserialize_any deserialize_identifier deserialize_ignored_any
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        false
    }

    #[inline]
    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        match self.enter::<u8>()? {
            0 => visitor.visit_none(),
            1 => visitor.visit_some(self),
            _ => Err(Error::DeserializeBadOption),
        }
    }

    #[inline]
    fn deserialize_unit_struct<V: Visitor<'a>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'a>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.check_depth()?;
        visitor.visit_newtype_struct(self)
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(Items::enter(self)?)
    }

    #[inline]
    fn deserialize_map<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_map(Items::enter(self)?)
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'a>>(self, left: usize, visitor: V) -> Result<V::Value> {
        self.check_depth()?;
        self.fields = self.fields.wrapping_add(left);
        visitor.visit_seq(Fields {
            decoder: self,
            left,
        })
    }

    #[inline]
    fn deserialize_tuple_struct<V: Visitor<'a>>(
        self,
        _: &str,
        count: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple(count, visitor)
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'a>>(
        self,
        _: &str,
        fields: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple(fields.len(), visitor)
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'a>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value> {
        visitor.visit_enum(self)
    }
}

/// The fields of a tuple, array or struct. Its type says how many there are.
struct Fields<'d, 'a> {
    decoder: &'d mut Decoder<'a>,
    left: usize,
}

impl<'a> de::SeqAccess<'a> for Fields<'_, 'a> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        seed.deserialize(&mut *self.decoder).map(Some)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        (self.left <= self.decoder.rest.len()).then_some(self.left)
    }
}

/// The items of a sequence or map. The input says how many there are.
struct Items<'d, 'a> {
    decoder: &'d mut Decoder<'a>,
    left: usize,
    /// The length of the decoder's input when the last item began. Before the first, none is so long.
    rest: usize,
    /// The decoder's count of fields then, less the memory that the item takes.
    fields: usize,
}

impl<'d, 'a> Items<'d, 'a> {
    #[inline]
    fn enter(decoder: &'d mut Decoder<'a>) -> Result<Self> {
        Ok(Self {
            left: decoder.enter()?,
            decoder,
            rest: usize::MAX,
            fields: 0,
        })
    }

    /// Accounts for the last item, and says whether there is another. That one takes `size` bytes of
    /// memory.
    #[inline]
    fn advance(&mut self, size: usize) -> Result<bool> {
        if self.rest == self.decoder.rest.len() {
            self.charge_for_empty_item()?;
        }
        if self.left == 0 {
            self.rest = usize::MAX;
            return Ok(false);
        }
        self.left -= 1;
        self.rest = self.decoder.rest.len();
        self.fields = self.decoder.fields.wrapping_sub(size);
        Ok(true)
    }

    /// Refuses at once if the items that are left cannot all be paid for, by a byte or as this one is.
    #[cold]
    fn charge_for_empty_item(&mut self) -> Result<()> {
        let cost = self
            .decoder
            .fields
            .wrapping_sub(self.fields)
            .saturating_add(1);
        let others = self.left.saturating_sub(self.rest);
        if cost.saturating_mul(others.saturating_add(1)) > self.decoder.allowance {
            (self.left, self.rest) = (0, usize::MAX);
            return Err(self.decoder.refuse(Problem::TooManyEmptyItems));
        }
        self.decoder.allowance -= cost;
        Ok(())
    }

    /// A damaged length must not make the type reserve memory for it.
    #[inline]
    fn plausible_count(&self) -> Option<usize> {
        (self.left <= self.decoder.rest.len()).then_some(self.left)
    }
}

impl<'a> de::SeqAccess<'a> for Items<'_, 'a> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        match self.advance(size_of::<S::Value>())? {
            true => seed.deserialize(&mut *self.decoder).map(Some),
            false => Ok(None),
        }
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.plausible_count()
    }
}

impl<'a> de::MapAccess<'a> for Items<'_, 'a> {
    type Error = Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value> {
        self.fields = self.fields.wrapping_sub(size_of::<S::Value>());
        seed.deserialize(&mut *self.decoder)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.plausible_count()
    }
}

impl<'a> de::EnumAccess<'a> for &mut Decoder<'a> {
    type Error = Error;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'a>>(self, seed: S) -> Result<(S::Value, Self)> {
        let index = self.enter::<u32>()?;
        Ok((seed.deserialize(index.into_deserializer())?, self))
    }
}

impl<'a> de::VariantAccess<'a> for &mut Decoder<'a> {
    type Error = Error;

    #[inline]
    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'a>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self)
    }

    #[inline]
    fn tuple_variant<V: Visitor<'a>>(self, count: usize, visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_tuple(self, count, visitor)
    }

    #[inline]
    fn struct_variant<V: Visitor<'a>>(self, fields: &[&str], visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_tuple(self, fields.len(), visitor)
    }
}
