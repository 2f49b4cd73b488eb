//! Turns a file into bytes that LLVM can parse, or says what else it is.

use std::path::Path;

use crate::error::Error;

const BITCODE: [&[u8]; 2] = [b"BC\xc0\xde", b"\xde\xc0\x17\x0b"];
const SOURCE_EXTENSIONS: [&str; 7] = ["c", "cc", "cpp", "cxx", "h", "hpp", "rs"];

pub(super) fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let bytes = std::fs::read(path).map_err(|cause| Error::Read {
        path: path.to_owned(),
        cause,
    })?;
    if BITCODE.iter().any(|magic| bytes.starts_with(magic)) {
        return Ok(bytes);
    }
    let text = decode(bytes);
    let is_source = path
        .extension()
        .is_some_and(|found| SOURCE_EXTENSIONS.iter().any(|e| found == *e));
    let what = match text.trim_ascii() {
        [] => "empty",
        [0x7f, b'E', b'L', b'F', ..] => "machine code",
        [b'!', b'<', b'a', b'r', b'c', b'h', b'>', ..] => "an archive (unpack it with `ar x`)",
        [0x1f, 0x8b, ..] => "compressed (unpack it with `gunzip`)",
        _ if is_source => "source code",
        text if text.contains(&0) => "binary data",
        _ => return Ok(text),
    };
    Err(Error::NotIr {
        path: path.to_owned(),
        what,
    })
}

/// Decodes text that has a byte-order mark, as a Windows shell's redirection leaves it.
fn decode(bytes: Vec<u8>) -> Vec<u8> {
    let utf16 = |text: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = text.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units).into_bytes()
    };
    match &bytes[..] {
        [0xef, 0xbb, 0xbf, text @ ..] => text.to_vec(),
        [0xff, 0xfe, text @ ..] => utf16(text, u16::from_le_bytes),
        [0xfe, 0xff, text @ ..] => utf16(text, u16::from_be_bytes),
        _ => bytes,
    }
}

/// The major version of the LLVM that wrote a file, from the reader's complaint or the file's text.
pub(super) fn producer(complaint: &str, bytes: &[u8]) -> Option<u32> {
    let number_after = |text: &str, marker| {
        let (_, rest) = text.split_once(marker)?;
        rest.split(|c: char| !c.is_ascii_digit())
            .next()?
            .parse()
            .ok()
    };
    number_after(complaint, "Producer: 'LLVM")
        .or_else(|| number_after(&String::from_utf8_lossy(bytes), "clang version "))
}
