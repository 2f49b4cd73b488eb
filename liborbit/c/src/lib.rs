//! Links `liborbit.so` and `liborbit.a`. The functions are in `liborbit`'s module `c`.
//!
//! This is a package of its own so that Rust programs do not build two libraries they never use.

extern crate rust_api;
