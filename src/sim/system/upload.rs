//! Backup and repair, which are the same: plan, then send rows to those who are online.

use rand::RngExt;

use super::decide;
use super::grid::STEP;
use super::peer::{Help, Redundancy, Row, State};
use super::population::Population;
use crate::policy::placement::Candidate;
use crate::policy::schedule::{self, OnlinePeer, Policy};
use crate::policy::{DAY, Slot, Spread};
use crate::sim::trace::HOUR;

/// A holder gives this many times the size of its own backup.
const QUOTA: usize = 5;
/// A plan sees this many strangers beyond those it is likely to need, so its cost is the same in any population.
const SPARE_CANDIDATES: usize = 32;

impl Population<'_> {
    pub fn upload(&mut self, owner: usize) {
        let peer = &self.peers[owner];
        let by_server = peer.help == Help::Holding && matches!(peer.state, State::Away { .. });
        let mut budget = match peer.state {
            _ if by_server => f64::INFINITY,
            State::Working if peer.is_online => peer.budget.up,
            _ => return,
        };
        let is_stalled = !peer.wanted.iter().any(|slot| self.peers[usize::from(*slot)].is_online);
        if is_stalled && peer.next_plan <= self.now {
            self.plan(owner);
        }
        let mut wanted = std::mem::take(&mut self.peers[owner].wanted);
        wanted.retain(|holder| {
            if budget <= 0.0 || self.peers[usize::from(*holder)].budget.down <= 0.0 {
                return true;
            }
            let (sent, is_over) = self.send(owner, *holder, budget);
            budget -= sent;
            self.tally.server_bytes += if by_server { sent } else { 0.0 };
            if sent > 0.0 || is_over {
                self.peers[owner].next_plan = self.now;
            }
            !is_over
        });
        self.peers[owner].wanted = wanted;
    }

    /// The bytes sent, and whether there is no more to send to this holder.
    fn send(&mut self, owner: usize, holder: Slot, budget: f64) -> (f64, bool) {
        let index = usize::from(holder);
        let place = match self.peers[owner].rows.iter().position(|row| row.holder == holder) {
            Some(place) => place,
            None if self.has_room(index) => {
                let row =
                    Row { holder, unsent: self.row_bytes(), unfetched: 0.0, mourned_at: None };
                self.peers[index].guests.push(owner);
                self.peers[owner].rows.push(row);
                self.peers[owner].rows.len() - 1
            }
            None => return (0.0, true),
        };
        let row = self.peers[owner].rows[place];
        if row.mourned_at.is_some() {
            return (0.0, true);
        }
        let sent = row.unsent.min(budget).min(self.peers[index].budget.down);
        self.peers[index].budget.down -= sent;
        self.peers[owner].rows[place].unsent -= sent;
        (sent, sent >= row.unsent)
    }

    fn has_room(&self, holder: usize) -> bool {
        self.peers[holder].guests.len() < QUOTA * usize::from(self.setting.k)
    }

    pub fn drop_rows(&mut self, owner: usize, is_dropped: impl Fn(&Row) -> bool) {
        let mut rows = std::mem::take(&mut self.peers[owner].rows);
        for row in rows.extract_if(.., |row| is_dropped(row)).filter(|row| row.mourned_at.is_none())
        {
            self.peers[usize::from(row.holder)].guests.retain(|guest| *guest != owner);
        }
        self.peers[owner].rows = rows;
    }

    fn plan(&mut self, owner: usize) {
        let now = self.now;
        self.drop_rows(owner, |row| row.mourned_at.is_some_and(|time| time <= now));
        let spread = self.spread(owner);
        let is_enough = match self.setting.redundancy {
            Redundancy::Adaptive => self.health(owner).meets_thresholds,
            Redundancy::Fixed => spread.holders.len() >= self.fixed_n,
        };
        let wanted = if is_enough { Vec::new() } else { self.choose(owner, &spread, true) };
        // A backup is also finished when nobody, awake or asleep, could improve it.
        let is_finished = is_enough
            || wanted.is_empty()
                && spread.is_restorable()
                && self.choose(owner, &spread, false).is_empty();
        if is_finished {
            self.drop_rows(owner, |row| row.unsent > 0.0);
        }
        let peer = &mut self.peers[owner];
        let notices = peer.rows.iter().filter_map(|row| row.mourned_at);
        peer.next_plan = notices.fold(now + if is_finished { DAY } else { HOUR / 2.0 }, f64::min);
        peer.wanted = wanted;
        if is_finished {
            peer.help = Help::None;
            if !std::mem::replace(&mut peer.is_finished, true) {
                self.tally.redundancy.push(spread.holders.len() as f64 / f64::from(spread.k));
                self.tally.backup_seconds.push((now - peer.backup_began).max(STEP));
            }
        }
    }

    /// The holders to add, in the order of service.
    fn choose(&mut self, owner: usize, spread: &Spread, must_be_online: bool) -> Vec<Slot> {
        let (circle, rows) = (self.setting.circle, &self.peers[owner].rows);
        let can_take = |index: &usize| self.peers[*index].is_online || !must_be_online;
        let begun = || rows.iter().filter(|row| row.unsent > 0.0 && row.mourned_at.is_none());
        let turn = self.rng.random_range(0..circle);
        let strangers = (0..circle)
            .map(|place| owner - owner % circle + (turn + place) % circle)
            .filter(|index| *index != owner && can_take(index) && self.has_room(*index))
            .filter(|index| rows.iter().all(|row| usize::from(row.holder) != *index))
            .take(
                SPARE_CANDIDATES + (2 * usize::from(spread.k)).saturating_sub(spread.holders.len()),
            );
        let listed = |index: usize| {
            let peer = &self.peers[index];
            OnlinePeer {
                slot: index as Slot,
                availability: peer.availability,
                speed: peer.link.down,
                connected_seconds: 0.0,
            }
        };
        let resumed = begun().map(|row| usize::from(row.holder)).filter(can_take);
        let mut peers: Vec<OnlinePeer> = resumed.chain(strangers).map(listed).collect();
        schedule::order(Policy::default(), &mut peers, owner as u64);
        let holds = |slot| {
            begun().find(|row| row.holder == slot).map_or(0.0, |row| self.row_bytes() - row.unsent)
        };
        let mut candidates: Vec<Candidate> = peers
            .iter()
            .map(|peer| decide::candidate(peer.slot, holds(peer.slot) as u64))
            .collect();
        candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.holds));
        let slots = candidates.iter().map(|candidate| candidate.slot);
        match self.setting.redundancy {
            Redundancy::Adaptive if !candidates.is_empty() => {
                let world = self.world(owner, slots.chain(spread.holders.iter().copied()));
                decide::additions(spread, self.setting.size, &candidates, &world)
            }
            _ => slots.take(self.fixed_n.saturating_sub(spread.holders.len())).collect(),
        }
    }
}
