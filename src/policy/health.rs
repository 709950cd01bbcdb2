//! How healthy stored data is. Backup, repair and status all ask here.

use std::collections::BTreeMap;

use super::{Slot, Slots, Spread, World};

/// The bytes of pack that lie on each spread.
pub type Layout = BTreeMap<Spread, u64>;

#[derive(Debug, Clone, PartialEq)]
pub struct Health {
    /// Every pack has k fragments.
    pub restorable: bool,
    /// The chance of losing any pack before a restore could finish.
    pub loss: f64,
    /// Infinite unless restorable.
    pub restore_seconds: f64,
    pub restore_limit: f64,
    pub meets_thresholds: bool,
    pub weakest: Spread,
}

pub fn health(layout: &Layout, world: &World) -> Health {
    let restorable = layout.keys().all(Spread::is_restorable);
    let restore_seconds = restore_seconds(layout, world);
    let restore_limit = restore_limit(layout.values().sum(), world);
    let exposure = exposure(restore_seconds, world);
    let loss = total_loss(layout.keys(), exposure, world);
    let risk = |spread: &Spread| {
        (
            !spread.is_restorable(),
            spread_loss(spread, exposure, world),
            -(spread.holders.len() as i64),
        )
    };
    let weakest = layout
        .keys()
        .max_by(|a, b| risk(a).partial_cmp(&risk(b)).unwrap_or(std::cmp::Ordering::Equal));
    Health {
        restorable,
        loss,
        restore_seconds,
        restore_limit,
        meets_thresholds: restorable
            && loss <= world.thresholds.max_loss
            && restore_seconds <= restore_limit,
        weakest: weakest.cloned().unwrap_or_default(),
    }
}

/// Whether every set of holders that can rebuild a pack includes one with the recovery record.
pub fn record_is_spread<'a>(
    spreads: impl IntoIterator<Item = &'a Spread>,
    has_record: impl Fn(Slot) -> bool,
) -> bool {
    spreads.into_iter().all(|spread| {
        spread.holders.iter().filter(|slot| !has_record(**slot)).count() < spread.k.into()
    })
}

/// The time from a crash to the end of its restore, in which nobody repairs.
pub fn exposure(restore_seconds: f64, world: &World) -> f64 {
    world.thresholds.restore_delay + if restore_seconds.is_finite() { restore_seconds } else { 0.0 }
}

pub fn restore_limit(bytes: u64, world: &World) -> f64 {
    world.thresholds.max_restore.max(2.0 * bytes as f64 / world.downlink)
}

/// The chance that fewer than `k` survive, when each dies with its own probability.
/// With equal probabilities this is equation 5 of Toka, Dell'Amico and Michiardi.
pub fn fewer_than(k: u8, deaths: impl IntoIterator<Item = f64>) -> f64 {
    // alive[i] is the chance that exactly i have survived so far. Only positive terms are
    // summed, so tiny results keep their precision.
    let mut alive = vec![0.0; k.into()];
    if let Some(none) = alive.first_mut() {
        *none = 1.0;
    }
    for death in deaths {
        for i in (0..alive.len()).rev() {
            alive[i] = alive[i] * death + if i > 0 { alive[i - 1] * (1.0 - death) } else { 0.0 };
        }
    }
    alive.iter().sum::<f64>().min(1.0)
}

pub fn death_within(seconds: f64, lifetime: f64) -> f64 {
    -(-seconds / lifetime).exp_m1()
}

pub fn spread_loss(spread: &Spread, exposure: f64, world: &World) -> f64 {
    let death = |slot: &Slot| match world.holder(*slot) {
        holder if holder.on_site => 1.0,
        holder => death_within(exposure + holder.silent, world.thresholds.lifetime),
    };
    fewer_than(spread.k, spread.holders.iter().map(death))
        * spread.copies.iter().map(death).product::<f64>()
}

/// Whether `strong` can be lost only if `weak` is lost too.
fn outlives(strong: &Spread, weak: &Spread) -> bool {
    let only_weak = weak.holders.iter().filter(|slot| !strong.holders.contains(slot)).count();
    usize::from(strong.k) + only_weak <= weak.k.into()
        && weak.copies.iter().all(|slot| strong.copies.contains(slot))
}

/// Different spreads add up, but for one whose loss would imply the loss of another.
pub fn total_loss<'a>(
    spreads: impl IntoIterator<Item = &'a Spread>,
    exposure: f64,
    world: &World,
) -> f64 {
    let mut counted: Vec<&Spread> = Vec::new();
    for spread in spreads {
        if !counted.iter().any(|weak| outlives(spread, weak)) {
            counted.retain(|strong| !outlives(strong, spread));
            counted.push(spread);
        }
    }
    counted
        .into_iter()
        .map(|spread| spread_loss(spread, exposure, world))
        .fold(0.0, |sum, loss| sum + loss)
        .min(1.0)
}

/// Spreads usually share most of their holders, so their times are added.
pub fn restore_seconds(layout: &Layout, world: &World) -> f64 {
    let from_holders: f64 =
        layout.iter().map(|(spread, bytes)| spread_seconds(spread, *bytes, world)).sum();
    from_holders.max(layout.values().sum::<u64>() as f64 / world.downlink)
}

pub fn spread_seconds(spread: &Spread, bytes: u64, world: &World) -> f64 {
    let rates = |slots: &[Slot]| -> Vec<f64> {
        // A holder never seen awake would make the estimate infinite, which it is not yet.
        slots
            .iter()
            .map(|slot| world.holder(*slot))
            .map(|holder| holder.availability.max(0.01) * holder.uplink)
            .collect()
    };
    // A disk in the house goes with the computer, so it is counted on only where there is nothing else.
    let is_alone = spread.holders.len() < spread.k.into();
    let disks: Slots = spread
        .copies
        .iter()
        .copied()
        .filter(|slot| is_alone || !world.holder(*slot).on_site)
        .collect();
    pooled_seconds(bytes as f64, spread.k, rates(&spread.holders)).min(pooled_seconds(
        bytes as f64,
        1,
        rates(&disks),
    ))
}

/// The least T with Σ min(rate·T, size/k) ≥ size: all holders serve at once, each at most its
/// own k-th of the data.
pub fn pooled_seconds(size: f64, k: u8, mut rates: Vec<f64>) -> f64 {
    let k = usize::from(k);
    if rates.len() < k {
        return f64::INFINITY;
    }
    rates.sort_by(|a, b| b.total_cmp(a));
    // If the fastest `spent` holders gave their whole share, the others must give the rest.
    let bound =
        |spent: usize| size * (k - spent) as f64 / k as f64 / rates[spent..].iter().sum::<f64>();
    (0..k).map(bound).fold(0.0, f64::max)
}
