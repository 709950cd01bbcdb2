//! What is known or assumed about the holders and the owner's connection.

use std::collections::{BTreeMap, BTreeSet};

use super::strategy::Placement;
use super::uptime::HOURS_IN_WEEK;
use super::{Slot, Thresholds};

/// The availability assumed for a holder until it has been measured.
pub const ASSUMED_AVAILABILITY: f64 = 0.5;
/// The uplink assumed until it has been measured: 10 Mbit/s, in bytes a second.
pub const ASSUMED_UPLINK: f64 = 1.25e6;
/// The downlink assumed until it has been measured: 50 Mbit/s, in bytes a second.
pub const ASSUMED_DOWNLINK: f64 = 6.25e6;
/// Estimates of time take every holder to be at least this available. One that has never been seen
/// online may still come, and a zero would make the estimate infinite.
pub(super) const MIN_AVAILABILITY: f64 = 0.01;

/// Stands for a building. Holders with the same number are lost in the same fire or burglary.
pub type Place = u16;

/// What the estimates of loss and restore time need to know about one holder.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Holder {
    /// The fraction of the time that it is online.
    pub availability: f64,
    /// How fast it sends fragments back while it is online.
    pub uplink: f64,
    /// The chance that it has died already, judging by how long it has been silent.
    pub dead: f64,
    /// For how long since its last answer nobody has tried it. It may have died in that time too.
    pub unwatched: f64,
    /// `None` if it shares its building with no other holder.
    pub place: Option<Place>,
    /// Whether it is in the owner's house, and so would be lost in the same fire or burglary.
    pub on_site: bool,
}

impl Default for Holder {
    fn default() -> Self {
        Self {
            availability: ASSUMED_AVAILABILITY,
            uplink: ASSUMED_UPLINK,
            dead: 0.0,
            unwatched: 0.0,
            place: None,
            on_site: false,
        }
    }
}

/// Further facts about a holder, which only the `Fastest` and `Coverage` placements use.
#[derive(Debug, Clone)]
pub struct HolderProfile {
    /// How fast it receives fragments.
    pub receive_rate: f64,
    /// The fraction of each hour of the week that it is online, or `None` if never observed.
    pub week: Vec<Option<f32>>,
}

impl Default for HolderProfile {
    fn default() -> Self {
        Self { receive_rate: ASSUMED_DOWNLINK, week: Vec::new() }
    }
}

/// Everything that the estimates depend on, except where the fragments are.
#[derive(Debug, Clone)]
pub struct World {
    pub thresholds: Thresholds,
    pub holders: BTreeMap<Slot, Holder>,
    /// The holders that spreads may have as `absent`.
    pub absent: BTreeMap<Slot, Holder>,
    /// How fast the owner can download, from all holders together.
    pub downlink: f64,
    /// How long a restore waits for a holder to wake, on average. The holder may die meanwhile.
    pub wait: f64,
    /// For how long a holder can be dead before it is replaced. Plans allow for this, so that a
    /// backup is still safe while some of its holders are silent.
    pub unnoticed: f64,
    /// How many holders beyond the need are worth keeping, because friends have been seen to stay
    /// away for long.
    pub spares: u8,
    pub placement: Placement,
    pub profiles: BTreeMap<Slot, HolderProfile>,
}

impl Default for World {
    fn default() -> Self {
        Self {
            thresholds: Thresholds::default(),
            holders: BTreeMap::new(),
            absent: BTreeMap::new(),
            downlink: ASSUMED_DOWNLINK,
            wait: 0.0,
            unnoticed: 0.0,
            spares: 0,
            placement: Placement::Durable,
            profiles: BTreeMap::new(),
        }
    }
}

impl World {
    /// Returns what is known about a holder, or the assumed values if nothing is.
    pub fn holder(&self, slot: Slot) -> Holder {
        self.holders.get(&slot).or_else(|| self.absent.get(&slot)).copied().unwrap_or_default()
    }

    /// Returns the time that plans expect fragments to survive without repair.
    pub fn planned_exposure(&self) -> f64 {
        self.thresholds.planned_exposure() + self.wait + self.unnoticed
    }

    /// Returns how many different buildings these holders are in, not counting the owner's.
    pub fn places(&self, slots: impl IntoIterator<Item = Slot>) -> usize {
        let mut shared = BTreeSet::new();
        let away = slots.into_iter().map(|slot| self.holder(slot)).filter(|it| !it.on_site);
        away.filter(|holder| holder.place.is_none_or(|place| shared.insert(place))).count()
    }

    /// Returns the chance that a holder is online in each hour of the week. Its overall
    /// availability stands in for any hour that was never observed.
    pub fn week(&self, slot: Slot) -> Vec<f32> {
        let profiles = self.profiles.get(&slot);
        let overall = self.holder(slot).availability as f32;
        let observed = |hour: usize| *profiles?.week.get(hour)?;
        (0..HOURS_IN_WEEK).map(|hour| observed(hour).unwrap_or(overall)).collect()
    }
}
