//! The checks on the table that describes an update on its way from the guest.

pub(crate) use orbit_guest_runtime::wire::*;
use zerocopy::FromBytes;

/// Extents grow, so even the largest update has far fewer.
const MAX_SPANS: usize = 4096;
/// The size of the largest table.
pub(crate) const MAX_TABLE: usize =
    16 + MAX_SPANS * size_of::<Span>() + MAX_RECORDS * size_of::<RawRecord>();

fn holds(outer: Span, inner: Span) -> bool {
    let offset = inner.address.checked_sub(outer.address);
    let end = offset.and_then(|offset| offset.checked_add(inner.size));
    end.is_some_and(|end| end <= outer.size)
}

/// A record of a permitted kind, whose bytes lie in one of its table's spans.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CheckedRecord {
    pub(crate) kind: RecordKind,
    pub(crate) span: Span,
    pub(crate) target: u64,
    pub(crate) extra: u64,
}

/// A table that agrees with itself. Whether the spans were granted is for the caller to check.
#[derive(Debug)]
pub(crate) struct Table<'a> {
    pub(crate) spans: Vec<Span>,
    pub(crate) records: Vec<CheckedRecord>,
    /// What followed the table.
    pub(crate) rest: &'a [u8],
}

/// What is wrong with an update.
pub(crate) type Flaw = &'static str;

pub(crate) fn decode(bytes: &[u8], privileged: bool) -> Result<Table<'_>, Flaw> {
    const CUT_SHORT: Flaw = "an update's table is cut short";
    let ([span_count, record_count], rest) =
        <[usize; 2]>::read_from_prefix(bytes).map_err(|_| CUT_SHORT)?;
    if span_count > MAX_SPANS || record_count > MAX_RECORDS {
        return Err("an update has too many parts");
    }
    let (spans, rest) = read_all::<Span>(rest, span_count).ok_or(CUT_SHORT)?;
    let (raw_records, rest) = read_all::<RawRecord>(rest, record_count).ok_or(CUT_SHORT)?;
    let mut spans: Vec<Span> = spans.collect();
    spans.sort_unstable_by_key(|span| span.address);

    let mut total = 0u64;
    let records = raw_records.map(|raw| {
        let kind = match raw.kind {
            0 => RecordKind::Data,
            1 | 2 if !privileged => {
                return Err("an orbit that may only observe tried to alter the host");
            }
            1 => RecordKind::Modification,
            2 => RecordKind::Operation,
            _ => return Err("a record is of no known kind"),
        };
        let span = Span {
            address: raw.address,
            size: raw.size,
        };
        let before = &spans[..spans.partition_point(|outer| outer.address <= span.address)];
        if !before.last().is_some_and(|outer| holds(*outer, span))
            || !span.address.is_multiple_of(ALIGN)
        {
            return Err("a record lies outside its update");
        }
        total = total.saturating_add(span.size);
        if total > MAX_UPDATE as u64 {
            return Err("an update is too large");
        }
        Ok(CheckedRecord {
            kind,
            span,
            target: raw.target,
            extra: raw.extra,
        })
    });
    Ok(Table {
        records: records.collect::<Result<_, _>>()?,
        spans,
        rest,
    })
}

fn read_all<T: FromBytes>(bytes: &[u8], count: usize) -> Option<(impl Iterator<Item = T>, &[u8])> {
    let (items, rest) = bytes.split_at_checked(count * size_of::<T>())?;
    Some((
        items
            .chunks_exact(size_of::<T>())
            .filter_map(|item| T::read_from_bytes(item).ok()),
        rest,
    ))
}
