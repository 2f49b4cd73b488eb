//! The preloaded allocator, whose source is `vmm/cli/src/audit/preload.c`.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::OnceLock;

use crate::PAGE;
use crate::os::copy_fragile;
use crate::ranges::{overlap, size};

/// Room for one object's share of a page.
pub(super) type Buffer = [u8; PAGE as usize];

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(super) struct Object {
    pub(super) start: u64,
    pub(super) size: u64,
    /// Objects are numbered from 1 as they are allocated.
    pub(super) serial: u64,
    /// The address of a link, a count, and that many code addresses, none of which ever changes.
    stack: u64,
    pub(super) freed: bool,
}

impl Object {
    /// The addresses that it has on `page`, which may be none.
    pub(super) fn share(&self, page: u64) -> Range<u64> {
        let share = overlap(&(self.start..self.start + self.size), &(page..page + PAGE));
        if share.is_empty() { page..page } else { share }
    }

    /// The stack that allocated it, innermost call first.
    pub(super) fn calls(&self) -> &[usize] {
        let words = self.stack as *const usize;
        // SAFETY: only the allocator makes an `Object`, and it keeps each stack for good.
        unsafe { std::slice::from_raw_parts(words.add(2), words.add(1).read()) }
    }
}

#[derive(Debug)]
#[repr(C)]
pub(super) struct Heap {
    start: u64,
    end: u64,
    find: unsafe extern "C" fn(u64, bool, *mut Object) -> bool,
    extent: extern "C" fn(&mut u64) -> u64,
    digest: unsafe extern "C" fn(*const u8, usize) -> u64,
    append: unsafe extern "C" fn(*const u8, usize) -> u64,
}

impl Heap {
    /// `None` unless the program is being audited.
    pub(super) fn get() -> Option<&'static Self> {
        static HEAP: OnceLock<Option<Heap>> = OnceLock::new();
        // The look-up takes the loader's lock, so it must not run inside the cell's.
        let heap = HEAP.get().unwrap_or_else(|| {
            let found = Self::look_up();
            HEAP.get_or_init(|| found)
        });
        heap.as_ref()
    }

    fn look_up() -> Option<Self> {
        let mut heap = MaybeUninit::uninit();
        // SAFETY: the symbol's name fixes its type, and it fills all of `heap`. `dlerror` clears the
        // message of a failed look-up.
        unsafe {
            let found = libc::dlsym(libc::RTLD_DEFAULT, c"orbit_audit_v1".as_ptr());
            libc::dlerror();
            let fill: Option<unsafe extern "C" fn(*mut Self) -> bool> = std::mem::transmute(found);
            fill?(heap.as_mut_ptr()).then(|| heap.assume_init())
        }
    }

    pub(super) fn addresses(&self) -> Range<u64> {
        self.start..self.end
    }

    /// The pages in use, and the serial number of the newest object.
    pub(super) fn extent(&self) -> (Range<u64>, u64) {
        let mut serial = 0;
        (self.start..(self.extent)(&mut serial), serial)
    }

    /// The object on `page`. With `borrow`, no other will ever take its place.
    pub(super) fn find(&self, page: u64, borrow: bool) -> Option<Object> {
        let mut object = MaybeUninit::uninit();
        // SAFETY: it takes any address, and fills `object` if it says so.
        unsafe { (self.find)(page, borrow, object.as_mut_ptr()).then(|| object.assume_init()) }
    }

    /// Copies what the host now has of `object` on `page`.
    pub(super) fn read<'a>(
        &self,
        object: &Object,
        page: u64,
        into: &'a mut Buffer,
    ) -> Option<&'a [u8]> {
        let share = object.share(page);
        let into = &mut into[..size(&share) as usize];
        // SAFETY: the target is the caller's buffer. The heap's pages stay readable, except that the
        // program may protect one that lies wholly in an object. A racing write only tears the copy.
        unsafe {
            if size(&share) == PAGE {
                return copy_fragile(page, into.as_mut_ptr() as u64, into.len()).then_some(into);
            }
            libc::memcpy(into.as_mut_ptr().cast(), share.start as _, into.len());
        }
        Some(into)
    }

    pub(super) fn digest(&self, bytes: &[u8]) -> u64 {
        // SAFETY: it only reads the bytes.
        unsafe { (self.digest)(bytes.as_ptr(), bytes.len()) }
    }

    /// Adds to the log, and returns a number that is unique among all audited processes.
    pub(super) fn append(&self, bytes: &[u8]) -> u64 {
        // SAFETY: it only reads the bytes.
        unsafe { (self.append)(bytes.as_ptr(), bytes.len()) }
    }
}
