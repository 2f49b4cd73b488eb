//! Arbitrary bytes as the table of an update.

use crate::RecordKind;
use crate::limits::{MAX_RECORDS, MAX_UPDATE};
use crate::updates::wire::{ALIGN, RawRecord, Span, decode};

/// Decodes `input`. Whatever is accepted must be safe to read, and permitted.
pub fn updates(input: &[u8]) {
    for privileged in [false, true] {
        let Ok(table) = decode(input, privileged) else {
            continue;
        };
        let ends = |span: &Span| {
            let start = u128::from(span.address);
            (start, start + u128::from(span.size))
        };
        for record in &table.records {
            let (start, end) = ends(&record.span);
            let mut spans = table.spans.iter().map(ends);
            assert!(spans.any(|(from, to)| from <= start && end <= to));
            assert!(record.span.address.is_multiple_of(ALIGN));
            assert!(privileged || record.kind == RecordKind::Data);
        }
        let sizes = table
            .records
            .iter()
            .map(|record| u128::from(record.span.size));
        assert!(sizes.sum::<u128>() <= MAX_UPDATE as u128 && table.records.len() <= MAX_RECORDS);
        let parts = size_of_val(&*table.spans) + table.records.len() * size_of::<RawRecord>();
        assert_eq!(16 + parts + table.rest.len(), input.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::updates::wire::encode;

    #[test]
    fn sound_tables_are_accepted_and_damaged_ones_do_no_harm() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut refused = 0;
        for _ in 0..20_000 {
            let spans: Vec<Span> = (1..random.u64(2..5))
                .map(|index| Span {
                    address: (9 - index) << 32,
                    size: random.u64(16..1 << 20),
                })
                .collect();
            let records: Vec<RawRecord> = (0..random.usize(..6))
                .map(|_| {
                    let span = spans[random.usize(..spans.len())];
                    let offset = random.u64(..span.size / ALIGN) * ALIGN;
                    RawRecord {
                        kind: random.u64(..3),
                        address: span.address + offset,
                        size: random.u64(..=span.size - offset),
                        target: random.u64(..),
                        extra: random.u64(..),
                    }
                })
                .collect();
            let mut bytes = encode(&spans, &records);
            assert_eq!(decode(&bytes, true).unwrap().records.len(), records.len());

            for _ in 0..random.usize(1..4) {
                let (words, _) = bytes.as_chunks_mut::<8>();
                let word = &mut words[random.usize(..words.len())];
                let old = u64::from_ne_bytes(*word);
                let choices = [
                    0,
                    u64::MAX,
                    old ^ 1 << random.u32(..64),
                    old.wrapping_add(16),
                    old.wrapping_neg(),
                ];
                *word = choices[random.usize(..choices.len())].to_ne_bytes();
            }
            if random.u8(..8) == 0 {
                bytes.truncate(random.usize(..bytes.len()));
            }
            updates(&bytes);
            refused += usize::from(decode(&bytes, true).is_err());
        }
        assert!((5000..19_000).contains(&refused), "{refused}");
    }
}
