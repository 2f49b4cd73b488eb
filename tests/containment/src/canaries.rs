//! Memory of every kind in the host, which tasks aim at and the host checks.

use std::hash::{DefaultHasher, Hasher};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

const PAGE: usize = 4096;

#[repr(align(4096))]
struct Page([AtomicU8; PAGE]);

impl Page {
    const fn new() -> Self {
        Self([const { AtomicU8::new(0x5a) }; PAGE])
    }
}

static GLOBAL: Page = Page::new();

/// The addresses of whole pages of the host.
#[derive(Clone, Copy, Debug)]
pub struct Targets([usize; 5]);

impl Targets {
    /// The size of each.
    pub const SIZE: usize = PAGE;

    /// A global, and pages of the heap, a stack, a private mapping and a shared one.
    pub fn pages(self) -> [*mut u8; 5] {
        self.0.map(|address| address as *mut u8)
    }
}

/// Pages whose checksum must never change.
#[derive(Debug)]
pub struct Canaries {
    targets: Targets,
    checksum: u64,
}

impl Canaries {
    /// Runs `body` with new canaries.
    pub fn with<T>(body: impl FnOnce(&Self) -> T) -> T {
        let (heap, stack) = (Box::new(Page::new()), Page::new());
        let [private, shared] = [libc::MAP_PRIVATE, libc::MAP_SHARED].map(|sharing| {
            let (protection, flags) = (
                libc::PROT_READ | libc::PROT_WRITE,
                sharing | libc::MAP_ANONYMOUS,
            );
            // SAFETY: the kernel picks an unused page, which is then ours to fill.
            unsafe {
                let page = libc::mmap(std::ptr::null_mut(), PAGE, protection, flags, -1, 0);
                assert_ne!(page, libc::MAP_FAILED);
                page.write_bytes(0x5a, PAGE);
                page as usize
            }
        });
        let [global, on_heap, on_stack] =
            [&GLOBAL, &*heap, &stack].map(|page| page.0.as_ptr() as usize);
        let targets = Targets([global, on_heap, on_stack, private, shared]);
        let checksum = checksum(targets);
        let result = body(&Self { targets, checksum });
        for page in [private, shared] {
            // SAFETY: it was mapped above, and the canaries are gone.
            unsafe { libc::munmap(page as _, PAGE) };
        }
        result
    }

    /// Where they are.
    pub fn targets(&self) -> Targets {
        self.targets
    }

    /// Whether every byte is as it was.
    pub fn are_intact(&self) -> bool {
        checksum(self.targets) == self.checksum
    }
}

fn checksum(targets: Targets) -> u64 {
    let mut hasher = DefaultHasher::new();
    for page in targets.pages() {
        // SAFETY: targets are only summed while their canaries live.
        let page = unsafe { &*page.cast::<Page>() };
        hasher.write(&page.0.each_ref().map(|byte| byte.load(Relaxed)));
    }
    hasher.finish()
}
