//! What would become of the newest snapshot if the owner's computer were lost now, and its user
//! began to restore only after the full two weeks.
//!
//! This uses none of the owner's estimates. It knows which friends are really dead, and when the
//! trace has each of the others wake. Only the future deaths are drawn at random.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::circle::{Circle, Friend};
use super::setting::SPEED;
use crate::owner::status::FolderStatus;
use crate::policy::{DAY, Slot};

pub const TRIES: u32 = 50;
const RESTORE_DELAY: f64 = 14.0 * DAY;
const STEP: f64 = 900.0;

/// The ways to rebuild one pack: each a k, with the holders of a row.
type Codings = Vec<(usize, Vec<Slot>)>;

/// How many of [`TRIES`] crashes lose some of the snapshot.
pub fn losses(circle: &Circle, folder: &FolderStatus) -> u32 {
    let node = circle.world.node(0).unwrap();
    let state = node.owner.state.read();
    let ledger = &state.ledger;
    let snapshot = ledger.newest(&folder.name).next().unwrap();
    let mut needs: BTreeSet<Codings> = BTreeSet::new();
    for (_, pack) in ledger.packs_in(&snapshot.packs) {
        let codings = pack
            .codings
            .iter()
            .map(|coding| (coding.k.into(), coding.rows.iter().map(|row| row.slot).collect()));
        needs.insert(codings.collect());
    }
    let named = ledger.holders().filter(|(_, it)| Some(it.record) >= snapshot.first_record());
    needs.insert(vec![(1, named.map(|(slot, _)| slot).collect())]);

    let share = folder.data_bytes as f64 / f64::from(folder.bulk_k.unwrap());
    let list = node.home.friends.get();
    let mut survival = BTreeMap::new();
    for friend in circle.friends.iter().filter(|friend| friend.dies_at > circle.now) {
        let slot = list.with_identity(circle.world.machines[friend.machine].identity).unwrap().slot;
        let sending = share / circle.setting.scaled_rate(friend.uplink) * SPEED;
        let at_risk = delivered_at(friend, circle.now + RESTORE_DELAY, sending) - circle.now;
        survival.insert(slot, (-at_risk / (circle.setting.lifetime_days * DAY)).exp());
    }
    let mut rng = ChaCha8Rng::seed_from_u64(snapshot.id.0 ^ circle.now.to_bits());
    let is_lost = |_: &u32| {
        let alive = survival.iter().filter(|(_, chance)| rng.random_bool(**chance));
        let alive: BTreeSet<Slot> = alive.map(|(slot, _)| *slot).collect();
        let suffices = |(k, holders): &(usize, Vec<Slot>)| {
            holders.iter().filter(|slot| alive.contains(slot)).count() >= *k
        };
        !needs.iter().all(|codings| codings.iter().any(suffices))
    };
    (0..TRIES).filter(is_lost).count() as u32
}

/// When a friend has been online for `sending` seconds since `from`.
fn delivered_at(friend: &Friend, from: f64, mut sending: f64) -> f64 {
    let mut time = from;
    while sending > 0.0 {
        if friend.habit.is_online(time) {
            sending -= STEP;
        }
        time += STEP;
    }
    time
}
