//! Arbitrary bytes as the table of an update.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| orbit_vmm_core::fuzzing::updates(input));
