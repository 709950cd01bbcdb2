//! The decisions, as pure functions. Time and randomness come as arguments.

pub mod coding;
pub mod coverage;
pub mod flow;
pub mod health;
pub mod placement;
pub mod ration;
pub mod replay;
pub mod retention;
pub mod schedule;
pub mod uptime;

use std::collections::BTreeMap;

/// The number that a node gives each of its holders, and never gives again.
pub type Slot = u16;
/// A few holders, in ascending order.
pub type Slots = smallvec::SmallVec<[Slot; 8]>;

pub const DAY: f64 = 86_400.0;
pub const ASSUMED_AVAILABILITY: f64 = 0.5;
/// 10 Mbit/s, in bytes a second like every rate here.
pub const ASSUMED_UPLINK: f64 = 1.25e6;
/// 50 Mbit/s.
pub const ASSUMED_DOWNLINK: f64 = 6.25e6;

/// What the user will accept. Times are in seconds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Thresholds {
    pub max_loss: f64,
    pub max_restore: f64,
    /// From a crash until its owner starts to restore.
    pub restore_delay: f64,
    /// The mean time for which a holder keeps its data.
    pub lifetime: f64,
    pub max_redundancy: f64,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self {
            max_loss: 1e-4,
            max_restore: DAY,
            restore_delay: 14.0 * DAY,
            lifetime: 730.0 * DAY,
            max_redundancy: 4.0,
        }
    }
}

impl Thresholds {
    /// The exposure that k is chosen for. The extra fourteenth, a day by default, is for the restore
    /// itself, so that a k chosen now is still safe when the data is large.
    pub fn planned_exposure(&self) -> f64 {
        self.restore_delay * 15.0 / 14.0
    }

    pub fn max_n(&self, k: u8) -> usize {
        ((self.max_redundancy * f64::from(k) + 1e-9) as usize).clamp(k.into(), 255)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Holder {
    pub availability: f64,
    pub uplink: f64,
    /// How long it may have been dead without our knowing.
    pub silent: f64,
    /// In the owner's house, so lost in the same fire or burglary.
    pub on_site: bool,
}

impl Default for Holder {
    fn default() -> Self {
        Self {
            availability: ASSUMED_AVAILABILITY,
            uplink: ASSUMED_UPLINK,
            silent: 0.0,
            on_site: false,
        }
    }
}

/// What only some placements ask about a holder.
#[derive(Debug, Clone)]
pub struct Habits {
    /// How fast it takes fragments.
    pub intake: f64,
    /// As [`uptime::Uptime::week`] gives it.
    pub week: Vec<Option<f32>>,
}

impl Default for Habits {
    fn default() -> Self {
        Self { intake: ASSUMED_DOWNLINK, week: Vec::new() }
    }
}

/// All that the estimates depend on, but for where the fragments are.
#[derive(Debug, Clone)]
pub struct World {
    pub thresholds: Thresholds,
    pub holders: BTreeMap<Slot, Holder>,
    pub downlink: f64,
    pub placement: placement::Placement,
    pub habits: BTreeMap<Slot, Habits>,
}

impl Default for World {
    fn default() -> Self {
        Self {
            thresholds: Thresholds::default(),
            holders: BTreeMap::new(),
            downlink: ASSUMED_DOWNLINK,
            placement: placement::Placement::Durable,
            habits: BTreeMap::new(),
        }
    }
}

impl World {
    pub fn holder(&self, slot: Slot) -> Holder {
        self.holders.get(&slot).copied().unwrap_or_default()
    }

    /// The chance that a holder is online in each hour of the week: its availability, where unobserved.
    pub fn week(&self, slot: Slot) -> Vec<f32> {
        let (habits, usual) = (self.habits.get(&slot), self.holder(slot).availability as f32);
        (0..uptime::HOURS_IN_WEEK)
            .map(|hour| habits.and_then(|habits| *habits.week.get(hour)?).unwrap_or(usual))
            .collect()
    }
}

/// Where a pack is. Packs with the same spread are lost together or not at all.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spread {
    pub k: u8,
    /// Each has a different row.
    pub holders: Slots,
    /// Disks, each with the whole pack.
    pub copies: Slots,
}

impl Spread {
    pub fn is_restorable(&self) -> bool {
        self.holders.len() >= self.k.into() || !self.copies.is_empty()
    }

    pub fn with(&self, slot: Slot) -> Self {
        let mut wider = self.clone();
        if let Err(place) = wider.holders.binary_search(&slot) {
            wider.holders.insert(place, slot);
        }
        wider
    }

    pub fn without(&self, slot: Slot) -> Self {
        let mut narrower = self.clone();
        narrower.holders.retain(|holder| *holder != slot);
        narrower
    }
}

#[cfg(test)]
mod tests;
