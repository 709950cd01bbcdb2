//! Consecutive packs usually have the same holders, so health is computed once per range of them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::pack::{Pack, PackNo};
use crate::policy::Slot;

/// The bytes of ours that each holder has.
pub type Holdings = BTreeMap<Slot, u64>;

/// Packs with consecutive numbers, and the same rows and copies in the same state. A pack with
/// several codings is always a range of its own.
pub struct PackRange<'a> {
    /// Stands for all of them, except in its id, its length, and what we have of it locally.
    pub first: &'a Pack,
    pub numbers: RangeInclusive<PackNo>,
    pub bytes: u64,
    /// The length of the shortest pack.
    pub shortest: u32,
    /// The length of one row of the target coding, summed over the packs.
    row_bytes: u64,
}

fn target_row_length(pack: &Pack) -> u64 {
    pack.codings.last().map_or(0, |coding| pack.fragment_length(coding.k))
}

impl<'a> PackRange<'a> {
    pub fn of_one(no: PackNo, pack: &'a Pack) -> Self {
        Self {
            first: pack,
            numbers: no..=no,
            bytes: pack.length.into(),
            shortest: pack.length,
            row_bytes: target_row_length(pack),
        }
    }

    fn continues_with(&self, no: PackNo, pack: &Pack) -> bool {
        no == self.numbers.end() + 1
            && pack.is_catalog == self.first.is_catalog
            && pack.adopted == self.first.adopted
            && pack.fresh == self.first.fresh
            && pack.codings.len() <= 1
            && pack.codings == self.first.codings
            && pack.copies == self.first.copies
    }

    fn push(&mut self, no: PackNo, pack: &Pack) {
        self.numbers = *self.numbers.start()..=no;
        self.shortest = self.shortest.min(pack.length);
        self.bytes += u64::from(pack.length);
        self.row_bytes += target_row_length(pack);
    }
}

pub fn ranges<'a>(
    packs: impl Iterator<Item = (PackNo, &'a Pack)>,
) -> impl Iterator<Item = PackRange<'a>> {
    let mut packs = packs.peekable();
    std::iter::from_fn(move || {
        let (start, first) = packs.next()?;
        let mut range = PackRange::of_one(start, first);
        while let Some((no, pack)) = packs.next_if(|(no, pack)| range.continues_with(*no, pack)) {
            range.push(no, pack);
        }
        Some(range)
    })
}

/// Adds to `sums` the bytes that each holder has of `packs`.
pub fn add_holdings<'a>(
    mut sums: Holdings,
    packs: impl Iterator<Item = (PackNo, &'a Pack)>,
) -> Holdings {
    for range in ranges(packs) {
        let pack = range.first;
        for (k, row) in pack.rows() {
            let bytes =
                if pack.codings.len() == 1 { range.row_bytes } else { pack.fragment_length(k) };
            *sums.entry(row.slot).or_default() += bytes;
        }
        for slot in &pack.copies {
            *sums.entry(*slot).or_default() += range.bytes;
        }
    }
    sums
}
