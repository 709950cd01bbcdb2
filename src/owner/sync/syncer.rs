//! One sync with one holder: greet it, reconcile its listing with the ledger, give it the newest
//! record, and have it delete what is no longer needed.
//!
//! Invariants:
//! - No upload to the holder runs between a listing and the deletions that follow from it.
//! - Records of other histories are downloaded before a listing is acted on, so that fragments
//!   which they need are not taken for garbage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

use super::reconcile::{Corrections, apply_account, apply_listing, apply_refusal};
use super::{brief, delete};
use crate::format::code::Contact;
use crate::format::pb::{self, RefusalCode};
use crate::format::record::RecordKey;
use crate::format::signed::Certificate;
use crate::net::NetError;
use crate::net::link::{Link, Listing};
use crate::owner::membership::{Rosters, enrolment};
use crate::owner::state::{Links, SharedState, State, SyncRequest};
use crate::store::friends::Friend;
use crate::store::home::Home;

/// More histories than this at once would be a holder's invention.
const MAX_UNMERGED: usize = 16;
const RECORD_TIMEOUT: Duration = Duration::from_secs(600);
/// A greeting gets this long before another is sent beside it, and so many may be under way.
const GREETING_HEAD_START: Duration = Duration::from_secs(2);
const MAX_GREETINGS: usize = 4;

type Result<T> = std::result::Result<T, NetError>;

#[derive(Clone)]
pub struct Syncer {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
    rosters: Rosters,
}

/// A holder that refuses a request is still online, so the sync goes on.
fn ignore_refusal(result: Result<()>) -> Result<()> {
    match result {
        Err(error) if error.refusal().is_none() => Err(error),
        _ => Ok(()),
    }
}

/// A friend whose release knows no households has still refused us as a stranger.
fn explain_enrolment(error: NetError) -> NetError {
    if error.refusal() != Some(RefusalCode::Unsupported) {
        return error;
    }
    let detail = "it does not know this computer, and its p2pbackup is too old to take the word of \
                  your others; ask them to upgrade, or to pair with this one too";
    NetError::Refused { code: RefusalCode::Stranger, detail: detail.into() }
}

impl Syncer {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links, rosters: Rosters) -> Self {
        Self { home, state, links, rosters }
    }

    /// An error means that the holder is to be taken as offline.
    pub(super) async fn sync_holder(&self, friend: &Friend, request: SyncRequest) -> Result<()> {
        let slot = friend.slot;
        let link = self.links.to(friend);
        let is_fresh = request == SyncRequest::Fresh;
        let upload_events =
            |state: &State| state.holders.get(slot).map(|presence| presence.upload_events);
        let events_before = upload_events(&self.state.read());
        let inquiry = self.state.read().ledger.inquiry();
        let greeting = self.greet_until_answered(friend, &link, is_fresh).await;
        let account = greeting
            .inspect_err(|error| self.state.edit(|state| apply_refusal(state, friend, error)))?;
        self.update_contact(friend, &account).await;
        let must_list = self.state.edit(|state| {
            // The friend's own call to us may have brought a new contact first.
            state.records.notice_friend_list(self.home.friends.get());
            // During uploads its figures are a fragment or two out, but a new quota must not be
            // missed.
            let is_still = events_before == upload_events(state)
                && !state.uploads.transfers().is_sending_to(slot);
            if is_still || state.ledger.is_new_quota(slot, &account) {
                apply_account(state, friend, &account);
            }
            let is_as_expected =
                state.ledger.holder(slot).is_some_and(|holder| holder.digest[..] == account.digest);
            if is_as_expected {
                state.ledger.inquiry_answered(slot, inquiry);
            }
            !state.ledger.is_listed(slot) || (!is_as_expected && (is_still || is_fresh))
        });
        if must_list {
            self.list_and_reconcile(friend, &link).await?;
        }
        self.send_record(friend, &link).await?;
        if self.has_garbage_to_delete(friend) {
            self.list_and_reconcile(friend, &link).await?;
        }
        if friend.guardian {
            self.send_brief(friend, &link, account.brief).await?;
        }
        // A disk has no daemon of its own to end its deletion delays.
        if let Some(handler) = self.links.local_handler(slot) {
            let _ = handler.purge(link.owner, false).await;
        }
        Ok(())
    }

    /// A greeting may hang on a connection to a command that has exited, such as `recover`. So a
    /// holder that seems to be away is greeted again if there is news of it meanwhile, which takes
    /// its newest connection. The first greeting to end decides.
    async fn greet_until_answered(
        &self,
        friend: &Friend,
        link: &Link,
        is_fresh: bool,
    ) -> Result<pb::Account> {
        let wake = {
            let state = self.state.read();
            let away = state.holders.get(friend.slot).filter(|presence| !presence.is_online());
            away.map(|presence| presence.wake.clone())
        };
        let Some(wake) = wake else { return self.greet(friend, link, is_fresh).await };
        let mut greetings = FuturesUnordered::new();
        loop {
            greetings.push(self.greet(friend, link, is_fresh));
            let may_add = greetings.len() < MAX_GREETINGS;
            let news = async {
                sleep(GREETING_HEAD_START).await;
                wake.notified().await;
            };
            tokio::select! {
                biased;
                Some(answer) = greetings.next() => return answer,
                () = news, if may_add => {}
            }
        }
    }

    async fn greet(&self, friend: &Friend, link: &Link, is_fresh: bool) -> Result<pb::Account> {
        let answer = link.hello(Some(&self.links.own_contact()), is_fresh).await;
        if !answer.as_ref().is_err_and(|error| error.refusal() == Some(RefusalCode::Stranger)) {
            return answer;
        }
        if let Some(group) = friend.group {
            // A member of a group may not have heard of us yet.
            self.rosters.exchange(group, link).await?;
        } else if let Some(enrol) = enrolment(&self.home, &self.links) {
            // Nor may a friend of another computer of ours.
            link.enrol(enrol).await.map_err(explain_enrolment)?;
        } else {
            return answer;
        }
        link.hello(Some(&self.links.own_contact()), is_fresh).await
    }

    /// Keeps up with a friend's addresses.
    async fn update_contact(&self, friend: &Friend, account: &pb::Account) {
        let contact = account.contact.as_ref().and_then(Contact::from_pb).unwrap_or_default();
        if contact != friend.contact
            && let Some(signed) = &account.certificate
            && let Ok(certificate) = Certificate::open(signed, friend.contact.installation)
            && certificate.identity == friend.identity
        {
            let _ = self
                .home
                .edit_friends(move |friends| friends.update_contact(&certificate, contact))
                .await;
        }
    }

    fn has_garbage_to_delete(&self, friend: &Friend) -> bool {
        let state = self.state.read();
        let may_have =
            state.ledger.holder(friend.slot).is_some_and(|holder| holder.may_have_garbage);
        may_have && state.can_delete_garbage_on(&state.view(), friend)
    }

    async fn list_and_reconcile(&self, friend: &Friend, link: &Link) -> Result<()> {
        let traffic =
            self.state.read().holders.get(friend.slot).map(|presence| presence.traffic.clone());
        let Some(traffic) = traffic else { return Ok(()) };
        let _no_uploads = traffic.write().await;
        let (listing, corrections) = self.list(friend, link).await?;
        if corrections.deletions.is_empty() && corrections.to_undelete.is_empty() {
            return Ok(());
        }
        // After a crash the ledger must not claim what is about to go.
        if self.state.save().await.is_ok() {
            ignore_refusal(delete::send(link, &listing, &corrections.deletions).await)?;
        }
        ignore_refusal(link.undelete(&corrections.to_undelete).await)?;
        self.list(friend, link).await?;
        Ok(())
    }

    /// Gets a listing and takes it into the state, after the records in it that we do not know.
    async fn list(&self, friend: &Friend, link: &Link) -> Result<(Listing, Corrections)> {
        let inquiry = self.state.read().ledger.inquiry();
        let listing = link.list(true).await?;
        self.download_unknown_records(link, &listing).await?;
        let corrections = self.state.edit(|state| {
            state.ledger.inquiry_answered(friend.slot, inquiry);
            apply_listing(state, friend, &listing)
        });
        Ok((listing, corrections))
    }

    /// Downloads the newest record of each history that ours does not include.
    async fn download_unknown_records(&self, link: &Link, listing: &Listing) -> Result<()> {
        let unknown: BTreeSet<RecordKey> = {
            let state = self.state.read();
            listing.records.iter().copied().filter(|key| !state.records.knows(*key)).collect()
        };
        let newest_by_writer: BTreeMap<u64, RecordKey> =
            unknown.into_iter().map(|key| (key.writer, key)).collect();
        for key in newest_by_writer.into_values().take(MAX_UNMERGED) {
            if !self.state.read().records.unmerged().contains_key(&key) {
                let download = timeout(RECORD_TIMEOUT, link.get_record(key));
                let record = download.await.map_err(|_| NetError::Stalled)??;
                self.state.edit(|state| {
                    state.records.add_unmerged(record, || self.home.env.random_u64())
                });
            }
        }
        Ok(())
    }

    async fn send_record(&self, friend: &Friend, link: &Link) -> Result<()> {
        let Some(record) = self.state.read().record_owed(friend) else { return Ok(()) };
        let outcome = link.put_record(&record).await;
        self.state.edit(|state| match &outcome {
            Ok(()) => state.ledger.record_stored(friend.slot, record.key),
            Err(error) => {
                state.holders.record_refused(friend.slot, record.key.sequence, error.to_string())
            }
        });
        match outcome {
            // A holder whose storage is missing is as good as offline.
            Err(error) if error.refusal() == Some(RefusalCode::Unavailable) => Err(error),
            other => ignore_refusal(other),
        }
    }

    /// `has` is the sequence of the brief that the guardian has now.
    async fn send_brief(&self, guardian: &Friend, link: &Link, has: u64) -> Result<()> {
        let Some(brief) = brief::newer_than(&self.state.read(), has) else { return Ok(()) };
        let keys = self.home.me.keys.clone();
        let identity = guardian.identity;
        let signed = self.home.env.work(move || brief::sign_for(brief, &keys, identity)).await;
        ignore_refusal(link.put_brief(&signed).await)
    }
}
