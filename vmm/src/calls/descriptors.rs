//! The descriptors that every start of the guest gets, and changes on their way to the present one.

use std::os::fd::RawFd;

use orbit_syscalls::{Grant, Inheritance, Process};

use crate::{Config, Error, Result};

#[derive(Debug)]
pub(crate) struct Descriptors {
    inheritance: Inheritance,
    /// What to install or to remove.
    changes: Vec<(RawFd, Option<Grant>)>,
}

impl Descriptors {
    pub(crate) fn capture(config: &Config) -> Result<Self> {
        let mut descriptors = Self {
            inheritance: Inheritance::capture(config.inherit_descriptors)
                .map_err(|error| Error::os("duplicate the orbit's descriptors", error))?,
            changes: Vec::new(),
        };
        if config.forbid_network {
            descriptors.inheritance.forbid_network();
        }
        if config.fresh {
            descriptors.inheritance.lend(config.inherit_descriptors);
        }
        (config.grants.iter()).try_for_each(|&fd| descriptors.grant(fd))?;
        Ok(descriptors)
    }

    pub(crate) fn grant(&mut self, fd: RawFd) -> Result<()> {
        let failed = |error| Error::os("grant a descriptor", error);
        let grant = self.inheritance.grant(fd).map_err(failed)?;
        self.changes.push((fd, Some(grant)));
        Ok(())
    }

    pub(crate) fn revoke(&mut self, fd: RawFd) -> Result<()> {
        let unknown = || Error::Invalid(format!("descriptor {fd} was not granted to this orbit"));
        let revoked = self.inheritance.revoke(fd);
        (revoked.then(|| self.changes.push((fd, None)))).ok_or_else(unknown)
    }

    pub(crate) fn new_process(&mut self) -> Process {
        self.changes.clear();
        Process::new(&self.inheritance)
    }

    pub(crate) fn apply_changes(&mut self, process: &mut Process) {
        for (fd, grant) in self.changes.drain(..) {
            match grant {
                Some(grant) => process.install(&grant),
                None => process.remove(fd),
            }
        }
    }
}
