//! Packs that were made together usually have the same holders, so health is computed once for
//! each set of packs that are alike.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::pack::{Pack, PackNo, PackSet};
use crate::policy::Slot;

/// The bytes of ours that each holder has.
pub type Holdings = BTreeMap<Slot, u64>;

/// Packs with the same rows and copies in the same state, here and with holders. A pack with
/// several codings is like no other.
pub struct Alike<'a> {
    /// Stands for all of them, except in its id, its length, and which pack has its manifest.
    pub first: &'a Pack,
    pub sums: Cow<'a, Sums>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Sums {
    pub numbers: PackSet,
    pub bytes: u64,
    /// The length of the shortest pack.
    pub shortest: u32,
    /// The catalog packs that hold their manifests.
    pub manifest_packs: PackSet,
    /// The length of one row of the target coding, summed over the packs.
    row_bytes: u64,
}

impl Sums {
    pub(super) fn add(&mut self, no: PackNo, pack: &Pack) {
        let is_first = self.numbers.is_empty();
        self.shortest = if is_first { pack.length } else { self.shortest.min(pack.length) };
        self.numbers.insert(no);
        self.bytes += u64::from(pack.length);
        self.manifest_packs.extend(pack.manifest_in);
        self.row_bytes += pack.codings.last().map_or(0, |coding| pack.fragment_length(coding.k));
    }
}

impl<'a> Alike<'a> {
    /// The caller vouches that the packs are alike. Returns `None` if there are none.
    pub fn of(packs: impl IntoIterator<Item = (PackNo, &'a Pack)>) -> Option<Self> {
        let mut first = None;
        let mut sums = Sums::default();
        for (no, pack) in packs {
            first.get_or_insert(pack);
            sums.add(no, pack);
        }
        Some(Self { first: first?, sums: Cow::Owned(sums) })
    }

    pub fn first_number(&self) -> PackNo {
        self.sums.numbers.min().unwrap_or_default()
    }
}

pub(super) fn are_alike(one: &Pack, other: &Pack) -> bool {
    // A field that is added to `Pack` must be thought of here, so none is left to `..`.
    let plain_fields = |pack: &Pack| {
        let Pack {
            id: _,
            length: _,
            codings: _,
            copies: _,
            manifest_in,
            is_catalog,
            has_recipe,
            is_local,
            volatile,
            adopted,
            fresh,
        } = *pack;
        [manifest_in.is_some(), is_catalog, has_recipe, is_local, volatile, adopted, fresh]
    };
    plain_fields(one) == plain_fields(other)
        && one.codings.len() <= 1
        && one.codings == other.codings
        && one.copies == other.copies
}

/// Adds to `holdings` the bytes that each holder has of `packs`.
pub fn add_holdings<'a>(
    mut holdings: Holdings,
    packs: impl Iterator<Item = Alike<'a>>,
) -> Holdings {
    for Alike { first, sums } in packs {
        for (k, row) in first.rows() {
            let bytes =
                if first.codings.len() == 1 { sums.row_bytes } else { first.fragment_length(k) };
            *holdings.entry(row.slot).or_default() += bytes;
        }
        for slot in &first.copies {
            *holdings.entry(*slot).or_default() += sums.bytes;
        }
    }
    holdings
}
