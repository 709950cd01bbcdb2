//! Divides the holders' room between folders when there is too little for all of them to be safe
//! (after Kangasharju, Ross and Turner).
//!
//! Invariant: rationing only withholds holders that a plan would have added. It never takes away a
//! fragment that is already stored.

use std::collections::BTreeMap;

use super::health::spread_loss;
use super::placement::{Candidate, Group};
use super::{Slot, Spread, World};

/// A group counts as being as weak as another if its chance of loss is at least this fraction of
/// the other's.
const EQUALLY_WEAK: f64 = 0.99;

/// Cuts `targets`, which have one spread for each group, down to the room that there is.
///
/// Every group first gets the k holders that make it restorable. Each further holder then goes to
/// the group where the folder's weight × the fall in loss probability, for each byte, is greatest.
pub fn ration(
    groups: &[Group],
    targets: Vec<Spread>,
    candidates: &[Candidate],
    world: &World,
) -> Vec<Spread> {
    let mut rationing = Rationing::new(groups, &targets, candidates, world);
    rationing.grant_minimum();
    rationing.grant_redundancy();
    let granted = rationing.granted;
    // If no holder has room for a whole group, nothing was granted. The targets then stand, so that
    // the room that is left at least protects some packs.
    let granted_nothing = granted.iter().zip(groups).all(|(spread, group)| *spread == group.spread);
    if granted_nothing { targets } else { granted }
}

/// A holder that one group could be granted next.
struct Offer {
    group: usize,
    slot: Slot,
    /// The weighted fall in loss probability for each byte that it takes.
    value: f64,
}

/// The state of one round of rationing. A group is referred to by its index in `groups`.
struct Rationing<'a> {
    groups: &'a [Group],
    /// The spread that each group would get if there were room.
    targets: &'a [Spread],
    world: &'a World,
    /// The spread that each group has been granted so far, starting from its present one.
    granted: Vec<Spread>,
    /// The room for data that each candidate has left.
    rooms: BTreeMap<Slot, u64>,
}

impl<'a> Rationing<'a> {
    fn new(
        groups: &'a [Group],
        targets: &'a [Spread],
        candidates: &[Candidate],
        world: &'a World,
    ) -> Self {
        let rooms = candidates
            .iter()
            .map(|candidate| (candidate.slot, candidate.room.saturating_sub(candidate.reserved)))
            .collect();
        let granted = groups.iter().map(|group| group.spread.clone()).collect();
        Self { groups, targets, world, granted, rooms }
    }

    /// Grants each group enough holders to be restorable, even if they lack the room for all of it.
    fn grant_minimum(&mut self) {
        for group in 0..self.groups.len() {
            // Catalog packs use the reserved room, so they are not rationed.
            if self.groups[group].is_catalog {
                self.granted[group] = self.targets[group].clone();
            }
            while !self.granted[group].is_restorable()
                && let Some((_, slot)) = self.roomiest_holder(group)
            {
                self.grant(group, slot);
            }
        }
    }

    /// Grants the most valuable offer again and again, until none fits.
    fn grant_redundancy(&mut self) {
        let mut groups_by_folder: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (index, group) in self.groups.iter().enumerate() {
            groups_by_folder.entry(group.folder).or_default().push(index);
        }
        let mut losses: Vec<f64> = self.granted.iter().map(|spread| self.loss(spread)).collect();
        loop {
            let offers = (0..self.groups.len()).filter_map(|group| {
                let same_folder = groups_by_folder.get(&self.groups[group].folder)?;
                self.offer(group, same_folder, &losses)
            });
            let Some(best) = offers.max_by(|a, b| a.value.total_cmp(&b.value)) else { break };
            self.grant(best.group, best.slot);
            losses[best.group] = self.loss(&self.granted[best.group]);
        }
    }

    /// Values one more holder for a group. Returns `None` if the group has reached its target, or
    /// if no holder has room for it. `losses` has the present chance of loss of every group.
    fn offer(&self, group: usize, same_folder: &[usize], losses: &[f64]) -> Option<Offer> {
        let (room, slot) = self.roomiest_holder(group)?;
        if self.bytes_per_holder(group) > room {
            return None;
        }
        // A folder is only as safe as its weakest pack. So the true cost of the gain is one more
        // holder for every group of the folder that is as weak as this one.
        let cost: u64 = same_folder
            .iter()
            .filter(|other| losses[**other] >= EQUALLY_WEAK * losses[group])
            .map(|other| self.bytes_per_holder(*other))
            .sum();
        let loss_after = self.loss(&self.granted[group].with(slot));
        let gain = self.groups[group].weight * (losses[group] - loss_after);
        Some(Offer { group, slot, value: gain / cost.max(1) as f64 })
    }

    /// Of the holders in a group's target that it has not been granted yet, finds the one with the
    /// most room left. Returns that room and the holder.
    fn roomiest_holder(&self, group: usize) -> Option<(u64, Slot)> {
        let granted = &self.granted[group].holders;
        let wanted = self.targets[group].holders.iter().filter(|slot| !granted.contains(slot));
        wanted.filter_map(|slot| Some((*self.rooms.get(slot)?, *slot))).max()
    }

    fn grant(&mut self, group: usize, slot: Slot) {
        let bytes = self.bytes_per_holder(group);
        if let Some(room) = self.rooms.get_mut(&slot) {
            *room = room.saturating_sub(bytes);
        }
        self.granted[group] = self.granted[group].with(slot);
    }

    /// Returns the room that a group takes on one holder, which is one fragment of each pack.
    fn bytes_per_holder(&self, group: usize) -> u64 {
        let group = &self.groups[group];
        group.bytes / u64::from(group.spread.k.max(1))
    }

    fn loss(&self, spread: &Spread) -> f64 {
        spread_loss(spread, self.world.thresholds.restore_delay, self.world)
    }
}

#[cfg(test)]
mod tests {
    use super::super::placement::plan;
    use super::*;

    /// Returns how many holders each of two folders ends with. A folder is given as its size and
    /// weight. Both start on one holder, and two more holders each have `room`.
    fn holders(room: u64, folders: [(u64, f64); 2]) -> Vec<usize> {
        let group = |(folder, (bytes, weight)): (usize, (u64, f64))| {
            let spread = Spread { k: 1, ..Spread::default() }.with(9);
            Group { spread, bytes, shortest: 1, folder, weight, ..Group::default() }
        };
        let groups: Vec<Group> = folders.into_iter().enumerate().map(group).collect();
        let candidates = [1, 2].map(|slot| Candidate { slot, room, reserved: 0, holds: 0 });
        let world = World::default();
        let targets = plan(&groups, &candidates, &world);
        let granted = ration(&groups, targets, &candidates, &world);
        granted.iter().map(|spread| spread.holders.len()).collect()
    }

    #[test]
    fn scarce_room_goes_where_it_cuts_most_weighted_risk() {
        assert_eq!(holders(1000, [(100, 1.0), (100, 1000.0)]), [3, 3]);
        assert_eq!(holders(100, [(100, 1.0), (100, 1.0)]), [2, 2]);
        assert_eq!(holders(100, [(100, 1.0), (100, 1000.0)]), [1, 3]);
        assert_eq!(holders(100, [(100, 1000.0), (100, 1.0)]), [3, 1]);
        assert_eq!(holders(100, [(100, 1.0), (1, 1.0)]), [1, 3]);
    }
}
