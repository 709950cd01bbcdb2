//! Sending one fragment, and noting how that went.
//!
//! Invariant: a fragment enters the ledger only once its holder has acknowledged it, which a holder
//! does only after syncing it to disk.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::batch::Batch;
use crate::format::fragment::{Fragment, Maker};
use crate::format::pb::RefusalCode;
use crate::net::NetError;
use crate::owner::ledger::rules::transfers::{Transfer, TransferKey};
use crate::owner::state::uploads::StartedUpload;
use crate::owner::state::{Links, SharedState, State, SyncRequest};
use crate::store::friends::Friend;
use crate::store::home::Home;

#[derive(Clone)]
pub struct Sender {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
}

impl Sender {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links) -> Self {
        Self { home, state, links }
    }

    /// Whether a friend is restoring from us, and so needs our uplink more than we do.
    pub(super) fn is_serving_restore(&self) -> bool {
        self.links.limits().is_serving_restore()
    }

    pub(super) async fn send(self, upload: StartedUpload, batch: Arc<Batch>) {
        let slot = upload.transfer.slot;
        let friend = self.home.friends.get().at(slot).cloned();
        let traffic = self.state.read().holders.get(slot).map(|presence| presence.traffic.clone());
        let traffic = traffic.unwrap_or_default();
        let keys = self.home.me.keys.clone();
        let made =
            self.home.env.work(move || batch.take(upload.fragment, &Maker::owner(&keys))).await;
        let _no_listing = traffic.read().await;
        let outcome = match (&friend, made) {
            (Some(friend), Ok(fragment)) => {
                self.put_unless_paused(friend, &fragment, &upload).await
            }
            (_, Err(error)) => Err(error.into()),
            (None, _) => Err(NetError::Unreachable("it is no longer a friend".into())),
        };
        self.state.edit(|state| {
            let Some(transfer) = state.uploads.end_transfer(upload.transfer) else { return };
            state.holders.count_upload_event(slot);
            match (friend.filter(|_| state.holders.get(slot).is_some()), outcome) {
                (Some(friend), Ok(sent)) => {
                    succeeded(state, &friend, &upload, &transfer, sent as u64)
                }
                (Some(friend), Err(error)) => failed(state, &friend, upload.transfer, &error),
                (None, _) => state.uploads.invalidate_plan(),
            }
        });
    }

    /// The holder keeps what it has received, so stopping for a pause wastes nothing.
    async fn put_unless_paused(
        &self,
        friend: &Friend,
        fragment: &Fragment,
        upload: &StartedUpload,
    ) -> Result<usize, NetError> {
        let arrived = self.state.read().uploads.arrivals().counter(upload.transfer);
        tokio::select! {
            biased;
            outcome = self.put(friend, fragment, &arrived) => outcome,
            () = self.state.wait_until(|state| !state.may_send_to(friend)) => {
                Err(NetError::Refused { code: RefusalCode::Busy, detail: String::new() })
            }
        }
    }

    /// Returns how many bytes had to be sent.
    async fn put(
        &self,
        friend: &Friend,
        fragment: &Fragment,
        arrived: &AtomicU64,
    ) -> Result<usize, NetError> {
        let link = self.links.to(friend);
        let sent = link.put_counting(fragment, arrived).await?;
        if self.state.read().ledger.holder(friend.slot).is_some_and(|holder| holder.distrusted) {
            link.challenge(fragment.header.key, self.home.env.random_u64() as u32).await?;
        }
        Ok(sent)
    }
}

fn succeeded(
    state: &mut State,
    friend: &Friend,
    upload: &StartedUpload,
    transfer: &Transfer,
    sent: u64,
) {
    let key = upload.fragment;
    tracing::debug!("{} has row {} of pack {}", friend.name, key.row, key.pack);
    state.ledger.fragment_stored(friend, upload.transfer.pack, key, transfer.length);
    state.holders.upload_succeeded(friend.slot, upload.transfer.pack);
    state.activity.count_repair(upload.transfer.pack, sent);
    state.uploads.transfer_succeeded(friend.slot, transfer, sent);
    if !friend.kind().is_on_network() {
        return;
    }
    let min_length = state.home().env.sizes.min_timed_length();
    state.uploads.measure_uplink(sent, min_length);
    if sent >= min_length {
        // The other transfers to this holder have shared its line.
        let sharing = 1 + state.uploads.transfers().to(friend.slot).count() as u64;
        let rate = (sent * sharing) as f64 / transfer.started.elapsed().as_secs_f64();
        state.holders.downlink_measured(friend.identity, rate);
    }
}

fn failed(state: &mut State, friend: &Friend, key: TransferKey, error: &NetError) {
    tracing::debug!("{} {error}", friend.name);
    state.uploads.invalidate_plan();
    let refusal = error.refusal();
    if refusal == Some(RefusalCode::Unavailable) && friend.kind().stores_whole_packs() {
        state.holders.set_unreadable(friend.slot, key.pack, true);
    }
    match refusal {
        Some(RefusalCode::Busy) => return state.holders.back_off(friend.slot, None),
        Some(RefusalCode::Conflict) => state.uploads.bar(key),
        _ => state.holders.back_off(friend.slot, Some(error.to_string())),
    }
    // The fragment may have arrived after all, and the holder may be gone or full.
    state.holders.request_sync(friend.slot, SyncRequest::Fresh);
}
