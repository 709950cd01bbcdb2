//! How much is left to send until the backups are restorable, and until they are safe.
//!
//! `status`, the `backup` command's bar and the dashboard all show this one answer. It counts what
//! the packs lack, and not what is planned, because a plan leaves out sleeping friends and files
//! that have not been read.

use std::collections::BTreeSet;

use roaring::MultiOps;

use super::report::Sending;
use crate::owner::ledger::alike::{Holdings, add_holdings};
use crate::owner::ledger::rules::safety::{judge, last_safe};
use crate::owner::ledger::rules::transfers::TransferKey;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{PackSet, Stage};
use crate::owner::state::{ScanProgress, State};
use crate::policy::{Slot, Spread, coding, health, schedule};
use crate::words::{list, size, span};

/// The data that is on its way, from all folders.
#[derive(Default)]
struct Outstanding {
    packs: PackSet,
    /// Those of them that no safe snapshot has.
    new_packs: PackSet,
    /// A guess at the length of the packs that scans have yet to make.
    unread_bytes: u64,
    is_being_read: bool,
    has_unmeasured: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Aim {
    Restorable,
    Safe,
}

/// How far one of those is.
#[derive(Default)]
struct Goal {
    bytes: u64,
    /// The holders that are online cannot reach it.
    needs_sleepers: bool,
    is_out_of_reach: bool,
}

#[derive(Default)]
struct Needs {
    restorable: Goal,
    safe: Goal,
    sleepers: BTreeSet<Slot>,
}

/// Returns `None` if there is nothing that any holder could be sent. `view` is the pessimistic one.
pub fn sending(state: &State, view: &View) -> Option<Sending> {
    if view.holders.friends.is_empty() || !state.records.may_write() {
        return None;
    }
    let ledger = &state.ledger;
    let outstanding = outstanding(state, view);
    let takers: Vec<Slot> = view.row_taker_slots(ledger, f64::INFINITY).collect();
    let mut needs = Needs::default();
    // Rows that have to move count toward being restorable, but not toward being safe.
    for (spread, bytes) in view.layout(ledger, &outstanding.packs, |pack| view.downloadable(pack)) {
        needs.add(Aim::Restorable, view, &takers, &spread, bytes);
    }
    for (spread, bytes) in view.layout(ledger, &outstanding.packs, |pack| view.spread(pack)) {
        needs.add(Aim::Safe, view, &takers, &spread, bytes);
    }
    let unread = Spread { k: view.k(ledger), ..Spread::default() };
    for aim in [Aim::Restorable, Aim::Safe] {
        needs.add(aim, view, &takers, &unread, outstanding.unread_bytes);
    }

    let uploads = &state.uploads;
    let is_essential = |key: &TransferKey| {
        uploads.transfers().in_flight.get(key).is_some_and(|transfer| !transfer.is_extra)
    };
    let arrived = uploads.arrivals().in_flight(|_| true);
    let restorable =
        needs.restorable.bytes.saturating_sub(uploads.arrivals().in_flight(is_essential));
    let safe = (!needs.safe.is_out_of_reach)
        .then(|| needs.safe.bytes.saturating_sub(arrived).max(restorable));
    let planned = uploads.remaining_bytes().saturating_sub(arrived)
        + outstanding.unread_bytes * rows_at_hand(view, &takers, unread.k) / u64::from(unread.k);
    let left_bytes = planned.max(safe.unwrap_or(restorable));
    if left_bytes == 0 {
        return None;
    }

    let speed = uploads.arrivals().speed();
    let seconds = |goal: &Goal, bytes: u64| {
        let is_known = !goal.needs_sleepers && !goal.is_out_of_reach && !outstanding.has_unmeasured;
        speed.filter(|_| is_known && bytes > 0).map(|speed| bytes as f64 / speed)
    };
    // On a fast line, redundancy goes out along with the first rows and so delays them.
    let before_restorable = if restorable == 0 || schedule::every_pack_to_k_first(speed) {
        restorable
    } else {
        planned.min(safe.unwrap_or(planned)).max(restorable)
    };
    let held = add_holdings(Holdings::new(), ledger.alike_in(&outstanding.new_packs));
    // A lone command has not looked who is online.
    needs.sleepers.retain(|_| state.holders.may_contact());
    let mut sending = Sending {
        until_restorable_bytes: restorable,
        until_safe_bytes: safe,
        sent_bytes: held.values().sum::<u64>() + arrived,
        left_bytes,
        is_estimate: outstanding.is_being_read,
        has_unmeasured: outstanding.has_unmeasured,
        bytes_per_second: speed,
        until_restorable_seconds: seconds(&needs.restorable, before_restorable),
        until_safe_seconds: seconds(&needs.safe, safe.unwrap_or(0)),
        waiting_for: needs.sleepers.iter().map(|slot| view.holders.name_of(*slot)).collect(),
        text: String::new(),
    };
    sending.text = in_words(&sending);
    Some(sending)
}

fn outstanding(state: &State, view: &View) -> Outstanding {
    let ledger = &state.ledger;
    let mut all = Outstanding::default();
    for folder in view.folders.folders.iter().filter(|folder| !folder.held) {
        let notes = ledger.folder(&folder.name);
        let unfinished = notes.map(|notes| &notes.unfinished_packs);
        let newest = ledger.history_of(&folder.name).next();
        let newest = newest.filter(|snapshot| snapshot.stage != Stage::Abandoned);
        let short = newest.filter(|snapshot| !judge(ledger, view, snapshot).safe);
        let packs = short.map(|snapshot| &snapshot.packs).into_iter().chain(unfinished).union();
        if !packs.is_empty() {
            let safe = last_safe(ledger, view, ledger.newest(&folder.name));
            all.new_packs |= safe.map_or_else(|| packs.clone(), |safe| &packs - &safe.packs);
            all.packs |= packs;
        }
        if let Some(scan) = state.activity.scan_progress(&folder.name) {
            let before = ledger.newest(&folder.name).find(|snapshot| !snapshot.partial);
            all.unread_bytes += still_to_pack(scan, before.map(|snapshot| snapshot.bytes));
            all.is_being_read = true;
            all.has_unmeasured |= scan.total.is_none();
        } else if let Some(bytes) = state.activity.waiting_size(&folder.name) {
            all.unread_bytes += bytes;
            all.is_being_read = true;
        } else if notes.is_none_or(|notes| notes.problem.is_none()) {
            let is_interrupted = unfinished.is_some_and(|packs| !packs.is_empty());
            all.has_unmeasured |= newest.is_none() || is_interrupted;
        }
    }
    all.is_being_read |= all.has_unmeasured;
    all
}

/// Guesses that the rest of a folder adds as much as the part that has been read, or else as much
/// as the folder has grown since its last snapshot, of `size_before` bytes.
fn still_to_pack(scan: ScanProgress, size_before: Option<u64>) -> u64 {
    let total = scan.total.unwrap_or(0);
    let unread = total.saturating_sub(scan.position);
    let share = match (scan.position, size_before) {
        (0, None) => 1.0,
        (position, _) => (scan.added as f64 / position.max(1) as f64).min(1.0),
    };
    let growth = size_before.map_or(0, |before| total.saturating_sub(before + scan.added));
    let guess = ((unread as f64 * share) as u64).max(growth.min(unread));
    guess + scan.added.saturating_sub(scan.packed)
}

/// How many rows of a new pack the holders that are online will get. A whole copy is k rows.
fn rows_at_hand(view: &View, takers: &[Slot], k: u8) -> u64 {
    let limits = &view.world.thresholds;
    let wanted = coding::least_n(k, view.world.planned_exposure(), limits);
    let friends = takers.iter().filter(|slot| view.is_online(**slot)).count();
    let disks = view.online.iter().filter(|slot| view.stores_whole_packs(**slot)).count();
    (friends.min(wanted.unwrap_or(limits.max_n(k))) + disks * usize::from(k)) as u64
}

impl Needs {
    /// Adds `bytes` of packs with this spread, by giving them rows until they reach `aim`.
    fn add(&mut self, aim: Aim, view: &View, takers: &[Slot], spread: &Spread, bytes: u64) {
        if bytes == 0 {
            return;
        }
        let exposure = health::exposure(0.0, &view.world);
        let is_safe =
            |it: &Spread| health::spread_loss(it, exposure, &view.world) <= view.max_loss();
        let disks =
            view.holders.friends.iter().filter(|it| it.kind().stores_whole_packs() && !it.leaving);
        let mut helpers: Vec<Slot> =
            takers.iter().copied().chain(disks.map(|it| it.slot)).collect();
        helpers.retain(|slot| !spread.holders.contains(slot) && !spread.copies.contains(slot));
        helpers.sort_by_key(|slot| (!view.is_online(*slot), view.world.holder(*slot).on_site));
        let sleepers = || helpers.iter().copied().filter(|slot| !view.is_online(*slot));

        let (goal, is_reached): (_, &dyn Fn(&Spread) -> bool) = match aim {
            Aim::Restorable => (&mut self.restorable, &Spread::is_restorable),
            Aim::Safe => (&mut self.safe, &is_safe),
        };
        let mut grown = spread.clone();
        let mut needs_sleepers = false;
        for slot in helpers.iter().copied() {
            if is_reached(&grown) {
                break;
            }
            needs_sleepers |= !view.is_online(slot);
            if view.stores_whole_packs(slot) {
                grown.copies.push(slot);
                goal.bytes += bytes;
            } else {
                grown = grown.with(slot);
                goal.bytes += bytes.div_ceil(spread.k.max(1).into());
            }
        }
        goal.is_out_of_reach |= !is_reached(&grown);
        goal.needs_sleepers |= needs_sleepers;
        if needs_sleepers && is_reached(&grown) {
            self.sleepers.extend(sleepers());
        }
        // Holders that are full take nothing, but the data is no nearer to being restorable.
        if aim == Aim::Restorable && !spread.is_restorable() && helpers.is_empty() {
            self.restorable.bytes += bytes;
        }
    }
}

fn in_words(sending: &Sending) -> String {
    let about = match (sending.has_unmeasured, sending.is_estimate) {
        (true, _) => "at least ",
        (false, true) => "about ",
        (false, false) => "",
    };
    let goal = |bytes: u64, name: &str, seconds: Option<f64>| {
        let time = seconds.map(|seconds| format!(" ({})", span(seconds))).unwrap_or_default();
        (bytes > 0).then(|| format!("{about}{} until {name}{time}", size(bytes)))
    };
    let goals = [
        goal(sending.until_restorable_bytes, "restorable", sending.until_restorable_seconds),
        goal(sending.until_safe_bytes.unwrap_or(0), "safe", sending.until_safe_seconds),
    ];
    let mut parts: Vec<String> = goals.into_iter().flatten().collect();
    if parts.is_empty() {
        let seconds = sending.bytes_per_second.map(|speed| sending.left_bytes as f64 / speed);
        let time = seconds.map(|seconds| format!(" ({})", span(seconds))).unwrap_or_default();
        parts.push(format!("{about}{} of further copies{time}", size(sending.left_bytes)));
    }
    parts.extend(sending.bytes_per_second.map(|speed| format!("at {}/s", size(speed as u64))));
    let mut text = format!("Left to send: {}.", parts.join(", "));
    if !sending.waiting_for.is_empty() {
        text += &format!(" Waiting for {}.", list(&sending.waiting_for));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unread_files_count_by_what_has_been_added_or_by_the_folders_growth() {
        let scan =
            |position, added| ScanProgress { total: Some(1000), position, added, packed: added };
        assert_eq!(still_to_pack(scan(0, 0), None), 1000);
        assert_eq!(still_to_pack(scan(200, 100), None), 400);
        assert_eq!(still_to_pack(scan(200, 0), Some(1000)), 0);
        assert_eq!(still_to_pack(scan(200, 0), Some(700)), 300);
        assert_eq!(still_to_pack(ScanProgress { packed: 60, ..scan(1000, 100) }, None), 40);
    }
}
