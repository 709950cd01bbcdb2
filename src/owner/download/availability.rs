//! Working out which rows of a pack are still needed, and which holders could send them.
//!
//! A pack may be stored in several codings, each with its own k. Rows of different codings cannot
//! be combined, so each coding is assessed separately. Holders are named by their index in the
//! fetcher's sources.

use std::collections::{BTreeMap, BTreeSet};

use super::source::DownloadSource;
use crate::format::{PackId, fragment::FragmentKey};

/// A pack to download, and what has gone wrong with it so far.
#[derive(Default)]
pub struct WantedPack {
    pub id: PackId,
    pub is_done: bool,
    /// The holders that sent a wrong fragment of it, or turned out not to have theirs, each with
    /// that fragment's k. What such a holder has of another coding may be sound.
    pub failed_sources: Vec<(usize, u8)>,
    /// For each k, how many rows beyond k are needed, because fewer decoded to the wrong bytes.
    pub extra_rows: BTreeMap<u8, usize>,
}

/// A row that we lack and that an online holder has.
#[derive(Clone, Copy)]
pub struct Offer {
    pub source: usize,
    pub key: FragmentKey,
}

/// How close one coding of a pack is to being decodable.
#[derive(Default)]
pub struct Availability {
    pub k: u8,
    /// How many more rows must be downloaded.
    pub needed: usize,
    /// At most one offer from each holder.
    pub offers: Vec<Offer>,
    /// The offline holders that have, or may have, a row that we lack.
    pub offline: Vec<usize>,
    /// How many of those come online by themselves, which a disk does not.
    pub expected: usize,
    /// No row of this coding has been seen. It stands for whatever unlisted holders may have.
    pub is_guess: bool,
}

impl Availability {
    /// How many distinct rows the online holders offer.
    pub fn rows_on_offer(&self) -> usize {
        self.offers.iter().map(|offer| offer.key.row).collect::<BTreeSet<_>>().len()
    }

    /// Whether the online holders have enough rows.
    pub fn is_available_now(&self) -> bool {
        self.rows_on_offer() >= self.needed
    }

    /// Whether there may be enough rows without anyone plugging a disk in.
    pub fn is_expected(&self) -> bool {
        self.rows_on_offer() + self.expected >= self.needed
    }

    /// Whether there may be enough rows once the offline holders are back.
    pub fn is_possible(&self) -> bool {
        self.rows_on_offer() + self.offline.len() >= self.needed
    }
}

impl WantedPack {
    /// Assesses every known coding of the pack, given the rows that we `have` already. The result
    /// is never empty, and starts with the coding that is closest to being decodable. A pack that
    /// `is_copied` has a coding with k = 1, whether or not a row of that has been seen.
    pub fn codings(
        &self,
        have: &BTreeSet<FragmentKey>,
        sources: &[DownloadSource],
        is_copied: bool,
    ) -> Vec<Availability> {
        let listed = sources.iter().filter_map(|source| source.keys_of(self.id)).flatten();
        let listed_ks: BTreeSet<u8> = listed.chain(have).map(|key| key.k).collect();
        let mut ks = listed_ks.clone();
        ks.extend(is_copied.then_some(1));
        // A whole copy is the coding with k = 1, which is also the guess if no coding is known.
        let may_have_whole_copy = |source: &DownloadSource| {
            !source.has_known_contents() && source.kind.stores_whole_packs()
        };
        let has_seen_whole_copy = ks.contains(&1);
        if ks.is_empty() || sources.iter().any(may_have_whole_copy) {
            ks.insert(1);
        }
        let mut codings: Vec<Availability> =
            ks.into_iter().map(|k| self.assess(k, have, sources)).collect();
        for coding in &mut codings {
            coding.is_guess = coding.k == 1 && !has_seen_whole_copy;
        }
        codings.sort_by_key(|coding| {
            // The guess that a disk has a copy must not keep friends' rows out of the spool.
            let is_expected = coding.is_expected();
            let is_unseen = coding.offers.is_empty() && !listed_ks.contains(&coding.k);
            (
                !coding.is_available_now(),
                !is_expected,
                !coding.is_possible(),
                is_unseen,
                coding.needed,
            )
        });
        codings
    }

    fn assess(
        &self,
        k: u8,
        have: &BTreeSet<FragmentKey>,
        sources: &[DownloadSource],
    ) -> Availability {
        let required = usize::from(k) + self.extra_rows.get(&k).unwrap_or(&0);
        let present = have.range(FragmentKey::coding(self.id, k)).count();
        let needed = required.saturating_sub(present);
        let mut coding = Availability { k, needed, ..Availability::default() };
        for (index, source) in sources.iter().enumerate() {
            if self.failed_sources.contains(&(index, k)) {
                continue;
            }
            let Some(keys) = source.keys_of(self.id) else {
                coding.offline.push(index);
                continue;
            };
            let Some(key) = keys.iter().find(|key| key.k == k && !have.contains(key)) else {
                continue;
            };
            if source.is_online() {
                coding.offers.push(Offer { source: index, key: *key });
            } else {
                coding.offline.push(index);
            }
        }
        let is_waited_for = |index: &&usize| sources[**index].kind.is_waited_for();
        coding.expected = coding.offline.iter().filter(is_waited_for).count();
        coding
    }
}
