//! Finding a friend who has moved to a new computer, through other friends or a pasted contact.
//!
//! A recovered machine tells its friends where it is. That fails only if its contact for a friend
//! is out of date too, so only a recovered machine asks around.
//!
//! Invariant: an installation is taken to be a friend's only on a certificate that the friend's
//! identity has signed. It replaces one of higher rank only on the user's word, once that is gone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::format::code::Contact;
use crate::format::signed::{Certificate, is_plausible_generation};
use crate::format::{Identity, pb};
use crate::net::link::MAX_SOUGHT;
use crate::owner::error::{Error, Result};
use crate::owner::state::{Links, SharedState, SyncRequest};
use crate::policy::Slot;
use crate::store::friends::Friend;
use crate::store::home::Home;

/// Rounds are `probe_interval` apart, but never more than this.
const MAX_ROUND_INTERVAL: Duration = Duration::from_secs(60);
/// The most friends that are asked in one round.
const MAX_ASKED: usize = 8;
/// The pause before a friend is asked again doubles up to this many probe intervals.
const MAX_PAUSE_IN_PROBES: u32 = 8;
const ASK_TIMEOUT: Duration = Duration::from_secs(60);

/// When a friend who has stayed online may be asked again.
struct Backoff {
    until: Instant,
    probes: u32,
}

#[derive(Clone)]
pub struct Finder {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
}

impl Finder {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links) -> Self {
        Self { home, state, links }
    }

    /// The task that asks the friends who are online about those who are not.
    pub async fn run(self) {
        if self.home.me.generation <= 1 {
            return std::future::pending().await;
        }
        let mut backoffs = BTreeMap::new();
        loop {
            sleep(self.home.settings().probe_interval.min(MAX_ROUND_INTERVAL)).await;
            self.ask_around(&mut backoffs).await;
        }
    }

    async fn ask_around(&self, backoffs: &mut BTreeMap<Slot, Backoff>) {
        let list = self.home.friends.get();
        let online = self.state.read().holders.online();
        backoffs.retain(|slot, _| online.contains(slot));
        let (mut to_ask, absent): (Vec<&Friend>, Vec<&Friend>) = list
            .active()
            .filter(|friend| friend.kind().is_on_network())
            .partition(|friend| online.contains(&friend.slot));
        let now = Instant::now();
        to_ask.retain(|friend| backoffs.get(&friend.slot).is_none_or(|pause| pause.until <= now));
        if absent.is_empty() || to_ask.is_empty() {
            return;
        }
        to_ask.sort_by_key(|friend| backoffs.get(&friend.slot).map(|pause| pause.until));
        to_ask.truncate(MAX_ASKED);
        for friend in &to_ask {
            let doubled = backoffs.get(&friend.slot).map_or(1, |pause| 2 * pause.probes);
            let probes = doubled.min(MAX_PAUSE_IN_PROBES);
            let until = now + probes * self.home.settings().probe_interval;
            backoffs.insert(friend.slot, Backoff { until, probes });
        }
        // If they do not fit in one request, each gets its turn by chance.
        let mut sought: Vec<Identity> = absent.iter().map(|friend| friend.identity).collect();
        sought.sort_by_cached_key(|_| self.home.env.random_u64());
        sought.truncate(MAX_SOUGHT);
        join_all(to_ask.iter().map(|friend| timeout(ASK_TIMEOUT, self.ask(friend, &sought)))).await;
    }

    async fn ask(&self, friend: &Friend, sought: &[Identity]) {
        // A daemon that is too old for the request refuses it, which is like knowing nobody.
        let found = self.links.to(friend).locate(sought).await.unwrap_or_default();
        join_all(found.iter().map(|whereabouts| self.follow(whereabouts, sought))).await;
    }

    /// Acts on what one friend has said of another.
    async fn follow(&self, whereabouts: &pb::Whereabouts, sought: &[Identity]) -> Option<()> {
        let certificate = Certificate::read(whereabouts.certificate.as_ref()?).ok()?;
        let contact = Contact::from_pb(whereabouts.contact.as_ref()?)?;
        let friend = self.home.friends.get().with_identity(certificate.identity)?.clone();
        let is_sound = sought.contains(&friend.identity)
            && contact.installation == certificate.installation
            && is_plausible_generation(certificate.generation, self.home.env.now());
        if !is_sound {
            return None;
        }
        if certificate.installation != friend.contact.installation {
            // It is offered to the list untried, since we three may never be online together.
            self.save(&friend, certificate, contact).await.ok()?;
        } else if contact != friend.contact {
            // Addresses are not signed, so they replace ours only if the friend answers there.
            self.try_contact(&friend, contact).await.ok()?;
        }
        Some(())
    }

    /// Makes `contact` the friend's, if the node there proves to be that friend.
    pub async fn try_contact(&self, friend: &Friend, contact: Contact) -> Result<()> {
        let name = &friend.name;
        if !friend.kind().is_on_network() {
            return Err(Error::Usage(format!(
                "{name} is a disk; if it has moved, run `p2pbackup disk add PATH`"
            )));
        }
        let link = self.links.to_contact(contact.clone());
        let account =
            link.hello(Some(&self.links.own_contact()), false).await.map_err(|error| {
                let next = match error.refusal() {
                    Some(_) => "check whose contact it is, or pair again with `p2pbackup invite`",
                    None => "ask them to start their daemon, and try again",
                };
                Error::Peer { who: "the node with that contact".into(), error, next }
            })?;
        let is_outranked = |certificate: &Certificate| {
            certificate.installation != friend.contact.installation
                && certificate.rank() < (friend.generation, friend.contact.installation)
        };
        let is_gone = !self.state.read().view().is_present(friend.slot);
        let is_current = |certificate: &Certificate| {
            certificate.identity == friend.identity
                && (is_gone || !is_outranked(certificate))
                && is_plausible_generation(certificate.generation, self.home.env.now())
        };
        let signed = account.certificate.unwrap_or_default();
        let certificate = Certificate::open(&signed, contact.installation).ok().filter(is_current);
        let Some(mut certificate) = certificate else {
            return Err(Error::Usage(format!(
                "that is not the contact of {name}'s present computer; ask {name} for what \
                 `p2pbackup contact` prints there"
            )));
        };
        if is_outranked(&certificate) {
            // Other friends still tell of the lost computer, which must not take its place back.
            certificate.generation = friend.generation.saturating_add(1);
        }
        self.save(friend, certificate, contact).await
    }

    async fn save(
        &self,
        friend: &Friend,
        certificate: Certificate,
        contact: Contact,
    ) -> Result<()> {
        self.home.edit_friends(move |list| list.update_contact(&certificate, contact)).await?;
        self.state.friends_changed();
        self.state.edit(|state| state.holders.request_sync(friend.slot, SyncRequest::Fresh));
        Ok(())
    }
}
