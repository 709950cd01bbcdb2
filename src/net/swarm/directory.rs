//! Finds a peer whose addresses have changed.
//!
//! Each node signs a record of its addresses, gives it to its friends, and puts it into a Kademlia
//! table that friends of friends share. A record is kept or used only if it was signed by the peer
//! that it describes.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use libp2p::core::{PeerRecord, SignedEnvelope};
use libp2p::kad::store::RecordStore;
use libp2p::{Multiaddr, PeerId, identify, identity, kad};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::build::KADEMLIA_PROTOCOL;
use super::host::{Discovery, Host};
use crate::format::code::MAX_ADDRESSES;
use crate::net::addresses::{self, is_loopback};

/// How often our record is published again when our addresses have not changed.
const REPUBLISH_INTERVAL: Duration = Duration::from_secs(4 * 3600);
/// The pause between lookups of one peer starts at this, and doubles up to `LONGEST_BACKOFF`.
const FIRST_BACKOFF: Duration = Duration::from_secs(2);
const LONGEST_BACKOFF: Duration = Duration::from_secs(900);
/// With more peers than this in `backoffs`, the history of all lookups is forgotten.
const MAX_BACKOFFS: usize = 4096;
/// How many lookups may run at once. Further ones are dropped.
const MAX_LOOKUPS: usize = 32;

/// This node's signed record, with the addresses that are in it.
struct OwnRecord {
    addresses: Vec<Multiaddr>,
    record: kad::Record,
}

/// A search for one peer's record.
struct Lookup {
    peer: PeerId,
    /// It is taken and sent when the first valid record arrives.
    reply: Option<oneshot::Sender<()>>,
}

/// Limits how often one peer is looked up.
struct Backoff {
    next_allowed: Instant,
    /// How long to wait after the next lookup.
    pause: Duration,
}

pub struct Directory {
    keypair: identity::Keypair,
    own: Option<OwnRecord>,
    /// When `own` was put into the table. It is `None` if there was no neighbour to send it to.
    published: Option<Instant>,
    lookups: HashMap<kad::QueryId, Lookup>,
    backoffs: BTreeMap<PeerId, Backoff>,
    /// The sequence number of the newest record that was used for each peer.
    newest_sequence: BTreeMap<PeerId, u64>,
}

/// The key under which a peer's record is stored.
fn record_key(peer: PeerId) -> kad::RecordKey {
    kad::RecordKey::new(&peer.to_bytes())
}

/// Decodes a record, if its signature is good and it is stored under its signer's key.
fn verify(record: &kad::Record) -> Option<PeerRecord> {
    let envelope = SignedEnvelope::from_protobuf_encoding(&record.value).ok()?;
    let signed = PeerRecord::from_signed_envelope(envelope).ok()?;
    (record.key == record_key(signed.peer_id())).then_some(signed)
}

impl Directory {
    pub fn new(keypair: identity::Keypair) -> Self {
        Self {
            keypair,
            own: None,
            published: None,
            lookups: HashMap::new(),
            backoffs: BTreeMap::new(),
            newest_sequence: BTreeMap::new(),
        }
    }

    /// Signs and publishes our addresses if they have changed, and every few hours anyway.
    pub fn publish_if_due(&mut self, host: &mut Host) {
        let addresses = addresses::worth_sharing(host.shared.lock().own_addresses.clone());
        let has_moved = self.own.as_ref().is_none_or(|own| own.addresses != addresses);
        let is_stale = self.published.is_none_or(|at| at.elapsed() > REPUBLISH_INTERVAL);
        let is_due = has_moved || is_stale;
        if !host.is_listening() || !is_due {
            return;
        }
        let Ok(signed) = PeerRecord::new(&self.keypair, addresses.clone()) else { return };
        let key = record_key(signed.peer_id());
        let record = kad::Record::new(key, signed.into_signed_envelope().into_protobuf_encoding());
        let mut friends = host.connected_peers();
        friends.retain(|peer| host.is_friend(peer));
        let kad = &mut host.swarm.behaviour_mut().kad;
        let has_neighbours = kad.kbuckets().next().is_some();
        if has_neighbours {
            let _ = kad.put_record(record.clone(), kad::Quorum::One);
            kad.put_record_to(record.clone(), friends.into_iter(), kad::Quorum::One);
        }
        self.own = Some(OwnRecord { addresses, record });
        self.published = has_neighbours.then(Instant::now);
    }

    /// Updates the routing table with a peer that is connected at `remote`, and gives it our
    /// record if it is a friend.
    pub fn on_identified(
        &self,
        host: &mut Host,
        peer: PeerId,
        remote: &Multiaddr,
        info: &identify::Info,
    ) {
        if !info.protocols.contains(&KADEMLIA_PROTOCOL) {
            return;
        }
        let mut addresses = addresses::worth_sharing(info.listen_addrs.clone());
        if !is_loopback(remote) {
            addresses.retain(|address| !is_loopback(address));
        }
        let is_up_to_date = host.shared.lock().neighbours.get(&peer) == Some(&addresses);
        if !is_up_to_date {
            host.swarm.behaviour_mut().kad.remove_peer(&peer);
            Self::add_neighbour(host, peer, addresses);
        }
        if let Some(own) = &self.own
            && host.is_friend(&peer)
        {
            let kad = &mut host.swarm.behaviour_mut().kad;
            kad.put_record_to(own.record.clone(), [peer].into_iter(), kad::Quorum::One);
        }
    }

    /// Puts a peer into the routing table, if its bucket has room.
    pub fn add_neighbour(host: &mut Host, peer: PeerId, addresses: Vec<Multiaddr>) {
        let kad = &mut host.swarm.behaviour_mut().kad;
        let mut is_added = false;
        for address in &addresses {
            is_added |= kad.add_address(&peer, address.clone()) == kad::RoutingUpdate::Success;
        }
        let neighbours = &mut host.shared.lock().neighbours;
        if is_added {
            neighbours.insert(peer, addresses);
        } else {
            neighbours.remove(&peer);
        }
    }

    /// Starts a search for a peer's record, unless there was one too recently. `reply` is sent
    /// once a record has been found, and is dropped if none will be.
    pub fn look_up(&mut self, host: &mut Host, peer: PeerId, reply: oneshot::Sender<()>) {
        if self.backoffs.len() > MAX_BACKOFFS {
            self.backoffs.clear();
            self.newest_sequence.clear();
        }
        let has_neighbours = !host.shared.lock().neighbours.is_empty();
        let first = Backoff { next_allowed: Instant::now(), pause: FIRST_BACKOFF };
        let backoff = self.backoffs.entry(peer).or_insert(first);
        let is_allowed = backoff.next_allowed <= Instant::now();
        if is_allowed && has_neighbours && self.lookups.len() < MAX_LOOKUPS {
            backoff.next_allowed = Instant::now() + backoff.pause;
            backoff.pause = LONGEST_BACKOFF.min(2 * backoff.pause);
            let query = host.swarm.behaviour_mut().kad.get_record(record_key(peer));
            self.lookups.insert(query, Lookup { peer, reply: Some(reply) });
        }
    }

    /// Lets a peer that has connected be looked up at once when it is next lost.
    pub fn reset_backoff(&mut self, peer: PeerId) {
        self.backoffs.remove(&peer);
    }

    pub fn on_event(&mut self, host: &mut Host, event: kad::Event) {
        match event {
            kad::Event::InboundRequest {
                request: kad::InboundRequest::PutRecord { source, record: Some(record), .. },
            } => self.on_record_offered(host, source, record),
            kad::Event::OutboundQueryProgressed {
                id,
                result: kad::QueryResult::GetRecord(result),
                step,
                ..
            } => {
                if let Ok(kad::GetRecordOk::FoundRecord(found)) = result {
                    self.on_record_found(host, id, &found.record);
                }
                if step.last {
                    self.lookups.remove(&id);
                }
            }
            kad::Event::RoutingUpdated { old_peer: Some(evicted), .. } => {
                host.shared.lock().neighbours.remove(&evicted);
            }
            _ => {}
        }
    }

    /// Handles a record that `sender` asks us to store.
    fn on_record_offered(&mut self, host: &mut Host, sender: PeerId, record: kad::Record) {
        let Some(signed) = verify(&record) else { return };
        if host.is_friend(&signed.peer_id()) {
            self.use_addresses(host, &signed);
        }
        let store = host.swarm.behaviour_mut().kad.store_mut();
        let is_newest = || {
            let stored = store.get(&record.key).and_then(|stored| verify(&stored));
            stored.is_none_or(|stored| stored.seq() < signed.seq())
        };
        // Sequence numbers come from the signer's clock, which may have gone back. So a record
        // that comes straight from its signer is always stored.
        if sender == signed.peer_id() || is_newest() {
            let _ = store.put(record);
        }
    }

    /// Handles a record that one of our lookups has returned.
    fn on_record_found(&mut self, host: &mut Host, query: kad::QueryId, record: &kad::Record) {
        let Some(signed) = verify(record) else { return };
        let Some(lookup) = self.lookups.get_mut(&query) else { return };
        if lookup.peer != signed.peer_id() {
            return;
        }
        let reply = lookup.reply.take();
        self.use_addresses(host, &signed);
        if let Some(reply) = reply {
            let _ = reply.send(());
        }
    }

    /// Takes a peer's addresses from its record, unless a newer record has been used already.
    fn use_addresses(&mut self, host: &mut Host, record: &PeerRecord) {
        let newest = self.newest_sequence.entry(record.peer_id()).or_default();
        if record.seq() >= *newest {
            *newest = record.seq();
            let addresses = record.addresses().iter().take(MAX_ADDRESSES).cloned().collect();
            host.discover(record.peer_id(), addresses, Discovery::SignedRecord);
        }
    }
}
