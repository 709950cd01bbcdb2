//! The reports that commands, alerts and the dashboard ask for.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::advice::summary;
use super::folder::{folder_statuses, snapshot_rows};
use super::places::place_proposals;
use super::removal::{RemovalCost, removal_cost};
use super::report::{DrillStatus, Holding, PeerStatus, SnapshotRow, Status};
use super::sending::sending;
use super::warnings::warnings;
use crate::format::escape::shown_path;
use crate::owner::ledger::Pack;
use crate::owner::ledger::rules::safety::last_safe;
use crate::owner::ledger::rules::view::View;
use crate::owner::state::{Links, SharedState, State};
use crate::policy::ASSUMED_AVAILABILITY;
use crate::policy::health::Layout;
use crate::store::folders::Folder;
use crate::store::friends::Friend;
use crate::store::home::Home;
use crate::store::stats::PeerStats;
use crate::words;

pub struct Reporter {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
}

impl Reporter {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links) -> Self {
        Self { home, state, links }
    }

    /// Leaves out what this node stores for others, which the holder side adds.
    pub fn status(&self) -> Status {
        let me = &self.home.me;
        let contact = self.links.own_contact();
        let drill = &self.home.notes.get().drill;
        let state = self.state.read();
        let view = state.pessimistic_view();
        let holdings = state.ledger.holdings();
        let folders = folder_statuses(&state, &view);
        let peer = |friend: &Friend| PeerStatus {
            connection: self.links.transport().route(friend.contact.installation),
            holds_bytes: holdings.get(&friend.slot).copied().unwrap_or(0),
            ..peer_status(&state, &view, friend)
        };
        let zone = self.home.env.host.time_zone();
        let is_on_our_lan =
            |friend: &Friend| self.links.transport().is_on_lan(friend.contact.installation);
        Status {
            name: me.name.clone(),
            peer_id: me.installation.peer_id_text(),
            contact: contact.code(),
            daemon: state.is_daemon(),
            summary: summary(&folders, drill.failed, view.date, &zone),
            max_loss_probability: view.max_loss(),
            folders,
            peers: self.home.friends.get().friends.iter().map(peer).collect(),
            warnings: warnings(&state, &view),
            paused: state.ledger.is_paused(),
            drill: DrillStatus {
                last_passed: drill.passed.map(words::timestamp),
                problem: drill.problem.clone(),
                failed: drill.failed,
            },
            sending_bytes: state.uploads.remaining_bytes(),
            uplink: state.holders.uplink(me.keys.identity()),
            downlink: state.holders.downlink(me.keys.identity()),
            wake_seconds: view.absences.mean_wait(view.settings.longest_holiday()),
            place_proposals: place_proposals(&view.holders.friends, &contact, is_on_our_lan),
            sending: sending(&state, &view),
            siblings: self.home.siblings.get().names.values().cloned().collect(),
            handover: None,
        }
    }

    pub fn is_only_writer(&self) -> bool {
        let records = &self.state.read().records;
        records.may_write() && !records.is_forked()
    }

    /// Whether no file of ours is with any holder, as far as that can be known. After `recover` it
    /// cannot.
    pub fn has_stored_nothing(&self) -> bool {
        let state = self.state.read();
        let ledger = &state.ledger;
        let is_stored = |pack: &Pack| !pack.is_catalog && pack.holdings().next().is_some();
        let generation = self.home.me.generation;
        if generation > 1 {
            // Someone who has recovered the wrong computer, and has not restored it, may try again.
            let folders = self.home.folders.get();
            return !folders.folders.is_empty()
                && folders.folders.iter().all(|folder| folder.held)
                && self.home.notes.get().restoring.is_empty()
                && ledger.snapshots().iter().all(|snapshot| snapshot.order.0 < generation);
        }
        !state.records.has_unmerged()
            && state.view().unlisted.is_empty()
            && ledger.published().all(|snapshot| snapshot.files == 0)
            && ledger.packs_where(is_stored).is_empty()
    }

    /// Oldest first. With `all`, also those that cannot be restored as things stand.
    pub fn snapshots(&self, all: bool) -> Vec<SnapshotRow> {
        let mut rows = snapshot_rows(&self.state.read());
        rows.retain(|row| all || row.restorable);
        rows
    }

    pub fn removal_cost(&self, holder: &Friend) -> RemovalCost {
        let state = self.state.read();
        removal_cost(&state, holder, snapshot_rows(&state))
    }

    /// For each folder, who holds what of its newest published snapshot.
    pub fn holdings(&self) -> BTreeMap<String, Vec<Holding>> {
        let state = self.state.read();
        let view = state.view();
        let of_folder = |folder: &Folder| {
            let snapshot =
                state.ledger.newest(&folder.name).find(|snapshot| snapshot.is_published())?;
            let layout = view.layout(&state.ledger, &snapshot.packs, |pack| view.spread(pack));
            let holdings =
                view.holders.friends.iter().filter_map(|friend| holding(friend, &layout));
            Some((folder.name.clone(), holdings.collect()))
        };
        view.folders.folders.iter().filter_map(of_folder).collect()
    }

    /// Returns `None` if the snapshot is no longer kept.
    #[cfg(all(test, unix))]
    pub fn is_safe(&self, id: &str) -> Option<bool> {
        let state = self.state.read();
        let snapshot =
            state.ledger.snapshots().iter().rfind(|snapshot| snapshot.id.to_string() == id)?;
        let view = state.pessimistic_view();
        Some(crate::owner::ledger::rules::safety::judge(&state.ledger, &view, snapshot).safe)
    }

    /// Whether neither this snapshot nor a later one of its folder would be safe, even if every
    /// sleeping friend were known to be alive. It is false if the snapshot is no longer kept.
    pub fn has_lost_safety(&self, id: &str) -> bool {
        let state = self.state.read();
        let ledger = &state.ledger;
        let Some(snapshot) = ledger.snapshots().iter().rfind(|it| it.id.to_string() == id) else {
            return false;
        };
        let view = state.view().without_lapsed(ledger);
        let from_it_on = ledger.newest(&snapshot.folder).filter(|it| it.order >= snapshot.order);
        last_safe(ledger, &view, from_it_on).is_none()
    }

    /// For each friend, the periods within the window in which it was seen online.
    pub fn recorded_uptime(&self) -> Vec<Vec<(f64, f64)>> {
        let state = self.state.read();
        let periods = |stats: &PeerStats| {
            let online = stats.uptime.spans.iter().filter(|span| span.online);
            online.map(|span| (span.start, span.end)).collect()
        };
        let list = self.home.friends.get();
        list.friends
            .iter()
            .filter_map(|friend| state.holders.stats(friend.identity))
            .map(periods)
            .collect()
    }
}

/// Returns `None` if the holder has no part in the layout.
fn holding(friend: &Friend, layout: &Layout) -> Option<Holding> {
    let mut holding = Holding { name: friend.name.clone(), bytes: 0, can_be_lost: true };
    for (spread, length) in layout {
        if spread.holders.contains(&friend.slot) {
            holding.bytes += length.div_ceil(spread.k.max(1).into());
        }
        if spread.copies.contains(&friend.slot) {
            holding.bytes += length;
        }
        let mut rest = spread.without(friend.slot);
        rest.copies.retain(|slot| *slot != friend.slot);
        holding.can_be_lost &= rest.is_restorable();
    }
    (holding.bytes > 0).then_some(holding)
}

fn peer_status(state: &State, view: &View, friend: &Friend) -> PeerStatus {
    let entry = state.ledger.holder(friend.slot).cloned().unwrap_or_default();
    let presence = state.holders.get(friend.slot);
    let availability = state.availability(view, friend);
    let week = state.holders.stats(friend.identity).map(|stats| stats.uptime.week());
    let mut status = PeerStatus {
        name: friend.name.clone(),
        online: view.is_online(friend.slot),
        availability: availability.unwrap_or(ASSUMED_AVAILABILITY),
        availability_assumed: availability.is_none(),
        week: week.filter(|week| week.iter().any(Option::is_some)).unwrap_or_default(),
        holds_deleted_bytes: entry.deleted,
        uplink: state.holders.uplink(friend.identity),
        downlink: state.holders.downlink(friend.identity),
        last_seen: entry.last_seen.map(|(date, _)| words::timestamp(date)),
        gone: !friend.dormant && !view.is_present(friend.slot),
        in_group: friend.group.is_some(),
        dormant: friend.dormant,
        clock_ahead_seconds: presence.and_then(|presence| presence.clock_ahead),
        guardian: friend.guardian,
        leaving: friend.leaving,
        disk: friend.disk.as_ref().map(|disk| shown_path(&disk.path)),
        off_site: friend.is_off_site(),
        problem: presence.and_then(|presence| presence.problem.clone()),
        place: friend.place.clone().map(String::from),
        dead_probability: view
            .world
            .holders
            .get(&friend.slot)
            .or(view.world.absent.get(&friend.slot))
            .map(|holder| holder.dead),
        household: view.holders.kin_of(friend).map(|other| other.name.clone()).collect(),
        ..PeerStatus::default()
    };
    if friend.kind().is_on_network() {
        status.peer_id = friend.contact.installation.peer_id_text();
    }
    if friend.kind().stores_data_here() {
        status.quota_bytes = friend.offered;
        status.offers_bytes = entry.quota;
        status.short_room_bytes = entry.is_short_of_quota().then_some(entry.room);
    } else {
        // Nothing was agreed, and its quota is usually without limit, so its real space is shown.
        status.offers_bytes = entry.used + entry.room;
    }
    status
}
