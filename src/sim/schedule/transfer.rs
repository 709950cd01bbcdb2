//! The model of one owner's upload or download. It runs hour by hour, and serves peers in the order
//! that the daemon would.
//!
//! Amounts of data are whole units, thousandths of a fragment, so that flows add up exactly. Rates
//! are units an hour, and hours are counted from the start of the trace.

use crate::policy::Slot;
use crate::policy::schedule::{OnlinePeer, Policy, order};
use crate::sim::trace::{HOUR, Presence};

/// The number of units in one fragment.
pub const FRAGMENT: u64 = 1000;

/// Converts fragments to units. The result is at least 1, so that every link makes progress.
pub fn units(fragments: f64) -> u64 {
    ((fragments * FRAGMENT as f64).round() as u64).clamp(1, u32::MAX.into())
}

/// When a node is online, in whole hours.
pub struct OnlineHours {
    /// For each hour, how many hours the node has been online without a break, this one included.
    streaks: Vec<u16>,
    /// For each hour, how many hours the node has been online in all, this one included.
    totals: Vec<u16>,
}

impl OnlineHours {
    /// Takes, for each hour, whether the node is online.
    pub fn new(online: impl Iterator<Item = bool>) -> Self {
        let mut streak: u16 = 0;
        let mut total: u16 = 0;
        let mut hours = Self { streaks: Vec::new(), totals: Vec::new() };
        for is_online in online {
            streak = if is_online { streak.saturating_add(1) } else { 0 };
            total = total.saturating_add(is_online.into());
            hours.streaks.push(streak);
            hours.totals.push(total);
        }
        hours
    }

    /// Rounds a node's first `hours` hours. An hour counts if the node was online for half of it.
    pub fn from_presence(node: &Presence, hours: usize) -> Self {
        let starts = (0..hours).map(|hour| hour as f64 * HOUR);
        Self::new(starts.map(|start| node.seconds_online(start, start + HOUR) >= HOUR / 2.0))
    }

    pub fn is_online(&self, hour: usize) -> bool {
        self.streaks.get(hour).is_some_and(|streak| *streak > 0)
    }

    /// Returns the share of the `window` hours up to and including `hour` that were spent online.
    fn availability(&self, hour: usize, window: usize) -> f64 {
        let before_window = hour.checked_sub(window).map_or(0, |hour| self.totals[hour]);
        f64::from(self.totals[hour] - before_window) / window.min(hour + 1) as f64
    }
}

/// The other end of a transfer. It has room for one fragment, or in a download it holds one.
#[derive(Clone, Copy)]
pub struct Peer<'a> {
    pub hours: &'a OnlineHours,
    /// The most that its link carries in an hour.
    pub rate: u64,
    /// The speed of its link as the scheduling policies see it.
    pub speed: f64,
}

#[derive(Clone)]
pub struct Transfer<'a> {
    /// When the owner is online. `None` means always.
    pub owner: Option<&'a OnlineHours>,
    pub peers: Vec<Peer<'a>>,
    /// How many units must be moved.
    pub size: u64,
    /// The most that the owner's link carries in an hour.
    pub rate: u64,
    /// The hour in which the transfer starts.
    pub start: usize,
    /// The hour at which the transfer is given up.
    pub end: usize,
    /// A peer's availability is measured over this many hours.
    pub window: usize,
    /// The seed that is passed to the scheduling policy.
    pub seed: u64,
}

/// The state of a transfer under way.
pub struct Progress {
    /// How many units are still to be moved.
    pub remaining: u64,
    /// For each peer, how much of its fragment has not been moved yet.
    room: Vec<u64>,
}

impl Transfer<'_> {
    /// Returns how much the owner can move in `hour`, which is nothing while it is offline.
    pub fn rate_at(&self, hour: usize) -> u64 {
        if self.owner.is_none_or(|owner| owner.is_online(hour)) { self.rate } else { 0 }
    }

    pub fn begin(&self) -> Progress {
        Progress { remaining: self.size, room: vec![FRAGMENT; self.peers.len()] }
    }

    /// Simulates one hour. `sort` puts the online peers in the order in which they are served.
    ///
    /// `capacity` is what each peer's link can still carry in this hour. It is reduced by what is
    /// moved.
    pub fn step(
        &self,
        progress: &mut Progress,
        hour: usize,
        capacity: &mut [u64],
        sort: impl FnOnce(&mut [OnlinePeer]),
    ) {
        let mut budget = self.rate_at(hour).min(progress.remaining);
        if budget == 0 {
            return;
        }
        let mut waiting = self.waiting_peers(progress, hour);
        sort(&mut waiting);
        for index in waiting.iter().map(|peer| usize::from(peer.slot)) {
            let moved = budget.min(progress.room[index]).min(capacity[index]);
            budget -= moved;
            capacity[index] -= moved;
            progress.room[index] -= moved;
            progress.remaining -= moved;
        }
    }

    /// Lists the peers that are online and not yet done. Each peer's slot is its index.
    fn waiting_peers(&self, progress: &Progress, hour: usize) -> Vec<OnlinePeer> {
        let mut waiting = Vec::new();
        for (index, peer) in self.peers.iter().enumerate() {
            if progress.room[index] > 0 && peer.hours.is_online(hour) {
                waiting.push(OnlinePeer {
                    slot: index as Slot,
                    availability: peer.hours.availability(hour, self.window),
                    speed: peer.speed,
                    connected_seconds: f64::from(peer.hours.streaks[hour]) * HOUR,
                });
            }
        }
        waiting
    }

    /// Returns how many hours the transfer takes under `policy`, or `None` if it is given up.
    pub fn time(&self, policy: Policy) -> Option<usize> {
        self.time_by(|peers, _, _| order(policy, peers, self.seed))
    }

    /// Works like [`Self::time`], with `sort` in place of a policy. It is given the peers to sort,
    /// the hour, and the units remaining.
    pub fn time_by(&self, sort: impl Fn(&mut [OnlinePeer], usize, u64)) -> Option<usize> {
        let mut progress = self.begin();
        for hour in self.start..self.end {
            let remaining = progress.remaining;
            let mut capacity: Vec<u64> = self.peers.iter().map(|peer| peer.rate).collect();
            self.step(&mut progress, hour, &mut capacity, |peers| sort(peers, hour, remaining));
            if progress.remaining == 0 {
                return Some(hour + 1 - self.start);
            }
        }
        None
    }
}
