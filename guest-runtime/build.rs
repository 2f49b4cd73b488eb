//! Compiles `runtime/` into the ELF that every guest starts with, and `helper/` into that of a helper process.

use std::{env, error::Error, path::PathBuf, process::Command};

fn main() -> Result<(), Box<dyn Error>> {
    for input in [
        "runtime",
        "helper",
        "src/abi.rs",
        "src/gate.rs",
        "src/helper.rs",
    ] {
        println!("cargo::rerun-if-changed={input}");
    }
    let target = env::var("TARGET")?;
    if !(target.starts_with("x86_64-") && target.ends_with("-linux-gnu")) {
        println!(
            "cargo::error=orbits need Linux on x86-64 with glibc, not {target}: \
             build with --target x86_64-unknown-linux-gnu"
        );
        return Ok(());
    }

    compile("runtime", &target)?;
    compile("helper", &target)
}

fn compile(name: &str, target: &str) -> Result<(), Box<dyn Error>> {
    let mut rustc = match env::var_os("RUSTC_WORKSPACE_WRAPPER").filter(|path| !path.is_empty()) {
        // This is how `cargo clippy` comes to check the runtime too.
        Some(wrapper) => {
            let mut command = Command::new(wrapper);
            command.arg(env::var("RUSTC")?);
            command
        }
        None => Command::new(env::var("RUSTC")?),
    };
    if let Ok(linker) = env::var("RUSTC_LINKER") {
        rustc.arg(format!("-Clinker={linker}"));
    }
    let script = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join(format!("{name}/link.ld"));
    let status = rustc
        .arg(format!("{name}/main.rs"))
        .args(["--edition=2024", "--target", target])
        .args([
            "-Copt-level=2",
            "-Cpanic=abort",
            "-Clto=fat",
            "-Cstrip=symbols",
        ])
        // The code is position-independent only because it lies above 2 GiB. The link is static.
        .args(["-Crelocation-model=pie", "-Ctarget-feature=+crt-static"])
        .args(["-Clink-arg=-nostartfiles", "-Clink-arg=-nostdlib"])
        .args(["-Clink-arg=-Wl,--no-pie,--build-id=none", "-Clink-arg=-T"])
        .arg(format!("-Clink-arg={}", script.display()))
        .arg("-o")
        .arg(PathBuf::from(env::var("OUT_DIR")?).join(format!("{name}.elf")))
        .status()?;
    if !status.success() {
        return Err(format!("the guest's {name} did not compile").into());
    }
    Ok(())
}
