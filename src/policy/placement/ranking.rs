//! Puts the candidates for a group of packs in the order that the placement strategy prefers.

use super::{Candidate, Group, LANES, Placement};
use crate::policy::world::MIN_AVAILABILITY;
use crate::policy::{ASSUMED_DOWNLINK, World, coding, coverage, flow};

/// Returns the candidates for `group`, best first. They must come in with those who already hold
/// the most first, which is the order that `Durable` wants.
pub(super) fn rank(group: &Group, candidates: &[Candidate], world: &World) -> Vec<Candidate> {
    match world.placement {
        Placement::Durable => candidates.to_vec(),
        Placement::Fastest => rank_by_speed(group, candidates, world),
        Placement::Coverage => rank_by_coverage(group, candidates, world),
    }
}

/// Works out the share of all packs that each candidate should have, and from the shares picks the
/// holders of this group's lane. They come first, and then the others, largest share first.
fn rank_by_speed(group: &Group, candidates: &[Candidate], world: &World) -> Vec<Candidate> {
    // A fixed order makes a lane pick the same holders from one plan to the next.
    let mut candidates = candidates.to_vec();
    candidates.sort_by_key(|candidate| candidate.slot);

    // The shares are for the fewest holders that are safe. With fewer candidates than that, all of
    // them are needed and their order hardly matters.
    let exposure = world.planned_exposure();
    let n = match coding::least_n(group.spread.k, exposure, &world.thresholds) {
        Some(n) if n <= candidates.len() => n as u8,
        _ => return candidates,
    };
    let pipes: Vec<flow::Pipe> =
        candidates.iter().map(|candidate| average_rates(candidate, world)).collect();
    let restores_per_backup = 1.0;
    let shares = flow::capped_split(&pipes, restores_per_backup, n).shares;

    // The lanes divide the range from 0 to 1 evenly, and each picks at the middle of its part.
    let offset = (f64::from(group.lane) + 0.5) / f64::from(LANES);
    let picked = flow::pick(&shares, n, offset);
    let mut order: Vec<usize> = (0..candidates.len()).collect();
    order.sort_by(|a, b| {
        let picked_first = picked.contains(b).cmp(&picked.contains(a));
        let larger_share_first = shares[*b].total_cmp(&shares[*a]);
        picked_first.then(larger_share_first)
    });
    order.into_iter().map(|index| candidates[index]).collect()
}

/// Returns how fast a candidate receives and sends, averaged over its time online and offline.
fn average_rates(candidate: &Candidate, world: &World) -> flow::Pipe {
    let holder = world.holder(candidate.slot);
    let profiles = world.profiles.get(&candidate.slot);
    let receive_rate = profiles.map_or(ASSUMED_DOWNLINK, |profiles| profiles.receive_rate);
    let availability = holder.availability.max(MIN_AVAILABILITY);
    flow::Pipe { up: availability * receive_rate, down: availability * holder.uplink }
}

/// Ranks greedily: starting from the group's present holders, the next candidate is always the one
/// that adds most to the hours of the week in which k holders are online.
fn rank_by_coverage(group: &Group, candidates: &[Candidate], world: &World) -> Vec<Candidate> {
    let holders = &group.spread.holders;
    let mut chosen_weeks: Vec<Vec<f32>> = holders.iter().map(|slot| world.week(*slot)).collect();
    let mut unranked: Vec<Candidate> =
        candidates.iter().copied().filter(|other| !holders.contains(&other.slot)).collect();
    let mut unranked_weeks: Vec<Vec<f32>> =
        unranked.iter().map(|candidate| world.week(candidate.slot)).collect();
    let mut ranked = Vec::new();
    while let Some(best) =
        coverage::best_next(group.spread.k, &as_slices(&chosen_weeks), &as_slices(&unranked_weeks))
    {
        ranked.push(unranked.remove(best));
        chosen_weeks.push(unranked_weeks.remove(best));
    }
    ranked
}

fn as_slices(weeks: &[Vec<f32>]) -> Vec<&[f32]> {
    weeks.iter().map(Vec::as_slice).collect()
}
