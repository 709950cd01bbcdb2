//! Dividing too little room between folders (after Kangasharju, Ross and Turner).

use std::collections::BTreeMap;

use super::health::spread_loss;
use super::placement::{Candidate, Group};
use super::{Slot, Spread, World};

/// Cuts `targets` down to the room there is. Every pack still gets k fragments; each spare one goes
/// where it cuts the most weighted risk for each byte.
pub fn ration(
    groups: &[Group],
    targets: Vec<Spread>,
    candidates: &[Candidate],
    world: &World,
) -> Vec<Spread> {
    let free =
        |candidate: &Candidate| (candidate.slot, candidate.room.saturating_sub(candidate.reserved));
    let mut rooms: BTreeMap<Slot, u64> = candidates.iter().map(free).collect();
    let mut granted: Vec<Spread> = groups.iter().map(|group| group.spread.clone()).collect();
    let row = |place: usize| groups[place].bytes / u64::from(groups[place].spread.k.max(1));
    let roomiest = |place: usize, granted: &[Spread], rooms: &BTreeMap<Slot, u64>| {
        let open =
            targets[place].holders.iter().filter(|slot| !granted[place].holders.contains(slot));
        open.filter_map(|slot| Some((*rooms.get(slot)?, *slot))).max()
    };
    for (place, group) in groups.iter().enumerate() {
        // Catalogs have room of their own.
        if group.is_catalog {
            granted[place] = targets[place].clone();
        }
        while !granted[place].is_restorable()
            && let Some((room, slot)) = roomiest(place, &granted, &rooms)
        {
            rooms.insert(slot, room.saturating_sub(row(place)));
            granted[place] = granted[place].with(slot);
        }
    }
    let loss = |spread: &Spread| spread_loss(spread, world.thresholds.restore_delay, world);
    let mut folders: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    groups
        .iter()
        .enumerate()
        .for_each(|(place, group)| folders.entry(group.folder).or_default().push(place));
    let mut losses: Vec<f64> = granted.iter().map(loss).collect();
    loop {
        let offer = |place: usize| {
            let (room, slot) = roomiest(place, &granted, &rooms)?;
            // A folder is as safe as its weakest pack, so all that are as weak must be lifted.
            let kin = folders.get(&groups[place].folder)?.iter().copied();
            let cost = kin
                .filter(|other| losses[*other] >= 0.99 * losses[place])
                .map(row)
                .sum::<u64>()
                .max(1);
            let gain = groups[place].weight * (losses[place] - loss(&granted[place].with(slot)));
            (row(place) <= room).then(|| (gain / cost as f64, place, slot, room - row(place)))
        };
        let Some((_, place, slot, left)) =
            (0..groups.len()).filter_map(offer).max_by(|a, b| a.0.total_cmp(&b.0))
        else {
            break;
        };
        rooms.insert(slot, left);
        granted[place] = granted[place].with(slot);
        losses[place] = loss(&granted[place]);
    }
    // Room that lifts no whole folder still protects some files.
    if granted.iter().zip(groups).all(|(spread, group)| *spread == group.spread) {
        targets
    } else {
        granted
    }
}

#[cfg(test)]
mod tests {
    use super::super::placement::plan;
    use super::*;

    /// How many holders two folders end with, when each starts on its own holder and two more have `room`.
    fn holders(room: u64, folders: [(u64, f64); 2]) -> Vec<usize> {
        let group = |(folder, (bytes, weight)): (usize, (u64, f64))| {
            let spread = Spread { k: 1, ..Spread::default() }.with(9);
            Group { spread, bytes, shortest: 1, folder, weight, ..Group::default() }
        };
        let groups: Vec<Group> = folders.into_iter().enumerate().map(group).collect();
        let candidates = [1, 2].map(|slot| Candidate { slot, room, reserved: 0, holds: 0 });
        let world = World::default();
        ration(&groups, plan(&groups, &candidates, &world), &candidates, &world)
            .iter()
            .map(|s| s.holders.len())
            .collect()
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
