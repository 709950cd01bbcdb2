//! Backup and repair, which work alike: an owner plans which holders to add, and then sends a row
//! to each of them while both are online.

use std::cmp::Reverse;

use rand::RngExt;

use super::peer::{Row, ServerRepair, State};
use super::state::Population;
use crate::policy::placement::Candidate;
use crate::policy::schedule::{self, OnlinePeer, Policy};
use crate::policy::{DAY, Slot, Spread};
use crate::sim::system::decide;
use crate::sim::system::grid::STEP;
use crate::sim::system::setting::Redundancy;
use crate::sim::trace::HOUR;

/// A holder offers this many times the size of its own backup.
const QUOTA: usize = 5;
/// A plan considers only this many new holders beyond those it is likely to need, so that its cost
/// does not grow with the population.
const SPARE_CANDIDATES: usize = 32;
/// An owner plans again after this many seconds, depending on whether its backup is finished.
const REPLAN_WHEN_FINISHED: f64 = DAY;
const REPLAN_WHEN_UNFINISHED: f64 = HOUR / 2.0;

/// The peers among whom new holders are chosen.
#[derive(Clone, Copy, PartialEq)]
enum Among {
    OnlinePeers,
    AllPeers,
}

/// The result of sending to one holder for one step.
struct Sent {
    bytes: f64,
    /// Whether nothing more is to be sent: the row is complete or lost, or the holder is full.
    is_done: bool,
}

impl Population<'_> {
    /// Runs one step of the owner's uploads. While the owner is away after a crash, the server
    /// uploads in its place if it has a copy.
    pub fn upload(&mut self, owner: usize) {
        let peer = &self.peers[owner];
        let is_crashed = matches!(peer.state, State::Crashed { .. });
        let by_server = is_crashed && peer.server_repair == ServerRepair::HasCopy;
        let by_owner = peer.state == State::Working && peer.is_online;
        if !by_server && !by_owner {
            return;
        }
        let mut budget = if by_server { f64::INFINITY } else { peer.budget.up };
        let is_online = |slot: &Slot| self.peers[usize::from(*slot)].is_online;
        let is_stalled = !peer.upload_queue.iter().any(is_online);
        if is_stalled && peer.next_plan_at <= self.now {
            self.plan(owner);
        }
        // Each holder in the queue is served in turn, and stays in it until it is done.
        let mut queue = std::mem::take(&mut self.peers[owner].upload_queue);
        queue.retain(|&holder| {
            if budget <= 0.0 || self.peers[usize::from(holder)].budget.down <= 0.0 {
                return true;
            }
            let sent = self.send(owner, holder, budget);
            budget -= sent.bytes;
            if by_server {
                self.tally.server_bytes += sent.bytes;
            }
            if sent.bytes > 0.0 || sent.is_done {
                self.peers[owner].next_plan_at = self.now;
            }
            !sent.is_done
        });
        self.peers[owner].upload_queue = queue;
    }

    /// Sends up to `budget` bytes of the holder's row, and begins that row if it is new.
    fn send(&mut self, owner: usize, holder: Slot, budget: f64) -> Sent {
        const NOTHING_TO_SEND: Sent = Sent { bytes: 0.0, is_done: true };
        let Some(row_index) = self.find_or_add_row(owner, holder) else {
            return NOTHING_TO_SEND;
        };
        let row = self.peers[owner].rows[row_index];
        if row.is_lost() {
            return NOTHING_TO_SEND;
        }
        let downlink = &mut self.peers[usize::from(holder)].budget.down;
        let bytes = row.unsent.min(budget).min(*downlink);
        *downlink -= bytes;
        self.peers[owner].rows[row_index].unsent -= bytes;
        Sent { bytes, is_done: bytes >= row.unsent }
    }

    /// Returns the index of the owner's row at `holder`, or `None` if there is no such row and the
    /// holder has no room for one.
    fn find_or_add_row(&mut self, owner: usize, holder: Slot) -> Option<usize> {
        if let Some(index) = self.peers[owner].rows.iter().position(|row| row.holder == holder) {
            return Some(index);
        }
        if !self.has_room(usize::from(holder)) {
            return None;
        }
        self.peers[usize::from(holder)].hosted_owners.push(owner);
        let unsent = self.setting.row_bytes();
        let rows = &mut self.peers[owner].rows;
        rows.push(Row { holder, unsent, unfetched: 0.0, loss_noticed_at: None });
        Some(rows.len() - 1)
    }

    fn has_room(&self, holder: usize) -> bool {
        self.peers[holder].hosted_owners.len() < QUOTA * usize::from(self.setting.k)
    }

    /// Fills the owner's upload queue with the holders to add, and sets when to plan again.
    fn plan(&mut self, owner: usize) {
        let now = self.now;
        self.drop_rows(owner, |row| row.is_known_lost(now));
        let spread = self.believed_spread(owner);
        let has_enough_holders = match self.setting.redundancy {
            Redundancy::Adaptive => self.believed_health(owner).meets_thresholds,
            Redundancy::Fixed => spread.holders.len() >= self.fixed_n,
        };
        let mut queue = Vec::new();
        let mut is_finished = has_enough_holders;
        if !has_enough_holders {
            queue = self.choose_holders(owner, &spread, Among::OnlinePeers);
            // A restorable backup is also finished when no peer, online or not, could improve it.
            if queue.is_empty() && spread.is_restorable() {
                is_finished = self.choose_holders(owner, &spread, Among::AllPeers).is_empty();
            }
        }
        if is_finished {
            self.finish_backup(owner, &spread);
        }
        let interval = if is_finished { REPLAN_WHEN_FINISHED } else { REPLAN_WHEN_UNFINISHED };
        let peer = &mut self.peers[owner];
        let loss_notices = peer.rows.iter().filter_map(|row| row.loss_noticed_at);
        peer.next_plan_at = loss_notices.fold(now + interval, f64::min);
        peer.upload_queue = queue;
    }

    /// Ends a backup or a repair. Only the first finish of each backup is counted in the tally.
    fn finish_backup(&mut self, owner: usize, spread: &Spread) {
        self.drop_rows(owner, |row| row.unsent > 0.0);
        let peer = &mut self.peers[owner];
        peer.server_repair = ServerRepair::Idle;
        if !peer.is_backup_finished {
            peer.is_backup_finished = true;
            self.tally.redundancy.push(spread.holders.len() as f64 / f64::from(spread.k));
            self.tally.backup_seconds.push((self.now - peer.backup_began_at).max(STEP));
        }
    }

    /// Returns the holders to add to `spread`, in the order in which they are to be served.
    fn choose_holders(&mut self, owner: usize, spread: &Spread, among: Among) -> Vec<Slot> {
        let mut peers = self.draw_possible_holders(owner, spread, among);
        schedule::order(Policy::default(), &mut peers, owner as u64);
        let mut candidates: Vec<Candidate> = peers
            .iter()
            .map(|peer| decide::candidate(peer.slot, self.partial_row_bytes(owner, peer.slot)))
            .collect();
        // Holders that already have most of their row come first. The policy's order breaks ties.
        candidates.sort_by_key(|candidate| Reverse(candidate.holds));
        let slots = candidates.iter().map(|candidate| candidate.slot);
        match self.setting.redundancy {
            Redundancy::Adaptive if candidates.is_empty() => Vec::new(),
            Redundancy::Adaptive => {
                let world = self.world(owner, slots.chain(spread.holders.iter().copied()));
                decide::holders_to_add(spread, self.setting.backup_bytes, &candidates, &world)
            }
            Redundancy::Fixed => {
                let missing = self.fixed_n.saturating_sub(spread.holders.len());
                slots.take(missing).collect()
            }
        }
    }

    /// Lists the holders of the owner's partial rows, and then some friends who have room and hold
    /// nothing of the owner's. Those are taken from a random place in the circle onwards.
    fn draw_possible_holders(
        &mut self,
        owner: usize,
        spread: &Spread,
        among: Among,
    ) -> Vec<OnlinePeer> {
        let circle_size = self.setting.circle_size;
        let circle_start = owner - owner % circle_size;
        let rotation = self.rng.random_range(0..circle_size);
        let circle = (0..circle_size).map(|place| circle_start + (rotation + place) % circle_size);

        let rows = &self.peers[owner].rows;
        let is_eligible = |index: &usize| self.peers[*index].is_online || among == Among::AllPeers;
        let holds_a_row = |index: usize| rows.iter().any(|row| usize::from(row.holder) == index);
        let partial_rows = rows.iter().filter(|row| row.is_partial());
        let resumed = partial_rows.map(|row| usize::from(row.holder)).filter(is_eligible);
        let likely_needed = (2 * usize::from(spread.k)).saturating_sub(spread.holders.len());
        let new = circle
            .filter(|index| *index != owner && is_eligible(index))
            .filter(|index| self.has_room(*index) && !holds_a_row(*index))
            .take(SPARE_CANDIDATES + likely_needed);

        let describe = |index: usize| OnlinePeer {
            slot: index as Slot,
            availability: self.peers[index].availability,
            speed: self.peers[index].link.down,
            connected_seconds: 0.0,
        };
        resumed.chain(new).map(describe).collect()
    }

    /// Returns how many bytes of a partial row the holder has already, or 0 if it has no such row.
    fn partial_row_bytes(&self, owner: usize, holder: Slot) -> u64 {
        let rows = &self.peers[owner].rows;
        let partial = rows.iter().find(|row| row.is_partial() && row.holder == holder);
        partial.map_or(0, |row| (self.setting.row_bytes() - row.unsent) as u64)
    }
}
