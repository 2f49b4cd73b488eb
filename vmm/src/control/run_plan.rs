//! What `orbit-vmm run` tells `liborbit_malloc.so` in the program that it starts.
//!
//! The command has turned names into addresses, so the program reads no file when it forks.

use std::fmt;
use std::ops::Range;

/// The environment variable that holds the plan.
pub const VARIABLE: &str = "ORBIT_RUN";
/// If this is set, the library takes itself out of the environment. The value is the entry for
/// `LD_PRELOAD` that it puts back, or is empty.
pub const RESTORE: &str = "ORBIT_RUN_RESTORE";
const FORMAT: &str = "1";

/// Some code of a chosen function.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    /// The [`fingerprint`] of its file.
    pub module: u64,
    /// Its addresses in that file.
    pub range: Range<u64>,
    /// Whether a call to the first of them is a call of the function.
    pub is_entry: bool,
}

/// All that the library is to do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// Whether to print where the program forks.
    pub lists: bool,
    /// Whether Orbit may park the program's threads.
    pub parks: bool,
    /// A fork is an orbit if one of these is on its stack.
    pub sites: Vec<Site>,
}

/// Tells modules apart by their program headers and then their notes, among which is the build id.
/// Those read the same in the file and in memory, and outlast a file that is replaced.
pub fn fingerprint<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u64 {
    let mix = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    parts.into_iter().flatten().fold(0xcbf2_9ce4_8422_2325, mix)
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{FORMAT} {} {}", self.lists, self.parks)?;
        self.sites.iter().try_for_each(|site| {
            let (Range { start, end }, entry) = (&site.range, u8::from(site.is_entry));
            write!(f, " {:x},{start:x},{end:x},{entry}", site.module)
        })
    }
}

impl Plan {
    /// Reads what `Display` has written, in this version of Orbit.
    pub fn parse(text: &str) -> Option<Self> {
        let site = |word: &str| {
            let mut numbers = word.split(',').map(|it| u64::from_str_radix(it, 16).ok());
            Some(Site {
                module: numbers.next()??,
                range: numbers.next()??..numbers.next()??,
                is_entry: numbers.next()?? != 0,
            })
        };
        let mut words = text.split(' ');
        words.next().filter(|&format| format == FORMAT)?;
        Some(Self {
            lists: words.next()?.parse().ok()?,
            parks: words.next()?.parse().ok()?,
            sites: words.map(site).collect::<Option<_>>()?,
        })
    }
}
