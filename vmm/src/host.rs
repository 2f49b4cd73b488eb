//! What orbits need of the machine and the process, and whether they have it.

use crate::machine::{kvm, platform};
use crate::{Backend, Error, Hold, Result};

/// Refuses a process that uses a tool, a glibc or processor features which a guest lacks, or has a
/// setting that means nothing.
pub(crate) fn check_process() -> Result<()> {
    const XCOMP_PERMISSIONS: i32 = 0x1022;
    const SHADOW_STACK_STATUS: i32 = 0x5005;
    crate::program::Symbols::get().check()?;
    orbit_process::hold::check_setting().map_err(Error::Invalid)?;
    let ask = |request: i32| {
        let mut bits = 0u64;
        // SAFETY: both requests write one word. An older kernel refuses them, and it stays zero.
        unsafe { libc::syscall(libc::SYS_arch_prctl, request, &raw mut bits) };
        bits
    };
    let (feature, remedy) = if ask(XCOMP_PERMISSIONS) & (1 << 18) != 0 {
        (
            "AMX",
            "create orbits before asking the kernel for it, and keep it out of tasks",
        )
    } else if ask(SHADOW_STACK_STATUS) & 1 != 0 {
        (
            "shadow stacks",
            "start it with GLIBC_TUNABLES=glibc.cpu.hwcaps=-SHSTK",
        )
    } else {
        return Ok(());
    };
    Err(Error::Unsupported(format!(
        "this program uses {feature}, which orbits lack: {remedy}"
    )))
}

/// Opens `/dev/kvm` now and keeps it, so that orbits can use it after the process has given up its
/// privileges or changed its root. Forked children inherit it; `exec` closes it. Without KVM this fails
/// only if `ORBIT_BACKEND` is `kvm`.
pub fn prepare() -> Result<()> {
    let wanted = Backend::wanted(None)?;
    match kvm::keep_open() {
        Err(error) if wanted == Some(Backend::Kvm) || !platform::rules_out_kvm(&error) => {
            return Err(error);
        }
        _ => {}
    }
    orbit_snapshots::prepare();
    let _bypass = orbit_process::heap_bypass::HeapBypass::enter();
    orbit_process::hold::prepare();
    Ok(())
}

/// Has no effect, since orbits need none of the program's signals. It accepts `SIGUSR1`, `SIGUSR2`,
/// `SIGURG` and the real-time signals.
pub fn set_signal(signal: i32) -> Result<()> {
    let spare = [libc::SIGUSR1, libc::SIGUSR2, libc::SIGURG];
    if spare.contains(&signal) || (libc::SIGRTMIN()..=libc::SIGRTMAX()).contains(&signal) {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "signal {signal} is not a spare one: leave this call out, since orbits need no signal"
    )))
}

/// What this machine offers to orbits.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostReport {
    /// Where the tasks of an orbit run that does not choose.
    pub backend: Backend,
    /// Why that is not KVM, with the remedy, unless `ORBIT_BACKEND` asked for the other.
    pub kvm_problem: Option<String>,
    /// The kernel module behind KVM, if it is in use and can be told.
    pub kvm_module: Option<&'static str>,
    /// The vector extensions that tasks can use, beyond SSE.
    pub vector_extensions: Vec<&'static str>,
    /// How writes to areas are found.
    pub write_tracking: String,
    /// The signal that orbits use. It is one that glibc keeps from programs.
    pub signal: i32,
    /// How a call can hold the program's writers.
    pub hold: Hold,
    /// Settings of this machine under which a task can harm its host, and doubts about its glibc,
    /// each with its remedy.
    pub warnings: Vec<String>,
}

/// Checks that this process could make an orbit, without making one.
pub fn check_host() -> Result<HostReport> {
    check_process()?;
    let (platform, kvm_problem) = platform::choose(Backend::wanted(None)?)?;
    let on_kvm = platform.backend() == Backend::Kvm;
    let of_kvm = if on_kvm { kvm::warnings() } else { Vec::new() };
    Ok(HostReport {
        backend: platform.backend(),
        kvm_problem: kvm_problem.map(|problem| problem.to_string()),
        vector_extensions: kvm::vector_extensions(),
        kvm_module: kvm::module().filter(|_| on_kvm),
        write_tracking: orbit_snapshots::tracker().to_string(),
        signal: orbit_process::signal::NUMBER,
        hold: Hold::available(),
        warnings: [of_kvm, crate::program::Symbols::get().warnings()].concat(),
    })
}
