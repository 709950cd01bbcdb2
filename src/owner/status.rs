//! Is my data safe? The answer as data; `advice` has the words.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::drill::DrillStatus;
use super::ledger::PackSet;
use super::ledger::{Snap, Stage};
use super::runs::add_holdings;
use super::view::{Verdict, View};
use super::{Owner, State};
use crate::format::code::Contact;
use crate::format::escape::{shown, shown_path};
use crate::net::Route;
use crate::policy::replay::{Source, replay_seconds};
use crate::policy::{Slot, Spread, uptime::hour_of_week};
use crate::store::{folders::Folder, friends::Friend, stats::PeerStats};
use crate::words;

/// From worst to best.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FolderState {
    Damaged,
    #[default]
    Empty,
    Uploading,
    Restorable,
    Safe,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FolderStatus {
    pub name: String,
    pub path: String,
    pub state: FolderState,
    /// The newest snapshot, which the figures below are about.
    pub snapshot: Option<String>,
    pub time: Option<String>,
    pub k: Option<u8>,
    pub n: Option<usize>,
    pub loss_probability: Option<f64>,
    pub restore_seconds: Option<f64>,
    /// For a restore that starts now, given who is online and their usual hours.
    pub restore_now_seconds: Option<f64>,
    pub restore_limit_seconds: Option<f64>,
    pub files: u64,
    pub data_bytes: u64,
    pub stored_bytes: u64,
    pub advice: Option<String>,
    /// When the folder was last read, whether or not it had changed.
    pub last_read: Option<String>,
    /// What a restore would give now.
    pub last_restorable: Option<SnapshotRow>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SnapshotRow {
    pub id: String,
    pub folder: String,
    pub time: String,
    pub partial: bool,
    pub files: u64,
    pub data_bytes: u64,
    pub restorable: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: String,
    pub peer_id: String,
    pub online: bool,
    pub availability: f64,
    /// Too little has been observed, so `availability` is the assumed figure.
    pub availability_assumed: bool,
    /// The share of each hour of the week, from Monday 00:00 UTC, that it was seen online.
    pub week: Vec<Option<f32>>,
    /// Ours on that peer, and theirs here.
    pub holds_bytes: u64,
    pub hosted_bytes: u64,
    /// What we offer them, and what they offer us.
    pub quota_bytes: u64,
    pub offers_bytes: u64,
    /// Ours there, and theirs here, that only wait out the deletion delay.
    pub holds_deleted_bytes: u64,
    pub hosted_deleted_bytes: u64,
    /// Bytes a second, once measured.
    pub uplink: Option<f64>,
    pub downlink: Option<f64>,
    pub last_seen: Option<String>,
    pub gone: bool,
    /// tcp, quic or relay, while connected.
    pub connection: Option<Route>,
    pub clock_ahead_seconds: Option<i64>,
    pub in_group: bool,
    /// A member of a large group that this node does not probe, so `online` says nothing of it.
    pub dormant: bool,
    pub guardian: bool,
    pub leaving: bool,
    /// The path, for a disk.
    pub disk: Option<String>,
    pub off_site: bool,
    pub problem: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub peer_id: String,
    pub contact: String,
    pub daemon: bool,
    pub summary: String,
    pub max_loss_probability: f64,
    pub folders: Vec<FolderStatus>,
    pub peers: Vec<PeerStatus>,
    pub warnings: Vec<String>,
    pub paused: bool,
    pub drill: DrillStatus,
    /// Fragment bytes that online holders are still to get.
    pub sending_bytes: u64,
    /// Of this node's own line, in bytes a second, once measured.
    pub uplink: Option<f64>,
    pub downlink: Option<f64>,
}

/// One holder's part in a folder's newest published snapshot.
#[derive(Debug, Clone, Serialize)]
pub struct Holding {
    pub name: String,
    pub bytes: u64,
    /// The snapshot could be restored without it.
    pub can_be_lost: bool,
}

fn row(snap: &Snap, restorable: bool) -> SnapshotRow {
    let Snap { partial, files, bytes, .. } = *snap;
    SnapshotRow {
        id: snap.id.to_string(),
        folder: shown(&snap.folder),
        time: words::timestamp(snap.time),
        partial,
        files,
        data_bytes: bytes,
        restorable,
    }
}

impl Owner {
    pub fn contact(&self) -> Contact {
        self.home.me.contact(self.transport.addresses())
    }

    /// All but what this node hosts, which is the holder's to say.
    pub fn status(&self) -> Status {
        let contact = self.contact().code();
        let state = self.state.lock();
        let (view, holdings) = (self.wary_view(&state), state.ledger.holdings());
        let folders: Vec<_> = self
            .home
            .folders
            .get()
            .folders
            .iter()
            .map(|folder| self.folder_status(&state, &view, folder))
            .collect();
        let own = state.stats.get(&self.home.me.keys.identity());
        let peer = |friend: &Friend| PeerStatus {
            connection: self.transport.route(friend.contact.installation),
            ..peer_status(&state, &view, friend, holdings.get(&friend.slot).copied().unwrap_or(0))
        };
        Status {
            name: self.home.me.name.clone(),
            peer_id: self.home.me.installation.peer_id_text(),
            contact,
            daemon: self.is_daemon,
            summary: super::advice::summary(&folders, self.home.notes.get().drill.failed),
            max_loss_probability: view.world.thresholds.max_loss,
            folders,
            peers: self.home.friends.get().friends.iter().map(peer).collect(),
            warnings: self.warnings(&state, &view),
            paused: state.is_paused(),
            drill: self.drill_status(),
            sending_bytes: state.uploads.remaining,
            uplink: own.and_then(|own| own.uplink),
            downlink: own.and_then(|own| own.downlink),
        }
    }

    pub fn holdings(&self) -> BTreeMap<String, Vec<Holding>> {
        let state = self.state.lock();
        let (view, ledger) = (self.view(&state), &state.ledger);
        let of_folder = |folder: &Folder| {
            let snap = ledger.newest(&folder.name).find(|snap| snap.since().is_some())?;
            let layout = view.layout(ledger, &snap.needs, |pack| view.spread(pack));
            let holding = |friend: &Friend| {
                let (mut bytes, mut can_be_lost) = (0, true);
                for (spread, length) in &layout {
                    let mut rest = spread.without(friend.slot);
                    rest.copies.retain(|slot| *slot != friend.slot);
                    bytes += u64::from(rest.holders != spread.holders)
                        * length.div_ceil(spread.k.max(1).into());
                    bytes += u64::from(rest.copies != spread.copies) * length;
                    can_be_lost &= rest.is_restorable();
                }
                (bytes > 0).then(|| Holding { name: friend.name.clone(), bytes, can_be_lost })
            };
            Some((folder.name.clone(), view.book.friends.iter().filter_map(holding).collect()))
        };
        view.folders.folders.iter().filter_map(of_folder).collect()
    }

    /// `None` if the snapshot is no longer kept.
    pub fn is_safe(&self, id: &str) -> Option<bool> {
        let state = self.state.lock();
        let snap = state.ledger.snapshots.iter().rfind(|snap| snap.id.to_string() == id)?;
        Some(self.wary_view(&state).judge(&state.ledger, snap).safe)
    }

    /// The periods in which each friend was seen online, within the window.
    pub fn recorded_uptime(&self) -> Vec<Vec<(f64, f64)>> {
        let state = self.state.lock();
        let online = |stats: &PeerStats| {
            stats
                .uptime
                .spans
                .iter()
                .filter(|span| span.online)
                .map(|span| (span.start, span.end))
                .collect()
        };
        self.home
            .friends
            .get()
            .friends
            .iter()
            .filter_map(|friend| state.stats.get(&friend.identity))
            .map(online)
            .collect()
    }

    /// Oldest first. With `all`, also those that cannot be restored as things stand.
    pub fn snapshots(&self, all: bool) -> Vec<SnapshotRow> {
        let state = self.state.lock();
        let (view, ledger) = (self.view(&state), &state.ledger);
        let out_of_reach = view.out_of_reach(ledger);
        let rows = ledger.snapshots.iter().filter(|snap| snap.stage != Stage::Abandoned);
        rows.map(|snap| row(snap, view.is_named(ledger, snap) && snap.is_intact(&out_of_reach)))
            .filter(|row| all || row.restorable)
            .collect()
    }

    /// The packs that each snapshot rests on.
    #[cfg(test)]
    pub fn needs_by_snapshot(
        &self,
    ) -> std::collections::BTreeMap<String, Vec<crate::format::PackId>> {
        let ledger = &self.state.lock().ledger;
        let needs = |snap: &Snap| {
            (snap.id.to_string(), ledger.packs_in(&snap.needs).map(|(_, pack)| pack.id).collect())
        };
        ledger.snapshots.iter().map(needs).collect()
    }

    /// Takes all of `packs` to lie on the holders of the weakest.
    fn restore_now(
        &self,
        state: &State,
        view: &View,
        weakest: &Spread,
        packs: &PackSet,
    ) -> Option<f64> {
        let week = |slot: &Slot| {
            let (seen, usual) = (
                state.stats.get(&view.book.at(*slot)?.identity)?.uptime.week(),
                view.world.holder(*slot).availability,
            );
            Some(seen.into_iter().map(|share| share.unwrap_or(usual as f32)).collect::<Vec<_>>())
        };
        let weeks: Vec<Vec<f32>> = weakest
            .holders
            .iter()
            .map(week)
            .collect::<Option<_>>()
            .filter(|_| self.is_daemon && weakest.copies.is_empty())?;
        let sources: Vec<Source> = (weakest.holders.iter().zip(&weeks))
            .map(|(slot, week)| Source {
                uplink: view.world.holder(*slot).uplink,
                week,
                is_online: Some(state.is_online(*slot)),
            })
            .collect();
        let size = state.ledger.packs_in(packs).map(|(_, pack)| f64::from(pack.length)).sum();
        let seconds = replay_seconds(
            size,
            weakest.k,
            &sources,
            view.world.downlink,
            hour_of_week(self.home.env.now()),
        );
        seconds.is_finite().then_some(seconds)
    }

    pub(super) fn folder_status(
        &self,
        state: &State,
        view: &View,
        folder: &Folder,
    ) -> FolderStatus {
        let (ledger, notes) = (&state.ledger, state.ledger.folders.get(&folder.name));
        let mut status = FolderStatus {
            name: folder.name.clone(),
            path: shown_path(&folder.path),
            last_read: notes
                .and_then(|notes| notes.last_scan)
                .map(|(date, _)| words::timestamp(date)),
            ..FolderStatus::default()
        };
        let out_of_reach = view.out_of_reach(ledger);
        let is_whole = |snap: &&Snap| snap.is_intact(&out_of_reach);
        let restorable = || {
            ledger.newest(&folder.name).filter(|snap| view.is_named(ledger, snap)).filter(is_whole)
        };
        status.last_restorable = restorable()
            .find(|snap| !snap.partial)
            .or(restorable().next())
            .map(|snap| row(snap, true));
        let newest = ledger.snapshots.iter().rfind(|snap| snap.folder == folder.name);
        let verdict = newest.map(|snap| view.judge(ledger, snap));
        let is_working = state.scanning.contains(&folder.name)
            || !state.foreign.is_empty()
            || notes.is_some_and(|notes| !notes.loose.is_empty());
        status.state = if is_working { FolderState::Uploading } else { FolderState::Empty };
        if let (Some(snap), Some(Verdict { health, restorable, safe })) = (newest, &verdict) {
            let packs = || ledger.packs_in(&snap.needs).map(|(_, pack)| pack);
            status.state = match () {
                () if *safe && !snap.partial => FolderState::Safe,
                () if *restorable && !snap.partial => FolderState::Restorable,
                () if snap.since().is_some()
                    && !is_whole(&snap)
                    && !packs().any(|pack| view.is_unheard_of(pack)) =>
                {
                    FolderState::Damaged
                }
                () => FolderState::Uploading,
            };
            let weakest = &health.weakest;
            let (k, n) = if weakest.holders.len() < weakest.k.into() && !weakest.copies.is_empty() {
                (1, weakest.copies.len())
            } else {
                (weakest.k, weakest.holders.len())
            };
            (status.snapshot, status.time, status.k, status.n) =
                (Some(snap.id.to_string()), Some(words::timestamp(snap.time)), Some(k), Some(n));
            status.loss_probability = Some(if *restorable { health.loss } else { 1.0 });
            status.restore_seconds =
                Some(health.restore_seconds).filter(|seconds| seconds.is_finite());
            status.restore_now_seconds = self.restore_now(state, view, weakest, &snap.needs);
            status.restore_limit_seconds = Some(health.restore_limit);
            (status.files, status.data_bytes) = (snap.files, snap.bytes);
            status.stored_bytes = add_holdings(Default::default(), ledger.packs_in(&snap.needs))
                .into_iter()
                .filter(|(slot, _)| view.is_present(*slot))
                .map(|(_, bytes)| bytes)
                .sum();
        }
        let older = ledger
            .newest(&folder.name)
            .skip(1)
            .filter(|snap| snap.since().is_some() && !is_whole(snap))
            .count();
        status.warnings = self.folder_warnings(
            view,
            folder,
            notes,
            if view.unheard.is_empty() { older } else { 0 },
        );
        status.advice =
            self.advice(state, view, folder, status.state, newest.zip(verdict.as_ref()));
        status
    }
}

fn peer_status(state: &State, view: &View, friend: &Friend, holds_bytes: u64) -> PeerStatus {
    let peer = state.ledger.peers.get(&friend.slot).cloned().unwrap_or_default();
    let availability = view.availability(state, friend);
    PeerStatus {
        name: friend.name.clone(),
        peer_id: if friend.disk.is_some() {
            String::new()
        } else {
            friend.contact.installation.peer_id_text()
        },
        online: state.is_online(friend.slot),
        availability: availability.unwrap_or(crate::policy::ASSUMED_AVAILABILITY),
        availability_assumed: availability.is_none(),
        week: state
            .stats
            .get(&friend.identity)
            .map(|stats| stats.uptime.week())
            .filter(|week| week.iter().any(Option::is_some))
            .unwrap_or_default(),
        holds_bytes,
        quota_bytes: if friend.disk.is_some() { 0 } else { friend.offered },
        offers_bytes: if friend.disk.is_some() { peer.used + peer.room } else { peer.quota },
        holds_deleted_bytes: peer.deleted,
        uplink: state.stats.get(&friend.identity).and_then(|stats| stats.uplink),
        downlink: state.stats.get(&friend.identity).and_then(|stats| stats.downlink),
        last_seen: peer.last_seen.map(|(date, _)| words::timestamp(date)),
        gone: !friend.dormant && !view.is_present(friend.slot),
        in_group: friend.group.is_some(),
        dormant: friend.dormant,
        clock_ahead_seconds: state
            .presence
            .get(&friend.slot)
            .and_then(|presence| presence.clock_ahead),
        guardian: friend.guardian,
        leaving: friend.leaving,
        disk: friend.disk.as_ref().map(|disk| shown_path(&disk.path)),
        off_site: friend.disk.as_ref().is_none_or(|disk| disk.off_site),
        problem: state.presence.get(&friend.slot).and_then(|presence| presence.problem.clone()),
        ..PeerStatus::default()
    }
}
