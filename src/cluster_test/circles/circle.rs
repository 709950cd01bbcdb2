//! One owner and its friends, with the steps that the user and the friends can take.

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use super::setting::{Habit, SIZES, Setting, shrunk};
use crate::cluster_test::machine::World;
use crate::cluster_test::network::Line;
use crate::daemon::api::Request;
use crate::format::{phrase::Phrase, seeded_bytes};
use crate::net::handle::Event;
use crate::owner::status::Status;
use crate::policy::DAY;

/// New photos each day, as a share of the folder.
const DAILY_GROWTH: f64 = 0.005;

pub struct Friend {
    pub machine: usize,
    pub habit: Habit,
    /// In real seconds since the circle began.
    pub dies_at: f64,
    /// Its real uplink, in bytes a second.
    pub uplink: f64,
}

/// A change to the folder.
#[derive(Default)]
pub struct Change {
    /// In real seconds since the circle began, and by the daemon's date.
    pub time: f64,
    pub date: i64,
    /// The machines that have been online with the owner since. No policy can do without them.
    pub met: BTreeSet<usize>,
}

pub struct Circle<'a> {
    pub setting: &'a Setting,
    pub world: World,
    pub friends: Vec<Friend>,
    /// Real seconds since the circle began.
    pub now: f64,
    pub changes: Vec<Change>,
    offset: f64,
    pub owner_line: Line,
    /// The hours of work that a sleeping owner has yet to do.
    pub backlog: Vec<u32>,
}

impl<'a> Circle<'a> {
    pub async fn new(setting: &'a Setting, seed: u64) -> Self {
        let mut world = World::with_sizes(seed, &setting.config(), SIZES).await;
        world.network.lock().latency = shrunk(0.06);
        world.ask(0, Request::Pause { time: None }).await.unwrap();
        let link = setting.links.sample(&mut world.rng);
        let owner_line = Line::new(setting.scaled_rate(link.up), setting.scaled_rate(link.down));
        world.network.lock().lines.insert(world.machines[0].installation, owner_line);
        let days = (setting.trace.length / DAY) as u32;
        let offset = f64::from(world.rng.random_range(0..days)) * DAY;
        let changes = vec![Change::default()];
        let mut circle = Self {
            setting,
            world,
            friends: Vec::new(),
            now: 0.0,
            changes,
            offset,
            owner_line,
            backlog: Vec::new(),
        };
        for _ in 0..setting.friends {
            circle.add_friend().await;
        }
        for number in 0..setting.megabytes * 4 {
            circle.add_photo(&format!("old/{}/{number}", number / 8), 1 << 18);
        }
        circle.move_friends();
        circle.world.ask(0, Request::Resume).await.unwrap();
        circle
    }

    fn add_photo(&mut self, path: &str, length: usize) {
        let bytes = seeded_bytes(self.world.rng.next_u64(), length);
        self.world.folder.set(path, Some(bytes));
    }

    pub fn draw_habit(&mut self) -> Habit {
        let trace = &self.setting.trace;
        let presence = trace.nodes.choose(&mut self.world.rng).unwrap().clone();
        Habit { presence, period: trace.length, offset: self.offset }
    }

    async fn add_friend(&mut self) {
        let habit = self.draw_habit();
        let Self { setting, world, .. } = self;
        let phrase = Phrase::from_secret(world.rng.random());
        let machine = world.install(phrase);
        // The line is slowed for the sake of the data, and pairing would time out behind that.
        let owner = world.machines[0].installation;
        let line = world.network.lock().lines.remove(&owner);
        world.pair(0, machine, 1 << 30).await.unwrap();
        world.network.lock().lines.extend(line.map(|line| (owner, line)));
        world.stop(machine, false);
        let link = setting.links.sample(&mut world.rng);
        let line = Line::new(setting.scaled_rate(link.up), setting.scaled_rate(link.down));
        world.network.lock().lines.insert(world.machines[machine].installation, line);
        let lifetime = -setting.lifetime_days * DAY * (1.0 - world.rng.random::<f64>()).ln();
        self.friends.push(Friend { machine, habit, dies_at: self.now + lifetime, uplink: link.up });
        self.tell_owner_of(machine);
    }

    /// The real network tells of a connection that ends, and a friend that wakes calls.
    fn tell_owner_of(&self, machine: usize) {
        let [owner, friend] = [0, machine].map(|index| self.world.machines[index].installation);
        if let Some(listener) = self.world.network.lock().listeners.get(&owner) {
            let _ = listener.try_send(Event::PeerChanged(friend));
        }
    }

    pub fn move_friends(&mut self) {
        for Friend { machine, habit, dies_at, .. } in &self.friends {
            let is_awake = self.now < *dies_at && habit.is_online(self.now);
            if is_awake == self.world.machines[*machine].running.is_some() {
                continue;
            }
            if is_awake {
                self.world.start_as(*machine, false);
            } else {
                self.world.node(*machine).unwrap().home.steady.save().unwrap();
                self.world.stop(*machine, false);
            }
            self.tell_owner_of(*machine);
        }
    }

    pub async fn set_owner_awake(&mut self, is_awake: bool) {
        if is_awake {
            return self.world.start(0);
        }
        let Some(node) = self.world.node(0) else { return };
        node.owner.state.close().await;
        self.world.machines[0].stats = node.owner.state.read().holders.all_stats().clone();
        self.world.stop(0, false);
    }

    pub fn work(&mut self) {
        for hour in std::mem::take(&mut self.backlog) {
            let hours_apart = 12 / self.setting.edits.clamp(1, 12);
            let Some(since_nine) = (hour % 24).checked_sub(9).filter(|hours| *hours < 12) else {
                continue;
            };
            if since_nine % hours_apart != 0 {
                continue;
            }
            self.add_photo("thesis", 1000);
            if since_nine + hours_apart >= 12 {
                let length = DAILY_GROWTH * (self.setting.megabytes << 20) as f64;
                self.add_photo(&format!("new/{hour}"), length as usize);
            }
            let date = self.world.node(0).unwrap().home.env.now();
            self.changes.push(Change { time: self.now, date, ..Change::default() });
        }
        let awake = self.friends.iter().filter(|friend| self.world.node(friend.machine).is_some());
        for change in self.changes.iter_mut().rev().take_while(|change| change.met.len() < 3) {
            change.met.extend(awake.clone().map(|friend| friend.machine));
        }
    }

    /// When status gives a friend up, the user asks, and finds another if that one is dead.
    pub async fn replace_dead_friends(&mut self, status: &Status) {
        for peer in status.peers.iter().filter(|peer| peer.gone) {
            let is_it = |friend: &Friend| format!("m{}", friend.machine) == peer.name;
            let dead = self.friends.iter().position(|it| is_it(it) && it.dies_at <= self.now);
            let Some(dead) = dead else { continue };
            self.friends.remove(dead);
            let remove = Request::FriendRemove { name: peer.name.clone(), now: true };
            self.world.ask(0, remove).await.unwrap();
            self.add_friend().await;
        }
    }

    /// Friends only serve, so this part of their daemon's round is done for them.
    pub async fn end_deletion_delays(&self) {
        for node in self.friends.iter().filter_map(|friend| self.world.node(friend.machine)) {
            node.holder.handler.purge(self.world.machines[0].identity, false).await.unwrap();
        }
    }
}
