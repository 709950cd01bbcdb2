//! The parts of the shared state, and the operations that span several of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::activity::Activity;
use super::holders::Holders;
use super::uploads::UploadQueue;
use crate::format::Identity;
use crate::format::record::Record;
use crate::owner::error::{Error, Result};
use crate::owner::ledger::rules::deletion::{self, Deletions, Facts, Scope, Target};
use crate::owner::ledger::rules::fresh;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Changes, Lapse, Ledger, Records};
use crate::policy::placement::Placement;
use crate::policy::{self, Holder, HolderProfile, Slot, World};
use crate::store::friends::Friend;
use crate::store::history::EventKind;
use crate::store::home::Home;
use crate::store::stats::PeerStats;

/// Availability is assumed until this many probe intervals have been observed.
const ENOUGH_PROBES: f64 = 5.0;
/// With the default lifetime, this is a timeout of two days.
const MOST_TIMEOUTS_PER_LIFETIME: f64 = 365.0;

pub struct State {
    pub ledger: Ledger,
    pub records: Records,
    pub holders: Holders,
    pub uploads: UploadQueue,
    pub activity: Activity,
    home: Arc<Home>,
    /// A daemon keeps watch and works unasked. A lone command does only what it was told.
    is_daemon: bool,
    /// Why the ledger cannot be saved, if it cannot.
    save_problem: Option<String>,
    /// What the operations of the present edit have asked for so far.
    changes: Changes,
}

impl State {
    pub(super) fn new(
        home: Arc<Home>,
        (ledger, records): (Ledger, Records),
        stats: BTreeMap<Identity, PeerStats>,
        is_daemon: bool,
    ) -> Self {
        Self {
            ledger,
            records,
            holders: Holders::new(stats, is_daemon),
            uploads: UploadQueue::new(home.env.random_u64(), &home.env.sizes),
            activity: Activity::default(),
            home,
            is_daemon,
            save_problem: None,
            changes: Changes::default(),
        }
    }

    pub fn home(&self) -> &Arc<Home> {
        &self.home
    }

    pub fn is_daemon(&self) -> bool {
        self.is_daemon
    }

    pub fn save_problem(&self) -> Option<&str> {
        self.save_problem.as_deref()
    }

    pub(super) fn set_save_problem(&mut self, problem: Option<String>) {
        self.save_problem = problem;
    }

    /// Tells the records and the upload queue what the last operations have asked of them.
    fn pass_on_changes(&mut self) {
        let mut changes = self.ledger.take_changes();
        changes |= self.records.take_changes();
        if changes.publish {
            self.records.mark_due();
        }
        if changes.replan {
            self.uploads.invalidate_plan();
        }
        self.changes |= changes;
    }

    /// Ends an edit, and returns all that its operations have asked for.
    pub(super) fn finish_edit(&mut self) -> Changes {
        self.pass_on_changes();
        std::mem::take(&mut self.changes)
    }

    /// The settings or the friend list have changed. Both the record and the plan depend on them.
    pub fn configuration_changed(&mut self) {
        self.records.mark_due();
        self.uploads.invalidate_plan();
    }

    pub(super) fn match_friend_list(&mut self) {
        let friends = self.home.friends.get();
        let active: Vec<&Friend> = friends.active().collect();
        self.ledger.retain_holders(|slot| active.iter().any(|friend| friend.slot == slot));
        self.holders.match_friend_list(&self.home, &active);
        self.configuration_changed();
    }

    /// Fails if another machine has taken over.
    pub fn check_may_write(&self) -> Result<()> {
        if self.records.may_write() { Ok(()) } else { Err(Error::Superseded) }
    }

    /// Whether this node may back up and upload now.
    pub fn may_back_up(&self) -> bool {
        self.records.may_write() && !self.ledger.is_paused()
    }

    /// Whether neither a pause nor a metered connection keeps uploads from this holder.
    pub fn may_send_to(&self, holder: &Friend) -> bool {
        let is_spared = holder.kind().is_on_network() && self.home.spares_connection();
        !self.ledger.is_paused() && !is_spared
    }

    /// Whether a scan that nobody has asked for may go on. A command could be waiting behind it, so
    /// a low battery does not hold it up while one runs.
    pub fn may_scan_unasked(&self) -> bool {
        !self.ledger.is_paused() && (!self.home.spares_battery() || self.activity.has_commands())
    }

    /// Notes in the history that a holder no longer has what it should, which a repair will follow.
    pub fn note_loss(&mut self, text: String) {
        self.home.history.note_problem(EventKind::Repair, text);
        self.activity.expect_repair(self.ledger.pack_numbers());
    }

    /// Whether nothing is being read or sent.
    pub fn is_at_rest(&self) -> bool {
        !self.activity.is_scanning_any() && self.uploads.is_idle()
    }

    /// The share of the time that the holder has been seen online, once enough has been observed.
    pub fn availability(&self, view: &View, friend: &Friend) -> Option<f64> {
        let enough = ENOUGH_PROBES * view.settings.probe_interval.as_secs_f64();
        let uptime = &self.holders.stats(friend.identity)?.uptime;
        uptime.availability(view.now, view.settings.window.as_secs_f64(), enough)
    }

    /// The view for decisions.
    pub fn view(&self) -> View {
        let settings = self.home.settings();
        let all = self.home.friends.get();
        let has_dormant = all.friends.iter().any(|friend| friend.dormant);
        let holders = if has_dormant { Arc::new(all.only_active()) } else { all };
        let date = self.home.env.now();
        let measured = self.holders.downlink(self.home.me.keys.identity());
        let limit = settings.download_limit.at(date).unwrap_or(f64::INFINITY);
        let own_stats = self.holders.stats(self.home.me.keys.identity());
        let absences = own_stats.map(|stats| stats.absences.clone()).unwrap_or_default();
        let world = World {
            wait: absences.mean_wait(settings.longest_holiday()),
            unnoticed: settings.peer_timeout.as_secs_f64(),
            spares: self.ledger.spares(),
            thresholds: settings.thresholds,
            downlink: measured.unwrap_or(policy::ASSUMED_DOWNLINK).min(limit),
            placement: settings.placement,
            ..World::default()
        };
        let mut view = View {
            settings,
            holders: holders.clone(),
            folders: self.home.folders.get(),
            world,
            unlisted: BTreeSet::new(),
            online: self.holders.online(),
            on_holiday: BTreeSet::new(),
            counts_absent: false,
            absences,
            now: self.home.steady.now(),
            date,
        };
        for friend in &holders.friends {
            if !self.is_gone(friend, view.settings.peer_timeout.as_secs_f64()) {
                self.add_to_view(&mut view, friend);
            } else if !self.is_gone(friend, view.settings.longest_holiday()) {
                self.add_as_absent(&mut view, friend);
            }
        }
        view
    }

    /// The view for telling the user.
    pub fn pessimistic_view(&self) -> View {
        self.view().pessimistic(&self.ledger)
    }

    /// For how many seconds the holder has not answered while we could have reached it.
    pub fn silent_seconds(&self, slot: Slot) -> f64 {
        self.ledger.holder(slot).map_or(0.0, |holder| holder.silent_seconds)
    }

    /// Whether the holder no longer counts: it has been silent for too long, or dropped our data.
    pub fn is_gone(&self, friend: &Friend, timeout: f64) -> bool {
        let is_online = self.holders.is_online(friend.slot);
        let entry = self.ledger.holder(friend.slot);
        let lapse = entry.and_then(|holder| holder.lapse(self.home.steady.now(), is_online));
        lapse.is_some_and(Lapse::calls_for_repair)
            || (friend.kind().expires_when_silent() && self.silent_seconds(friend.slot) > timeout)
    }

    fn add_as_absent(&self, view: &mut View, friend: &Friend) {
        view.on_holiday.insert(friend.slot);
        let lifetime = view.world.thresholds.lifetime;
        // A user who gives friends up much sooner than they could be expected to die does not want
        // them counted on, whatever the odds.
        if view.settings.peer_timeout.as_secs_f64() * MOST_TIMEOUTS_PER_LIFETIME < lifetime {
            return;
        }
        let holder = Holder {
            dead: view.absences.chance_dead(self.silent_seconds(friend.slot), lifetime),
            place: view.holders.place_of(friend),
            on_site: !friend.is_off_site(),
            ..Holder::default()
        };
        view.world.absent.insert(friend.slot, holder);
    }

    fn add_to_view(&self, view: &mut View, friend: &Friend) {
        if friend.kind().is_waited_for() && !self.ledger.is_listed(friend.slot) {
            view.unlisted.insert(friend.slot);
        }
        let availability = if friend.kind().is_available_on_demand() {
            1.0
        } else {
            self.availability(view, friend).unwrap_or(policy::ASSUMED_AVAILABILITY)
        };
        let holder = Holder {
            availability,
            uplink: self.holders.uplink(friend.identity).unwrap_or(policy::ASSUMED_UPLINK),
            place: view.holders.place_of(friend),
            on_site: !friend.is_off_site(),
            ..Holder::default()
        };
        view.world.holders.insert(friend.slot, holder);
        // Only the other placement policies look at weekly habits, which are costly to compute.
        if view.world.placement != Placement::Durable
            && let Some(stats) = self.holders.stats(friend.identity)
        {
            let receive_rate = stats.downlink.unwrap_or(policy::ASSUMED_DOWNLINK);
            view.world
                .profiles
                .insert(friend.slot, HolderProfile { receive_rate, week: stats.uptime.week() });
        }
    }

    pub fn facts<'a>(&'a self, view: &'a View) -> Facts<'a> {
        let mut uploads = self.uploads.activity();
        uploads.lost |= self.old_packs_on_absent_disks(view);
        Facts { ledger: &self.ledger, records: &self.records, view, uploads }
    }

    /// What may be deleted within `scope`. This changes nothing, so it is also the dry run.
    pub fn plan_deletions(&self, scope: Scope) -> Deletions {
        deletion::decide(&self.facts(&self.view()), scope)
    }

    /// Applies a plan that was made under this same lock.
    pub fn apply_deletions(&mut self, deletions: &Deletions) {
        self.ledger.apply(&mut self.records, deletions);
        for target in deletions.targets() {
            if let Target::LocalCopy(no) = target {
                self.activity.forget_search(*no);
                self.uploads.cache_changed();
            }
        }
    }

    /// Decides and applies in one step. What the plan says of holders and files is the caller's to
    /// carry out, after saving.
    pub fn decide_and_apply(&mut self, scope: Scope) -> Deletions {
        // The decision has to see what earlier operations of this edit have made out of date.
        self.pass_on_changes();
        let deletions = self.plan_deletions(scope);
        self.apply_deletions(&deletions);
        deletions
    }

    /// Moves the fresh packs that no repack is going to merge on to the bulk code.
    pub fn ripen_fresh_packs(&mut self) {
        let view = self.view();
        let fresh = self.ledger.packs_where(|pack| pack.fresh);
        let awaiting = deletion::awaiting_rows(&self.facts(&view), &fresh);
        for (no, k) in fresh::ripe(&self.ledger, &view, &self.home.env.sizes, &awaiting) {
            self.ledger.end_freshness(no, k);
        }
    }

    /// Whether the holder may have garbage, and may be told to delete it now.
    pub fn can_delete_garbage_on(&self, view: &View, friend: &Friend) -> bool {
        self.ledger.holder(friend.slot).is_some_and(|holder| holder.may_have_garbage)
            && deletion::may_delete_from(&self.ledger, &self.records, view, friend)
    }

    /// The record that a holder should be given now.
    pub fn record_owed(&self, friend: &Friend) -> Option<Arc<Record>> {
        let record = self.records.current().filter(|_| self.records.may_write())?;
        let holder = self.ledger.holder(friend.slot)?;
        // Whole copies must be enough on their own, so the record comes after every pack that fits.
        let lacks_packs = || {
            self.ledger.packs_in(&self.ledger.published_packs()).any(|(no, pack)| {
                let fits = u64::from(pack.length) + holder.reserved() <= holder.room;
                !pack.copies.contains(&friend.slot) && fits && !self.uploads.is_stuck(no)
            })
        };
        let is_owed = holder.record < record.key.sequence
            && !(friend.kind().stores_whole_packs()
                && (lacks_packs() || self.keeps_older_record(friend.slot)));
        is_owed.then(|| record.clone())
    }

    /// Whether an online holder is owed a record that it has not refused.
    pub fn awaits_record(&self, friend: &Friend) -> bool {
        let Some(presence) = self.holders.get(friend.slot).filter(|presence| presence.is_online())
        else {
            return false;
        };
        self.record_owed(friend)
            .is_some_and(|record| presence.refused_record != record.key.sequence)
    }

    /// Whether all that can be published has reached every online holder that will take it. While
    /// the ledger cannot be saved nothing can be published, so there is nothing to wait for.
    pub fn is_published(&self) -> bool {
        let is_awaited =
            || self.home.friends.get().friends.iter().any(|friend| self.awaits_record(friend));
        self.save_problem.is_some() || (self.records.is_up_to_date() && !is_awaited())
    }
}
