//! No bug in a task can hurt the host.
//!
//! With `ORBIT_TEST_SMALL=1` in the environment, loops are shorter, and with `ORBIT_TEST_FULL=1` the
//! costliest run in full.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "plain calls of libc, and deliberate bugs"
)]

mod atfork;
mod cancellation;
mod closed_guest;
mod closing;
mod descriptors;
mod faults;
mod fork;
mod helper;
mod host_files;
mod leaks;
mod libraries;
mod limits;
mod loading;
mod mappings;
mod memory;
mod options;
mod process;
mod processor;
mod restart;
mod signals;
mod sockets;
mod support;
mod system_calls;
mod systemd;
mod tool;

orbit_test_support::include_tests_of_kvm!();
