//! The two ways to keep a task apart from its host.

use std::fmt;

use crate::{Error, Result, os};

/// Where an orbit's tasks run. The API and its promises are the same on both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// In a KVM guest inside the host's process.
    #[default]
    Kvm,
    /// In a helper process, which needs no device and no privilege.
    Process,
}

impl Backend {
    /// The one that the program has chosen, or else `ORBIT_BACKEND`'s. `None` leaves it to Orbit.
    pub(crate) fn wanted(by_program: Option<Self>) -> Result<Option<Self>> {
        let by_user = match os::variable("ORBIT_BACKEND") {
            None => None,
            Some(value) if value == "auto" => None,
            Some(value) if value == "kvm" => Some(Self::Kvm),
            Some(value) if value == "process" => Some(Self::Process),
            Some(value) => {
                return Err(Error::Invalid(format!(
                    "ORBIT_BACKEND is {value:?}: it must be kvm, process or auto"
                )));
            }
        };
        Ok(by_program.or(by_user))
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Kvm => "kvm",
            Self::Process => "process",
        })
    }
}
