//! What stands between a folder and safety, and what its user can do about it.

use std::time::Duration;

use super::ledger::{FolderNotes, Snap};
use super::status::{FolderState, FolderStatus};
use super::view::{Verdict, View};
use super::{Error, Owner, State};
use crate::policy::{DAY, coding, health};
use crate::store::{folders::Folder, friends::Friend};
use crate::words::{self, list, odds};
use crate::words::{count, size, span};

const BACK_UP: &str = "run `p2pbackup backup`, or leave the daemon running";
const INVITE: &str = "`p2pbackup invite` makes a code to send them";

/// A time without a backup that is worth a warning.
pub fn long_gap(interval: Duration) -> f64 {
    (3.0 * interval.as_secs_f64()).max(3.0 * DAY)
}

/// The answer to "is my data safe?", in one sentence.
pub fn summary(folders: &[FolderStatus], drill_failed: bool) -> String {
    let Some(worst) = folders.iter().min_by_key(|folder| (folder.state, folder.advice.is_none()))
    else {
        return "Nothing is backed up yet: add a folder with `p2pbackup folder add PATH`.".into();
    };
    let name = &worst.name;
    match worst.state {
        FolderState::Safe | FolderState::Restorable if drill_failed => "Your data may not be safe: a restore drill failed. Run `p2pbackup check --read-data --repair`, then `p2pbackup drill`.".into(),
        FolderState::Safe if worst.advice.is_some() => {
            format!("What was backed up is safe, but {name} is not being kept up to date.")
        }
        FolderState::Safe => "Your data is safe.".into(),
        FolderState::Restorable => format!("{name} can be restored, but is not safe yet."),
        FolderState::Uploading if worst.last_restorable.as_ref().is_some_and(|row| !row.partial) => {
            format!("The latest changes to {name} are not backed up yet.")
        }
        FolderState::Uploading | FolderState::Empty => format!("{name} is not backed up yet."),
        FolderState::Damaged => format!("The backup of {name} is damaged."),
    }
}

impl Owner {
    pub(super) fn advice(
        &self,
        state: &State,
        view: &View,
        folder: &Folder,
        condition: FolderState,
        newest: Option<(&Snap, &Verdict)>,
    ) -> Option<String> {
        let notes = state.ledger.folders.get(&folder.name);
        let problem = notes.and_then(|notes| notes.problem.clone());
        if state.ledger.superseded {
            return Some(Error::Superseded.to_string());
        } else if folder.held {
            return Some(Error::FolderHeld(words::quoted(&folder.name)).to_string());
        } else if problem.is_some() {
            return problem;
        } else if condition == FolderState::Safe {
            let is_overdue = notes.is_some_and(|notes| self.overdue(view, notes).is_some());
            return state
                .is_paused()
                .then(|| Error::Paused.to_string())
                .or(is_overdue.then(|| BACK_UP.into()));
        } else if view.book.friends.is_empty() {
            return Some(format!(
                "nobody holds it yet: pair with a friend ({INVITE}), or use a disk with `p2pbackup disk add PATH`"
            ));
        }
        let is_sending = newest.is_some_and(|(snap, _)| {
            state.active && state.uploads.remaining > 0 && state.uploads.is_busy_with(&snap.needs)
        });
        Some(match newest {
            _ if state.scanning.contains(&folder.name)
                && newest.is_none_or(|(snap, _)| snap.partial) =>
            {
                "it is being backed up now; leave this computer on".into()
            }
            _ if !state.foreign.is_empty() => {
                "its history is with friends who are offline; it will return by itself when they do"
                    .into()
            }
            _ if state.is_paused() => Error::Paused.to_string(),
            _ if is_sending => format!(
                "{} is still to be sent; leave this computer on",
                size(state.uploads.remaining)
            ),
            Some((snap, verdict)) if !snap.partial => {
                shortfall(state, view, snap, verdict, condition)
            }
            _ => BACK_UP.into(),
        })
    }

    /// For how long a folder has not been read, if that is far longer than its user would expect.
    fn overdue(&self, view: &View, notes: &FolderNotes) -> Option<f64> {
        let age = self.home.env.now().saturating_sub(notes.last_scan?.0) as f64;
        (age > view.settings.interval.map_or(30.0 * DAY, long_gap)).then_some(age)
    }

    pub(super) fn folder_warnings(
        &self,
        view: &View,
        folder: &Folder,
        notes: Option<&FolderNotes>,
        damaged: usize,
    ) -> Vec<String> {
        let (mut warnings, date) = (Vec::new(), self.home.env.now());
        if damaged > 0 {
            warnings.push(format!(
                "{} cannot be restored in full; `p2pbackup snapshots --all` shows which",
                count(damaged, "older snapshot")
            ));
        }
        let Some(notes) = notes else { return warnings };
        if let Some(first) = notes.skipped.named.first() {
            warnings.push(format!(
                "{} could not be backed up, such as {}: {}",
                count(notes.skipped.count, "file"),
                first.path,
                first.reason
            ));
        }
        if let Some(first) = notes.unsettled.named.first() {
            warnings.push(format!(
                "{} changed while being read and may not be consistent, such as {}",
                count(notes.unsettled.count, "file"),
                first.path
            ));
        }
        if let Some(age) = self.overdue(view, notes) {
            warnings.push(format!("{} has not been backed up for {}", folder.name, span(age)));
        }
        if let Some((from, to)) =
            notes.gap.filter(|(_, to)| (date.abs_diff(*to) as f64) < 3.0 * DAY)
        {
            warnings.push(format!(
                "there was no backup for {}, until {}",
                span(to.saturating_sub(from) as f64),
                words::timestamp(to)
            ));
        }
        warnings
    }

    pub(super) fn warnings(&self, state: &State, view: &View) -> Vec<String> {
        let mut warnings: Vec<String> = state
            .local_problem
            .iter()
            .map(|problem| format!("{problem}; backups cannot be recorded until that is put right"))
            .collect();
        warnings.extend(state.ledger.superseded.then(|| Error::Superseded.to_string()));
        let drill = &self.home.notes.get().drill;
        warnings.extend(
            drill
                .problem
                .iter()
                .filter(|_| drill.failed)
                .map(|problem| format!("a restore drill failed: {problem}")),
        );
        warnings.extend(state.is_paused().then(|| Error::Paused.to_string()));
        for friend in &view.book.friends {
            let (name, peer) =
                (&friend.name, state.ledger.peers.get(&friend.slot).cloned().unwrap_or_default());
            let within = |at: f64| {
                if at > view.now { format!("within {}", span(at - view.now)) } else { "now".into() }
            };
            if let Some(at) = peer.evicts_at {
                let excess = size(peer.used.saturating_sub(peer.quota));
                warnings.push(format!(
                    "{name} is taking space back: {excess} of yours must move to other friends {}, or is dropped",
                    within(at)
                ));
            }
            match friend.evict_at {
                Some(at) if friend.leaving => warnings.push(format!(
                    "{name} is being removed: data on both sides is moving elsewhere, and is dropped {}",
                    within(at)
                )),
                Some(at) => warnings
                    .push(format!("{name} keeps more here than its new quota; the excess is dropped {}", within(at))),
                None if friend.leaving => {
                    warnings.push(format!("{name} is being removed, once what it holds of yours is with others"))
                }
                None if !view.is_present(friend.slot) && !state.foreign.is_empty() => warnings.push(format!(
                    "{name} is silent and may hold part of your history, so nothing is deleted; if it is gone for good, run `p2pbackup friend remove {} --now`",
                    words::quoted(name)
                )),
                None if !view.is_present(friend.slot) => {
                    warnings.push(format!("{name} has been silent for over {} and no longer counts", span(peer.missed)))
                }
                None => {}
            }
        }
        warnings
    }
}

/// Why a snapshot that is not being sent is short of its thresholds.
fn shortfall(
    state: &State,
    view: &View,
    snap: &Snap,
    verdict: &Verdict,
    condition: FolderState,
) -> String {
    let (ledger, limits, health) = (&state.ledger, &view.world.thresholds, &verdict.health);
    let names = |test: &dyn Fn(&Friend) -> bool| {
        view.book
            .friends
            .iter()
            .filter(|friend| test(friend))
            .map(|friend| friend.name.clone())
            .collect::<Vec<_>>()
    };
    let is_friend =
        |friend: &Friend| friend.disk.is_none() && !friend.leaving && view.is_present(friend.slot);
    let holds = |friend: &Friend| {
        health.weakest.holders.contains(&friend.slot)
            || health.weakest.copies.contains(&friend.slot)
    };
    if ledger.packs_in(&snap.needs).any(|(_, pack)| view.is_unheard_of(pack)) {
        return format!(
            "waiting to hear from {}, who may hold part of it",
            list(&names(&|friend| view.unheard.contains(&friend.slot)))
        );
    }
    if condition == FolderState::Damaged {
        let gone = names(&|friend| !view.is_present(friend.slot));
        let hope = if gone.is_empty() {
            String::new()
        } else {
            format!(", or ask {} to come back online", list(&gone))
        };
        return format!(
            "too many fragments are gone; run `p2pbackup backup` to send again what you still have{hope}"
        );
    }
    let longest = ledger
        .packs_in(&snap.needs)
        .map(|(_, pack)| pack.fragment_length(health.weakest.k))
        .max()
        .unwrap_or(0);
    let is_full = |friend: &Friend| {
        ledger.peers.get(&friend.slot).is_some_and(|peer| {
            peer.listed
                && (peer.evicts_at.is_some() || peer.room < longest + peer.reserved() + 1024)
        })
    };
    let (full, away) = (
        names(&|friend| {
            !friend.leaving && view.is_present(friend.slot) && !holds(friend) && is_full(friend)
        }),
        names(&|friend| is_friend(friend) && !holds(friend) && !is_full(friend)),
    );
    let exposure = health::exposure(health.restore_seconds, &view.world);
    let Some(needed) = coding::friends_needed(view.settings.k, exposure, limits) else {
        return format!(
            "no number of friends can bring the risk to {} within `max_redundancy`; raise that, or `max_loss_probability`",
            odds(limits.max_loss)
        );
    };
    let usable = health.weakest.holders.len() + away.len();
    let bytes: u64 = ledger.packs_in(&snap.needs).map(|(_, pack)| u64::from(pack.length)).sum();
    let share = size((bytes / u64::from(view.k_for(needed.max(usable))) * 11 / 10).max(1_000_000));
    let waits_for_k = !health.restorable && !away.is_empty() && usable >= health.weakest.k.into();
    if usable < needed && !health.meets_thresholds && !waits_for_k {
        let more = format!(
            "{} with {share}{}",
            count(needed - usable, "more friend"),
            if needed - usable == 1 { "" } else { " each" }
        );
        let on_site = view
            .book
            .friends
            .iter()
            .any(|friend| holds(friend) && view.world.holder(friend.slot).on_site);
        let note =
            if on_site { "; the disk does not count, as it is in the same house" } else { "" };
        let freed = ledger
            .peers
            .values()
            .filter_map(|peer| peer.purges_at)
            .reduce(f64::min)
            .filter(|_| !full.is_empty());
        let freed = freed
            .map(|at| format!("; space that you freed returns in {}", span(at - view.now)))
            .unwrap_or_default();
        return match full.is_empty() {
            true => format!("{more} would make it safe ({INVITE}){note}"),
            false => format!(
                "the space at {} is full: ask for more, free some with `p2pbackup prune`, or find {more}{freed}",
                list(&full)
            ),
        };
    }
    let silent = names(&|friend| {
        holds(friend)
            && !state.is_online(friend.slot)
            && view.world.holder(friend.slot).silent > 0.02 * limits.restore_delay
    });
    let unnamed = names(&|friend| {
        holds(friend)
            && !snap.since().is_some_and(|since| view.has_record(ledger, friend.slot, since))
    });
    let (absent, failing): (Vec<String>, Vec<String>) = away
        .into_iter()
        .partition(|name| view.book.named(name).is_none_or(|friend| !state.is_online(friend.slot)));
    let trouble = failing.iter().find_map(|name| {
        Some((name, state.presence.get(&view.book.named(name)?.slot)?.problem.as_ref()?))
    });
    if health.meets_thresholds && !unnamed.is_empty() {
        format!("waiting for {} to come online and take the recovery record", list(&unnamed))
    } else if !absent.is_empty() {
        format!(
            "waiting for {} to come online; keep the daemon running, and it will finish by itself",
            list(&absent)
        )
    } else if let Some((name, problem)) = trouble {
        format!("{name} {problem}; it will be tried again")
    } else if health.loss > limits.max_loss && !silent.is_empty() {
        format!(
            "{} not been seen for a while, which raises the risk; ask whether all is well",
            list(&silent) + if silent.len() == 1 { " has" } else { " have" }
        )
    } else if health.restorable && health.restore_seconds > health.restore_limit {
        format!(
            "a restore would take longer than {}; 1 more friend with {share}, often online, would shorten it ({INVITE})",
            span(health.restore_limit)
        )
    } else if !full.is_empty() {
        format!(
            "the space at {} is full: ask for more, free some with `p2pbackup prune`, or find 1 more friend with {share}",
            list(&full)
        )
    } else {
        format!(
            "1 more friend with {share} would make it safe ({INVITE}), unless the daemon is still rearranging it"
        )
    }
}
