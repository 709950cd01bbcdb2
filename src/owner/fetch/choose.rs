//! Which rows of a pack to ask for, and of whom.

use std::collections::{BTreeMap, BTreeSet};

use super::DownloadSource;
use crate::format::{PackId, fragment::FragmentKey};

/// How one coding of a pack stands.
#[derive(Default)]
pub struct Prospect {
    pub k: u8,
    /// Rows that must still be fetched.
    pub needed: usize,
    /// Who is online with a row that we lack.
    pub offers: Vec<(usize, FragmentKey)>,
    /// Those who are away and have, or may have, such a row.
    pub sleepers: Vec<usize>,
}

impl Prospect {
    pub fn rows_on_offer(&self) -> usize {
        self.offers.iter().map(|(_, key)| key.row).collect::<BTreeSet<_>>().len()
    }

    pub fn is_within_reach(&self) -> bool {
        self.rows_on_offer() >= self.needed
    }

    pub fn is_possible(&self) -> bool {
        self.rows_on_offer() + self.sleepers.len() >= self.needed
    }
}

/// Every coding that anyone has, nearest to done first. With no coding known, k is taken as 1.
///
/// `extra` is how many rows beyond k a coding needs, because k of them gave wrong bytes.
pub fn prospects(
    pack: PackId,
    have: &BTreeSet<FragmentKey>,
    extra: &BTreeMap<u8, usize>,
    failed: &[usize],
    sources: &[DownloadSource],
) -> Vec<Prospect> {
    let usable = || sources.iter().enumerate().filter(|(index, _)| !failed.contains(index));
    let listed = sources.iter().filter_map(|source| source.keys_of(pack)).flatten();
    let mut ks: BTreeSet<u8> = listed.chain(have).map(|key| key.k).collect();
    // A disk that is away would have the whole pack.
    if ks.is_empty()
        || sources.iter().any(|source| source.keys_of(pack).is_none() && source.disk.is_some())
    {
        ks.insert(1);
    }
    let prospect = |k: u8| {
        let needed = (usize::from(k) + extra.get(&k).unwrap_or(&0))
            .saturating_sub(have.range(FragmentKey::coding(pack, k)).count());
        let mut prospect = Prospect { k, needed, ..Prospect::default() };
        for (index, source) in usable() {
            match source
                .keys_of(pack)
                .map(|keys| keys.iter().find(|key| key.k == k && !have.contains(key)))
            {
                Some(Some(key)) if source.is_online() => prospect.offers.push((index, *key)),
                Some(Some(_)) | None => prospect.sleepers.push(index),
                Some(None) => {}
            }
        }
        prospect
    };
    let mut all: Vec<Prospect> = ks.into_iter().map(prospect).collect();
    all.sort_by_key(|prospect| {
        (!prospect.is_within_reach(), !prospect.is_possible(), prospect.needed)
    });
    all
}

/// How long one more transfer from a holder would take, in any unit.
pub fn cost(source: &DownloadSource, transfers: usize, best_rate: f64) -> f64 {
    let distrust = if source.faults > 0 { 1e6 } else { f64::from(source.breaks).mul_add(4.0, 1.0) };
    // One that has not been timed is taken to be fast, so that it gets its chance.
    distrust * (transfers + 1) as f64 / source.rate.unwrap_or(best_rate).max(1.0)
}
