//! Audits: holders prove that they have their fragments, since their word is not taken for it.
//!
//! Invariant: only a wrong answer, or an admission that a fragment is missing or unreadable, counts
//! against a holder. One that breaks off is judged neither way.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures::StreamExt;
use serde::{Deserialize, Serialize};

use crate::format::fragment::{Fragment, FragmentKey, Header};
use crate::format::pb::RefusalCode;
use crate::format::{FormatError, erasure};
use crate::net::NetError;
use crate::net::link::Link;
use crate::owner::ledger::rules::deletion::Scope;
use crate::owner::ledger::{Ledger, PackNo, RowState};
use crate::owner::load::PackLoader;
use crate::owner::progress::Progress;
use crate::owner::state::{Links, SharedState, State, SyncRequest};
use crate::owner::sync::delete;
use crate::policy::Slot;
use crate::store::friends::Friend;
use crate::store::home::Home;

/// Random challenges to each holder in a round. One that has lost a tenth of its fragments passes
/// a day's rounds once in a million times.
const SAMPLE: usize = 32;
/// The most rows known only from a listing that are proven in a round, on top of the sample.
const MAX_UNPROVEN: usize = 1024;
const HOLDERS_AT_ONCE: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// A random range of a random sample of fragments.
    Sample,
    /// Every byte of every fragment.
    ReadData,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct HolderAudit {
    pub name: String,
    /// passed, failed, offline, or unknown if it broke off.
    pub result: String,
    pub checked: u64,
    pub damaged: u64,
}

/// A fragment that a holder is believed to have.
#[derive(Clone, Copy)]
struct Claim {
    no: PackNo,
    key: FragmentKey,
    length: u64,
    is_proven: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Finding {
    Sound,
    /// It is sound in itself, but a guardian made it and the pack could not be had to compare.
    Unconfirmed,
    Missing,
    /// Its holder has the file and cannot read it.
    Unreadable,
    Wrong,
}

#[derive(Clone)]
pub struct Auditor {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
    loader: PackLoader,
}

impl Auditor {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links, loader: PackLoader) -> Self {
        Self { home, state, links, loader }
    }

    pub(super) async fn audit(&self, depth: Depth, progress: &Progress) -> Vec<HolderAudit> {
        let holders = self.home.friends.get().only_active().friends;
        let lost = |friend: &Friend| {
            self.state.read().holders.get(friend.slot).map_or(0, |presence| presence.lost_fragments)
        };
        let lost_before: Vec<u64> = holders.iter().map(lost).collect();
        // A sync compares digests, which finds missing fragments without a single challenge.
        self.state.sync_all().await;
        progress.begin(
            "Checking",
            if depth == Depth::ReadData { self.bytes_online(&holders) } else { 0 },
        );
        let audits: Vec<_> =
            holders.iter().map(|friend| self.audit_holder(friend, depth, progress)).collect();
        let mut audits: Vec<HolderAudit> =
            futures::stream::iter(audits).buffered(HOLDERS_AT_ONCE).collect().await;
        self.state.wait_until(|state| state.holders.online_synced()).await;
        for ((audit, friend), before) in audits.iter_mut().zip(&holders).zip(lost_before) {
            audit.damaged = lost(friend).saturating_sub(before);
            if audit.damaged > 0 {
                audit.result = "failed".into();
            }
        }
        audits
    }

    fn bytes_online(&self, holders: &[Friend]) -> u64 {
        let state = self.state.read();
        (holders.iter().filter(|friend| state.holders.is_online(friend.slot)))
            .flat_map(|friend| claims(&state.ledger, friend.slot))
            .map(|claim| claim.length)
            .sum()
    }

    async fn audit_holder(
        &self,
        friend: &Friend,
        depth: Depth,
        progress: &Progress,
    ) -> HolderAudit {
        let slot = friend.slot;
        let mut audit = HolderAudit { name: friend.name.clone(), ..HolderAudit::default() };
        let is_suspect = self.state.edit_quietly(|state| state.holders.clear_suspicion(slot));
        if !self.state.read().holders.is_online(slot) {
            return HolderAudit { result: "offline".into(), ..audit };
        }
        audit.result = "passed".into();
        let mut claims = claims(&self.state.read().ledger, slot);
        claims.sort_by_cached_key(|claim| (claim.is_proven, self.home.env.random_u64()));
        let unproven = claims.iter().filter(|claim| !claim.is_proven).count();
        let planned = if depth == Depth::ReadData || is_suspect {
            claims.len()
        } else {
            unproven.min(MAX_UNPROVEN) + SAMPLE
        };
        let link = self.links.to(friend);
        self.audit_record(slot, &link).await;
        let mut has_failed = false;
        for claim in claims {
            // One failure suggests more, so then everything is checked.
            if !has_failed && audit.checked >= planned as u64 {
                break;
            }
            let Ok(finding) = self.examine(&link, claim, depth).await else {
                audit.result = "unknown".into();
                break;
            };
            audit.checked += 1;
            progress.advance(claim.length);
            has_failed |= !matches!(finding, Finding::Sound | Finding::Unconfirmed);
            self.state.edit(|state| note_finding(state, friend, claim, finding));
        }
        if !has_failed && audit.checked >= SAMPLE as u64 {
            self.state.edit_quietly(|state| state.ledger.set_distrusted(slot, false));
        }
        self.replace_unreadable_copies(slot).await;
        audit
    }

    /// Has the holder produce the current record, if it has acknowledged that one.
    async fn audit_record(&self, slot: Slot, link: &Link) {
        let key = {
            let state = self.state.read();
            let current = state.records.current().map(|record| record.key);
            current.filter(|key| state.ledger.record_on(slot) == key.sequence)
        };
        let is_lost =
            |error: NetError| error.is_fault() || error.refusal() == Some(RefusalCode::Missing);
        if let Some(key) = key
            && link.get_record(key).await.is_err_and(is_lost)
        {
            self.state.edit(|state| {
                state.ledger.record_lost(slot);
                note_loss(state, slot);
            });
        }
    }

    /// Erases a disk's unreadable copies, so that the uploader writes them again.
    async fn replace_unreadable_copies(&self, slot: Slot) {
        let Some(handler) = self.links.local_handler(slot) else { return };
        let packs = self.state.read().holders.unreadable(slot);
        for no in packs {
            let Ok(bytes) = self.loader.load_pack(no).await else { continue };
            let deletions = self.state.edit(|state| {
                let unreadable = state.holders.unreadable(slot);
                state.holders.set_unreadable(slot, no, false);
                state.decide_and_apply(Scope::UnreadableCopy {
                    pack: no,
                    unreadable: &unreadable,
                    rebuilt: &bytes,
                })
            });
            if deletions.is_empty() {
                continue;
            }
            let handler = handler.clone();
            let owner = self.home.me.keys.identity();
            if self.home.env.work(move || delete::erase(&handler, owner, &deletions)).await.is_ok()
            {
                self.state.edit(|state| state.holders.request_sync(slot, SyncRequest::Fresh));
            }
        }
    }

    /// An error means that the holder broke off.
    async fn examine(&self, link: &Link, claim: Claim, depth: Depth) -> Result<Finding, NetError> {
        let challenge = || link.challenge(claim.key, self.home.env.random_u64() as u32);
        let proof = match depth {
            Depth::Sample => challenge().await,
            Depth::ReadData => match self.read_whole(link, claim.key).await {
                // A challenge makes an honest holder read the file, see the damage and drop it.
                Err(error) if error.is_fault() => challenge().await.and(Err(error)),
                read => read,
            },
        };
        match proof {
            Ok(header) if header.guardian.is_none() || claim.is_proven => Ok(Finding::Sound),
            Ok(header) => Ok(self.compare_with_pack(claim, header).await),
            Err(error) if error.refusal() == Some(RefusalCode::Missing) => Ok(Finding::Missing),
            // A newer guardian's work cannot be judged here, and must not be deleted for that.
            Err(newer @ NetError::Format(FormatError::Newer { .. })) => Err(newer),
            Err(error) if error.is_fault() => Ok(Finding::Wrong),
            // If it answers for its store as a whole, then it is this file that it cannot read.
            Err(error) if error.refusal() == Some(RefusalCode::Unavailable) => {
                link.hello(None, false).await.map(|_| Finding::Unreadable)
            }
            Err(error) => Err(error),
        }
    }

    /// A guardian's signature does not show that its row is right, so we compute the row ourselves.
    async fn compare_with_pack(&self, claim: Claim, header: Header) -> Finding {
        let Ok(pack) = self.loader.load_pack(claim.no).await else { return Finding::Unconfirmed };
        let is_right = move || {
            let row = || erasure::codec().row(&pack, claim.key.k, claim.key.row);
            header.pack_length as usize == pack.len()
                && row().is_ok_and(|row| blake3::hash(&row) == header.root)
        };
        if self.home.env.work(is_right).await { Finding::Sound } else { Finding::Wrong }
    }

    async fn read_whole(&self, link: &Link, key: FragmentKey) -> Result<Header, NetError> {
        let mut row = Vec::new();
        let header = link.get(key, None, &mut row, &AtomicU64::default()).await?;
        Ok(self.home.env.work(move || Fragment::new(header, row.into())).await?.header)
    }
}

/// The holder's fragments of wanted packs, except those that are about to be deleted anyway.
fn claims(ledger: &Ledger, slot: Slot) -> Vec<Claim> {
    let mut claims = Vec::new();
    for (no, pack) in ledger.packs_in(&ledger.wanted_packs()) {
        let claim = |key: FragmentKey, is_proven| Claim {
            no,
            key,
            length: pack.fragment_length(key.k),
            is_proven,
        };
        for (k, row) in pack.rows().filter(|(_, row)| row.slot == slot) {
            if row.state.counts() || row.state == RowState::Leaving {
                let key = FragmentKey { pack: pack.id, k, row: row.row };
                claims.push(claim(key, row.state != RowState::Listed));
            }
        }
        if pack.copies.contains(&slot) {
            claims.push(claim(pack.copy_key(), true));
        }
    }
    claims
}

fn note_finding(state: &mut State, friend: &Friend, claim: Claim, finding: Finding) {
    let slot = friend.slot;
    match finding {
        Finding::Sound => return state.ledger.fragment_proven(slot, claim.no, claim.key.k),
        Finding::Unconfirmed => return,
        Finding::Missing | Finding::Unreadable | Finding::Wrong => {}
    }
    let had_copy = state.ledger.pack(claim.no).is_some_and(|pack| pack.copies.contains(&slot));
    if !state.ledger.fragment_failed(slot, claim.no, claim.key.k) {
        return;
    }
    if finding == Finding::Unreadable && had_copy {
        state.holders.set_unreadable(slot, claim.no, true);
    }
    if finding == Finding::Wrong {
        state.ledger.set_distrusted(slot, true);
    }
    tracing::warn!("{} has lost or damaged its fragment of pack {}", friend.name, claim.key.pack);
    state.note_loss(format!("An audit found that {} has lost or damaged data.", friend.name));
    note_loss(state, slot);
}

fn note_loss(state: &mut State, slot: Slot) {
    state.holders.count_lost(slot, 1);
    state.holders.request_sync(slot, SyncRequest::Fresh);
}
