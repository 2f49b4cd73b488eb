//! Hands a visitor the parts of a value that holds others, and checks that it has taken them all.

use std::ops::Range;

use serde::de::value::{BorrowedStrDeserializer, U8Deserializer};
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, IgnoredAny, Visitor};
use serde::forward_to_deserialize_any;

use super::decoder::{Decoder, unread};
use super::format::{ABSENT, Problem, Result, SEQ};

/// The items of a sequence or tuple, or a struct's fields in order.
pub(super) struct Items<'d, 'a> {
    decoder: &'d mut Decoder<'a>,
    left: usize,
    /// Whether these are fields, known only by their places. If one is missing, nothing says which.
    are_unnamed: bool,
}

impl<'d, 'a> Items<'d, 'a> {
    #[inline]
    pub(super) fn visit<V: Visitor<'a>>(
        decoder: &'d mut Decoder<'a>,
        left: usize,
        are_unnamed: bool,
        visitor: V,
    ) -> Result<V::Value> {
        decoder.check_depth()?;
        let mut items = Self {
            decoder,
            left,
            are_unnamed,
        };
        let outcome = visitor.visit_seq(&mut items);
        items.decoder.leave(outcome, items.left)
    }

    /// A type that ignores errors must not go on counting once the input has ended.
    #[inline]
    fn advance(&mut self) -> Result<bool> {
        match self.left {
            0 if self.are_unnamed => Err(Problem::new(
                "a field was skipped that is known only by its place: give the fields names",
            )),
            0 => Ok(false),
            _ if self.decoder.input.len() == 0 => Err(self.decoder.damaged()),
            _ => {
                self.left -= 1;
                Ok(true)
            }
        }
    }
}

impl<'a> de::SeqAccess<'a> for Items<'_, 'a> {
    type Error = Problem;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        match self.advance()? {
            true => seed.deserialize(&mut *self.decoder).map(Some),
            false => Ok(None),
        }
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

/// The items of a sequence of bytes.
pub(super) struct Bytes<'a>(std::slice::Iter<'a, u8>);

impl<'a> Bytes<'a> {
    #[inline]
    pub(super) fn visit<V: Visitor<'a>>(bytes: &'a [u8], visitor: V) -> Result<V::Value> {
        let mut bytes = Self(bytes.iter());
        let value = visitor.visit_seq(&mut bytes)?;
        match bytes.0.len() {
            0 => Ok(value),
            left => Err(unread(left)),
        }
    }
}

impl<'a> de::SeqAccess<'a> for Bytes<'a> {
    type Error = Problem;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        (self.0.next())
            .map(|byte| seed.deserialize(U8Deserializer::new(*byte)))
            .transpose()
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.0.len())
    }
}

/// The entries of a map.
pub(super) struct Entries<'d, 'a> {
    items: Items<'d, 'a>,
    /// Whether it was sent as a sequence of pairs.
    in_pairs: bool,
}

impl<'d, 'a> Entries<'d, 'a> {
    #[inline]
    pub(super) fn visit<V: Visitor<'a>>(
        decoder: &'d mut Decoder<'a>,
        left: usize,
        in_pairs: bool,
        visitor: V,
    ) -> Result<V::Value> {
        decoder.check_depth()?;
        let items = Items {
            decoder,
            left,
            are_unnamed: false,
        };
        let mut entries = Self { items, in_pairs };
        let outcome = visitor.visit_map(&mut entries);
        entries.items.decoder.leave(outcome, entries.items.left)
    }
}

impl<'a> de::MapAccess<'a> for Entries<'_, 'a> {
    type Error = Problem;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if !self.items.advance()? {
            return Ok(None);
        }
        if self.in_pairs && self.items.decoder.input.count(SEQ) != Some(2) {
            return Err(Problem::new("it has a sequence where a map is expected"));
        }
        seed.deserialize(&mut *self.items.decoder).map(Some)
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(&mut *self.items.decoder)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.items.left)
    }
}

/// The entries of a map, for a type that wants a sequence of pairs.
pub(super) struct Pairs<'d, 'a>(Items<'d, 'a>);

impl<'d, 'a> Pairs<'d, 'a> {
    pub(super) fn visit<V: Visitor<'a>>(
        decoder: &'d mut Decoder<'a>,
        left: usize,
        visitor: V,
    ) -> Result<V::Value> {
        let mut pairs = Self(Items {
            decoder,
            left,
            are_unnamed: false,
        });
        let outcome = visitor.visit_seq(&mut pairs);
        pairs.0.decoder.leave(outcome, pairs.0.left)
    }
}

impl<'a> de::SeqAccess<'a> for Pairs<'_, 'a> {
    type Error = Problem;

    fn next_element_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        (self.0.advance()?.then(|| seed.deserialize(self))).transpose()
    }
}

/// Reads one pair.
impl<'a> Deserializer<'a> for &mut Pairs<'_, 'a> {
    type Error = Problem;

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        Items::visit(self.0.decoder, 2, true, visitor)
    }

    forward_to_deserialize_any! {
        <W: Visitor<'a>>
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

/// A struct's fields by name.
pub(super) struct Fields<'d, 'a> {
    decoder: &'d mut Decoder<'a>,
    /// Those that are left, in the decoder's table.
    names: Range<usize>,
    /// As many names, to give in their place.
    renamed: Option<&'static [&'static str]>,
}

impl<'d, 'a> Fields<'d, 'a> {
    pub(super) fn visit<V: Visitor<'a>>(
        decoder: &'d mut Decoder<'a>,
        names: Range<usize>,
        renamed: Option<&'static [&'static str]>,
        visitor: V,
    ) -> Result<V::Value> {
        decoder.check_depth()?;
        let mut fields = Self {
            decoder,
            names,
            renamed,
        };
        let outcome = visitor.visit_map(&mut fields);
        fields.pass_absent();
        fields.decoder.leave(outcome, fields.names.len())
    }

    fn pass_absent(&mut self) {
        while !self.names.is_empty() && self.decoder.input.mark(ABSENT) {
            self.names.start += 1;
        }
    }
}

impl<'a> de::MapAccess<'a> for Fields<'_, 'a> {
    type Error = Problem;

    fn next_key_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.pass_absent();
        let Some(at) = self.names.next() else {
            return Ok(None);
        };
        let name = match self.renamed {
            Some(names) => names[names.len() - 1 - self.names.len()],
            None => self.decoder.table().names[at],
        };
        (seed.deserialize(BorrowedStrDeserializer::new(name))).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}

/// A variant with a value, shown as JSON would show it: a map from its name.
pub(super) struct Tagged<'d, 'a> {
    decoder: &'d mut Decoder<'a>,
    name: Option<&'a str>,
}

impl<'d, 'a> Tagged<'d, 'a> {
    pub(super) fn visit<V: Visitor<'a>>(
        decoder: &'d mut Decoder<'a>,
        name: &'a str,
        visitor: V,
    ) -> Result<V::Value> {
        let name = Some(name);
        let mut tagged = Self { decoder, name };
        let outcome = visitor.visit_map(&mut tagged);
        tagged.decoder.leave(outcome, tagged.name.is_some().into())
    }
}

impl<'a> de::MapAccess<'a> for Tagged<'_, 'a> {
    type Error = Problem;

    fn next_key_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let name = self.name.take().map(BorrowedStrDeserializer::new);
        name.map(|name| seed.deserialize(name)).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'a>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(&mut *self.decoder)
    }
}

impl Decoder<'_> {
    /// Checks that the open variant has a value, and that there is stack for it.
    #[inline]
    fn enter_variant(&mut self) -> Result<()> {
        if !self.variant.has_value {
            let name = self.variant.name;
            return Err(Problem::new(format_args!(
                "the variant {name:?} lacks its value"
            )));
        }
        self.check_depth()
    }
}

impl<'a> de::EnumAccess<'a> for &mut Decoder<'a> {
    type Error = Problem;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'a>>(self, seed: S) -> Result<(S::Value, Self)> {
        match seed.deserialize(self.variant) {
            Ok(which) => Ok((which, self)),
            Err(problem) => Err(self.lose(problem)),
        }
    }
}

impl<'a> de::VariantAccess<'a> for &mut Decoder<'a> {
    type Error = Problem;

    /// A variant that is marked `other` stands for those with values too.
    #[inline]
    fn unit_variant(self) -> Result<()> {
        match self.variant.has_value {
            true => IgnoredAny::deserialize(self).map(drop),
            false => Ok(()),
        }
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'a>>(self, seed: S) -> Result<S::Value> {
        self.enter_variant()?;
        seed.deserialize(self)
    }

    #[inline]
    fn tuple_variant<V: Visitor<'a>>(self, count: usize, visitor: V) -> Result<V::Value> {
        self.enter_variant()?;
        self.deserialize_tuple_struct("", count, visitor)
    }

    #[inline]
    fn struct_variant<V: Visitor<'a>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.enter_variant()?;
        let owner = self.variant.owner;
        self.deserialize_struct(owner, fields, visitor)
    }
}

/// Says which variant it is. The name comes first, since serde's two derives number the variants
/// differently when one is skipped. The index serves another type that lacks the name, or wants a number.
#[derive(Clone, Copy, Default)]
pub(super) struct Variant<'a> {
    /// The name of the enum that asked for it.
    pub(super) owner: &'static str,
    pub(super) name: &'a str,
    pub(super) index: Option<u32>,
    /// Whether the type has a variant of that name.
    pub(super) is_known: bool,
    pub(super) has_value: bool,
}

macro_rules! by_index {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
            let is_known = false;
            Self { is_known, ..self }.deserialize_any(visitor)
        }
    )*};
}

impl<'a> Deserializer<'a> for Variant<'a> {
    type Error = Problem;

    #[inline]
    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        match self.index {
            Some(index) if !self.is_known => visitor.visit_u32(index),
            _ => visitor.visit_borrowed_str(self.name),
        }
    }

    by_index!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);

    forward_to_deserialize_any! {
        <W: Visitor<'a>>
        bool i8 i16 i32 i64 i128 u128 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}
