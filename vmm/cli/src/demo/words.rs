//! Counting words.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read};

/// Space, and tab through carriage return.
fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Counts the runs of bytes between ASCII white space. No encoding is assumed.
pub(super) fn count(input: impl Read) -> io::Result<HashMap<Vec<u8>, u64>> {
    let mut counts = HashMap::new();
    let mut end_word = |word: &mut Vec<u8>| {
        match counts.get_mut(word) {
            Some(count) => *count += 1,
            None if word.is_empty() => {}
            None => drop(counts.insert(word.clone(), 1)),
        }
        word.clear();
    };
    let (mut input, mut word) = (BufReader::with_capacity(1 << 16, input), Vec::new());
    loop {
        let block = input.fill_buf()?;
        let size = block.len();
        // The first piece goes on with the last word of the block before.
        for (index, piece) in block.split(is_space).enumerate() {
            if index > 0 || size == 0 {
                end_word(&mut word);
            }
            word.extend_from_slice(piece);
        }
        if size == 0 {
            return Ok(counts);
        }
        input.consume(size);
    }
}
