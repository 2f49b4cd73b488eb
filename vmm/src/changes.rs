//! What a caller is told about the host's memory that its call borrowed.

use std::fmt;

/// Whether a call's task may have read parts of the host from different times.
///
/// It goes by pages, so a change beside what the task read counts too. A change that was undone before
/// the call ended does not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// Borrowed pages that were no longer as the host had them when the task returned.
    pub changed_pages: usize,
    /// Writable pages that a call with globals borrowed. They are newer than its snapshot, and there is
    /// no telling whether the host changed them in between.
    pub late_pages: usize,
    /// The address of one such page.
    pub example: Option<usize>,
}

impl Changes {
    pub(crate) fn of(changed: &[u64], late: &[u64]) -> Self {
        Self {
            changed_pages: changed.len(),
            late_pages: late.len(),
            example: changed.first().or(late.first()).map(|page| *page as usize),
        }
    }

    /// Whether there are any.
    pub fn any(&self) -> bool {
        self.example.is_some()
    }
}

impl fmt::Display for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (changed, late) = (self.changed_pages, self.late_pages);
        write!(
            f,
            "the host changed {changed} of the pages that the task borrowed"
        )?;
        if late != 0 {
            write!(f, ", and {late} were borrowed after the call's snapshot")?;
        }
        (self.example).map_or(Ok(()), |page| write!(f, ", such as {page:#x}"))
    }
}
