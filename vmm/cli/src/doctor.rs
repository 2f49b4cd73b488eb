//! `orbit-vmm doctor`.

use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use orbit::{Area, Backend, HostReport, Orbit};
use serde_json::json;

/// Say whether orbits can run here, and with what
#[derive(Debug, clap::Args)]
#[command(after_help = "It runs a real call, and exits with 1 if that cannot be done.")]
pub(crate) struct Options {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn examine() -> Result<HostReport> {
    let report = orbit::check_host()?;
    let mut area = Area::new(|alloc| alloc.vec(&vec![1_u64; 1 << 17]))?;
    let orbit = Orbit::builder("doctor").spawn()?;
    let call = orbit.call_async(&area, |ones| ones.iter().sum::<u64>())?;
    area.fill(0);
    let sum = call.wait()?;
    ensure!(
        sum == 1 << 17,
        "a call saw {sum} in its snapshot, and not {}",
        1 << 17
    );
    Ok(report)
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let kernel =
        std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_else(|_| "unknown".into());
    let (kernel, found, out) = (kernel.trim(), examine(), &mut io::stdout());
    match &found {
        Ok(report) if options.json => {
            let object = json!({
                "ok": true,
                "kernel": kernel,
                "backend": report.backend.to_string(),
                "kvm_problem": report.kvm_problem,
                "kvm_module": report.kvm_module,
                "vector_extensions": report.vector_extensions,
                "write_tracking": report.write_tracking,
                "hold": report.hold.to_string(),
                "hold_advice": report.hold.advice(),
                "signal": report.signal,
                "warnings": report.warnings,
            });
            writeln!(out, "{object}")?;
        }
        Err(error) if options.json => writeln!(
            out,
            "{}",
            json!({ "ok": false, "kernel": kernel, "error": format!("{error:#}") })
        )?,
        Ok(report) => {
            let kvm = match report.kvm_module {
                Some("kvm_pvm") => "kvm_pvm, with paging in software",
                module => module.unwrap_or("/dev/kvm"),
            };
            writeln!(out, "kernel          Linux {kernel}")?;
            writeln!(out, "back end        {}", report.backend)?;
            match (report.backend, &report.kvm_problem) {
                (Backend::Kvm, _) => writeln!(out, "KVM             {kvm}")?,
                (_, Some(problem)) => writeln!(out, "KVM             {problem}")?,
                (_, None) => {
                    writeln!(out, "KVM             not tried, since ORBIT_BACKEND is set")?
                }
            }
            writeln!(
                out,
                "vectors         {}",
                [&["SSE"], &report.vector_extensions[..]]
                    .concat()
                    .join(", ")
            )?;
            writeln!(out, "write tracking  {}", report.write_tracking)?;
            match report.hold.advice() {
                None => writeln!(out, "hold on writers {}", report.hold)?,
                Some(advice) => writeln!(
                    out,
                    "hold on writers {}; for a better one: {advice}",
                    report.hold
                )?,
            }
            writeln!(out, "signal          {}", report.signal)?;
            for warning in &report.warnings {
                writeln!(out, "warning         {warning}")?;
            }
            writeln!(out, "Orbits can run here: a test call saw its snapshot.")?;
        }
        Err(_) => {}
    }
    found.map(drop).context("orbits cannot run here")
}
