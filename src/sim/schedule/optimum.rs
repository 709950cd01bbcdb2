//! The shortest time in which a transfer can end, for a schedule that knows the future.
//!
//! This is a maximum flow from hours to peers. An hour supplies what the owner can move in it, and
//! a peer absorbs at most one fragment. Hours are added one at a time until the flow carries the
//! whole transfer. A new hour opens no augmenting path for the earlier ones, so one growing flow
//! does the work of a binary search over many flows.

use std::collections::{BTreeMap, VecDeque};

use super::transfer::{FRAGMENT, Transfer};

/// Returns how many hours the best schedule takes, or `None` if no schedule ends in time.
pub fn time(transfer: &Transfer) -> Option<usize> {
    let mut flow = Flow::new(transfer);
    let mut remaining = transfer.size;
    for hour in transfer.start..transfer.end {
        let mut budget = transfer.rate_at(hour).min(remaining);
        while budget > 0
            && let Some(moved) = flow.augment(hour, budget)
        {
            budget -= moved;
            remaining -= moved;
        }
        if remaining == 0 {
            return Some(hour + 1 - transfer.start);
        }
    }
    None
}

struct Flow<'a> {
    transfer: &'a Transfer<'a>,
    /// For each peer, how much it moves in each hour in which it moves anything.
    moved: Vec<BTreeMap<usize, u64>>,
    /// For each peer, how much of its fragment is not yet scheduled.
    room: Vec<u64>,
    /// Marks the peers from which no path leads to a peer with room. Later hours cannot change
    /// that, so searches skip them.
    is_dead_end: Vec<bool>,
}

/// One step of an augmenting path, in which `peer` moves more in `hour`.
#[derive(Clone, Copy)]
struct Hop {
    peer: usize,
    hour: usize,
    /// The peer that moves that much less in `hour`. It is `None` for the hour being added.
    displaced: Option<usize>,
}

impl<'a> Flow<'a> {
    fn new(transfer: &'a Transfer<'a>) -> Self {
        let peers = transfer.peers.len();
        Self {
            transfer,
            moved: vec![BTreeMap::new(); peers],
            room: vec![FRAGMENT; peers],
            is_dead_end: vec![false; peers],
        }
    }

    /// Returns how much more a peer's link can carry in `hour`.
    fn spare_capacity(&self, hour: usize, peer: usize) -> u64 {
        self.transfer.peers[peer].rate - self.moved[peer].get(&hour).unwrap_or(&0)
    }

    /// Moves up to `limit` more units in hour `now`, and returns how many, or `None` if it cannot.
    ///
    /// A peer whose fragment is fully scheduled can still use `now` if another peer takes over one
    /// of its earlier hours. A breadth-first search looks for such a chain that ends at a peer with
    /// room.
    fn augment(&mut self, now: usize, limit: u64) -> Option<u64> {
        let start = self.transfer.start;
        let mut reached_by: Vec<Option<Hop>> = vec![None; self.room.len()];
        let mut is_queued = vec![false; now + 1 - start];
        let mut queue = VecDeque::from([(now, None)]);
        while let Some((hour, displaced)) = queue.pop_front() {
            for peer in 0..reached_by.len() {
                let is_ruled_out = self.is_dead_end[peer] || reached_by[peer].is_some();
                if is_ruled_out || !self.can_move_more(hour, peer) {
                    continue;
                }
                reached_by[peer] = Some(Hop { peer, hour, displaced });
                if self.room[peer] > 0 {
                    return Some(self.push_along_path(peer, &reached_by, limit));
                }
                for &used_hour in self.moved[peer].keys() {
                    if !is_queued[used_hour - start] {
                        is_queued[used_hour - start] = true;
                        queue.push_back((used_hour, Some(peer)));
                    }
                }
            }
        }
        for hop in reached_by.iter().flatten() {
            self.is_dead_end[hop.peer] = true;
        }
        None
    }

    fn can_move_more(&self, hour: usize, peer: usize) -> bool {
        self.transfer.peers[peer].hours.is_online(hour) && self.spare_capacity(hour, peer) > 0
    }

    /// Moves as much as the path that ends at peer `last` allows, and returns that amount.
    fn push_along_path(&mut self, last: usize, reached_by: &[Option<Hop>], limit: u64) -> u64 {
        let path = || std::iter::successors(reached_by[last], |hop| reached_by[hop.displaced?]);
        let mut amount = self.room[last];
        for Hop { peer, hour, displaced } in path() {
            let available = displaced.map_or(limit, |displaced| self.moved[displaced][&hour]);
            amount = amount.min(self.spare_capacity(hour, peer)).min(available);
        }
        self.room[last] -= amount;
        for Hop { peer, hour, displaced } in path() {
            *self.moved[peer].entry(hour).or_default() += amount;
            if let Some(displaced) = displaced
                && let Some(before) = self.moved[displaced].remove(&hour)
                && before > amount
            {
                self.moved[displaced].insert(hour, before - amount);
            }
        }
        amount
    }
}
