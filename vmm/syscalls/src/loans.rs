//! The host's files that a fresh orbit uses without a grant.
//!
//! Nothing happens as a call is made. When its task first names a number, the host's descriptor is
//! duplicated, and the duplicate lasts until the call ends. It is shared like an inherited one, so the
//! task cannot close, lock or reconfigure what the host has.
//!
//! Only what a stray number cannot derail is lent: connections, event queues and the reading ends of
//! pipes carry the host's own conversations, and need a grant.

use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::sync::Arc;

use orbit_process::Descriptor;

use crate::appending::Writing;
use crate::calls::socket_type;
use crate::description::{Description, Tenure, same_description};
use crate::guard;
use crate::kernel::{self, Stat};

/// Which of the host's descriptors an orbit borrows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Lending {
    #[default]
    Nothing,
    Files,
    /// All that it could inherit.
    Everything,
}

/// What the running call found under each number, or `None` where its task has closed that.
pub(crate) type Loans = BTreeMap<RawFd, Option<Arc<Description>>>;

impl Lending {
    /// What the host has under this number now. `inherited` is what it had when the orbit was made.
    pub(crate) fn borrow(
        self,
        fd: RawFd,
        inherited: Option<&Arc<Description>>,
        sockets: bool,
    ) -> Option<Arc<Description>> {
        if self == Self::Nothing || fd < 0 {
            return None;
        }
        if let Some(old) = inherited
            && old.fd().is_ok_and(|old| same_description(fd, old))
        {
            return Some(Arc::clone(old));
        }
        let anything = self == Self::Everything || inherited.is_some();
        let may_lend = |fd| {
            let stat = kernel::stat(fd).ok()?;
            let fits = anything || is_file(fd, &stat, sockets);
            (fits && !Descriptor::is_tagged(fd) && !guard::is_never_inherited(fd)).then_some(())
        };
        may_lend(fd).filter(|()| !Descriptor::is_ours(fd))?;
        let mut loan = Description::inherit(fd).ok()?;
        // The number may have come to mean something else since.
        may_lend(loan.fd().ok()?)?;
        if !anything {
            loan.tenure = Tenure::Borrowed(Writing::of(fd, &loan.stat));
        }
        Some(Arc::new(loan))
    }
}

fn is_file(fd: RawFd, stat: &Stat, sockets: bool) -> bool {
    let Ok(flags) = kernel::status_flags(fd) else {
        return false;
    };
    match stat.format() {
        // A file that has never had a name is the host's shared memory, or a kernel object.
        libc::S_IFREG => {
            let name = kernel::name_of(fd).unwrap_or_default();
            !(name.starts_with(b"/memfd:") || name.starts_with(b"anon_inode:"))
                && guard::check_open(fd, stat, flags).is_ok()
        }
        libc::S_IFDIR => true,
        libc::S_IFCHR => guard::is_plain_device(stat) || guard::is_terminal(stat),
        libc::S_IFIFO => guard::opens_for_writing(flags),
        libc::S_IFSOCK => sockets && socket_type(fd) == Ok(libc::SOCK_DGRAM),
        _ => false,
    }
}
