//! Finds a peer whose addresses have changed.
//!
//! Each node signs a record of its addresses, gives it to its friends, and puts it into a Kademlia
//! table that friends of friends share. A record is kept or used only if it was signed by the peer
//! that it describes. Its sequence number comes from that peer's clock, which may have gone back,
//! so it is never used: a record is stored only when its own peer sends it.

use std::collections::HashMap;
use std::time::Duration;

use libp2p::core::{PeerRecord, SignedEnvelope};
use libp2p::kad::store::RecordStore;
use libp2p::{Multiaddr, PeerId, identify, identity, kad};
use tokio::time::Instant;

use super::backoff::Backoffs;
use super::build::{KADEMLIA_PROTOCOL, RECORD_LIFETIME};
use super::command::{LookupNews, Purpose};
use super::host::{Discovery, Host};
use super::records::RecordOwners;
use crate::net::addresses::{self, is_loopback};

/// How often our record is published again when our addresses have not changed.
const REPUBLISH_INTERVAL: Duration = Duration::from_secs(4 * 3600);
const FIRST_BACKOFF: Duration = Duration::from_secs(2);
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
    news: LookupNews,
}

pub struct Directory {
    keypair: identity::Keypair,
    own: Option<OwnRecord>,
    /// When `own` was put into the table. It is `None` if there was no neighbour to send it to.
    published: Option<Instant>,
    lookups: HashMap<kad::QueryId, Lookup>,
    pub backoffs: Backoffs,
    owners: RecordOwners,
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

/// Whether a peer is always given our record: a friend, or a relay at which we lodge.
fn is_told(host: &Host, peer: &PeerId) -> bool {
    let shared = host.shared.lock();
    let is_own_relay = shared.places.contains_key(peer) && shared.own_kind.contains(peer);
    shared.friends.contains_key(peer) || is_own_relay
}

impl Directory {
    pub fn new(keypair: identity::Keypair) -> Self {
        Self {
            keypair,
            own: None,
            published: None,
            lookups: HashMap::new(),
            backoffs: Backoffs::new(FIRST_BACKOFF),
            owners: RecordOwners::default(),
        }
    }

    /// Signs and publishes our addresses if they have changed, and every few hours anyway.
    pub fn publish_if_due(&mut self, host: &mut Host) {
        let addresses = addresses::worth_sharing(host.shared.lock().own_addresses.clone());
        let has_moved = self.own.as_ref().is_none_or(|own| own.addresses != addresses);
        let is_stale = self.published.is_none_or(|at| at.elapsed() > REPUBLISH_INTERVAL);
        let is_due = has_moved || is_stale;
        if !host.is_daemon || !is_due {
            return;
        }
        let Ok(signed) = PeerRecord::new(&self.keypair, addresses.clone()) else { return };
        let key = record_key(signed.peer_id());
        let record = kad::Record::new(key, signed.into_signed_envelope().into_protobuf_encoding());
        let mut friends = host.connected_peers();
        friends.retain(|peer| is_told(host, peer));
        let kad = &mut host.swarm.behaviour_mut().kad.inner;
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
            host.swarm.behaviour_mut().kad.inner.remove_peer(&peer);
            Self::add_neighbour(host, peer, addresses);
        }
        if let Some(own) = &self.own
            && is_told(host, &peer)
        {
            let kad = &mut host.swarm.behaviour_mut().kad.inner;
            kad.put_record_to(own.record.clone(), [peer].into_iter(), kad::Quorum::One);
        }
    }

    /// Puts a peer into the routing table, if its bucket has room.
    pub fn add_neighbour(host: &mut Host, peer: PeerId, addresses: Vec<Multiaddr>) {
        let kad = &mut host.swarm.behaviour_mut().kad.inner;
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

    /// Starts a search for a peer's record, unless there was one too recently.
    pub fn look_up(&mut self, host: &mut Host, peer: PeerId, news: LookupNews) {
        let has_neighbours = !host.shared.lock().neighbours.is_empty();
        if has_neighbours && self.lookups.len() < MAX_LOOKUPS && self.backoffs.take_turn(peer) {
            let query = host.swarm.behaviour_mut().kad.inner.get_record(record_key(peer));
            self.lookups.insert(query, Lookup { peer, news });
        }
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
    fn on_record_offered(&mut self, host: &mut Host, sender: PeerId, mut record: kad::Record) {
        let Some(signed) = verify(&record).filter(|it| it.peer_id() == sender) else { return };
        if host.is_friend(&sender) {
            host.discover(sender, signed.addresses().to_vec(), Discovery::Itself);
        }
        let connection = host.best_connection(&sender, Purpose::Any);
        let ip = connection.filter(|it| it.is_direct()).and_then(|it| addresses::ip(&it.remote));
        let displaced = {
            let shared = host.shared.lock();
            let is_stranger = |peer: &PeerId| !shared.access.may_reserve(&shared.friends, peer);
            self.owners.add(sender, ip, is_stranger)
        };
        // libp2p has cut the lifetime short, the more so the further we are from the record's key.
        record.expires = Some(std::time::Instant::now() + RECORD_LIFETIME);
        let store = host.swarm.behaviour_mut().kad.inner.store_mut();
        let _ = store.put(record);
        if let Some(peer) = displaced {
            store.remove(&record_key(peer));
        }
    }

    /// Handles a record that one of our lookups has returned.
    fn on_record_found(&self, host: &mut Host, query: kad::QueryId, record: &kad::Record) {
        if let Some(signed) = verify(record)
            && let Some(lookup) = self.lookups.get(&query)
            && lookup.peer == signed.peer_id()
        {
            host.discover(lookup.peer, signed.addresses().to_vec(), Discovery::Lookup);
            let _ = lookup.news.try_send(());
        }
    }
}
