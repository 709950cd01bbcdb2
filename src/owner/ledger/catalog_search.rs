//! What all the tries to merge the same records have found out together.
//!
//! Friends who wake in turn, and disks that take turns, never all answer in one try, or even
//! between two restarts. So each try alone would wait for ever for a catalog that nobody has.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::format::fragment::FragmentKey;
use crate::format::record::{Record, RecordKey};
use crate::format::{Identity, PackId};

/// The most records that are remembered from earlier tries.
const MAX_RECORDS: usize = 64;

/// A row's k and number.
type RowId = (u8, u8);

/// Stored by position.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct CatalogSearch {
    /// The unmerged records that the search is for.
    pub wanted: BTreeSet<RecordKey>,
    /// The holders that have answered.
    pub asked: BTreeSet<Identity>,
    /// The records of the last try, with the older ones that it fell back on, as they were signed.
    records: Vec<ByteBuf>,
    /// What each holder last listed of each catalog pack that is missing.
    listed: BTreeMap<PackId, BTreeMap<Identity, Vec<RowId>>>,
}

impl CatalogSearch {
    pub fn new(wanted: BTreeSet<RecordKey>) -> Self {
        Self { wanted, ..Self::default() }
    }

    pub fn records(&self, owner: Identity) -> impl Iterator<Item = Record> {
        self.records.iter().filter_map(move |bytes| Record::from_file(bytes, owner).ok())
    }

    /// Returns true if they differ from those of the last try.
    pub fn remember_records(&mut self, records: &[Record]) -> bool {
        let kept = records.iter().take(MAX_RECORDS);
        let encoded = kept.map(|record| record.signed.encode_to_vec().into()).collect();
        std::mem::replace(&mut self.records, encoded) != self.records
    }

    /// Takes in every holder's fragments of a missing pack, or `None` for one that is away. Returns
    /// true if all have been asked by now, and all together have too little.
    pub fn shows_lost<'a>(
        &mut self,
        pack: PackId,
        listings: impl Iterator<Item = (Identity, Option<&'a [FragmentKey]>)>,
    ) -> bool {
        let listed = self.listed.entry(pack).or_default();
        let mut rows: BTreeSet<RowId> = BTreeSet::new();
        let mut has_asked_all = true;
        for (holder, keys) in listings {
            if let Some(keys) = keys {
                listed.insert(holder, keys.iter().map(|key| (key.k, key.row)).collect());
            }
            has_asked_all &= listed.contains_key(&holder);
            rows.extend(listed.get(&holder).into_iter().flatten());
        }
        let is_enough = |k: u8| rows.iter().filter(|(other, _)| *other == k).count() >= k.into();
        tracing::debug!("holders have {rows:?} of pack {pack}; all were asked: {has_asked_all}");
        has_asked_all && !rows.iter().any(|(k, _)| is_enough(*k))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One try, in which only the holder `awake` of three answers, with these rows of k = 2.
    fn shows_lost(search: &mut CatalogSearch, awake: u8, rows: &[u8]) -> bool {
        let pack = PackId::default();
        let keys: Vec<_> = rows.iter().map(|row| FragmentKey { pack, k: 2, row: *row }).collect();
        let listing = |holder| (Identity([holder; 32]), (holder == awake).then_some(&keys[..]));
        search.shows_lost(pack, (0..3).map(listing))
    }

    #[test]
    fn a_pack_is_lost_only_once_all_have_answered_and_have_too_little() {
        let mut search = CatalogSearch::default();
        assert!(!shows_lost(&mut search, 0, &[0]));
        assert!(!shows_lost(&mut search, 1, &[]));
        assert!(!shows_lost(&mut search, 2, &[2]), "the first and the last have enough");
        assert!(shows_lost(&mut search, 0, &[]));
    }
}
