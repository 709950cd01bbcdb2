//! A visit to one holder: see that it is there, square its listing with the ledger, give it the
//! newest record, and have it delete what is no longer needed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::ledger::{Pack, Row, RowState};
use super::view::View;
use super::{Owner, State, rethrow};
use crate::format::PackId;
use crate::format::code::Contact;
use crate::format::fragment::{FragmentKey, Key};
use crate::format::pb::{self, RefusalCode};
use crate::format::record::RecordKey;
use crate::format::signed::Certificate;
use crate::net::NetError;
use crate::net::link::{Link, Listing};
use crate::policy::Slot;
use crate::policy::uptime::{Span, hour_of_week};
use crate::store::friends::Friend;
use crate::words;

/// More histories than this at once would be a holder's invention.
const MAX_FOREIGN: usize = 16;
/// A holder's figures are cut to a petabyte, so that sums of them cannot overflow.
const MOST_BYTES: u64 = 1 << 50;

/// What a listing calls for.
#[derive(Default)]
struct Chores {
    delete: Vec<FragmentKey>,
    delete_records: Vec<RecordKey>,
    undelete: Vec<FragmentKey>,
}

impl Owner {
    pub(super) async fn visit_friends(self: Arc<Self>) {
        let (mut tasks, mut attended) = (JoinSet::new(), BTreeSet::new());
        loop {
            let newcomer = self.wait_until(|state| {
                state.presence.keys().copied().find(|slot| !attended.contains(slot))
            });
            tokio::select! {
                biased;
                slot = newcomer => {
                    attended.insert(slot);
                    tasks.spawn(self.clone().attend(slot).map(move |()| slot));
                }
                ended = tasks.join_next(), if !tasks.is_empty() => drop(rethrow(ended).map(|slot| attended.remove(&slot))),
            }
        }
    }

    async fn attend(self: Arc<Self>, slot: Slot) {
        let mut failures = 0u32;
        while let Some(friend) = self.home.friends.get().at(slot).cloned() {
            let Some((fresh, bell)) = self.edit(|state| {
                let presence = state.presence.get_mut(&slot)?;
                presence.visiting = presence.asked.is_some();
                Some((
                    presence.asked.take().unwrap_or(false) || presence.online_since.is_none(),
                    presence.bell.clone(),
                ))
            }) else {
                return;
            };
            let outcome = self.visit(&friend, fresh).await;
            failures = if outcome.is_ok() { 0 } else { failures + 1 };
            let was_online = self.state.lock().is_online(slot);
            let could_reach = outcome.is_ok()
                || friend.disk.is_some()
                || self.transport.could_reach(&friend.contact);
            // An old connection may have died without its holder, so one failure gets a second try.
            let try_again =
                was_online && failures == 1 && matches!(outcome, Err(NetError::Broken(_)));
            if try_again {
                self.edit(|state| {
                    state.presence.get_mut(&slot).map(|presence| presence.ask(fresh))
                });
                continue;
            }
            self.edit(|state| self.observe(state, &friend, outcome.err(), could_reach));
            // Soon after a failure, in case it was a hiccup, and then at the usual pace.
            let probe = self.home.settings().probe_interval;
            let pause = if failures == 0 {
                probe
            } else {
                probe.min(Duration::from_millis(500 << failures.min(16)))
            };
            let until = Instant::now() + pause;
            if failures > 1 {
                sleep(Duration::from_millis(50)).await;
            }
            while self
                .state
                .lock()
                .presence
                .get(&slot)
                .is_some_and(|presence| presence.asked.is_none())
            {
                if tokio::time::timeout_at(until, bell.notified()).await.is_err() {
                    break;
                }
            }
        }
    }

    fn observe(
        &self,
        state: &mut State,
        friend: &Friend,
        error: Option<NetError>,
        could_reach: bool,
    ) {
        let (settings, now, date) =
            (self.home.settings(), self.home.steady.now(), self.home.env.now());
        let Some(presence) = state.presence.get_mut(&friend.slot) else { return };
        let (online, was_online) = (error.is_none(), presence.online_since.is_some());
        let longest = settings.longest_step();
        let start = presence
            .observed
            .replace(now)
            .filter(|start| self.is_daemon && could_reach && now - start < longest);
        presence.visiting = false;
        if online != was_online {
            presence.online_since = online.then(Instant::now);
            (presence.rest_until, presence.failures, presence.problem) = (None, 0, None);
            if !std::mem::take(&mut presence.unreadable).is_empty() {
                state.ledger.peer(friend.slot).digest = [0; 16];
            }
            state.uploads.holders_changed();
            state.merge_waits &= !online;
            match &error {
                None => tracing::info!("{} is online", friend.name),
                Some(error) => tracing::info!("{} {error}", friend.name),
            }
        }
        presence.problem = error.map(|error| error.to_string()).or(presence.problem.take());
        let peer = state.ledger.peer(friend.slot);
        let timeout = settings.peer_timeout.as_secs_f64();
        let was_gone = peer.missed > timeout;
        match online {
            true => (peer.last_seen, peer.missed) = (Some((date, now)), 0.0),
            false => peer.missed += start.filter(|_| !was_online).map_or(0.0, |start| now - start),
        }
        if was_gone != (peer.missed > timeout) && friend.disk.is_none() {
            if !was_gone {
                tracing::warn!(
                    "{} has been silent for {} and no longer counts",
                    friend.name,
                    words::span(timeout)
                );
            }
            state.touch();
        }
        // Availability drifts, and with it the estimates.
        state.uploads.stale |=
            state.uploads.planned.is_none_or(|at| at.elapsed() >= 10 * settings.probe_interval);
        if let Some(start) = start {
            let uptime = &mut state.stats.entry(friend.identity).or_default().uptime;
            uptime.observe(
                Span { start, end: now, online: was_online },
                hour_of_week(date),
                settings.window.as_secs_f64(),
            );
        }
    }

    async fn visit(self: &Arc<Self>, friend: &Friend, fresh: bool) -> Result<(), NetError> {
        let (slot, link) = (friend.slot, self.link(friend));
        let put_events =
            |state: &State| state.presence.get(&slot).map(|presence| presence.put_events);
        let before = put_events(&self.state.lock());
        let account = match link.hello(Some(&self.contact()), fresh).await {
            // A member of a group may not have heard of us yet.
            Err(error)
                if error.refusal() == Some(RefusalCode::Stranger) && friend.group.is_some() =>
            {
                self.swap_rosters(friend.group.unwrap_or_default(), &link).await?;
                link.hello(Some(&self.contact()), fresh).await?
            }
            answer => answer?,
        };
        self.follow(friend, &account).await;
        let must_list = self.edit(|state| {
            let at_rest = before == put_events(state) && !state.uploads.is_sending_to(slot);
            // With uploads under way its figures are a fragment or two out, but a new quota must not be missed.
            if at_rest || account.quota.min(MOST_BYTES) != state.ledger.peer(slot).quota {
                self.note_account(state, friend, &account);
            }
            let peer = state.ledger.peer(slot);
            !peer.listed || (peer.digest[..] != account.digest && (at_rest || fresh))
        });
        if must_list {
            self.square(friend, &link).await?;
        }
        self.give_record(friend, &link).await?;
        if self.may_tidy(friend) {
            self.square(friend, &link).await?;
        }
        if friend.guardian {
            self.give_brief(friend, &link, account.brief).await?;
        }
        if let Some(handler) = self.disk_handler(slot) {
            let _ = handler.purge(link.owner, false).await;
        }
        Ok(())
    }

    /// Keeps up with a friend's addresses.
    async fn follow(&self, friend: &Friend, account: &pb::Account) {
        let contact = account.contact.as_ref().and_then(Contact::from_pb).unwrap_or_default();
        let open = |signed| Certificate::open(signed, friend.contact.installation).ok();
        if contact != friend.contact
            && let Some(certificate) = account
                .certificate
                .as_ref()
                .and_then(open)
                .filter(|c| c.identity == friend.identity)
        {
            let _ = self
                .home
                .edit_friends(move |book| book.update_contact(&certificate, contact))
                .await;
        }
        // The friend's own call may have brought the news first.
        self.edit(|state| state.record_due |= state.uploads.book_changed(&self.home.friends.get()));
    }

    fn note_account(&self, state: &mut State, friend: &Friend, account: &pb::Account) {
        let (me, now) = (&self.home.me, self.home.steady.now());
        // Only a certificate signed with our own phrase is believed, not the holder's word.
        let writer = account
            .writer
            .as_ref()
            .filter(|signed| **signed != me.certificate)
            .and_then(|signed| Certificate::read(signed).ok());
        let outranks = |writer: Certificate| {
            writer.identity == me.keys.identity()
                && writer.rank() > (me.generation, me.installation)
        };
        if writer.is_some_and(outranks) && !std::mem::replace(&mut state.ledger.superseded, true) {
            tracing::warn!("{}", super::Error::Superseded);
            state.touch();
        }
        let ahead = (account.time != 0).then(|| account.time.saturating_sub(self.home.env.now()));
        state.presence.entry(friend.slot).and_modify(|presence| presence.clock_ahead = ahead);
        let peer = state.ledger.peer(friend.slot);
        let before = (peer.quota, peer.used, peer.evicts_at.is_some(), peer.room.checked_ilog2());
        (peer.quota, peer.used, peer.deleted, peer.room) =
            [account.quota, account.used, account.deleted, account.room]
                .map(|bytes| bytes.min(MOST_BYTES))
                .into();
        peer.evicts_at = account.evict_in.map(|seconds| now + seconds as f64);
        peer.purges_at = (account.deleted > 0).then_some(now + account.purge_in as f64);
        if before != (peer.quota, peer.used, peer.evicts_at.is_some(), peer.room.checked_ilog2()) {
            (state.unsaved, state.uploads.stale) = (true, true);
            self.mark_leaving(state, friend);
        }
    }

    fn may_tidy(&self, friend: &Friend) -> bool {
        let state = self.state.lock();
        state.ledger.peers.get(&friend.slot).is_some_and(|peer| peer.untidy)
            && may_delete(&state, &self.view(&state), friend)
    }

    /// Lists the holder and acts on the listing, with no upload to it in between.
    async fn square(self: &Arc<Self>, friend: &Friend, link: &Link) -> Result<(), NetError> {
        let Some(quiet) =
            self.state.lock().presence.get(&friend.slot).map(|presence| presence.quiet.clone())
        else {
            return Ok(());
        };
        let _alone = quiet.write().await;
        let listing = link.list(true).await?;
        self.fetch_foreign(link, &listing).await?;
        let chores = self.edit(|state| self.reconcile(state, friend, &listing));
        if chores.delete.is_empty()
            && chores.delete_records.is_empty()
            && chores.undelete.is_empty()
        {
            return Ok(());
        }
        // After a crash the ledger must not claim what is about to go.
        if self.save().await.is_ok() {
            match link.delete(listing.fence, &chores.delete, &chores.delete_records).await {
                Err(error) if error.refusal().is_none() => return Err(error),
                _ => {}
            }
        }
        link.undelete(&chores.undelete)
            .await
            .or_else(|error| error.refusal().map(drop).ok_or(error))?;
        let listing = link.list(true).await?;
        self.edit(|state| self.reconcile(state, friend, &listing));
        Ok(())
    }

    /// Fetches the newest record of each history that ours does not include.
    async fn fetch_foreign(&self, link: &Link, listing: &Listing) -> Result<(), NetError> {
        let unknown: BTreeMap<u64, RecordKey> = {
            let state = self.state.lock();
            let keys: BTreeSet<_> =
                listing.records.iter().filter(|key| !state.ledger.history.covers(**key)).collect();
            keys.into_iter().map(|key| (key.writer, *key)).collect()
        };
        for key in unknown.into_values().take(MAX_FOREIGN) {
            if !self.state.lock().foreign.contains_key(&key) {
                let record = timeout(Duration::from_secs(600), link.get_record(key))
                    .await
                    .map_err(|_| NetError::Stalled)??;
                self.edit(|state| {
                    state.ledger.follow(&record);
                    state.foreign.insert(key, record);
                    state.merge_waits = false;
                });
            }
        }
        Ok(())
    }

    /// The listing is the truth about what the holder has.
    fn reconcile(&self, state: &mut State, friend: &Friend, listing: &Listing) -> Chores {
        let (slot, mut chores, mut lost) = (friend.slot, Chores::default(), 0);
        let (writer, wanted) = (state.ledger.writer, state.ledger.wanted());
        let ours = |key: &&RecordKey| key.writer == writer && state.ledger.history.covers(**key);
        let record = listing.records.iter().filter(ours).map(|key| key.sequence).max().unwrap_or(0);
        let peer = state.ledger.peer(slot);
        (peer.record, peer.digest) =
            (record, listing.account.digest[..].try_into().unwrap_or_default());
        let was_listed = std::mem::replace(&mut peer.listed, true);
        let view = self.view(state);
        let may_delete = may_delete(state, &view, friend);
        let unreadable = state
            .presence
            .get(&slot)
            .map(|presence| presence.unreadable.clone())
            .unwrap_or_default();
        for (no, pack) in &mut state.ledger.packs {
            let listed =
                if unreadable.contains(*no) { &[] } else { within(&listing.fragments, pack) };
            lost += u64::from(absorb(pack, friend, listed) && wanted.contains(*no));
            if pack.adopted && wanted.contains(*no) {
                chores.undelete.extend(within(&listing.deleted_fragments, pack));
            }
            chores.delete.extend(unneeded_rows(pack, slot, &view, may_delete));
        }
        let ledger = &mut state.ledger;
        let obsolete = |key: &&RecordKey| {
            ledger.history.covers(**key)
                && if key.writer == writer {
                    key.sequence < ledger.settled
                } else {
                    ledger.settled > ledger.merged
                }
        };
        let unknown = listing.fragments.iter().filter(|key| ledger.number(key.pack).is_none());
        if may_delete {
            chores.delete.extend(unknown);
            chores.delete_records.extend(listing.records.iter().filter(obsolete));
            ledger.peer(slot).untidy =
                !chores.delete.is_empty() || !chores.delete_records.is_empty();
        } else if unknown.count() > 0 {
            ledger.peer(slot).untidy = true;
        }
        if !chores.undelete.is_empty() {
            // Not heard out until it has listed them as live.
            ledger.peer(slot).listed = was_listed;
        }
        if lost > 0 {
            ledger.peer(slot).distrusted = true;
            tracing::warn!("{} no longer has {}", friend.name, words::count(lost, "fragment"));
        }
        state.presence.entry(slot).and_modify(|presence| presence.lost += lost);
        state.uploads.unbar(slot, &listing.fragments, &listing.deleted_fragments, &state.ledger);
        self.note_account(state, friend, &listing.account);
        self.mark_leaving(state, friend);
        state.touch();
        chores
    }

    async fn give_record(&self, friend: &Friend, link: &Link) -> Result<(), NetError> {
        let slot = friend.slot;
        let Some(record) = self.record_owed(&self.state.lock(), friend) else { return Ok(()) };
        let outcome = link.put_record(&record).await;
        self.edit(|state| match &outcome {
            Ok(()) => {
                let peer = state.ledger.peer(slot);
                peer.record = record.key.sequence;
                peer.digest =
                    (u128::from_be_bytes(peer.digest) ^ record.key.digest()).to_be_bytes();
                state.unsaved = true;
            }
            Err(error) => {
                if let Some(presence) = state.presence.get_mut(&slot) {
                    (presence.refused_record, presence.problem) =
                        (record.key.sequence, Some(error.to_string()));
                }
            }
        });
        outcome.or_else(|error| {
            if error.refusal().is_some_and(|code| code != RefusalCode::Unavailable) {
                Ok(())
            } else {
                Err(error)
            }
        })
    }
}

/// Nothing is deleted while another history may need it, nor before this holder has a record
/// that can do without it.
pub fn may_delete(state: &State, view: &View, friend: &Friend) -> bool {
    let ledger = &state.ledger;
    let record = ledger.peers.get(&friend.slot).map_or(0, |peer| peer.record);
    !ledger.superseded
        && state.foreign.is_empty()
        && view.unheard.is_empty()
        && ledger.settled > ledger.merged
        && (record >= ledger.settled || friend.leaving)
}

fn within<'a>(sorted: &'a [FragmentKey], pack: &Pack) -> &'a [FragmentKey] {
    let prefix = |id: &PackId| u32::from_be_bytes(id.0.as_chunks().0[0]);
    let near = &sorted[super::search::near(sorted, prefix(&pack.id), |key| prefix(&key.pack))];
    let rest = &near[near.partition_point(|key| key.pack < pack.id)..];
    &rest[..rest.partition_point(|key| key.pack == pack.id)]
}

/// Makes a pack's rows on one holder those that it lists. True if one that counted is missing.
fn absorb(pack: &mut Pack, friend: &Friend, listed: &[FragmentKey]) -> bool {
    let slot = friend.slot;
    if friend.disk.is_some() {
        let had = pack.copies.contains(&slot);
        match listed.iter().any(|key| key.k == 1) {
            true => pack.add_copy(slot),
            false => pack.drop_holder(slot),
        }
        return had && !pack.copies.contains(&slot);
    }
    let mut lost = false;
    for coding in &mut pack.codings {
        let is_listed =
            |row: &Row| listed.iter().any(|key| (key.k, key.row) == (coding.k, row.row));
        if let Some(place) = coding.rows.iter().position(|row| row.slot == slot && !is_listed(row))
        {
            lost |= coding.rows.remove(place).state.counts();
        }
    }
    for key in listed.iter().take(4) {
        // A target that nobody has a row of gives way to the coding that holders do have.
        if pack.codings.iter().all(|coding| coding.rows.is_empty()) {
            pack.codings.clear();
        }
        let coding = pack.coding_mut(key.k);
        if coding.row_mut(slot).is_none() {
            coding.set(Row { slot, row: key.row, state: RowState::Listed });
        }
    }
    let target = pack.codings.last().map(|coding| coding.k);
    pack.codings.retain(|coding| !coding.rows.is_empty() || Some(coding.k) == target);
    lost
}

/// The rows on one holder that can go. Whether the pack can spare them is judged now, as much may
/// have happened since they were marked.
fn unneeded_rows(pack: &mut Pack, slot: Slot, view: &View, may_delete: bool) -> Vec<FragmentKey> {
    if !may_delete || pack.rows().all(|(_, row)| row.slot != slot || row.state.counts()) {
        return Vec::new();
    }
    let can_spare = super::recode::can_spare(pack, view);
    let mut keys = Vec::new();
    for coding in &mut pack.codings {
        let k = coding.k;
        let Some(row) = coding.row_mut(slot) else { continue };
        match row.state {
            RowState::Surplus if !can_spare => row.state = RowState::Listed,
            RowState::Leaving if !can_spare => {}
            RowState::Surplus | RowState::Leaving | RowState::Bad => {
                keys.push(FragmentKey { pack: pack.id, k, row: row.row })
            }
            RowState::Held | RowState::Listed => {}
        }
    }
    keys
}
