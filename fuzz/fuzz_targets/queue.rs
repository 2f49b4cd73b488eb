//! Calls and cancellations, while a fake guest writes what it likes to the mailbox.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    orbit_vmm_core::fuzzing::queue(input).expect("the kernel must grant the addresses");
});
