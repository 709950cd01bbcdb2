//! One fragment on its way, and what its fate teaches.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Want;
use super::batch::Batch;
use super::groups::HEADER;
use crate::format::erasure::ROWS;
use crate::format::fragment::{Fragment, FragmentKey, Key, Maker};
use crate::format::pb::RefusalCode;
use crate::net::NetError;
use crate::owner::ledger::{Pack, Row, RowState};
use crate::owner::{Owner, State};
use crate::policy::Slot;
use crate::store::{friends::Friend, stats::blend};

/// Nobody is slow over a fragment that takes less than this.
const TELLING_TIME: Duration = Duration::from_secs(2);
/// A holder is slow at under this share of the fastest one's speed.
const SLOW_SHARE: f64 = 0.4;

/// The speed of the uplink, over time in which something was being sent.
#[derive(Default)]
pub struct Meter {
    pub rate: Option<f64>,
    since: Option<Instant>,
    bytes: u64,
}

impl Meter {
    pub fn start(&mut self, was_idle: bool) {
        if was_idle {
            (self.since, self.bytes) = (Some(Instant::now()), 0);
        }
    }

    fn count(&mut self, bytes: u64, in_flight: u64) {
        self.bytes += bytes;
        // Only once more has landed than is in the air, or the share of the others would be missed.
        if let Some(since) =
            self.since.filter(|since| since.elapsed() >= TELLING_TIME && self.bytes >= in_flight)
        {
            blend(&mut self.rate, self.bytes as f64 / since.elapsed().as_secs_f64());
            self.start(true);
        }
    }
}

/// A holder's row is its slot where that is free. An acknowledgement that was lost, or a guardian
/// working apart from us, then does not put one row on two holders.
pub fn choose_row(pack: &Pack, k: u8, slot: Slot, flying: Vec<u8>) -> u8 {
    let rows = || pack.rows().filter(|(coding, _)| *coding == k).map(|(_, row)| row);
    let own = rows().find(|row| row.slot == slot).map(|row| row.row);
    own.unwrap_or_else(|| {
        free_row(slot, |number| flying.contains(&number) || rows().any(|row| row.row == number))
    })
}

pub fn free_row(slot: Slot, is_taken: impl Fn(u8) -> bool) -> u8 {
    (0..ROWS)
        .map(|step| ((usize::from(slot) + step) % ROWS) as u8)
        .find(|number| !is_taken(*number))
        .unwrap_or(0)
}

impl Owner {
    pub(super) async fn send(
        self: Arc<Self>,
        slot: Slot,
        want: Want,
        key: FragmentKey,
        batch: Arc<Batch>,
    ) {
        let friend = self.home.friends.get().at(slot).cloned();
        let quiet = self
            .state
            .lock()
            .presence
            .get(&slot)
            .map(|presence| presence.quiet.clone())
            .unwrap_or_default();
        let made =
            self.work(move |owner| batch.take(key, &Maker::owner(&owner.home.me.keys))).await;
        let _no_listing = quiet.read().await;
        let outcome = match (&friend, made) {
            (Some(friend), Ok(fragment)) => tokio::select! {
                biased;
                outcome = self.put(friend, &fragment) => outcome,
                // The holder keeps what it has got, so stopping here wastes nothing.
                () = self.wait_until(|state| state.is_paused().then_some(())) => {
                    Err(NetError::Refused { code: RefusalCode::Busy, detail: String::new() })
                }
            },
            (_, Err(error)) => Err(error.into()),
            (None, _) => Err(NetError::Unreachable("it is no longer a friend".into())),
        };
        self.edit(|state| {
            let Some(transfer) = state.uploads.sending.remove(&(slot, want.pack, want.k)) else {
                return;
            };
            state.presence.entry(slot).and_modify(|presence| presence.put_events += 1);
            match (friend.filter(|_| state.presence.contains_key(&slot)), outcome) {
                (Some(friend), Ok(sent)) => {
                    tracing::debug!("{} has row {} of pack {}", friend.name, key.row, key.pack);
                    landed(state, &friend, want, key, transfer.length);
                    self.time(state, &friend, sent as u64, transfer.started.elapsed());
                }
                (Some(friend), Err(error)) => failed(state, &friend, want, &error),
                (None, _) => state.uploads.stale = true,
            }
        });
    }

    async fn put(&self, friend: &Friend, fragment: &Fragment) -> Result<usize, NetError> {
        let link = self.link(friend);
        let sent = link.put(fragment).await?;
        if self.state.lock().ledger.peer(friend.slot).distrusted {
            link.challenge(fragment.header.key, self.home.env.random_u64() as u32).await?;
        }
        Ok(sent)
    }

    fn time(&self, state: &mut State, friend: &Friend, bytes: u64, taken: Duration) {
        let uploads = &mut state.uploads;
        uploads.sent += bytes;
        if friend.disk.is_some() {
            return;
        }
        let telling = self.home.env.sizes.telling();
        uploads.meter.count(
            bytes,
            uploads.sending.values().map(|transfer| transfer.length).sum::<u64>().max(telling),
        );
        if bytes >= telling {
            let sharing = 1 + uploads.to(friend.slot).count() as u64;
            blend(
                &mut state.stats.entry(friend.identity).or_default().downlink,
                (bytes * sharing) as f64 / taken.as_secs_f64(),
            );
        }
    }

    /// Finds the holders that are far behind the fastest, going by finished transfers and by how
    /// long the present ones are taking.
    pub(super) fn find_slow(&self, state: &mut State) {
        let (book, uploads) = (self.home.friends.get(), &state.uploads);
        let friends = || {
            uploads
                .order
                .iter()
                .filter_map(|slot| book.at(*slot))
                .filter(|friend| friend.disk.is_none())
        };
        let measured =
            |friend: &Friend| state.stats.get(&friend.identity).and_then(|stats| stats.downlink);
        let oldest =
            |friend: &Friend| uploads.to(friend.slot).min_by_key(|transfer| transfer.started);
        let at_most = |friend: &Friend| {
            oldest(friend).map(|t| {
                (t.length.max(self.home.env.sizes.telling())
                    * uploads.to(friend.slot).count() as u64) as f64
                    / t.started.elapsed().as_secs_f64()
            })
        };
        let speed =
            |friend: &Friend| measured(friend).into_iter().chain(at_most(friend)).reduce(f64::min);
        let best = friends()
            .filter(|friend| measured(friend).is_some())
            .filter_map(speed)
            .fold(0.0, f64::max);
        let is_slow = |friend: &&Friend| {
            let has_told = uploads.slow.contains(&friend.slot)
                || oldest(friend)
                    .is_some_and(|transfer| transfer.started.elapsed() >= TELLING_TIME);
            has_told && speed(friend).is_some_and(|speed| speed < SLOW_SHARE * best)
        };
        let slow = friends().filter(is_slow).map(|friend| friend.slot).collect();
        if slow != state.uploads.slow {
            (state.uploads.slow, state.uploads.stale) = (slow, true);
        }
    }
}

fn landed(state: &mut State, friend: &Friend, want: Want, key: FragmentKey, length: u64) {
    let slot = friend.slot;
    let pack = state.ledger.packs.get_mut(&want.pack);
    let was_there = pack.as_ref().is_some_and(|pack| {
        pack.rows().any(|(k, row)| (k, row.slot) == (key.k, slot)) || pack.copies.contains(&slot)
    });
    let is_known = pack.is_some();
    match pack {
        Some(pack) if friend.disk.is_some() => pack.add_copy(slot),
        Some(pack) => pack.coding_mut(key.k).set(Row { slot, row: key.row, state: RowState::Held }),
        None => {}
    }
    let peer = state.ledger.peer(slot);
    peer.untidy |= !is_known;
    if !was_there {
        peer.digest = (u128::from_be_bytes(peer.digest) ^ key.digest()).to_be_bytes();
        (peer.used, peer.room) = (peer.used + length, peer.room.saturating_sub(length + HEADER));
    }
    if let Some(presence) = state.presence.get_mut(&slot) {
        (presence.failures, presence.problem) = (0, None);
        presence.unreadable.remove(want.pack);
    }
    let uploads = &mut state.uploads;
    uploads.remaining = uploads.remaining.saturating_sub(length);
    // When a holder's queue runs out, more may be planned for it; and what went to a slow one was not counted.
    uploads.has_advanced |= uploads.slow.contains(&slot)
        || (uploads.queues.get(&slot).is_none_or(|queue| queue.is_empty())
            && !uploads.is_sending_to(slot));
    state.unsaved = true;
    state.record_due |= state.ledger.snapshots.iter().rev().any(|snap| snap.since().is_none());
}

fn failed(state: &mut State, friend: &Friend, want: Want, error: &NetError) {
    tracing::debug!("{} {error}", friend.name);
    state.uploads.stale = true;
    let Some(presence) = state.presence.get_mut(&friend.slot) else { return };
    if friend.disk.is_some() && error.refusal() == Some(RefusalCode::Unavailable) {
        presence.unreadable.insert(want.pack);
    }
    match error.refusal() {
        Some(RefusalCode::Conflict) => {
            state.uploads.barred.entry((want.pack, want.k)).or_default().push(friend.slot)
        }
        Some(RefusalCode::Busy) if presence.is_resting() => {}
        Some(RefusalCode::Busy) => presence.rest(),
        _ if presence.is_resting() => {}
        _ => {
            presence.problem = Some(error.to_string());
            presence.rest();
        }
    }
    // The fragment may have landed after all, and the holder may be gone or full.
    if error.refusal() != Some(RefusalCode::Busy) {
        presence.ask(true);
    }
}
