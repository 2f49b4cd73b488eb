//! Arbitrary system calls from a fake guest, confined to a temporary directory.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orbit_syscalls::fuzzing::run(input).expect("the temporary directory must be usable");
});
