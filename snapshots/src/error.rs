//! What can go wrong, in words that name the remedy.

use std::io;

/// The result of an operation on an area, a snapshot or a view.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation failed. The area's contents are intact after any of these.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The kernel refused a system call.
    #[error("cannot {action}: {}{}", io::Error::from_raw_os_error(*errno), remedy(*errno))]
    System {
        /// What was being done.
        action: &'static str,
        /// The kernel's answer.
        errno: i32,
    },
    /// An area would pass the address space that it reserved.
    #[error(
        "the area is full: {wanted} more bytes do not fit in the {reserved} that it reserved; \
         create it with a larger reservation"
    )]
    Full {
        /// The bytes asked for.
        wanted: usize,
        /// The area's reservation.
        reserved: usize,
    },
    /// A reservation is past [`MAX_RESERVE`](crate::MAX_RESERVE).
    #[error("an area of {wanted} bytes is past the limit of {limit}; use several areas")]
    TooLarge {
        /// The bytes asked for.
        wanted: usize,
        /// The largest reservation.
        limit: usize,
    },
    /// No area can start at the chosen address, or its reservation would end past the last one.
    #[error(
        "an area cannot be placed at {address:#x}: choose a multiple of 1 GiB other than 0, from \
         which its reservation ends below 0x800000000000"
    )]
    #[non_exhaustive]
    BadAddress {
        /// The address asked for.
        address: usize,
    },
    /// Part of the reservation at the chosen address is in use.
    #[error(
        "an area cannot be placed at {start:#x}..{end:#x}, where {holder}: choose another address, \
         or a smaller reservation"
    )]
    AddressTaken {
        /// The address asked for.
        start: usize,
        /// The end of the reservation.
        end: usize,
        /// What is there, in words.
        holder: &'static str,
    },
    /// An area's snapshots cost more memory than its limit allows.
    #[error(
        "the area's snapshots need {needed} bytes, past its snapshot limit of {limit}; \
         raise the limit or keep fewer calls outstanding"
    )]
    SnapshotLimit {
        /// What the snapshots cost, or would cost.
        needed: usize,
        /// The area's limit.
        limit: usize,
    },
    /// A pointer is not one of the area's live allocations.
    #[error("{address:#x} is not a live allocation of this area: it is foreign or already freed")]
    BadPointer {
        /// The pointer.
        address: usize,
    },
    /// Offsets lie outside the area, or not on page boundaries.
    #[error("offsets {start:#x}..{end:#x} are not whole pages inside the area")]
    #[doc(hidden)]
    BadRange {
        /// The first offset.
        start: usize,
        /// The offset past the last.
        end: usize,
    },
    /// The built-in allocator was asked for memory in the program's heap.
    #[error("this area is the program's whole heap: allocate in it with malloc")]
    WholeHeap,
    /// A view was given a snapshot of another area.
    #[error("the snapshot and the view belong to different areas")]
    #[doc(hidden)]
    WrongArea,
    /// The program has replaced part of the area's mapping.
    #[error(
        "the program has unmapped {start:#x}..{end:#x} of this area, or mapped something over it: \
         use `madvise` to drop pages, or make the area in copy mode"
    )]
    Remapped {
        /// The first address.
        start: usize,
        /// The address past the last.
        end: usize,
    },
    /// A snapshot or view was made before `fork`, and used in the child.
    #[error("this snapshot belongs to the parent process; take a new one after fork")]
    Inherited,
}

fn remedy(errno: i32) -> &'static str {
    match errno {
        libc::EMFILE => "; each area needs a descriptor, so raise `ulimit -n`",
        libc::ENOMEM => "; check free memory, `ulimit -v` and vm.max_map_count",
        libc::EFBIG => "; an area is a file in memory, so raise `ulimit -f`",
        _ => "",
    }
}

impl Error {
    /// The `errno` value that stands for this error in C.
    pub fn errno(&self) -> i32 {
        match self {
            Self::System { errno, .. } => *errno,
            Self::Full { .. } | Self::SnapshotLimit { .. } => libc::ENOMEM,
            Self::TooLarge { .. } => libc::E2BIG,
            Self::BadPointer { .. } | Self::BadRange { .. } | Self::WrongArea => libc::EINVAL,
            Self::WholeHeap | Self::BadAddress { .. } => libc::EINVAL,
            Self::AddressTaken { .. } => libc::EEXIST,
            Self::Remapped { .. } => libc::EFAULT,
            Self::Inherited => libc::ECHILD,
        }
    }

    /// The failure of the system call that this thread just made.
    pub(crate) fn last(action: &'static str) -> Self {
        Self::of(action, &io::Error::last_os_error())
    }

    pub(crate) fn of(action: &'static str, error: &io::Error) -> Self {
        let errno = error.raw_os_error().unwrap_or(libc::EIO);
        Self::System { action, errno }
    }
}
