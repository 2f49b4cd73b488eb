//! The bytes of a value, and how to read their smallest parts.
//!
//! Every value starts with a tag, so a type can ask what comes next, and the input's length bounds the
//! number of values in it. Only `()` on its own takes no bytes.
//!
//! ```text
//! tag < 0xf0    a class, and a number: in the low nibble if that is below 8, or else in the next
//!               (nibble - 7) bytes. It is an integer, a length, or the number of a shape.
//! tag >= 0xf0   one of the marks below
//! ```
//!
//! The names of fields and variants stand once, in a table of [shapes](super::shapes) behind the value.
//! Both ends are one program, so the format has no version.

use std::cell::Cell;
use std::fmt;

use super::buffer::Buffer;

pub(super) const U8: u8 = 0x00;
pub(super) const U16: u8 = 0x10;
pub(super) const U32: u8 = 0x20;
pub(super) const U64: u8 = 0x30;
pub(super) const I8: u8 = 0x40;
pub(super) const I16: u8 = 0x50;
pub(super) const I32: u8 = 0x60;
pub(super) const I64: u8 = 0x70;
pub(super) const CHAR: u8 = 0x80;
pub(super) const STR: u8 = 0x90;
pub(super) const BYTES: u8 = 0xa0;
/// A sequence of `u8`, whose items have no tags.
pub(super) const PACKED: u8 = 0xb0;
pub(super) const SEQ: u8 = 0xc0;
pub(super) const MAP: u8 = 0xd0;
/// Its number is twice its shape's, plus one if a value follows.
pub(super) const VARIANT: u8 = 0xe0;

pub(super) const UNIT: u8 = 0xf0;
pub(super) const FALSE: u8 = 0xf1;
pub(super) const TRUE: u8 = 0xf2;
pub(super) const NONE: u8 = 0xf3;
pub(super) const SOME: u8 = 0xf4;
pub(super) const F32: u8 = 0xf5;
pub(super) const F64: u8 = 0xf6;
/// Two `U64` follow, the high half first.
pub(super) const U128: u8 = 0xf7;
pub(super) const I128: u8 = 0xf8;
/// Two bytes name its shape, and a value follows for each field.
pub(super) const STRUCT: u8 = 0xf9;
/// A struct in which some fields are `ABSENT`.
pub(super) const SPARSE: u8 = 0xfa;
pub(super) const ABSENT: u8 = 0xfb;
/// `BYTES` that hold a value's human-readable form, and then its compact form. Serde's buffer for
/// tagged enums and flattened fields wants the first, whatever the format says of itself.
pub(super) const BOTH: u8 = 0xfc;

/// Appends a tag and its number.
#[inline]
pub(super) fn put_head(out: &mut Buffer<'_>, class: u8, number: u64) {
    let size = (71 - number.leading_zeros() as usize) / 8;
    let (nibble, size) = match number < 8 {
        true => (number as u8, 0),
        false => (size as u8 + 7, size),
    };
    out.put_tagged(class | nibble, number.to_le_bytes(), size);
}

/// Gives numbers near zero few bytes, whatever their sign.
#[inline]
pub(super) fn fold_sign(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)).cast_unsigned()
}

#[inline]
pub(super) fn unfold_sign(number: u64) -> i64 {
    (number >> 1).cast_signed() ^ -(number & 1).cast_signed()
}

/// What a value starts with.
pub(super) enum Token<'a> {
    Unit,
    Bool(bool),
    U8(u8),
    U16(u16),
    U32(u32),
    U64(u64),
    U128(u128),
    I8(i8),
    I16(i16),
    I32(i32),
    I64(i64),
    I128(i128),
    F32(f32),
    F64(f64),
    Char(char),
    Str(&'a str),
    Bytes(&'a [u8]),
    Packed(&'a [u8]),
    None,
    Some,
    Seq(usize),
    Map(usize),
    Struct(usize),
    Variant(u64),
    Both,
}

/// The bytes that are left. They are in a cell since `is_human_readable` takes `&self`, and moves on.
///
/// A method that gives `None` has found something else, or too few bytes.
pub(super) struct Input<'a>(pub(super) Cell<&'a [u8]>);

impl<'a> Input<'a> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.get().len()
    }

    #[inline]
    pub(super) fn peek(&self) -> Option<u8> {
        self.0.get().first().copied()
    }

    /// Takes `mark`, if it is next.
    #[inline]
    pub(super) fn mark(&self, mark: u8) -> bool {
        self.marked::<0>(mark).is_some()
    }

    /// Takes `mark` and the bytes behind it, or nothing.
    #[inline]
    pub(super) fn marked<const N: usize>(&self, mark: u8) -> Option<[u8; N]> {
        let (_, rest) = (self.0.get().split_first()).filter(|(tag, _)| **tag == mark)?;
        let (bytes, rest) = rest.split_first_chunk()?;
        self.0.set(rest);
        Some(*bytes)
    }

    /// Takes a head of `class` whose number `check` accepts, or nothing. `check` may take more bytes.
    #[inline]
    fn headed<T>(
        &self,
        class: u8,
        check: impl FnOnce(u64, &mut &'a [u8]) -> Option<T>,
    ) -> Option<T> {
        let (tag, mut rest) = self.0.get().split_first()?;
        let number = match tag.wrapping_sub(class) {
            nibble @ 0..8 => nibble.into(),
            nibble @ 8..16 => {
                let size = usize::from(nibble - 7);
                let number = match rest.first_chunk() {
                    Some(word) => u64::from_le_bytes(*word) & (u64::MAX >> (64 - 8 * size)),
                    None => last_number(rest.get(..size)?),
                };
                rest = &rest[size..];
                number
            }
            _ => return None,
        };
        let value = check(number, &mut rest)?;
        self.0.set(rest);
        Some(value)
    }

    #[inline]
    pub(super) fn unsigned<T: TryFrom<u64>>(&self, class: u8) -> Option<T> {
        self.headed(class, |number, _| number.try_into().ok())
    }

    #[inline]
    pub(super) fn signed<T: TryFrom<i64>>(&self, class: u8) -> Option<T> {
        self.headed(class, |number, _| unfold_sign(number).try_into().ok())
    }

    /// A number of values, each of which will take a byte at least.
    #[inline]
    pub(super) fn count(&self, class: u8) -> Option<usize> {
        self.headed(class, |count, rest| {
            Some(count as usize).filter(|count| *count <= rest.len())
        })
    }

    #[inline]
    pub(super) fn bytes(&self, class: u8) -> Option<&'a [u8]> {
        self.headed(class, |size, rest| rest.split_off(..size as usize))
    }

    #[inline]
    pub(super) fn str(&self) -> Option<&'a str> {
        self.headed(STR, |size, rest| {
            str::from_utf8(rest.split_off(..size as usize)?).ok()
        })
    }

    #[inline]
    pub(super) fn shape(&self, mark: u8) -> Option<usize> {
        Some(u16::from_le_bytes(self.marked(mark)?).into())
    }

    fn wide(&self, mark: u8) -> Option<u128> {
        self.mark(mark);
        Some(self.unsigned::<u128>(U64)? << 64 | self.unsigned::<u128>(U64)?)
    }

    /// Takes whatever is next. `None` means that the input is damaged.
    pub(super) fn token(&self) -> Option<Token<'a>> {
        let tag = self.peek()?;
        let bare = |token| self.mark(tag).then_some(token);
        match if tag < UNIT { tag & 0xf0 } else { tag } {
            U8 => self.unsigned(U8).map(Token::U8),
            U16 => self.unsigned(U16).map(Token::U16),
            U32 => self.unsigned(U32).map(Token::U32),
            U64 => self.unsigned(U64).map(Token::U64),
            I8 => self.signed(I8).map(Token::I8),
            I16 => self.signed(I16).map(Token::I16),
            I32 => self.signed(I32).map(Token::I32),
            I64 => self.signed(I64).map(Token::I64),
            CHAR => char::from_u32(self.unsigned(CHAR)?).map(Token::Char),
            STR => self.str().map(Token::Str),
            BYTES => self.bytes(BYTES).map(Token::Bytes),
            PACKED => self.bytes(PACKED).map(Token::Packed),
            SEQ => self.count(SEQ).map(Token::Seq),
            MAP => self.count(MAP).map(Token::Map),
            VARIANT => self.unsigned(VARIANT).map(Token::Variant),
            UNIT => bare(Token::Unit),
            FALSE | TRUE => bare(Token::Bool(tag == TRUE)),
            NONE => bare(Token::None),
            SOME => bare(Token::Some),
            F32 => Some(Token::F32(f32::from_le_bytes(self.marked(F32)?))),
            F64 => Some(Token::F64(f64::from_le_bytes(self.marked(F64)?))),
            U128 => self.wide(U128).map(Token::U128),
            I128 => Some(Token::I128(self.wide(I128)?.cast_signed())),
            STRUCT | SPARSE => self.shape(tag).map(Token::Struct),
            BOTH => bare(Token::Both).filter(|_| self.count(BYTES).is_some()),
            _ => None,
        }
    }
}

/// Reads a number that lies too near the end of the input for a whole word to be loaded.
fn last_number(bytes: &[u8]) -> u64 {
    (bytes.iter().rev()).fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// Why a value was not encoded or decoded. It is one word, which keeps results in registers.
#[derive(Debug)]
pub(super) struct Problem(Box<Box<str>>);

pub(super) type Result<T, E = Problem> = std::result::Result<T, E>;

impl Problem {
    /// A message may quote the input, so it is cut short.
    #[cold]
    pub(super) fn new(message: impl fmt::Display) -> Self {
        let mut text = message.to_string();
        if let Some((end, _)) = text.char_indices().nth(1000) {
            text.replace_range(end.., "…");
        }
        Self(Box::new(text.into()))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Problem {}

impl serde::ser::Error for Problem {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }
}

impl serde::de::Error for Problem {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }
}
