//! Reserving an area's addresses where the program chose.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::mapping::Mapping;
use crate::shared::areas;
use crate::{Error, GIB, PAGE, Result, area_at, own_ranges};

/// The end of the addresses that both a process and a guest can map.
const USER_END: usize = (1 << 47) - PAGE;

/// An orbit's thread gives up a destroyed area a little after `destroy` has returned.
const WAIT_FOR_ORBITS: Duration = Duration::from_secs(2);
/// A reservation is unmapped just after it is struck from the list.
const WAIT_FOR_UNMAPPING: Duration = Duration::from_millis(10);

/// Reserves `len` bytes at `start`. A program may destroy an area and at once place another there.
pub(crate) fn reserve(start: usize, len: usize) -> Result<Mapping> {
    let end = start.saturating_add(len);
    if start == 0 || !start.is_multiple_of(GIB) || end > USER_END {
        return Err(Error::BadAddress { address: start });
    }
    let (began, mut patience) = (Instant::now(), WAIT_FOR_UNMAPPING);
    loop {
        let holder = match area_in(start..end) {
            Some(id) if is_leaving(id) => {
                patience = WAIT_FOR_ORBITS;
                "an orbit still holds a destroyed area"
            }
            Some(_) => "another area lies, or a destroyed one that a call still needs",
            None => "the program has mapped something",
        };
        match Mapping::reserve_at(start, len) {
            Err(error) if error.errno() == libc::EEXIST => {}
            outcome => return outcome,
        }
        if began.elapsed() > patience {
            return Err(Error::AddressTaken { start, end, holder });
        }
        std::thread::sleep(Duration::from_micros(200));
    }
}

fn area_in(wanted: Range<usize>) -> Option<u64> {
    (own_ranges().into_iter())
        .filter(|own| own.start < wanted.end && wanted.start < own.end)
        .find_map(|own| Some(area_at(own.start)?.0))
}

/// Whether the area is destroyed, and no snapshot of it is left.
fn is_leaving(id: u64) -> bool {
    let area = areas().get(&id).cloned();
    (area.and_then(|area| area.upgrade())).is_none_or(|area| area.is_orphaned())
}
