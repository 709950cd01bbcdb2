//! A population in virtual time: who is online, who crashes, and restores.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

use super::decide;
use super::grid::{Grid, STEP, STEPS_IN_DAY, STEPS_IN_WEEK};
use super::peer::{Crash, Help, Peer, Response, Setting, State, Tally};
use crate::policy::health::Health;
use crate::policy::{Holder, Slot, Spread, Thresholds, World};
use crate::sim::links::{Link, Links};
use crate::sim::trace::WEEK;

const MEAN_ABSENCE: f64 = WEEK;

pub struct Population<'a> {
    grid: &'a Grid,
    pub setting: Setting,
    pub fixed_n: usize,
    pub peers: Vec<Peer>,
    pub now: f64,
    pub rng: ChaCha20Rng,
    /// Apart from `rng`, so that policies under comparison meet the same crashes.
    fate: ChaCha20Rng,
    pub tally: Tally,
}

fn exponential(mean: f64, rng: &mut ChaCha20Rng) -> f64 {
    -mean * (1.0 - rng.random_range(0.0..1.0f64)).ln()
}

pub fn simulate(setting: Setting, grid: &Grid, links: &Links, seed: u64) -> Tally {
    let mut population = Population::new(setting, grid, links, seed);
    (0..setting.days * STEPS_IN_DAY).for_each(|step| population.step(step));
    population.tally
}

impl<'a> Population<'a> {
    fn new(setting: Setting, grid: &'a Grid, links: &Links, seed: u64) -> Self {
        let mut fate = ChaCha20Rng::seed_from_u64(seed);
        let mut nodes: Vec<usize> = (0..grid.nodes()).collect();
        nodes.shuffle(&mut fate);
        let peer = |index: usize| Peer {
            node: nodes[index % nodes.len()],
            // The first week is only watched.
            shift: (1 + index / nodes.len()) * STEPS_IN_WEEK,
            link: links.sample(&mut fate),
            availability: 0.0,
            is_online: false,
            last_seen: 0.0,
            budget: Link { up: 0.0, down: 0.0 },
            state: State::Working,
            help: Help::None,
            next_crash: exponential(setting.thresholds.lifetime, &mut fate),
            crash: None,
            guests: Vec::new(),
            rows: Vec::new(),
            wanted: Vec::new(),
            next_plan: 0.0,
            unrestored: 0.0,
            backup_began: 0.0,
            seconds_online: 0.0,
            is_finished: false,
        };
        let peers: Vec<Peer> = (0..setting.circle * setting.circles).map(peer).collect();
        let fixed_n = decide::fixed_n(setting.k, grid.mean_availability(), setting.circle - 1);
        let tally = Tally { peers: peers.len(), ..Tally::default() };
        Self {
            grid,
            setting,
            fixed_n,
            peers,
            now: 0.0,
            rng: ChaCha20Rng::seed_from_u64(!seed),
            fate,
            tally,
        }
    }

    fn step(&mut self, step: usize) {
        self.now = step as f64 * STEP;
        let count = self.peers.len();
        for index in 0..count {
            self.live(index, step);
        }
        // Restores have the first claim on every link. The turn moves so that no peer is always first.
        let first = self.rng.random_range(0..count);
        (first..count).chain(0..first).for_each(|owner| self.fetch(owner));
        (first..count).chain(0..first).for_each(|owner| self.upload(owner));
    }

    fn live(&mut self, index: usize, step: usize) {
        if self.peers[index].next_crash <= self.now {
            self.crash(index);
        }
        if let Peer { state: State::Away { until }, crash: Some(crash), help, .. } =
            self.peers[index]
        {
            let is_due = step.is_multiple_of(STEPS_IN_DAY / 4)
                && self.now >= crash.time + self.setting.timeout
                && help == Help::None;
            if until <= self.now {
                let estimate = self.health(index).restore_seconds;
                self.peers[index].state = State::Restoring { since: self.now, estimate };
                self.begin_fetch(index, if help == Help::Holding { help } else { Help::None });
            } else if self.setting.response == Response::Assisted && is_due {
                let health = self.health(index);
                if health.restorable && health.loss > self.setting.thresholds.max_loss {
                    self.begin_fetch(index, Help::Fetching);
                }
            }
        }
        let peer = &mut self.peers[index];
        if step.is_multiple_of(STEPS_IN_DAY) {
            peer.availability = self.grid.availability(peer.node, step + peer.shift);
        }
        peer.is_online = match peer.state {
            State::Working => self.grid.is_online(peer.node, step + peer.shift),
            State::Away { .. } => false,
            State::Restoring { .. } => true,
        };
        let seconds = if peer.is_online { STEP } else { 0.0 };
        peer.budget = Link { up: peer.link.up * seconds, down: peer.link.down * seconds };
        peer.seconds_online += seconds;
        if peer.is_online {
            peer.last_seen = self.now;
        }
    }

    fn crash(&mut self, index: usize) {
        let random_absence = exponential(MEAN_ABSENCE, &mut self.fate);
        let absence = match self.setting.response {
            Response::Immediate => 0.0,
            Response::Delayed | Response::Assisted => random_absence,
            Response::Late => Thresholds::default().restore_delay,
        };
        let (health, mourned_at) =
            (self.health(index), self.now + absence.min(self.setting.timeout));
        let peer = &mut self.peers[index];
        // A second crash before the restore ends prolongs the first.
        peer.crash.get_or_insert(Crash {
            time: self.now,
            was_finished: peer.is_finished,
            was_hopeless: peer.seconds_online * peer.link.up < self.setting.size,
            promise: health.meets_thresholds.then_some(health.loss),
        });
        peer.state = State::Away { until: self.now + absence };
        peer.next_crash =
            self.now + absence + exponential(self.setting.thresholds.lifetime, &mut self.fate);
        for guest in std::mem::take(&mut peer.guests) {
            let guest = &mut self.peers[guest];
            for row in guest.rows.iter_mut().filter(|row| usize::from(row.holder) == index) {
                row.mourned_at.get_or_insert(mourned_at);
            }
            guest.next_plan = guest.next_plan.min(mourned_at);
        }
    }

    fn begin_fetch(&mut self, owner: usize, help: Help) {
        let (row_bytes, peer) = (self.row_bytes(), &mut self.peers[owner]);
        peer.rows.iter_mut().for_each(|row| row.unfetched = row_bytes);
        (peer.unrestored, peer.help) = (self.setting.size, help);
    }

    /// One step of a download, by the owner or by the server on its behalf.
    fn fetch(&mut self, owner: usize) {
        let peer = &self.peers[owner];
        let room = match (peer.state, peer.help) {
            (State::Restoring { .. }, _) => peer.budget.down,
            (_, Help::Fetching) => f64::INFINITY,
            _ => return,
        };
        let (needed, is_held) = (peer.unrestored, peer.help == Help::Holding);
        let mut rows = std::mem::take(&mut self.peers[owner].rows);
        let stored = || rows.iter().filter(|row| row.is_stored());
        let is_lost = !is_held && stored().map(|row| row.unfetched).sum::<f64>() < needed - 1.0;
        let offered: f64 = stored()
            .map(|row| row.unfetched.min(self.peers[usize::from(row.holder)].budget.up))
            .sum();
        let from_holders = offered.min(room).min(needed);
        for row in rows.iter_mut().filter(|row| row.is_stored() && from_holders > 0.0) {
            let budget = &mut self.peers[usize::from(row.holder)].budget.up;
            let bytes = row.unfetched.min(*budget) * (from_holders / offered);
            (row.unfetched, *budget) = (row.unfetched - bytes, *budget - bytes);
        }
        let taken = if is_held { room.min(needed) } else { from_holders };
        self.tally.server_bytes += taken - from_holders;
        let peer = &mut self.peers[owner];
        (peer.rows, peer.unrestored) = (rows, needed - taken);
        peer.budget.down = (peer.budget.down - taken).max(0.0);
        let is_done = peer.unrestored <= 1.0;
        match peer.state {
            State::Restoring { since, estimate } if is_done => {
                let seconds = self.now + STEP - since;
                self.tally.restore_seconds.push(seconds);
                self.tally.estimate_over_measured.push(estimate / seconds);
                self.end_restore(owner, false);
            }
            State::Restoring { .. } if is_lost => self.end_restore(owner, true),
            _ if is_done => (peer.help, peer.next_plan) = (Help::Holding, self.now),
            _ if is_lost => peer.help = Help::None,
            _ => {}
        }
    }

    fn end_restore(&mut self, owner: usize, is_lost: bool) {
        if is_lost {
            self.drop_rows(owner, |_| true);
        }
        let peer = &mut self.peers[owner];
        if let Some(crash) = peer.crash.take() {
            self.tally.count(crash, is_lost);
        }
        (peer.state, peer.help, peer.next_plan) = (State::Working, Help::None, self.now);
        peer.wanted.clear();
        if is_lost {
            (peer.backup_began, peer.seconds_online, peer.is_finished) = (self.now, 0.0, false);
        }
    }

    pub fn row_bytes(&self) -> f64 {
        self.setting.size / f64::from(self.setting.k)
    }

    /// Where the owner believes its packs to be.
    pub fn spread(&self, owner: usize) -> Spread {
        let rows = self.peers[owner].rows.iter();
        let believed = rows
            .filter(|row| row.unsent <= 0.0 && row.mourned_at.is_none_or(|time| time > self.now));
        decide::spread(self.setting.k, believed.map(|row| row.holder))
    }

    pub fn world(&self, owner: usize, slots: impl Iterator<Item = Slot>) -> World {
        let holder = |slot: Slot| {
            let Peer { availability, link, last_seen, .. } = self.peers[usize::from(slot)];
            (
                slot,
                Holder {
                    availability,
                    uplink: link.up,
                    silent: self.now - last_seen,
                    ..Default::default()
                },
            )
        };
        let mut world = World { thresholds: self.setting.thresholds, ..Default::default() };
        (world.holders, world.downlink) =
            (slots.map(holder).collect(), self.peers[owner].link.down);
        world
    }

    pub fn health(&self, owner: usize) -> Health {
        let spread = self.spread(owner);
        decide::health(
            &spread,
            self.setting.size,
            &self.world(owner, spread.holders.iter().copied()),
        )
    }
}
