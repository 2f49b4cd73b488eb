//! zstd, compressing with worker threads.

use std::io::Write;

use ::zstd::stream::{Encoder, decode_all, raw::CParameter};

use super::same_as_native;

#[test]
fn workers_give_the_same_bytes_as_natively() {
    same_as_native(|| {
        let words = (0..1_u32 << 19).map(|index| (index.wrapping_mul(index) % 5000).to_le_bytes());
        let data: Vec<u8> = words.flatten().collect();
        let mut encoder = Encoder::new(Vec::new(), 3).unwrap();
        encoder.multithread(3).unwrap();
        encoder
            .set_parameter(CParameter::JobSize(512 << 10))
            .unwrap();
        encoder.write_all(&data).unwrap();
        let packed = encoder.finish().unwrap();
        assert!(decode_all(&packed[..]).unwrap() == data);
        packed
    });
}
