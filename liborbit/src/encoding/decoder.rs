//! Reads a value in our [format](super::format), within limits.
//!
//! Each value takes a byte, so the input's length bounds the time. The depth is bounded here. A method
//! first tries what its type asks for, and leaves anything else to [`Decoder::describe`].

use std::cell::Cell;
use std::net::SocketAddrV6;
use std::ops::Range;

use serde::de::{self, Deserialize, IgnoredAny, Visitor};

use super::access::{Bytes, Entries, Fields, Items, Pairs, Tagged, Variant};
use super::format::*;
use super::shapes::{Expected, Fit, Table, are_alike};

/// The most stack that decoding may take. It is below a thread's usual size, because the program
/// has to drop the value on its own stack.
const MAX_STACK: usize = 1280 << 10;
/// The most levels of a value whose type asks what comes next. Serde may buffer such a value and then
/// decode the buffer, with larger frames and out of our sight.
const MAX_UNTYPED_DEPTH: usize = 256;

/// How structs are offered to their types. Nothing tells what a type can take but trying.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Manner {
    /// As sequences where possible, which is quickest.
    Sequences,
    Maps,
    /// As maps, and with no field taken for a renamed one.
    MapsAsSent,
}

/// Decodes all of `bytes`. The caller sees to it that there is far more than [`MAX_STACK`].
#[inline]
pub(super) fn read<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    let mut decoder = Decoder::new(bytes, Manner::Sequences);
    decoder
        .whole()
        .or_else(|problem| read_again(bytes, &mut decoder, problem))
}

/// As [`read`], but names that are in doubt are taken for renames, and go by their places.
#[cold]
pub(super) fn read_as_renamed<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    let mut decoder = Decoder::new(bytes, Manner::Sequences);
    decoder.table().presumes_renames = true;
    decoder
        .whole()
        .or_else(|problem| read_again(bytes, &mut decoder, problem))
}

/// Tries the manners that are left. If all fail, the first problem says most.
#[cold]
#[inline(never)]
fn read_again<'a, T: Deserialize<'a>>(
    bytes: &'a [u8],
    decoder: &mut Decoder<'a>,
    first: Problem,
) -> Result<T> {
    while let (None, Some(manner)) = (&decoder.refusal, decoder.next_manner) {
        let presumes_renames = decoder.table().presumes_renames;
        *decoder = Decoder::new(bytes, manner);
        decoder.table().presumes_renames = presumes_renames;
        if let Ok(value) = decoder.whole() {
            return Ok(value);
        }
    }
    Err(decoder.refusal.take().unwrap_or(first))
}

pub(super) struct Decoder<'a> {
    pub(super) input: Input<'a>,
    /// Many values have no names.
    table: Option<Box<Table<'a>>>,
    /// The last one whose head was read. It is here to keep the frames of a recursive enum small.
    pub(super) variant: Variant<'a>,
    /// No value is entered with the stack below this address.
    floor: usize,
    untyped_depth: usize,
    manner: Manner,
    /// A later manner that would make a difference.
    next_manner: Option<Manner>,
    /// Whether a value was left half read. It is kept here because a type may ignore an error.
    is_lost: bool,
    /// What no other manner would cure.
    refusal: Option<Problem>,
}

impl<'a> Decoder<'a> {
    #[inline(always)]
    fn new(bytes: &'a [u8], manner: Manner) -> Self {
        Self {
            input: Input(Cell::new(if bytes.is_empty() { &[UNIT] } else { bytes })),
            table: None,
            variant: Variant::default(),
            floor: stack_pointer().saturating_sub(MAX_STACK),
            untyped_depth: 0,
            manner,
            next_manner: None,
            is_lost: false,
            refusal: None,
        }
    }

    #[inline]
    pub(super) fn table(&mut self) -> &mut Table<'a> {
        Table::in_place(&mut self.table)
    }

    #[inline]
    fn whole<T: Deserialize<'a>>(&mut self) -> Result<T> {
        let value = T::deserialize(&mut *self)?;
        if self.is_lost || self.input.len() > 0 {
            self.check_end()?;
        }
        Ok(value)
    }

    #[cold]
    fn check_end(&mut self) -> Result<()> {
        if self.is_lost {
            return Err(Problem::new("its type passed over an error"));
        }
        let left = self.input.len();
        // The table may serve only a form that was passed over, and a type may not ask for its `()`.
        let is_whole =
            Table::in_place(&mut self.table).load(&self.input).is_some() || self.input.mark(UNIT);
        match is_whole && self.input.len() == 0 {
            true => Ok(()),
            false => Err(Problem::new(format_args!("{left} bytes are left over"))),
        }
    }

    /// Ends the decoding: from here on there is no input.
    #[cold]
    pub(super) fn lose(&mut self, problem: Problem) -> Problem {
        self.is_lost = true;
        self.input.0.set(&[]);
        problem
    }

    #[cold]
    fn refuse(&mut self, message: std::fmt::Arguments<'_>) -> Problem {
        if !self.is_lost {
            self.refusal = Some(Problem::new(message));
        }
        self.lose(Problem::new(message))
    }

    #[cold]
    pub(super) fn damaged(&mut self) -> Problem {
        self.refuse(format_args!("it is damaged or cut short"))
    }

    #[cold]
    fn too_deep(&mut self) -> Problem {
        self.refuse(format_args!(
            "it nests so deeply that decoding takes over {} KiB of stack, or over \
             {MAX_UNTYPED_DEPTH} levels that have no fixed type: flatten it",
            MAX_STACK >> 10
        ))
    }

    #[inline]
    pub(super) fn check_depth(&mut self) -> Result<()> {
        match stack_pointer() < self.floor {
            true => Err(self.too_deep()),
            false => Ok(()),
        }
    }

    /// Passes on what a visitor made of a value, unless it has `left` some of its parts unread.
    #[inline]
    pub(super) fn leave<T>(&mut self, outcome: Result<T>, left: usize) -> Result<T> {
        match outcome {
            Ok(value) if left == 0 => Ok(value),
            Ok(_) => Err(self.lose(unread(left))),
            Err(problem) => Err(self.lose(problem)),
        }
    }

    #[inline]
    fn shape(&mut self, number: usize) -> Result<Range<usize>> {
        (Table::in_place(&mut self.table).shape(number, &self.input)).ok_or_else(|| self.damaged())
    }

    /// Takes the head of a variant, if one is next.
    #[inline]
    fn open_variant(&mut self, expected: Expected) -> Option<()> {
        let Some(number) = self.input.unsigned::<usize>(VARIANT) else {
            return self.open_variant_of_json();
        };
        let found = Table::in_place(&mut self.table).variant(number >> 1, &self.input, expected);
        let (name, index, fit) = found.ok_or_else(|| self.damaged()).ok()?;
        if fit == Fit::Doubtful {
            self.unknown_variant(expected.0, name);
            return None;
        }
        self.variant = Variant {
            owner: expected.0,
            name,
            index: Some(index),
            is_known: fit == Fit::ByName,
            has_value: number & 1 == 1,
        };
        Some(())
    }

    #[cold]
    fn unknown_variant(&mut self, owner: &str, name: &str) {
        self.refuse(format_args!(
            "{owner} writes the variant {name:?} and does not read it: if it is renamed one way, \
             give it that name as an alias"
        ));
    }

    /// A type that was written for JSON may send a name, or a map from one.
    #[cold]
    fn open_variant_of_json(&mut self) -> Option<()> {
        let ahead = Input(self.input.0.clone());
        let entries = ahead.count(MAP);
        let name = ahead.str().filter(|_| matches!(entries, None | Some(1)))?;
        self.input.0.set(ahead.0.get());
        self.variant = Variant {
            name,
            has_value: entries.is_some(),
            ..Variant::default()
        };
        Some(())
    }

    /// Takes the head of a struct that can be offered as a sequence, and gives the number of its fields.
    #[inline]
    fn struct_as_sequence(&mut self, expected: Expected) -> Option<(usize, Fit)> {
        if self.manner != Manner::Sequences {
            return None;
        }
        let number = Input(self.input.0.clone()).shape(STRUCT)?;
        let count = Table::in_place(&mut self.table)
            .shape(number, &self.input)?
            .len();
        let fit = Some(self.table().fit(number, expected))
            .filter(|fit| matches!(fit, Fit::Same | Fit::ByPlace))?;
        self.input.shape(STRUCT)?;
        self.next_manner = Some(Manner::Maps);
        Some((count, fit))
    }

    #[inline(never)]
    fn struct_as_map<V: Visitor<'a>>(
        &mut self,
        expected: Expected,
        visitor: V,
    ) -> Result<V::Value> {
        let is_sparse = self.input.peek() == Some(SPARSE);
        let Some(number) = self.input.shape(if is_sparse { SPARSE } else { STRUCT }) else {
            return self.describe(visitor);
        };
        let names = self.shape(number)?;
        let fit = self.table().fit(number, expected);
        if self.manner == Manner::MapsAsSent || matches!(fit, Fit::Same | Fit::ByName) {
            return Fields::visit(self, names, None, visitor);
        }
        // With aliases among them, the expected names say nothing of places.
        let renamed = Some(expected.1).filter(|all| all.len() == names.len());
        let as_sequence = self.manner == Manner::Sequences && !is_sparse;
        let value = if as_sequence {
            self.next_manner = Some(Manner::Maps);
            Items::visit(self, names.len(), true, visitor)?
        } else {
            self.next_manner.get_or_insert(Manner::MapsAsSent);
            Fields::visit(self, names.clone(), renamed, visitor)?
        };
        // Had the values not fitted those places, the next manner would have gone by their names.
        if fit == Fit::Doubtful && (as_sequence || renamed.is_some()) {
            return Err(self.doubt(names, expected));
        }
        Ok(value)
    }

    #[cold]
    fn doubt(&mut self, names: Range<usize>, (owner, expected): Expected) -> Problem {
        let mut unread = self.table().names[names].to_vec();
        unread.retain(|name| !expected.iter().any(|other| are_alike(name, other)));
        self.refuse(format_args!(
            "{owner} writes {unread:?} where it reads other fields, so a value could land in the \
             wrong one: give a field that is renamed one way its written name as an alias, or skip \
             a field both ways"
        ))
    }

    /// Offers a map as its pairs, and a struct as its fields' values.
    #[inline(never)]
    fn other_sequence<V: Visitor<'a>>(&mut self, visitor: V) -> Result<V::Value> {
        if let Some(bytes) = (self.input.bytes(PACKED)).or_else(|| self.input.bytes(BYTES)) {
            Bytes::visit(bytes, visitor)
        } else if let Some(count) = self.input.count(MAP) {
            Pairs::visit(self, count, visitor)
        } else if let Some(number) = self.input.shape(STRUCT) {
            let count = self.shape(number)?.len();
            Items::visit(self, count, false, visitor)
        } else {
            self.describe(visitor)
        }
    }

    /// Tells `visitor` what comes next.
    #[inline(never)]
    fn describe<V: Visitor<'a>>(&mut self, visitor: V) -> Result<V::Value> {
        self.check_depth()?;
        let Some(token) = self.input.token() else {
            return Err(self.damaged());
        };
        match token {
            Token::Unit => visitor.visit_unit(),
            Token::Bool(value) => visitor.visit_bool(value),
            Token::U8(value) => visitor.visit_u8(value),
            Token::U16(value) => visitor.visit_u16(value),
            Token::U32(value) => visitor.visit_u32(value),
            Token::U64(value) => visitor.visit_u64(value),
            Token::U128(value) => visitor.visit_u128(value),
            Token::I8(value) => visitor.visit_i8(value),
            Token::I16(value) => visitor.visit_i16(value),
            Token::I32(value) => visitor.visit_i32(value),
            Token::I64(value) => visitor.visit_i64(value),
            Token::I128(value) => visitor.visit_i128(value),
            Token::F32(value) => visitor.visit_f32(value),
            Token::F64(value) => visitor.visit_f64(value),
            Token::Char(value) => visitor.visit_char(value),
            Token::Str(text) => visitor.visit_borrowed_str(text),
            Token::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            Token::Packed(bytes) => Bytes::visit(bytes, visitor),
            Token::None => visitor.visit_none(),
            Token::Some => {
                let outcome = visitor.visit_some(&mut *self);
                self.leave(outcome, 0)
            }
            Token::Seq(count) => Items::visit(self, count, false, visitor),
            Token::Map(count) => Entries::visit(self, count, false, visitor),
            Token::Struct(number) => {
                let names = self.shape(number)?;
                Fields::visit(self, names, None, visitor)
            }
            Token::Variant(number) => {
                let names = self.shape((number >> 1) as usize)?;
                match self.table().names[names] {
                    [name] if number & 1 == 0 => visitor.visit_borrowed_str(name),
                    [name] => Tagged::visit(self, name, visitor),
                    _ => Err(self.damaged()),
                }
            }
            Token::Both => {
                let readable = self.describe(visitor)?;
                IgnoredAny::deserialize(self).map(|_| readable)
            }
        }
    }
}

/// Whether this is the readable form of an address like `[::1%3]:4`, whose compact form has no scope.
#[inline(never)]
fn is_scoped_address(readable: &[u8]) -> bool {
    let text = Input(Cell::new(readable)).str();
    text.is_some_and(|text| text.contains('%') && text.parse::<SocketAddrV6>().is_ok())
}

#[cold]
pub(super) fn unread(count: usize) -> Problem {
    Problem::new(format_args!("it has {count} items too many"))
}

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
    ($($($method:ident)+ => $visit:ident($read:expr);)*) => {$($(
        #[inline]
        fn $method<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
            let read: fn(&Input<'a>) -> Option<_> = $read;
            match read(&self.input) {
                Some(value) => visitor.$visit(value),
                None => self.describe(visitor),
            }
        }
    )+)*};
}

macro_rules! described {
    ($($method:ident)*) => {$(
        #[inline]
        fn $method<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
            self.describe(visitor)
        }
    )*};
}

impl<'a> de::Deserializer<'a> for &mut Decoder<'a> {
    type Error = Problem;

    leaves! {
        deserialize_u8 => visit_u8(|input| input.unsigned(U8));
        deserialize_u16 => visit_u16(|input| input.unsigned(U16));
        deserialize_u32 => visit_u32(|input| input.unsigned(U32));
        deserialize_u64 => visit_u64(|input| input.unsigned(U64));
        deserialize_i8 => visit_i8(|input| input.signed(I8));
        deserialize_i16 => visit_i16(|input| input.signed(I16));
        deserialize_i32 => visit_i32(|input| input.signed(I32));
        deserialize_i64 => visit_i64(|input| input.signed(I64));
        deserialize_f32 => visit_f32(|input| input.marked(F32).map(f32::from_le_bytes));
        deserialize_f64 => visit_f64(|input| input.marked(F64).map(f64::from_le_bytes));
        deserialize_bool => visit_bool(|input| {
            let tag = input.peek().filter(|tag| matches!(*tag, FALSE | TRUE))?;
            input.mark(tag).then_some(tag == TRUE)
        });
        deserialize_str deserialize_string => visit_borrowed_str(Input::str);
        deserialize_bytes deserialize_byte_buf => visit_borrowed_bytes(|input| {
            input.bytes(BYTES).or_else(|| input.bytes(PACKED))
        });
    }

    described!(deserialize_u128 deserialize_i128 deserialize_char);
    described!(deserialize_identifier deserialize_ignored_any);

    /// Whoever asks is given the compact form, unless that has lost something.
    #[inline]
    fn is_human_readable(&self) -> bool {
        let ahead = Input(self.input.0.clone());
        if ahead.mark(BOTH)
            && let Some(readable) = ahead.bytes(BYTES)
        {
            if matches!(readable, [_, _, b'[', ..]) && is_scoped_address(readable) {
                return true;
            }
            self.input.0.set(ahead.0.get());
        }
        false
    }

    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        if self.untyped_depth > MAX_UNTYPED_DEPTH {
            return Err(self.too_deep());
        }
        self.untyped_depth += 1;
        let outcome = self.describe(visitor);
        self.untyped_depth -= 1;
        outcome
    }

    #[inline]
    fn deserialize_unit<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        match self.input.mark(UNIT) {
            true => visitor.visit_unit(),
            false => self.describe(visitor),
        }
    }

    #[inline]
    fn deserialize_unit_struct<V: Visitor<'a>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.deserialize_unit(visitor)
    }

    #[inline]
    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        if self.input.mark(NONE) || self.input.mark(UNIT) {
            return visitor.visit_none();
        }
        // A type that was written for JSON may send the value bare.
        self.input.mark(SOME);
        self.check_depth()?;
        visitor.visit_some(self)
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'a>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value> {
        self.check_depth()?;
        // `RawValue` asks for a newtype, but has written a struct and reads a map.
        match name == "$serde_json::private::RawValue" {
            true => self.describe(visitor),
            false => visitor.visit_newtype_struct(self),
        }
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        match self.input.count(SEQ) {
            Some(count) => Items::visit(self, count, false, visitor),
            None => self.other_sequence(visitor),
        }
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'a>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    #[inline]
    fn deserialize_tuple_struct<V: Visitor<'a>>(
        self,
        _: &str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value> {
        match self.input.count(SEQ) {
            Some(count) => Items::visit(self, count, true, visitor),
            None => self.other_sequence(visitor),
        }
    }

    #[inline]
    fn deserialize_map<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        let (count, in_pairs) = if let Some(count) = self.input.count(MAP) {
            (count, false)
        } else if let Some(count) = self.input.count(SEQ) {
            (count, true)
        } else if self.input.mark(PACKED) {
            (0, true)
        } else {
            return self.describe(visitor);
        };
        Entries::visit(self, count, in_pairs, visitor)
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'a>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        match self.struct_as_sequence((name, fields)) {
            Some((count, fit)) => Items::visit(self, count, fit == Fit::ByPlace, visitor),
            None => self.struct_as_map((name, fields), visitor),
        }
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'a>>(
        self,
        name: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        if self.open_variant((name, names)).is_none() {
            return self.describe(visitor);
        }
        visitor.visit_enum(self)
    }
}
