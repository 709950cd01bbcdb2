//! One owner's transfer, hour by hour, in the order that the daemon would serve its peers.

use crate::policy::Slot;
use crate::policy::schedule::{OnlinePeer, Policy, order};
use crate::sim::trace::{HOUR, Presence};

/// Data is counted in thousandths of a fragment, so that flows are exact.
pub const FRAGMENT: u64 = 1000;

pub fn units(fragments: f64) -> u64 {
    ((fragments * FRAGMENT as f64).round() as u64).clamp(1, u32::MAX.into())
}

/// A node's presence in whole hours.
pub struct Hours {
    /// How many hours it has been online without a break, this one included.
    streak: Vec<u16>,
    /// How many hours it was online up to this one, this one included.
    total: Vec<u16>,
}

impl Hours {
    pub fn new(online: impl Iterator<Item = bool>) -> Self {
        let count = |(streak, total): &mut (u16, u16), is_on: bool| {
            *streak = if is_on { streak.saturating_add(1) } else { 0 };
            *total = total.saturating_add(is_on.into());
            Some((*streak, *total))
        };
        let (streak, total) = online.scan((0, 0), count).unzip();
        Self { streak, total }
    }

    /// An hour counts if the node was online for half of it.
    pub fn of(node: &Presence, hours: usize) -> Self {
        let starts = (0..hours).map(|hour| hour as f64 * HOUR);
        Self::new(starts.map(|start| node.seconds_online(start, start + HOUR) >= HOUR / 2.0))
    }

    pub fn is_online(&self, hour: usize) -> bool {
        self.streak.get(hour).is_some_and(|streak| *streak > 0)
    }

    fn availability(&self, hour: usize, window: usize) -> f64 {
        let earlier = hour.checked_sub(window).map_or(0, |hour| self.total[hour]);
        f64::from(self.total[hour] - earlier) / window.min(hour + 1) as f64
    }
}

/// Has room for, or holds, one fragment.
#[derive(Clone, Copy)]
pub struct Peer<'a> {
    pub hours: &'a Hours,
    /// The most it moves in an hour.
    pub rate: u64,
    /// What the policies are told of its link.
    pub speed: f64,
}

#[derive(Clone)]
pub struct Transfer<'a> {
    /// With none, the owner is always online.
    pub owner: Option<&'a Hours>,
    pub peers: Vec<Peer<'a>>,
    pub size: u64,
    /// The most the owner moves in an hour.
    pub rate: u64,
    pub start: usize,
    /// The hour at which the trace ends.
    pub end: usize,
    /// Availability is measured over this many hours.
    pub window: usize,
    pub seed: u64,
}

/// A transfer under way.
pub struct Progress {
    pub left: u64,
    room: Vec<u64>,
}

impl Transfer<'_> {
    pub fn rate_at(&self, hour: usize) -> u64 {
        if self.owner.is_none_or(|owner| owner.is_online(hour)) { self.rate } else { 0 }
    }

    pub fn begin(&self) -> Progress {
        Progress { left: self.size, room: vec![FRAGMENT; self.peers.len()] }
    }

    pub fn peer_rates(&self) -> Vec<u64> {
        self.peers.iter().map(|peer| peer.rate).collect()
    }

    /// Spends one hour. `free` is what each peer's link can still carry in it, and `sort` gives the order of service.
    pub fn step(
        &self,
        progress: &mut Progress,
        hour: usize,
        free: &mut [u64],
        sort: impl FnOnce(&mut [OnlinePeer]),
    ) {
        let mut budget = self.rate_at(hour).min(progress.left);
        if budget == 0 {
            return;
        }
        let waiting = self
            .peers
            .iter()
            .enumerate()
            .filter(|(i, peer)| progress.room[*i] > 0 && peer.hours.is_online(hour));
        let seen = |(index, peer): (usize, &Peer)| OnlinePeer {
            slot: index as Slot,
            availability: peer.hours.availability(hour, self.window),
            speed: peer.speed,
            connected_seconds: f64::from(peer.hours.streak[hour]) * HOUR,
        };
        let mut online: Vec<OnlinePeer> = waiting.map(seen).collect();
        sort(&mut online);
        for index in online.iter().map(|peer| usize::from(peer.slot)) {
            let moved = budget.min(progress.room[index]).min(free[index]);
            budget -= moved;
            free[index] -= moved;
            progress.room[index] -= moved;
            progress.left -= moved;
        }
    }

    /// The hours it takes, if it ends within the trace. `sort` is also told the hour and the data left.
    pub fn time_by(&self, sort: impl Fn(&mut [OnlinePeer], usize, u64)) -> Option<usize> {
        let mut progress = self.begin();
        let last = (self.start..self.end).position(|hour| {
            let left = progress.left;
            self.step(&mut progress, hour, &mut self.peer_rates(), |peers| sort(peers, hour, left));
            progress.left == 0
        });
        last.map(|last| last + 1)
    }

    pub fn time(&self, policy: Policy) -> Option<usize> {
        self.time_by(|peers, _, _| order(policy, peers, self.seed))
    }
}
