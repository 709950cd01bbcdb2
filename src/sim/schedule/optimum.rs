//! The shortest transfer that knowing the future allows: a maximum flow from hours to peers.

use std::collections::{BTreeMap, VecDeque};

use super::transfer::{FRAGMENT, Transfer};

struct Flow<'a> {
    transfer: &'a Transfer<'a>,
    /// For each peer, what it moves in each hour.
    moved: Vec<BTreeMap<usize, u64>>,
    room: Vec<u64>,
    /// Peers from which no path leads to room. Later hours cannot change that, so searches skip them.
    stuck: Vec<bool>,
}

/// The hours of the best schedule, if any ends within the trace.
///
/// A new hour opens no path for the earlier ones, so one growing flow replaces a binary search over many.
pub fn time(transfer: &Transfer) -> Option<usize> {
    let peers = transfer.peers.len();
    let mut flow = Flow {
        transfer,
        moved: vec![BTreeMap::new(); peers],
        room: vec![FRAGMENT; peers],
        stuck: vec![false; peers],
    };
    let mut left = transfer.size;
    let last = (transfer.start..transfer.end).position(|hour| {
        let mut budget = transfer.rate_at(hour).min(left);
        while budget > 0
            && let Some(moved) = flow.augment(hour, budget)
        {
            budget -= moved;
            left -= moved;
        }
        left == 0
    });
    last.map(|last| last + 1)
}

impl Flow<'_> {
    fn spare(&self, hour: usize, peer: usize) -> u64 {
        self.transfer.peers[peer].rate - self.moved[peer].get(&hour).unwrap_or(&0)
    }

    /// Moves up to `most` more in hour `now`, handing earlier hours to other peers where that makes room.
    fn augment(&mut self, now: usize, most: u64) -> Option<u64> {
        // For each peer reached: the hour it gains, and the peer that gives that hour up.
        let mut reached: Vec<Option<(usize, Option<usize>)>> = vec![None; self.room.len()];
        let mut is_queued = vec![false; now + 1 - self.transfer.start];
        let mut queue = VecDeque::from([(now, None)]);
        while let Some((hour, giver)) = queue.pop_front() {
            for (peer, link) in self.transfer.peers.iter().enumerate() {
                if self.stuck[peer]
                    || reached[peer].is_some()
                    || !link.hours.is_online(hour)
                    || self.spare(hour, peer) == 0
                {
                    continue;
                }
                reached[peer] = Some((hour, giver));
                if self.room[peer] > 0 {
                    return Some(self.push(peer, &reached, most));
                }
                for &used in self.moved[peer].keys() {
                    if !std::mem::replace(&mut is_queued[used - self.transfer.start], true) {
                        queue.push_back((used, Some(peer)));
                    }
                }
            }
        }
        self.stuck
            .iter_mut()
            .zip(&reached)
            .for_each(|(stuck, reached)| *stuck |= reached.is_some());
        None
    }

    fn push(&mut self, last: usize, reached: &[Option<(usize, Option<usize>)>], most: u64) -> u64 {
        let hop = |peer: usize| reached[peer].map(|(hour, giver)| (peer, hour, giver));
        let path = || std::iter::successors(hop(last), |(_, _, giver)| hop((*giver)?));
        let limits = path().map(|(peer, hour, giver)| {
            self.spare(hour, peer).min(giver.map_or(most, |giver| self.moved[giver][&hour]))
        });
        let amount = limits.fold(self.room[last], u64::min);
        self.room[last] -= amount;
        for (peer, hour, giver) in path() {
            *self.moved[peer].entry(hour).or_default() += amount;
            if let Some(giver) = giver
                && let Some(held) = self.moved[giver].remove(&hour).filter(|held| *held > amount)
            {
                self.moved[giver].insert(hour, held - amount);
            }
        }
        amount
    }
}
