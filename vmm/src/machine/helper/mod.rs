//! The process platform: the task runs in a helper process, which has none of the host's mappings.
//!
//! | File | Job |
//! | --- | --- |
//! | `keeper.rs` | Starts the helper under a parent of its own, and ends both. |
//! | `link.rs` | Takes turns with it, and carries commands and files to it. |
//! | `context.rs` | Reads and changes the task's registers in the helper's signal frame. |
//! | `space.rs` | Remembers what the helper has mapped. |
//! | `station.rs` | What outlasts one helper, and what other threads may ask of it. |

mod context;
mod counter;
mod keeper;
mod link;
mod space;
mod station;
#[cfg(test)]
mod tests;

pub(crate) use station::Station;

use std::{cell::RefCell, rc::Rc, sync::Arc};

use super::System;
use super::platform::{Guest, Platform};
use crate::{Backend, Error, Result};

#[derive(Debug)]
pub(super) struct Helpers;

impl Helpers {
    pub(super) fn open() -> Result<Self> {
        // SAFETY: it has no preconditions.
        let has_fsgsbase = unsafe { libc::getauxval(libc::AT_HWCAP2) } & 2 != 0;
        for (name, is_there) in [
            ("XSAVE", is_x86_feature_detected!("xsave")),
            ("FSGSBASE", has_fsgsbase),
        ] {
            if !is_there {
                return Err(Error::Unsupported(format!(
                    "orbits need {name}, which this processor lacks: in a VM choose a newer \
                     processor model, such as `-cpu host`, and boot without `no{}`",
                    name.to_lowercase()
                )));
            }
        }
        Ok(Self)
    }
}

impl Platform for Helpers {
    fn backend(&self) -> Backend {
        Backend::Process
    }

    fn create(&self, system: &Arc<System>) -> Result<Guest> {
        let station = system.station.clone().ok_or(Error::Os {
            action: "share the orbit's memory with a helper",
            errno: libc::EINVAL,
        })?;
        let since = counter::Reading::now();
        let link = link::Link::start(station, &[])?;
        let space = Rc::new(RefCell::new(space::Mapped::new(link)));
        let context = context::Stopped::new(space.clone(), system.clone(), since.rate())?;
        Ok((Box::new(context), Box::new(space)))
    }
}
