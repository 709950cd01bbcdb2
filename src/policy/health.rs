//! Estimates how healthy stored data is. Backup, repair and status all ask here, so they agree.
//!
//! The model is that the owner's computer is lost now. Until its restore finishes, nobody repairs
//! the backup, and each holder may *die*: lose its data or leave for good. That period is the
//! *exposure*. Two figures follow:
//!
//! - the *restore time*, from the holders' speeds and how often they are online;
//! - the *loss probability*: the chance that, within the exposure, some pack is left with fewer
//!   than k fragments and no whole copy. A silent holder may be dead already (see `absences`).
//!   Holders die independently, unless they share a building (see `places`).

use std::cmp::{Ordering, Reverse};
use std::collections::{BTreeMap, BTreeSet};

use super::places::{Member, chance_of_loss};
use super::world::MIN_AVAILABILITY;
use super::{Slot, Slots, Spread, World};

/// Up to this many holders, the chance of loss is worked out exactly.
const MAX_HOLDERS_TRIED: usize = 10;

/// For each spread, the total length of the packs that have it.
pub type Layout = BTreeMap<Spread, u64>;

/// The estimates for one layout, and how they compare with the thresholds.
#[derive(Debug, Clone, PartialEq)]
pub struct Health {
    /// Whether every pack has k fragments or a whole copy.
    pub restorable: bool,
    /// The chance of losing any pack before a restore could finish.
    pub loss: f64,
    /// How long a restore would take. It is infinite unless `restorable`.
    pub restore_seconds: f64,
    /// The longest acceptable restore, from [`restore_limit`].
    pub restore_limit: f64,
    /// Whether it is restorable, and both the loss and the restore time are within their limits.
    pub meets_thresholds: bool,
    /// The spread that is most at risk.
    pub weakest: Spread,
}

/// Judges the packs in `layout` against the thresholds.
pub fn health(layout: &Layout, world: &World) -> Health {
    health_with_record(layout, None, world)
}

/// The same for packs that cannot be found without a recovery record. Each holder of the record has
/// the whole of it, so it is lost like a pack with k = 1.
pub fn health_with_record(layout: &Layout, record: Option<&Spread>, world: &World) -> Health {
    let restorable = layout.keys().all(Spread::is_restorable);
    let restore_seconds = restore_seconds(layout, world);
    let restore_limit = restore_limit(layout.values().sum(), world);
    let exposure = exposure(restore_seconds, world);
    let loss = loss_of_any(layout.keys().chain(record), exposure, world);
    let meets_thresholds =
        restorable && loss <= world.thresholds.max_loss && restore_seconds <= restore_limit;
    let weakest = weakest_spread(layout, exposure, world).cloned().unwrap_or_default();
    Health { restorable, loss, restore_seconds, restore_limit, meets_thresholds, weakest }
}

/// Ranks spreads by risk. The fields are compared in order, and the greater is the weaker.
#[derive(PartialEq, PartialOrd)]
struct Weakness {
    unrestorable: bool,
    loss: f64,
    holders: Reverse<usize>,
}

fn weakest_spread<'a>(layout: &'a Layout, exposure: f64, world: &World) -> Option<&'a Spread> {
    let weakness = |spread: &Spread| Weakness {
        unrestorable: !spread.is_restorable(),
        loss: spread_loss(spread, exposure, world),
        holders: Reverse(spread.holders.len()),
    };
    layout.keys().max_by(|a, b| weakness(a).partial_cmp(&weakness(b)).unwrap_or(Ordering::Equal))
}

/// Whether every set of holders that can rebuild a pack includes one that has the recovery record,
/// without which a restore cannot start. That holds if fewer than k of each spread's holders
/// lack it.
pub fn record_is_spread<'a>(
    spreads: impl IntoIterator<Item = &'a Spread>,
    has_record: impl Fn(Slot) -> bool,
) -> bool {
    spreads.into_iter().all(|spread| {
        let without_record = spread.holders.iter().filter(|slot| !has_record(**slot)).count();
        without_record < spread.k.into()
    })
}

/// Returns the time from a crash to the end of its restore. If a restore is not possible yet, only
/// the delay before it and the wait for sleepers count.
pub fn exposure(restore_seconds: f64, world: &World) -> f64 {
    let restoring = if restore_seconds.is_finite() { restore_seconds } else { 0.0 };
    world.thresholds.restore_delay + world.wait + restoring
}

/// Returns the longest acceptable time to restore `bytes`: the user's `max_restore`, or twice what
/// the owner's downlink needs if that is more. No number of holders can beat the downlink, so a
/// large backup could never meet a fixed limit.
pub fn restore_limit(bytes: u64, world: &World) -> f64 {
    world.thresholds.max_restore.max(2.0 * bytes as f64 / world.downlink)
}

/// Returns the chance that fewer than `k` holders survive, given the chance that each one dies.
///
/// With equal chances this is the tail of a binomial distribution, and equation 5 of Toka,
/// Dell'Amico and Michiardi, *On Scheduling and Redundancy for P2P Backup*.
pub fn chance_fewer_survive(k: u8, deaths: impl IntoIterator<Item = f64>) -> f64 {
    chance_of_loss(k, deaths.into_iter().map(|death| Member { place: None, death, rows: 1 }))
}

/// Returns the chance that a holder dies within `seconds`, if lifetimes are exponential with the
/// mean `lifetime`. That is 1 - e^(-seconds / lifetime), or about 2% for 15 days out of 2 years.
pub fn death_within(seconds: f64, lifetime: f64) -> f64 {
    -(-seconds / lifetime).exp_m1()
}

/// Returns the chance that one holder is dead by the end of the exposure.
fn death_of(slot: Slot, exposure: f64, world: &World) -> f64 {
    let holder = world.holder(slot);
    let dies = death_within(exposure + holder.unwatched, world.thresholds.lifetime);
    // Whatever destroyed the computer is taken to destroy a holder in the same house too.
    if holder.on_site { 1.0 } else { holder.dead + (1.0 - holder.dead) * dies }
}

/// Returns the chance that the packs of one spread are lost within the exposure. For that, fewer
/// than k of its holders must survive, and all its whole copies must be lost as well.
pub fn spread_loss(spread: &Spread, exposure: f64, world: &World) -> f64 {
    let member = |slot: &Slot, rows: usize| Member {
        place: world.holder(*slot).place,
        death: death_of(*slot, exposure, world),
        rows,
    };
    let rows = spread.holders.iter().chain(&spread.absent).map(|slot| member(slot, 1));
    let copies = spread.copies.iter().map(|slot| member(slot, spread.k.into()));
    chance_of_loss(spread.k, rows.chain(copies))
}

/// Whether `strong` can be lost only if `weak` is lost too.
///
/// When `strong` is lost, fewer than `strong.k` of its holders are left. At best `weak` has those,
/// plus the holders that only it uses. So it is lost too if that cannot reach `weak.k`, and if it
/// has no disk that `strong` lacks.
fn outlives(strong: &Spread, weak: &Spread) -> bool {
    let is_in_strong = |slot: &&Slot| strong.holders.contains(slot) || strong.absent.contains(slot);
    let only_in_weak =
        weak.holders.iter().chain(&weak.absent).filter(|it| !is_in_strong(it)).count();
    usize::from(strong.k) + only_in_weak <= weak.k.into()
        && weak.copies.iter().all(|slot| strong.copies.contains(slot))
}

/// Leaves out each spread that outlives another, and so adds no risk of its own.
fn weakest_only<'a>(spreads: impl IntoIterator<Item = &'a Spread>) -> Vec<&'a Spread> {
    let mut counted: Vec<&Spread> = Vec::new();
    for spread in spreads {
        if !counted.iter().any(|weak| outlives(spread, weak)) {
            counted.retain(|strong| !outlives(strong, spread));
            counted.push(spread);
        }
    }
    counted
}

/// Returns the chance of losing any of these spreads. In a small circle they overlap so much that
/// their sum would be far too high, so there every set of survivors is tried.
fn loss_of_any<'a>(spreads: impl Iterator<Item = &'a Spread>, exposure: f64, world: &World) -> f64 {
    let spreads = weakest_only(spreads);
    let slots: BTreeSet<Slot> = (spreads.iter())
        .flat_map(|spread| spread.holders.iter().chain(&spread.absent).chain(&spread.copies))
        .copied()
        .collect();
    let is_independent = slots.iter().all(|slot| world.holder(*slot).place.is_none());
    if spreads.len() < 2 || slots.len() > MAX_HOLDERS_TRIED || !is_independent {
        return total_loss(spreads, exposure, world);
    }
    // A set of holders is a number with one bit for each. `chances[set]` is the chance that exactly
    // those survive.
    let mut chances = vec![1.0];
    for slot in &slots {
        let death = death_of(*slot, exposure, world);
        let if_it_dies = chances.iter().map(|chance| chance * death);
        chances = if_it_dies.chain(chances.iter().map(|chance| chance * (1.0 - death))).collect();
    }
    let set_of = |holders: &Slots| -> usize {
        let bits = slots.iter().enumerate().filter(|(_, slot)| holders.contains(slot));
        bits.map(|(position, _)| 1 << position).sum()
    };
    let mut is_lost = vec![false; chances.len()];
    for spread in spreads {
        let rows = set_of(&spread.holders) | set_of(&spread.absent);
        let copies = set_of(&spread.copies);
        for (alive, is_lost) in is_lost.iter_mut().enumerate() {
            *is_lost |= alive & copies == 0 && (alive & rows).count_ones() < spread.k.into();
        }
    }
    let losses = chances.iter().zip(is_lost).filter(|(_, is_lost)| *is_lost);
    losses.map(|(chance, _)| chance).sum::<f64>().min(1.0)
}

/// Returns an upper bound on the chance of losing any of these spreads, which is the sum of the
/// chances of the weakest. Plans go by this, since every row that they add lowers it.
pub fn total_loss<'a>(
    spreads: impl IntoIterator<Item = &'a Spread>,
    exposure: f64,
    world: &World,
) -> f64 {
    // `sum()` would give -0.0 for no spreads, which prints with a minus sign.
    let mut total = 0.0;
    for spread in weakest_only(spreads) {
        total += spread_loss(spread, exposure, world);
    }
    total.min(1.0)
}

/// Returns the time to restore everything in `layout`, which is never less than the owner's
/// downlink needs. Spreads usually share most of their holders, and so compete for the same
/// uplinks. Their times are therefore added.
pub fn restore_seconds(layout: &Layout, world: &World) -> f64 {
    let from_holders: f64 =
        layout.iter().map(|(spread, bytes)| spread_seconds(spread, *bytes, world)).sum();
    let through_downlink = layout.values().sum::<u64>() as f64 / world.downlink;
    from_holders.max(through_downlink)
}

/// Returns the time to fetch `bytes` of packs that have this spread, from its holders or from its
/// disks, whichever is faster.
pub fn spread_seconds(spread: &Spread, bytes: u64, world: &World) -> f64 {
    // A holder's average rate is its uplink times the fraction of the time that it is online.
    let average_rate = |slot: &Slot| {
        let holder = world.holder(*slot);
        holder.availability.max(MIN_AVAILABILITY) * holder.uplink
    };
    // A holder in the house may be lost with the computer, so it counts only if the others cannot
    // rebuild the packs.
    let is_away = |slot: &Slot| !world.holder(*slot).on_site;
    let needs_all = spread.holders.iter().filter(|slot| is_away(slot)).count() < spread.k.into();
    let counted = |slots: &Slots| -> Slots {
        slots.iter().copied().filter(|slot| needs_all || is_away(slot)).collect()
    };
    let disks = counted(&spread.copies);

    let size = bytes as f64;
    let rates = counted(&spread.holders).iter().map(average_rate).collect();
    let from_holders = pooled_seconds(size, spread.k, rates);
    let from_disks = pooled_seconds(size, 1, disks.iter().map(average_rate).collect());
    from_holders.min(from_disks)
}

/// Returns the time to download `size` bytes from holders that all send at once, at these `rates`.
/// It is infinite with fewer than k holders.
///
/// Each holder has one fragment of every pack, so it can supply at most `size / k` however fast it
/// is. The answer is the least T for which Σ min(rate × T, size / k) ≥ size.
pub fn pooled_seconds(size: f64, k: u8, mut rates: Vec<f64>) -> f64 {
    let k = usize::from(k);
    if rates.len() < k {
        return f64::INFINITY;
    }
    rates.sort_by(|a, b| b.total_cmp(a));
    // Even if the fastest few holders sent all they have at once, the others would have to send the
    // rest. That gives a lower bound on T for each number of them, and T is the greatest bound.
    let lower_bound = |fastest: usize| {
        let remaining = size * (k - fastest) as f64 / k as f64;
        let rate_of_others: f64 = rates[fastest..].iter().sum();
        remaining / rate_of_others
    };
    (0..k).map(lower_bound).fold(0.0, f64::max)
}
