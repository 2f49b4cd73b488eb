//! Copying scattered pages that may be unmapped at any moment.

use super::copy_fragile;
use crate::PAGE;

/// The most pages that one call copies. With their originals they still fit the cache.
pub(crate) const GATHERED: usize = 16;

/// Copies the first [`GATHERED`] of `pages` to `to`, side by side and with one system call. It stops at
/// one that cannot be read, and returns how many came before.
///
/// # Safety
///
/// So many pages at `to` may be overwritten.
pub(crate) unsafe fn gather_pages(pages: impl Iterator<Item = u64> + Clone, to: u64) -> usize {
    let vector = |address: u64, size: u64| libc::iovec {
        iov_base: address as _,
        iov_len: size as usize,
    };
    let pages = pages.take(GATHERED);
    let (mut runs, mut count, mut size) = ([vector(0, 0); GATHERED], 0_usize, 0);
    for page in pages.clone() {
        match runs[..count].last_mut() {
            Some(run) if run.iov_base as u64 + run.iov_len as u64 == page => {
                run.iov_len += PAGE as usize;
            }
            _ => (runs[count], count) = (vector(page, PAGE), count + 1),
        }
        size += PAGE;
    }
    // SAFETY: the kernel checks the sources, and the caller allows the write.
    let copied = unsafe {
        let (target, count) = (vector(to, size), count as u64);
        libc::process_vm_readv(libc::gettid(), &target, 1, runs.as_ptr(), count, 0)
    };
    // One page at a time tells which is missing, and works where that call is forbidden.
    let whole = u64::try_from(copied).map_or(0, |bytes| bytes / PAGE) as usize;
    let rest = pages.zip((to..).step_by(PAGE as usize)).skip(whole);
    // SAFETY: as the caller promises.
    let is_copied = |&(from, to): &_| unsafe { copy_fragile(from, to, PAGE as usize) };
    whole + rest.take_while(is_copied).count()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::Mapping;

    #[test]
    fn pages_come_in_order_up_to_the_first_that_cannot_be_read() {
        const CLOSED: u64 = 5;
        let (mut random, memory) = (
            fastrand::Rng::with_seed(3),
            Mapping::sparse(8 * PAGE).unwrap(),
        );
        memory.open(0..8 * PAGE).unwrap();
        let address = |page: u64| memory.start() + page * PAGE;
        for page in 0..8 {
            // SAFETY: the page is open, and ours.
            unsafe { (address(page) as *mut u8).write_bytes(page as u8, PAGE as usize) };
        }
        (memory.protect(CLOSED * PAGE..(CLOSED + 1) * PAGE, libc::PROT_NONE)).unwrap();
        for _ in 0..200 {
            let pages: Vec<u64> = (0..random.usize(..20)).map(|_| random.u64(..8)).collect();
            let mut buffer = vec![[9_u8; PAGE as usize]; GATHERED];
            let addresses = pages.iter().map(|page| address(*page));
            // SAFETY: the buffer has room for as many as are ever copied.
            let copied = unsafe { gather_pages(addresses, buffer.as_mut_ptr() as u64) };
            let readable = pages.iter().take(GATHERED).take_while(|it| **it != CLOSED);
            let expected: Vec<_> = readable.map(|it| [*it as u8; PAGE as usize]).collect();
            assert!(buffer[..copied] == expected, "{pages:?}");
        }
    }
}
