//! What is counted of one circle, hour by hour.

use std::collections::BTreeSet;

use serde::Serialize;

use super::circle::Circle;
use super::crash;
use crate::cluster_test::machine::paths;
use crate::format::PackId;
use crate::format::fragment::{FragmentKey, Key};
use crate::owner::status::{FolderState, FolderStatus};
use crate::policy::DAY;
use crate::words::seconds_of;

/// The holders' disks are looked at, and crashes are tried, once in so many hours.
const HOURS_PER_LOOK: u32 = 6;
/// A pack of the first backup has one of so many first numbers for each megabyte.
const PACKS_PER_MEGABYTE: u32 = 2;

#[derive(Debug, Default, Serialize)]
pub struct Tally {
    pub friends: usize,
    pub seed: u64,
    /// The hours after the first week in which the owner was on.
    pub hours: u32,
    pub restorable_hours: u32,
    pub safe_hours: u32,
    pub day_old_safe_hours: u32,
    /// The most that any policy could reach with these friends: one copy, and three.
    pub best_restorable_hours: u32,
    pub best_day_old_hours: u32,
    /// The hours in which the headline was not amber.
    pub calm_hours: u32,
    /// The fragments on living friends' disks, deleted ones included, over the folder's size:
    /// summed over the looks, and at the last one.
    pub held: f64,
    pub held_at_end: f64,
    pub looks: u32,
    /// What was sent of the first backup's data after that had its margin, over its size, and in
    /// how many days.
    pub repaired: f64,
    pub repair_days: f64,
    /// Crashes that were tried while the newest snapshot was called safe, with the losses that
    /// status predicted and those that came about.
    pub crashes: u32,
    pub predicted_losses: f64,
    pub losses: u32,
    pub restores: Vec<Restore>,
    #[serde(skip)]
    pub repair: Option<RepairWatch>,
}

/// The stated range and the outcome, in real seconds. It has none if it passed the top.
#[derive(Debug, Serialize)]
pub struct Restore {
    pub low: f64,
    pub middle: f64,
    pub high: f64,
    pub seconds: Option<f64>,
}

#[derive(Debug)]
pub struct RepairWatch {
    since: f64,
    packs: BTreeSet<PackId>,
    bytes: u64,
    /// Each machine's fragments of those packs, at the last look.
    stored: BTreeSet<(usize, FragmentKey)>,
}

impl Tally {
    pub fn count_hour(&mut self, circle: &mut Circle, folder: &FolderStatus, hour: u32) {
        let yesterday =
            circle.changes.iter().rfind(|change| change.time <= circle.now - DAY).unwrap();
        let safe_up_to = folder.last_safe.as_ref().and_then(|row| seconds_of(&row.time));
        self.hours += 1;
        self.restorable_hours += u32::from(folder.state >= FolderState::Restorable);
        self.safe_hours += u32::from(folder.state == FolderState::Safe);
        self.day_old_safe_hours += u32::from(safe_up_to >= Some(yesterday.date));
        self.best_restorable_hours += u32::from(!circle.changes.last().unwrap().met.is_empty());
        self.best_day_old_hours += u32::from(yesterday.met.len() >= 3);
        self.calm_hours += u32::from(folder.is_well());
        if !hour.is_multiple_of(HOURS_PER_LOOK) {
            return;
        }
        self.look_at_disks(circle);
        if folder.state == FolderState::Safe {
            self.crashes += crash::TRIES;
            self.predicted_losses += folder.loss_probability.unwrap() * f64::from(crash::TRIES);
            self.losses += crash::losses(circle, folder);
        }
    }

    fn look_at_disks(&mut self, circle: &Circle) {
        let mut held = 0;
        let mut live = Vec::new();
        for friend in circle.friends.iter().filter(|friend| friend.dies_at > circle.now) {
            let disk = circle.world.machines[friend.machine].disk.lock();
            for (path, length) in disk.lengths(&paths().home.join("store")) {
                let Some(key) = fragment_at(path) else { continue };
                held += length;
                if !path.contains("/deleted/") && !path.contains("/incoming/") {
                    live.push((friend.machine, key, length));
                }
            }
        }
        let data: usize = circle.world.folder.now().values().map(|(bytes, _)| bytes.len()).sum();
        self.held_at_end = held as f64 / data as f64;
        self.held += self.held_at_end;
        self.looks += 1;

        let is_first_look = self.repair.is_none();
        self.repair = self.repair.take().or_else(|| RepairWatch::begin(circle));
        let Some(watch) = &mut self.repair else { return };
        live.retain(|(_, key, _)| watch.packs.contains(&key.pack));
        let new = live.iter().filter(|(machine, key, _)| !watch.stored.contains(&(*machine, *key)));
        if !is_first_look {
            self.repaired +=
                new.map(|(.., length)| *length).sum::<u64>() as f64 / watch.bytes as f64;
        }
        watch.stored = live.into_iter().map(|(machine, key, _)| (machine, key)).collect();
        self.repair_days = (circle.now - watch.since) / DAY;
    }
}

/// A deleted fragment has the time of its deletion after its name.
fn fragment_at(path: &str) -> Option<FragmentKey> {
    FragmentKey::from_name(path.rsplit('/').next()?.split('.').next()?)
}

impl RepairWatch {
    /// Returns `None` until the first backup has all its rows, and for the first fifth of the days.
    fn begin(circle: &Circle) -> Option<Self> {
        if circle.now < f64::from(circle.setting.days) * DAY / 5.0 {
            return None;
        }
        let node = circle.world.node(0)?;
        let state = node.owner.state.read();
        let view = state.view();
        let last = circle.setting.megabytes as u32 * PACKS_PER_MEGABYTE;
        let first_packs = || {
            state.ledger.packs().filter(|(no, pack)| *no <= last && !pack.is_catalog).map(|it| it.1)
        };
        let is_done = first_packs().all(|pack| view.meets_plan(&view.target_spread(pack)));
        is_done.then(|| Self {
            since: circle.now,
            packs: first_packs().map(|pack| pack.id).collect(),
            bytes: first_packs().map(|pack| u64::from(pack.length)).sum(),
            stored: BTreeSet::new(),
        })
    }
}
