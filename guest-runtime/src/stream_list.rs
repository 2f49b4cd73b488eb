//! The guest's list of open streams, which it keeps in the place of glibc.
//!
//! The host's streams think that they are on the list, but only the standard ones are. From 2.40 on,
//! glibc would follow such a stream's links into the host's list, and splice that into ours. These
//! functions trust no link but the forward ones from the head, and nothing else reads the others.

use crate::heap;
use crate::stdio::{_IO_list_all, File};

unsafe extern "C" {
    fn _IO_list_lock();
    fn _IO_list_unlock();
}

/// The link that leads to `file`, or else the one that ends the list.
///
/// # Safety
///
/// The caller holds the list's lock.
unsafe fn link_to(file: *mut File) -> *mut *mut File {
    let mut link = &raw mut _IO_list_all;
    // SAFETY: the list holds open streams.
    unsafe {
        while !(*link).is_null() && *link != file {
            link = &raw mut (**link).next;
        }
    }
    link
}

/// `_IO_link_in`. The task's own streams go first, where the flush after a call looks for them. One
/// of the host's that the task reopens goes last.
///
/// # Safety
///
/// glibc calls it, in a guest, with a stream that no other thread uses.
pub(super) unsafe extern "C" fn add(file: *mut File) {
    // SAFETY: as the caller promises. The list is whole after each store.
    unsafe {
        if (*file).flags & File::LISTED != 0 {
            return;
        }
        _IO_list_lock();
        (*file).flags |= File::LISTED;
        let link = match heap::owns(file.cast()) {
            true => &raw mut _IO_list_all,
            false => link_to(file),
        };
        if *link != file {
            (&raw mut (*file).next).write_volatile(*link);
            link.write_volatile(file);
        }
        _IO_list_unlock();
    }
}

/// `_IO_un_link`.
///
/// # Safety
///
/// As for [`add`].
pub(super) unsafe extern "C" fn remove(file: *mut File) {
    // SAFETY: as the caller promises.
    unsafe {
        if (*file).flags & File::LISTED == 0 {
            return;
        }
        _IO_list_lock();
        let link = link_to(file);
        if *link == file {
            *link = (*file).next;
        }
        (*file).flags &= !File::LISTED;
        _IO_list_unlock();
    }
}
