//! Which absent holders could still complete a pack, and whether they are worth waiting for.
//!
//! Invariant: a pack has a prospect for as long as any holder that has not been listed might have
//! it in some coding. Only a pack without one may be called lost to the user.

use std::collections::BTreeSet;

use super::availability::{Availability, WantedPack};
use super::source::DownloadSource;
use crate::words;

/// What the holders that have not answered could do for a pack that is incomplete.
#[derive(Debug)]
pub struct Prospect {
    /// Their indexes in the fetcher's sources.
    pub holders: BTreeSet<usize>,
    /// How many of them have to come online. `None` if waiting is not likely to help: they refuse
    /// us, or would have to have the pack in a coding that there is no sign of.
    pub awaited: Option<usize>,
}

/// The lowest k among the rows that holders are known to have, or 1 if there are none.
pub(super) fn lowest_k(sources: &[DownloadSource]) -> usize {
    let with_rows = sources.iter().filter(|source| !source.kind.stores_whole_packs());
    with_rows.flat_map(DownloadSource::keys).map(|key| key.k).min().unwrap_or(1).into()
}

impl Prospect {
    /// Returns `None` if no holder can help. `codings` are those of `pack`, best first.
    pub(super) fn of(
        pack: &WantedPack,
        codings: &[Availability],
        sources: &[DownloadSource],
        lowest_k: usize,
    ) -> Option<Self> {
        let likely = codings.iter().find_map(|coding| Self::likely(coding, sources, lowest_k));
        if likely.is_some() {
            return likely;
        }
        let unlisted = (0..sources.len()).filter(|index| {
            let has_failed = pack.failed_sources.iter().any(|(source, _)| source == index);
            !sources[*index].has_known_contents() && !has_failed
        });
        let possible = codings.iter().filter(|coding| coding.is_possible());
        let holders: BTreeSet<usize> =
            possible.flat_map(|coding| &coding.offline).copied().chain(unlisted).collect();
        (!holders.is_empty()).then_some(Self { holders, awaited: None })
    }

    fn likely(coding: &Availability, sources: &[DownloadSource], lowest_k: usize) -> Option<Self> {
        let mut holders: BTreeSet<usize> = coding.offline.iter().copied().collect();
        holders.retain(|index| !sources[*index].has_disowned_us());
        let mut needed = coding.needed.saturating_sub(coding.rows_on_offer());
        if coding.is_guess {
            // No row of the pack has been seen, so its k is taken to be like that of the others.
            let has_whole_packs = |index: &usize| sources[*index].kind.stores_whole_packs();
            if holders.iter().filter(|index| !has_whole_packs(index)).count() < lowest_k {
                holders.retain(has_whole_packs);
            } else if !holders.iter().any(has_whole_packs) {
                needed = lowest_k;
            }
        }
        (holders.len() >= needed).then_some(Self { holders, awaited: Some(needed.max(1)) })
    }
}

/// The names of some holders, joined for use in a sentence. One that refuses has its reason added,
/// since it is online and its user has something else to put right.
pub(super) fn names(holders: &BTreeSet<usize>, sources: &[DownloadSource]) -> String {
    let name = |source: &DownloadSource| match &source.error {
        Some(error) if error.refusal().is_some() => format!("{} (which {error})", source.name),
        _ => source.name.clone(),
    };
    words::list(&holders.iter().map(|index| name(&sources[*index])).collect::<Vec<_>>())
}
