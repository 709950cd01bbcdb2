//! Uses the public libp2p network, as a client only, while the user wants that.
//!
//! That network stores no records of ours. It does list who *provides* a key, with the provider's
//! addresses. So each node provides one key, which takes its pass to derive.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use libp2p::core::Endpoint;
use libp2p::swarm::{ConnectionId, NetworkBehaviour};
use libp2p::{Multiaddr, PeerId, identify, kad, relay};
use tokio::time::Instant;

use super::backoff::Backoffs;
use super::build::PUBLIC_PROTOCOL;
use super::command::LookupNews;
use super::host::{Discovery, Host};
use crate::format::code::Contact;
use crate::format::{Installation, pass};
use crate::net::addresses::{self, is_public, is_relayed, is_supported};
use crate::net::circuits::{Relay, to_relay};

/// Some nodes forget a provider's addresses after half an hour.
const REPUBLISH_INTERVAL: Duration = Duration::from_secs(25 * 60);
const RETRY: Duration = Duration::from_secs(20);
/// A search for relays that has found none is repeated after twice as long each time, up to this.
const LONGEST_WALK_PAUSE: Duration = Duration::from_secs(900);
const FIRST_BACKOFF: Duration = Duration::from_secs(15);
/// Each lookup makes dozens of connections, so few run at once, and the rest wait.
const MAX_LOOKUPS: usize = 2;
const MAX_WAITING: usize = 64;
/// Beyond this many connected nodes of the network, the oldest that are not our relays are let go.
const MAX_CONNECTED: usize = 48;
const MAX_RELAYS_KNOWN: usize = 32;

struct Lookup {
    sought: Contact,
    news: LookupNews,
}

/// What we last had the network list.
#[derive(PartialEq)]
struct Listing {
    key: kad::RecordKey,
    addresses: Vec<Multiaddr>,
}

pub struct PublicNetwork {
    seeds: Vec<Relay>,
    /// The nodes of the network that we have dialled, oldest first.
    connected: VecDeque<PeerId>,
    listing: Option<Listing>,
    publishing: Option<kad::QueryId>,
    next_publishing: Instant,
    next_walk: Instant,
    walk_pause: Duration,
    waiting: VecDeque<Lookup>,
    lookups: HashMap<kad::QueryId, Lookup>,
    pub backoffs: Backoffs,
}

fn is_direct(address: &Multiaddr) -> bool {
    is_supported(address) && addresses::ip(address).is_some()
}

/// Strangers name these addresses, and must not have us dial into the home's own network.
fn is_outside(address: &Multiaddr) -> bool {
    is_direct(address) && is_public(address)
}

fn key_of(installation: Installation, pass: &[u8]) -> kad::RecordKey {
    pass::public_key(installation, pass).into()
}

impl PublicNetwork {
    pub fn new() -> Self {
        Self {
            seeds: Vec::new(),
            connected: VecDeque::new(),
            listing: None,
            publishing: None,
            next_publishing: Instant::now(),
            next_walk: Instant::now(),
            walk_pause: RETRY,
            waiting: VecDeque::new(),
            lookups: HashMap::new(),
            backoffs: Backoffs::new(FIRST_BACKOFF),
        }
    }

    /// Enters the network at these nodes, or leaves it if the user no longer wants it.
    pub fn seed(&mut self, host: &mut Host, seeds: Vec<Relay>) {
        if !host.shared.lock().stock.is_public() {
            return self.leave(host);
        }
        // A network that is entered at a private address is the user's own.
        let is_private = seeds.iter().any(|seed| !seed.addresses.iter().any(is_public));
        if !seeds.is_empty() {
            let kad = &mut host.swarm.behaviour_mut().public;
            kad.may_dial = if is_private { is_direct } else { is_outside };
            self.seeds = seeds;
            self.start_over(host);
        }
    }

    fn leave(&mut self, host: &mut Host) {
        let kad = &mut host.swarm.behaviour_mut().public;
        kad.may_dial = |_| false;
        kad.inner.iter_queries_mut().for_each(|mut query| query.finish());
        let mut known: Vec<PeerId> = Vec::new();
        for bucket in kad.inner.kbuckets() {
            known.extend(bucket.iter().map(|entry| *entry.node.key.preimage()));
        }
        for peer in known {
            kad.inner.remove_peer(&peer);
        }
        *self = Self::new();
        let mut shared = host.shared.lock();
        shared.public_relays.clear();
        shared.is_published = false;
    }

    /// Does at once all that has been failing, since the cause may have been our own network.
    pub fn start_over(&mut self, host: &mut Host) {
        for seed in &self.seeds {
            for address in &seed.addresses {
                host.swarm.behaviour_mut().public.inner.add_address(&seed.peer, address.clone());
            }
        }
        self.next_publishing = Instant::now();
        self.next_walk = Instant::now();
        self.walk_pause = RETRY;
        self.backoffs.forget_all();
        self.start_lookups(host);
    }

    /// Publishes `addresses` if they or our pass have changed, and at intervals anyway.
    pub fn publish_if_due(&mut self, host: &mut Host, addresses: Vec<Multiaddr>) {
        let own_pass = host.shared.lock().own_pass.clone();
        let Some(me) = Installation::of(*host.swarm.local_peer_id()) else { return };
        if self.seeds.is_empty() || self.publishing.is_some() || own_pass.is_empty() {
            return;
        }
        let listing = Listing { key: key_of(me, &own_pass), addresses };
        let is_news = self.listing.as_ref() != Some(&listing);
        if !is_news && Instant::now() < self.next_publishing {
            return;
        }
        host.shared.lock().is_published &= !is_news;
        let kad = &mut host.swarm.behaviour_mut().public;
        if let Some(old) = self.listing.take() {
            kad.inner.stop_providing(&old.key);
        }
        if !listing.addresses.is_empty() {
            kad.set_addresses(listing.addresses.clone());
            self.publishing = kad.inner.start_providing(listing.key.clone()).ok();
        }
        self.listing = Some(listing);
    }

    /// Meets the nodes near a random key.
    pub fn find_relays(&mut self, host: &mut Host) {
        if !self.seeds.is_empty() && Instant::now() >= self.next_walk {
            self.next_walk = Instant::now() + self.walk_pause;
            self.walk_pause = LONGEST_WALK_PAUSE.min(2 * self.walk_pause);
            host.swarm.behaviour_mut().public.inner.get_closest_peers(PeerId::random());
        }
    }

    pub fn look_up(&mut self, host: &mut Host, peer: PeerId, sought: Contact, news: LookupNews) {
        let is_possible = host.shared.lock().stock.is_public() && !sought.pass.is_empty();
        if is_possible && self.waiting.len() < MAX_WAITING && self.backoffs.take_turn(peer) {
            self.waiting.push_back(Lookup { sought, news });
            self.start_lookups(host);
        }
    }

    fn start_lookups(&mut self, host: &mut Host) {
        while !self.seeds.is_empty()
            && self.lookups.len() < MAX_LOOKUPS
            && let Some(lookup) = self.waiting.pop_front()
        {
            let key = key_of(lookup.sought.installation, &lookup.sought.pass);
            self.lookups.insert(host.swarm.behaviour_mut().public.inner.get_providers(key), lookup);
        }
    }

    /// Takes note of a peer that we have dialled directly at `address`.
    pub fn on_identified(
        &mut self,
        host: &mut Host,
        peer: PeerId,
        address: Multiaddr,
        info: &identify::Info,
    ) {
        let kad = &mut host.swarm.behaviour_mut().public;
        if !info.protocols.contains(&PUBLIC_PROTOCOL) || !(kad.may_dial)(&address) {
            return;
        }
        kad.inner.add_address(&peer, address.clone());
        let mut shared = host.shared.lock();
        if info.protocols.contains(&relay::HOP_PROTOCOL_NAME) {
            let listed = info.listen_addrs.iter().filter(|it| (kad.may_dial)(it)).cloned();
            let addresses = [address].into_iter().chain(listed).map(addresses::without_peer);
            shared.public_relays.retain(|known| known.peer != peer);
            shared
                .public_relays
                .push_front(Relay { peer, addresses: addresses.collect() }.shortened());
            shared.public_relays.truncate(MAX_RELAYS_KNOWN);
        }
        self.connected.retain(|known| *known != peer && host.swarm.is_connected(known));
        self.connected.push_back(peer);
        let is_idle = |peer: &PeerId| !shared.places.contains_key(peer);
        if self.connected.len() > MAX_CONNECTED
            && let Some(oldest) = self.connected.iter().position(is_idle)
            && let Some(oldest) = self.connected.remove(oldest)
        {
            drop(shared);
            let _ = host.swarm.disconnect_peer_id(oldest);
        }
    }

    pub fn on_event(&mut self, host: &mut Host, event: kad::Event) {
        let kad::Event::OutboundQueryProgressed { id, result, step, stats } = event else { return };
        if let kad::QueryResult::GetProviders(Ok(found)) = &result
            && let kad::GetProvidersOk::FoundProviders { providers, .. } = found
            && let Some(lookup) = self.lookups.get(&id)
            && let Some(peer) = lookup.sought.installation.peer_id()
            && providers.contains(&peer)
        {
            let addresses = provider_addresses(host, peer);
            host.discover(peer, addresses, Discovery::Lookup);
            let _ = lookup.news.try_send(());
        }
        if !step.last {
            return;
        }
        if self.publishing.take_if(|query| *query == id).is_some() {
            let is_done = matches!(result, kad::QueryResult::StartProviding(Ok(_)));
            let is_published = is_done && stats.num_successes() > 0;
            let pause = if is_published { REPUBLISH_INTERVAL } else { RETRY };
            self.next_publishing = Instant::now() + pause;
            host.shared.lock().is_published = is_published;
        }
        self.lookups.remove(&id);
        self.start_lookups(host);
    }
}

/// libp2p reports a provider without its addresses, but has them for a dial while the query runs.
fn provider_addresses(host: &mut Host, peer: PeerId) -> Vec<Multiaddr> {
    let kad = &mut host.swarm.behaviour_mut().public;
    let no_dial = ConnectionId::new_unchecked(0);
    let known =
        kad.inner.handle_pending_outbound_connection(no_dial, Some(peer), &[], Endpoint::Dialer);
    let may_dial = |address: &Multiaddr| {
        let first_hop = if is_relayed(address) { to_relay(address) } else { address.clone() };
        addresses::ip(&first_hop).is_none() || (kad.may_dial)(&first_hop)
    };
    // A node adds to the addresses that it has for a provider, so the newest are the last.
    known.unwrap_or_default().into_iter().rev().filter(may_dial).collect()
}
