//! Linker options.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,liborbit_malloc.so,-z,nodelete");
    // The allocator's parts call one another directly, and not through the PLT.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-Bsymbolic-functions");
}
