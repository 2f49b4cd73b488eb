//! Where the figures come from.

use std::{fmt, fs};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::memory;

#[derive(Serialize, Deserialize)]
pub(super) struct Machine {
    processor: String,
    cores: usize,
    memory_bytes: usize,
    kernel: String,
    pub(super) kvm: String,
    write_tracking: String,
}

impl Machine {
    pub(super) fn this() -> Result<Self> {
        let host = orbit::check_host().context("orbits cannot run here")?;
        let processors = fs::read_to_string("/proc/cpuinfo")?;
        let model = processors
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(':'));
        Ok(Self {
            processor: model
                .map_or("unknown processor", |(_, name)| name.trim())
                .into(),
            cores: std::thread::available_parallelism()?.get(),
            memory_bytes: memory::read_size("/proc/meminfo", "MemTotal:")?,
            kernel: fs::read_to_string("/proc/sys/kernel/osrelease")?
                .trim()
                .into(),
            kvm: match host.backend {
                orbit::Backend::Kvm => host.kvm_module.unwrap_or("unknown KVM").into(),
                other => format!("the {other} back end"),
            },
            write_tracking: host.write_tracking,
        })
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            processor,
            cores,
            memory_bytes,
            kernel,
            kvm,
            write_tracking,
        } = self;
        let memory = memory::show(*memory_bytes);
        write!(
            f,
            "{processor}, {cores} cores, {memory}, Linux {kernel}, {kvm}, write tracking by {write_tracking}"
        )
    }
}
