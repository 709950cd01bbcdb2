//! Finds the catalog packs that would hold up a restore.
//!
//! A restore fetches the catalog before any data, so it cannot start until k of the catalog's
//! holders are online. Restore time is estimated from bytes, and so misses that wait. Where a
//! folder's data has more holders for the sake of speed, its catalog must therefore have as many.

use std::collections::BTreeMap;

use super::Group;
use crate::policy::health::{self, Layout};
use crate::policy::{Spread, World};

/// Returns the spread that a catalog group must catch up with, if its `target` falls behind.
///
/// That is the spread of most of a folder which needs the group, if it has more holders than
/// `target`, and with `target` the folder would take more than `share` of its restore limit.
/// `layouts` has each folder's newest snapshot, by the folder's index.
pub(super) fn data_to_follow<'a>(
    group: &Group,
    target: &Spread,
    layouts: &'a BTreeMap<usize, Layout>,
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
    group.newest.keys().filter_map(|folder| layouts.get(folder)).find_map(data_ahead)
}
