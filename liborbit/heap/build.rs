//! Compiles mimalloc over the area.

use std::{env, error::Error, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src/allocator.c");
    let include = PathBuf::from(env::var("DEP_MIMALLOC_INCLUDE_DIR")?);
    cc::Build::new()
        .file("src/allocator.c")
        .flags(["-isystem".as_ref(), include.as_os_str()])
        .flags(["-isystem".as_ref(), include.join("../src").as_os_str()])
        .flags(["-ftls-model=initial-exec", "-fno-builtin-malloc"])
        // This hides mimalloc's names, which the program may have a copy of.
        .flag_if_supported("-fwhole-program")
        .opt_level(2)
        .try_compile("orbit_heap_allocator")?;
    Ok(())
}
