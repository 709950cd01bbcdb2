//! Finds the catalog packs that would hold up a restore.
//!
//! A restore fetches the catalog of every snapshot before any data, so it cannot start until k
//! holders of each catalog pack are online. Restore time is estimated from bytes, and so misses
//! that wait. Where a folder's data has more holders for the sake of speed, the catalog must
//! therefore have as many.

use super::Group;
use crate::policy::health::{self, Layout};
use crate::policy::{Spread, World};

/// Returns the spread that a catalog group must catch up with, if its `target` falls behind.
///
/// That is the spread of most of a folder, if it has more holders than `target`, and with `target`
/// the folder would take more than `share` of its restore limit. `layouts` has each folder's newest
/// snapshot.
pub(super) fn data_to_follow<'a>(
    group: &Group,
    target: &Spread,
    layouts: &'a [Layout],
    share: f64,
    world: &World,
) -> Option<&'a Spread> {
    if !group.is_catalog || group.is_fresh {
        return None;
    }
    let data_ahead = |layout: &'a Layout| {
        let (data, _) = layout.iter().max_by_key(|(_, bytes)| **bytes)?;
        let is_wider = data.k == target.k && data.holders.len() > target.holders.len();
        let bytes = layout.values().sum();
        let limit = share * health::restore_limit(bytes, world);
        (is_wider && health::spread_seconds(target, bytes, world) > limit).then_some(data)
    };
    layouts.iter().find_map(data_ahead)
}
