//! Packs made one after another nearly always lie alike, so a terabyte is judged in a few runs.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::ledger::{Pack, PackNo};
use crate::policy::Slot;

/// The bytes of ours that each holder has.
pub type Holdings = BTreeMap<Slot, u64>;

/// Packs with consecutive numbers, and the same rows and copies in the same state.
pub struct Run<'a> {
    /// Stands for all of them in everything but its id, its length, and what we have of it locally.
    pub first: &'a Pack,
    pub numbers: RangeInclusive<PackNo>,
    pub bytes: u64,
    pub shortest: u32,
    /// The length of one row of each, summed, in the last coding. A pack with several runs alone.
    row_bytes: u64,
}

pub fn runs<'a>(packs: impl Iterator<Item = (PackNo, &'a Pack)>) -> impl Iterator<Item = Run<'a>> {
    let mut packs = packs.peekable();
    let row_bytes =
        |pack: &Pack| pack.codings.last().map_or(0, |coding| pack.fragment_length(coding.k));
    std::iter::from_fn(move || {
        let (start, first) = packs.next()?;
        let (bytes, shortest) = (first.length.into(), first.length);
        let mut run =
            Run { first, numbers: start..=start, bytes, shortest, row_bytes: row_bytes(first) };
        let is_alike = |pack: &Pack| {
            (pack.is_catalog, pack.adopted) == (first.is_catalog, first.adopted)
                && pack.codings.len() <= 1
                && pack.codings == first.codings
                && pack.copies == first.copies
        };
        while let Some((no, pack)) =
            packs.next_if(|(no, pack)| *no == run.numbers.end() + 1 && is_alike(pack))
        {
            (run.numbers, run.shortest) = (start..=no, run.shortest.min(pack.length));
            run.bytes += u64::from(pack.length);
            run.row_bytes += row_bytes(pack);
        }
        Some(run)
    })
}

pub fn add_holdings<'a>(
    mut sums: Holdings,
    packs: impl Iterator<Item = (PackNo, &'a Pack)>,
) -> Holdings {
    for Run { first, bytes, row_bytes, .. } in runs(packs) {
        let length =
            |k: u8| if first.codings.len() == 1 { row_bytes } else { first.fragment_length(k) };
        let rows = first.rows().map(|(k, row)| (row.slot, length(k)));
        for (slot, bytes) in rows.chain(first.copies.iter().map(|slot| (*slot, bytes))) {
            *sums.entry(slot).or_default() += bytes;
        }
    }
    sums
}
