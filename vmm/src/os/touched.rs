//! Which of the host's anonymous pages have been touched.

use std::{fs, ops::Range, os::unix::fs::FileExt};

use crate::{PAGE, ranges::size};

/// The parts of an anonymous range that may hold something other than zeros.
pub(crate) fn touched(range: &Range<u64>) -> Vec<Range<u64>> {
    const STEP: u64 = 64 << 20;
    // SAFETY: all zeros is a valid `sysinfo`, and the kernel only fills it in.
    let swap = unsafe {
        let mut system: libc::sysinfo = std::mem::zeroed();
        libc::sysinfo(&mut system) != 0 || system.totalswap != 0
    };
    // `mincore` is the quickest, but misses swapped pages, and a service's filter kills for it.
    let pagemap =
        (swap || orbit_process::is_filtered()).then(|| fs::File::open("/proc/thread-self/pagemap"));

    let mut runs: Vec<Range<u64>> = Vec::new();
    for start in range.clone().step_by(STEP as usize) {
        let part = start..range.end.min(start + STEP);
        let known = match &pagemap {
            None => resident(&part),
            Some(file) => file
                .as_ref()
                .ok()
                .and_then(|file| resident_or_swapped(file, &part)),
        };
        // A process that has dropped root may not open its own page map.
        let touched = known.unwrap_or_else(|| not_zero(&part));
        for (index, page) in part.step_by(PAGE as usize).enumerate() {
            match runs.last_mut() {
                _ if !touched[index] => {}
                Some(last) if last.end == page => last.end += PAGE,
                _ => runs.push(page..page + PAGE),
            }
        }
    }
    runs
}

/// Reading an untouched page maps the kernel's page of zeros, and commits nothing.
fn not_zero(range: &Range<u64>) -> Vec<bool> {
    let mut copy = [0_u8; PAGE as usize];
    let has_data = |page| {
        // SAFETY: `copy` is ours, and has this size.
        let read = unsafe { super::copy_fragile(page, copy.as_mut_ptr() as u64, copy.len()) };
        !read || copy != [0; PAGE as usize]
    };
    range.clone().step_by(PAGE as usize).map(has_data).collect()
}

fn resident(range: &Range<u64>) -> Option<Vec<bool>> {
    let mut pages = vec![0; (size(range) / PAGE) as usize];
    // SAFETY: there is a byte for each page.
    let status = unsafe { libc::mincore(range.start as _, size(range) as _, pages.as_mut_ptr()) };
    (status == 0).then(|| pages.iter().map(|page| page & 1 != 0).collect())
}

fn resident_or_swapped(pagemap: &fs::File, range: &Range<u64>) -> Option<Vec<bool>> {
    let mut entries = vec![0; (size(range) / PAGE * 8) as usize];
    pagemap
        .read_exact_at(&mut entries, range.start / PAGE * 8)
        .ok()?;
    Some(
        entries
            .chunks_exact(8)
            .map(|entry| entry[7] >> 6 != 0)
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::Mapping;

    #[test]
    fn every_way_of_finding_touched_pages_agrees() {
        let memory = Mapping::sparse(4 * PAGE).unwrap();
        memory.open(0..4 * PAGE).unwrap();
        let range = memory.start()..memory.start() + 4 * PAGE;
        // SAFETY: the byte is in the mapping.
        unsafe { ((range.start + 3 * PAGE - 1) as *mut u8).write_volatile(1) };
        let pagemap = fs::File::open("/proc/thread-self/pagemap").unwrap();
        for found in [
            resident(&range).unwrap(),
            resident_or_swapped(&pagemap, &range).unwrap(),
            not_zero(&range),
        ] {
            assert_eq!(found, [false, false, true, false]);
        }
    }
}
