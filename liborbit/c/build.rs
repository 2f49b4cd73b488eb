//! Linker options of the shared library. `scripts/install` links the one with a versioned name.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // Threads, a signal handler and fork handlers of ours outlive any `dlclose`.
    println!("cargo::rustc-link-arg=-Wl,-z,nodelete");
    println!("cargo::rustc-link-arg=-Wl,-soname,liborbit.so");
}
