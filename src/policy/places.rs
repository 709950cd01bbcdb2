//! The chance of losing a pack whose holders are not all in different buildings.
//!
//! A fire or a theft takes every machine in a place at once, and a failed disk takes one. So a
//! holder's chance of dying is split in two. A holder that is alone in its place is not affected.

use std::collections::BTreeMap;

use super::world::Place;

/// The part of all deaths that take the whole place. With a lifetime of two years, that is once in
/// twenty years, which allows for a household that gives up hosting as well as for fire and theft.
const PLACE_SHARE: f64 = 0.1;

/// One holder of a pack.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub place: Option<Place>,
    /// Its chance of dying, from all causes.
    pub death: f64,
    /// How many of the k fragments it stands for: one, or all if it has a whole copy.
    pub rows: usize,
}

/// Returns the chance that fewer than `k` fragments survive.
pub(super) fn chance_of_loss(k: u8, members: impl Iterator<Item = Member>) -> f64 {
    // `exactly[i]` is the chance that exactly i fragments have survived so far. Counts of k and
    // more are not needed. Only positive terms are added, so tiny results keep their precision,
    // which they would lose if computed as 1 minus the chance of enough survivors.
    let mut exactly = vec![0.0; k.into()];
    if let Some(no_survivors) = exactly.first_mut() {
        *no_survivors = 1.0;
    }
    let mut by_place: BTreeMap<Place, Vec<Member>> = BTreeMap::new();
    for member in members {
        match member.place {
            Some(place) => by_place.entry(place).or_default().push(member),
            None => add_holder(&mut exactly, member.death, member.rows),
        }
    }
    for together in by_place.values() {
        add_place(&mut exactly, together);
    }
    exactly.iter().sum::<f64>().min(1.0)
}

fn add_holder(exactly: &mut [f64], death: f64, rows: usize) {
    // Going downwards means that the lower counts do not yet include this holder.
    for i in (0..exactly.len()).rev() {
        let if_it_dies = exactly[i] * death;
        let if_it_survives = if i >= rows { exactly[i - rows] * (1.0 - death) } else { 0.0 };
        exactly[i] = if_it_dies + if_it_survives;
    }
}

fn add_place(exactly: &mut [f64], members: &[Member]) {
    // The place cannot be likelier to be lost than the safest machine in it.
    let safest = members.iter().map(|member| member.death).fold(1.0, f64::min);
    let place_is_lost = PLACE_SHARE * safest;
    let mut if_it_stands = exactly.to_vec();
    for member in members {
        let own_death = (member.death - place_is_lost) / (1.0 - place_is_lost);
        add_holder(&mut if_it_stands, own_death, member.rows);
    }
    for (chance, standing) in exactly.iter_mut().zip(if_it_stands) {
        *chance = place_is_lost * *chance + (1.0 - place_is_lost) * standing;
    }
}
