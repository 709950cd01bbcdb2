//! Audits: a holder's word is not taken for what it has.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::ledger::{PackNo, RowState};
use super::progress::Progress;
use super::status::FolderStatus;
use super::{Owner, Result, State};
use crate::format::fragment::{Fragment, FragmentKey, Header};
use crate::format::{FormatError, erasure, pack, pb::RefusalCode, record::Record};
use crate::net::{NetError, link::Link};
use crate::policy::Slot;
use crate::store::friends::Friend;

/// Random challenges to each holder in a round. One that has lost a tenth of its fragments passes
/// a day's rounds once in a million times.
const SAMPLE: usize = 32;
/// Rows known only from a listing that are proven in a round.
const UNPROVEN: usize = 1024;
const HOLDERS_AT_ONCE: usize = 4;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct CheckOptions {
    pub read_data: bool,
    pub repair: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct CheckReport {
    pub holders: Vec<HolderAudit>,
    /// Fragments found missing or damaged.
    pub damaged: u64,
    pub sent_bytes: u64,
    /// Damage that is still there: nothing was asked to be repaired, or it could not be.
    pub unrepaired: bool,
    /// Snapshots that cannot be restored in full.
    pub lost_snapshots: Vec<String>,
    pub folders: Vec<FolderStatus>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct HolderAudit {
    pub name: String,
    /// passed, failed, offline, or unknown if it broke off.
    pub result: String,
    pub checked: u64,
    pub damaged: u64,
}

#[derive(Clone, Copy)]
struct Claim {
    no: PackNo,
    key: FragmentKey,
    length: u64,
    is_proven: bool,
}

enum Finding {
    Sound,
    /// Sound in itself, but a guardian made it and the pack could not be had to compare.
    Unconfirmed,
    Missing,
    /// Its holder has the file and cannot read it.
    Unreadable,
    Wrong,
}

fn claims(state: &State, friend: &Friend) -> Vec<Claim> {
    let (wanted, mut claims) = (state.ledger.wanted(), Vec::new());
    for (no, pack) in state.ledger.packs_in(&wanted) {
        let rows = pack.rows().filter(|(_, row)| {
            row.slot == friend.slot && (row.state.counts() || row.state == RowState::Leaving)
        });
        let rows = rows
            .map(|(k, row)| (k, row.row, row.state != RowState::Listed))
            .chain(pack.copies.contains(&friend.slot).then_some((1, 0, true)));
        claims.extend(rows.map(|(k, row, is_proven)| Claim {
            no,
            key: FragmentKey { pack: pack.id, k, row },
            length: pack.fragment_length(k),
            is_proven,
        }));
    }
    claims
}

impl Owner {
    pub async fn check(
        self: &Arc<Self>,
        options: &CheckOptions,
        progress: &Progress,
    ) -> Result<CheckReport> {
        let (sent_before, loss_before) = {
            let state = self.state.lock();
            (
                state.uploads.sent,
                self.view(&state).total_loss(&state.ledger, &state.ledger.published_needs()),
            )
        };
        let holders = self.audit(options, progress).await;
        // Reading the catalog checks our own copy of it, and fetches what is damaged.
        self.catalog().await?;
        if options.repair {
            self.check_live()?;
            progress.begin("Repairing", 0);
            self.edit(|state| {
                state.uploads.holders_changed();
                state.rearranging = true;
            });
            self.settle().await?;
        }
        self.save().await?;
        let lost = self
            .snapshots(true)
            .into_iter()
            .filter(|row| !row.restorable)
            .map(|row| row.id)
            .collect::<Vec<_>>();
        let state = self.state.lock();
        let (view, ledger, wary) = (self.view(&state), &state.ledger, self.wary_view(&state));
        let lost_snapshots: Vec<String> = ledger
            .published()
            .map(|snap| snap.id.to_string())
            .filter(|id| view.unheard.is_empty() && lost.contains(id))
            .collect();
        let damaged = holders.iter().map(|holder| holder.damaged).sum();
        let is_worse = view.total_loss(ledger, &ledger.published_needs())
            > view.world.thresholds.max_loss.max(1.01 * loss_before);
        Ok(CheckReport {
            unrepaired: !lost_snapshots.is_empty()
                || (damaged > 0 && (!options.repair || is_worse)),
            folders: self
                .home
                .folders
                .get()
                .folders
                .iter()
                .map(|folder| self.folder_status(&state, &wary, folder))
                .collect(),
            sent_bytes: state.uploads.sent - sent_before,
            holders,
            damaged,
            lost_snapshots,
        })
    }

    pub(super) async fn audit(
        self: &Arc<Self>,
        options: &CheckOptions,
        progress: &Progress,
    ) -> Vec<HolderAudit> {
        let lost = |state: &State, friend: &Friend| {
            state.presence.get(&friend.slot).map_or(0, |presence| presence.lost)
        };
        let book = self.home.friends.get().only_active();
        let before: Vec<u64> =
            book.friends.iter().map(|friend| lost(&self.state.lock(), friend)).collect();
        // A visit compares digests, and lists only a holder whose digest is not as expected.
        self.call_all().await;
        let total = |state: &State| {
            book.friends
                .iter()
                .filter(|friend| state.is_online(friend.slot))
                .flat_map(|friend| claims(state, friend))
                .map(|claim| claim.length)
                .sum()
        };
        progress.begin("Checking", if options.read_data { total(&self.state.lock()) } else { 0 });
        let audits: Vec<_> = book
            .friends
            .iter()
            .map(|friend| self.audit_holder(friend, options.read_data, progress))
            .collect();
        let mut audits: Vec<HolderAudit> =
            futures::stream::iter(audits).buffered(HOLDERS_AT_ONCE).collect().await;
        self.wait_until(|state| state.online_visits_done().then_some(())).await;
        for ((audit, friend), before) in audits.iter_mut().zip(&book.friends).zip(before) {
            audit.damaged = lost(&self.state.lock(), friend).saturating_sub(before);
            if audit.damaged > 0 {
                audit.result = "failed".into();
            }
        }
        audits
    }

    async fn audit_holder(
        self: &Arc<Self>,
        friend: &Friend,
        read_data: bool,
        progress: &Progress,
    ) -> HolderAudit {
        let mut audit = HolderAudit {
            name: friend.name.clone(),
            result: "offline".into(),
            ..HolderAudit::default()
        };
        let mut has_failed = false;
        let (mut claims, everything) = {
            let mut state = self.state.lock();
            let is_suspect = state.uploads.suspects.remove(&friend.slot);
            if !state.is_online(friend.slot) {
                return audit;
            }
            (claims(&state, friend), read_data || is_suspect)
        };
        claims.sort_by_cached_key(|claim| (claim.is_proven, self.home.env.random_u64()));
        let (link, planned) = (
            self.link(friend),
            claims.iter().filter(|claim| !claim.is_proven).count().min(UNPROVEN) + SAMPLE,
        );
        audit.result = "passed".into();
        let has_record = |record: &&Arc<Record>| {
            self.state.lock().ledger.peer(friend.slot).record == record.key.sequence
        };
        let record_there = self.state.lock().record.clone();
        if let Some(record) = record_there.as_ref().filter(has_record)
            && link.get_record(record.key).await.is_err_and(|error| {
                error.is_fault() || error.refusal() == Some(RefusalCode::Missing)
            })
        {
            self.edit(|state| {
                state.ledger.peer(friend.slot).record = 0;
                note_loss(state, friend);
            });
        }
        for claim in claims {
            if !everything && !has_failed && audit.checked >= planned as u64 {
                break;
            }
            let Ok(finding) = self.examine(&link, claim, read_data).await else {
                audit.result = "unknown".into();
                break;
            };
            audit.checked += 1;
            progress.advance(claim.length);
            // One failure suggests more.
            has_failed |= !matches!(finding, Finding::Sound | Finding::Unconfirmed);
            self.edit(|state| record(state, friend, claim, &finding));
        }
        self.state.lock().ledger.peer(friend.slot).distrusted &=
            has_failed || audit.checked < SAMPLE as u64;
        self.clear_copies(friend.slot).await;
        audit
    }

    /// Erases a disk's unreadable copies to make way for new ones, but only those that can be made
    /// from elsewhere: the error may pass.
    async fn clear_copies(self: &Arc<Self>, slot: Slot) {
        let Some(handler) = self.disk_handler(slot) else { return };
        let unreadable =
            self.state.lock().presence.get(&slot).map(|presence| presence.unreadable.clone());
        for no in unreadable.unwrap_or_default() {
            let Ok(bytes) = self.supply(no).await else { continue };
            let handler = handler.clone();
            let erase = move |owner: &Self| {
                let key = FragmentKey { pack: pack::id_of(&bytes), k: 1, row: 0 };
                handler
                    .store
                    .with(owner.home.me.keys.identity(), |shelf| shelf.fragments.erase(key))
            };
            let take = |state: &mut State| {
                state.presence.get_mut(&slot).is_some_and(|it| it.unreadable.remove(no))
            };
            if self.edit(take) && self.work(erase).await.is_ok() {
                self.edit(|state| state.presence.get_mut(&slot).map(|presence| presence.ask(true)));
            }
        }
    }

    async fn examine(
        self: &Arc<Self>,
        link: &Link,
        claim: Claim,
        read_data: bool,
    ) -> std::result::Result<Finding, NetError> {
        let challenge = || link.challenge(claim.key, self.home.env.random_u64() as u32);
        let header = if read_data {
            match self.read_whole(link, claim.key).await {
                // A challenge makes an honest holder read the file, see the damage and drop it.
                Err(error) if error.is_fault() => challenge().await.and(Err(error)),
                read => read,
            }
        } else {
            challenge().await
        };
        let header = match header {
            Err(error) if error.refusal() == Some(RefusalCode::Missing) => {
                return Ok(Finding::Missing);
            }
            // A newer guardian's work cannot be judged here, and must not be deleted for that.
            Err(newer @ NetError::Format(FormatError::Newer { .. })) => return Err(newer),
            Err(error) if error.is_fault() => return Ok(Finding::Wrong),
            // If it answers for its store as a whole, then it is this file that it cannot read.
            Err(error) if error.refusal() == Some(RefusalCode::Unavailable) => {
                return link.hello(None, false).await.map(|_| Finding::Unreadable);
            }
            header => header?,
        };
        if header.guardian.is_none() || claim.is_proven {
            return Ok(Finding::Sound);
        }
        let Ok(pack) = self.supply(claim.no).await else { return Ok(Finding::Unconfirmed) };
        let is_right = move |_: &Self| {
            header.pack_length as usize == pack.len()
                && erasure::codec()
                    .row(&pack, claim.key.k, claim.key.row)
                    .is_ok_and(|row| blake3::hash(&row) == header.root)
        };
        Ok(if self.work(is_right).await { Finding::Sound } else { Finding::Wrong })
    }

    async fn read_whole(
        self: &Arc<Self>,
        link: &Link,
        key: FragmentKey,
    ) -> std::result::Result<Header, NetError> {
        let mut row = Vec::new();
        let header = link.get(key, None, &mut row, &AtomicU64::default()).await?;
        Ok(self.work(move |_| Fragment::new(header, row.into())).await?.header)
    }
}

fn record(state: &mut State, friend: &Friend, claim: Claim, finding: &Finding) {
    let (slot, Some(pack)) = (friend.slot, state.ledger.packs.get_mut(&claim.no)) else { return };
    let had_copy = pack.copies.contains(&slot);
    let row = pack
        .codings
        .iter_mut()
        .find(|coding| coding.k == claim.key.k)
        .and_then(|coding| coding.row_mut(slot));
    match (finding, row) {
        (Finding::Sound, Some(row)) if row.state == RowState::Listed => {
            (row.state, state.unsaved) = (RowState::Held, true)
        }
        (Finding::Sound | Finding::Unconfirmed, _) => {}
        (_, None) if !had_copy => {}
        (_, row) => {
            // It stays marked for as long as the holder lists it, so that no listing makes it count again.
            row.into_iter().for_each(|row| row.state = RowState::Bad);
            pack.copies.retain(|copy| *copy != slot);
            if had_copy && matches!(finding, Finding::Unreadable) {
                state
                    .presence
                    .entry(slot)
                    .and_modify(|presence| _ = presence.unreadable.insert(claim.no));
            }
            let peer = state.ledger.peer(slot);
            (peer.untidy, peer.digest, peer.distrusted) =
                (true, [0; 16], peer.distrusted || matches!(finding, Finding::Wrong));
            tracing::warn!(
                "{} has lost or damaged its fragment of pack {}",
                friend.name,
                claim.key.pack
            );
            note_loss(state, friend);
        }
    }
}

fn note_loss(state: &mut State, friend: &Friend) {
    if let Some(presence) = state.presence.get_mut(&friend.slot) {
        presence.lost += 1;
        presence.ask(true);
    }
    state.touch();
}
