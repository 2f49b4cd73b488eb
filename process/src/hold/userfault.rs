//! A userfaultfd whose write faults nobody serves: the writer sleeps until its range is released.

use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, Ordering::AcqRel, Ordering::Acquire};
use std::{fs, io, ptr};

use crate::Descriptor;

// From <linux/userfaultfd.h> of Linux 6.1.
const USERFAULTFD_IOC_NEW: libc::Ioctl = 0xaa00;
const UFFD_API: usize = 0xaa;
const UFFD_FEATURE_WP_HUGETLBFS_SHMEM: usize = 1 << 12;
const UFFDIO_API: libc::Ioctl = 0xc018_aa3f;
const UFFDIO_REGISTER: libc::Ioctl = 0xc020_aa00;
const UFFDIO_UNREGISTER: libc::Ioctl = 0x8010_aa01;
const UFFDIO_WAKE: libc::Ioctl = 0x8010_aa02;
const UFFDIO_WRITEPROTECT: libc::Ioctl = 0xc018_aa06;
const UFFDIO_REGISTER_MODE_WP: usize = 2;
const UFFDIO_WRITEPROTECT_MODE_WP: usize = 1;

/// Null, or one that is kept for good.
static KEPT: AtomicPtr<Arc<Userfault>> = AtomicPtr::new(ptr::null_mut());

/// A userfaultfd of this process. None of its requests allocates, or writes a global.
#[derive(Debug)]
pub struct Userfault(Descriptor);

impl Userfault {
    /// One that holds system calls too, which takes a privilege. The unprivileged kind would fail
    /// them with `EFAULT`.
    pub fn open() -> Option<Arc<Self>> {
        // The second is for those whose seccomp filter kills for the call.
        if matches!(super::setting().as_deref(), Some("none" | "signal"))
            || std::env::var_os("ORBIT_TRACKER").is_some_and(|name| name == "compare")
            || super::rules_out_userfault()
        {
            return None;
        }
        // SAFETY: what it points to is never freed or changed.
        let kept = unsafe { KEPT.load(Acquire).as_ref() }.filter(|kept| kept.is_open());
        let features = UFFD_FEATURE_WP_HUGETLBFS_SHMEM;
        kept.cloned().or_else(|| {
            Self::new(0, features)
                .or_else(|| Self::from_device(features))
                .map(Arc::new)
        })
    }

    pub(super) fn keep() {
        if let Some(opened) = Self::open() {
            KEPT.swap(Box::into_raw(Box::new(opened)), AcqRel);
        }
    }

    /// One with these flags and features.
    pub fn new(flags: i32, features: usize) -> Option<Self> {
        // SAFETY: the call takes no pointer.
        let raw = unsafe { libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | flags) };
        // SAFETY: the descriptor is new.
        unsafe { Self::adopt(raw as i32, features) }
    }

    fn from_device(features: usize) -> Option<Self> {
        let device = fs::File::options()
            .read(true)
            .write(true)
            .open("/dev/userfaultfd")
            .ok()?;
        // SAFETY: the request takes no pointer, and gives a new descriptor.
        unsafe {
            Self::adopt(
                libc::ioctl(device.as_raw_fd(), USERFAULTFD_IOC_NEW, libc::O_CLOEXEC),
                features,
            )
        }
    }

    /// # Safety
    /// Nobody else owns `raw`.
    unsafe fn adopt(raw: i32, features: usize) -> Option<Self> {
        // SAFETY: as the caller promises.
        let this = Self(unsafe { Descriptor::from_result(raw) }.ok()?);
        this.request(UFFDIO_API, [UFFD_API, features, 0, 0])
            .ok()
            .map(|()| this)
    }

    /// False once the program has closed it, which ends all that it did.
    pub fn is_open(&self) -> bool {
        self.0.get().is_ok()
    }

    fn request(&self, request: libc::Ioctl, mut arguments: [usize; 4]) -> io::Result<()> {
        let fd = self
            .0
            .get()
            .map_err(|_| io::Error::from_raw_os_error(libc::EBADF))?;
        // SAFETY: each of our requests takes at most four words. A sanitizer would intercept libc's
        // `ioctl`, and might write its own globals.
        match unsafe {
            libc::syscall(
                libc::SYS_ioctl,
                fd.as_raw_fd(),
                request,
                arguments.as_mut_ptr(),
            )
        } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Claims `range` for write protection. This touches no page table.
    pub fn register(&self, range: &Range<usize>) -> io::Result<()> {
        self.request(
            UFFDIO_REGISTER,
            [range.start, range.len(), UFFDIO_REGISTER_MODE_WP, 0],
        )
    }

    /// Ends the claim, and any protection.
    pub fn unregister(&self, range: &Range<usize>) -> io::Result<()> {
        self.request(UFFDIO_UNREGISTER, [range.start, range.len(), 0, 0])
    }

    /// Blocks the writers of `range`, until [`Self::release`], which must follow even a failure.
    pub fn protect(&self, range: &Range<usize>) -> io::Result<()> {
        self.register(range)?;
        self.request(
            UFFDIO_WRITEPROTECT,
            [range.start, range.len(), UFFDIO_WRITEPROTECT_MODE_WP, 0],
        )
    }

    /// Lets the writers of `range` go on, whatever is mapped there now.
    pub fn release(&self, range: &Range<usize>) {
        let whole = [range.start, range.len(), 0, 0];
        // Ending the claim may split a mapping, and so fail. Lifting the protection cannot.
        if self.unregister(range).is_err() {
            let _ = self.request(UFFDIO_WRITEPROTECT, whole);
        }
        let _ = self.request(UFFDIO_WAKE, whole);
    }
}
