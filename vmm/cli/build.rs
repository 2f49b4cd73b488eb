//! Compiles the library that `orbit-vmm audit` preloads, which the command then carries inside it.

use std::{env, error::Error, path::PathBuf, process::Command};

const SOURCE: &str = "src/audit/preload.c";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={SOURCE}");
    // Rust links through a C compiler, so there is one, and it is for the right target.
    let compiler = env::var_os("RUSTC_LINKER").unwrap_or_else(|| "cc".into());
    let status = Command::new(&compiler)
        .args([SOURCE, "-std=gnu11", "-O2", "-Wall", "-Wextra", "-pthread"])
        .args([
            "-shared",
            "-fPIC",
            "-fvisibility=hidden",
            "-fno-builtin-malloc",
        ])
        // Each entry keeps a frame of its own, for the report to find.
        .args(["-fno-optimize-sibling-calls", "-U_FORTIFY_SOURCE"])
        // A private unwinder has no registered frames, and so never allocates.
        .args(["-static-libgcc", "-Wl,-z,now,-Bsymbolic", "-ldl", "-o"])
        .arg(PathBuf::from(env::var("OUT_DIR")?).join("preload.so"))
        .status()
        .map_err(|error| format!("cannot run the C compiler {compiler:?}: {error}"))?;
    if !status.success() {
        return Err(format!("{SOURCE} did not compile").into());
    }
    Ok(())
}
