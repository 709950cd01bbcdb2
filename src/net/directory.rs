//! Finding a peer whose addresses have changed. Each node signs a record of its addresses, gives
//! it to its friends, and puts it into a Kademlia table that friends of friends share.

use std::collections::{BTreeMap, HashMap};
use std::num::NonZeroUsize;
use std::time::Duration;

use libp2p::core::{PeerRecord, SignedEnvelope};
use libp2p::kad::store::{MemoryStore, MemoryStoreConfig, RecordStore};
use libp2p::{Multiaddr, PeerId, StreamProtocol, identify, kad};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::addresses;
use super::swarm::Task;
use crate::format::code::MAX_ADDRESSES;

const PROTOCOL: StreamProtocol = StreamProtocol::new("/p2pbackup/kad/1");
/// Far below Kademlia's 20, since each is a connection.
const COPIES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(3);
const HOUR: Duration = Duration::from_secs(3600);
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(900);

pub fn behaviour(me: PeerId, listens: bool) -> kad::Behaviour<MemoryStore> {
    let mut config = kad::Config::new(PROTOCOL);
    config
        .set_replication_factor(COPIES)
        .set_kbucket_size(COPIES)
        .set_query_timeout(Duration::from_secs(30));
    // Records are checked before they are kept, and only peers that speak our protocol are routed to.
    config
        .set_record_filtering(kad::StoreInserts::FilterBoth)
        .set_kbucket_inserts(kad::BucketInserts::Manual);
    config
        .set_periodic_bootstrap_interval(None)
        .set_replication_interval(None)
        .set_publication_interval(None);
    config.set_record_ttl(Some(30 * 24 * HOUR)).set_caching(kad::Caching::Disabled);
    let store = MemoryStore::with_config(
        me,
        MemoryStoreConfig {
            max_records: 2048,
            max_value_bytes: 4096,
            max_provided_keys: 0,
            max_providers_per_key: 0,
        },
    );
    let mut kad = kad::Behaviour::with_config(me, store, config);
    // Left to itself it would stay a client until an address was confirmed.
    kad.set_mode(Some(if listens { kad::Mode::Server } else { kad::Mode::Client }));
    kad
}

#[derive(Default)]
pub struct Directory {
    /// Our own record, and when it was last put into the table.
    own: Option<(Vec<Multiaddr>, kad::Record)>,
    published: Option<Instant>,
    lookups: HashMap<kad::QueryId, (PeerId, Option<oneshot::Sender<()>>)>,
    /// When each peer may next be looked up, and the pause before that.
    pauses: BTreeMap<PeerId, (Instant, Duration)>,
    /// The sequence of the newest record seen of each peer that was looked up.
    newest: BTreeMap<PeerId, u64>,
}

fn key(peer: PeerId) -> kad::RecordKey {
    kad::RecordKey::new(&peer.to_bytes())
}

pub fn open(record: &kad::Record) -> Option<PeerRecord> {
    let signed = PeerRecord::from_signed_envelope(
        SignedEnvelope::from_protobuf_encoding(&record.value).ok()?,
    )
    .ok()?;
    (record.key == key(signed.peer_id())).then_some(signed)
}

impl Task {
    /// Signs and spreads our addresses if they have changed, and every few hours anyway.
    pub(super) fn publish(&mut self) {
        let addresses = addresses::worth_sharing(self.shared.lock().own.clone());
        let is_new = self.directory.own.as_ref().is_none_or(|(old, _)| *old != addresses);
        if self.swarm.listeners().next().is_none()
            || !(is_new || self.directory.published.is_none_or(|at| at.elapsed() > 4 * HOUR))
        {
            return;
        }
        let Ok(signed) = PeerRecord::new(&self.keypair, addresses.clone()) else { return };
        let record = kad::Record::new(
            key(signed.peer_id()),
            signed.into_signed_envelope().into_protobuf_encoding(),
        );
        let friends: Vec<PeerId> =
            self.connections.keys().copied().filter(|peer| self.is_friend(peer)).collect();
        let kad = &mut self.swarm.behaviour_mut().kad;
        let has_neighbours = kad.kbuckets().next().is_some();
        if has_neighbours {
            let _ = kad.put_record(record.clone(), kad::Quorum::One);
            kad.put_record_to(record.clone(), friends.into_iter(), kad::Quorum::One);
        }
        (self.directory.own, self.directory.published) =
            (Some((addresses, record)), has_neighbours.then(Instant::now));
    }

    pub(super) fn meet(&mut self, peer: PeerId, info: &identify::Info, is_local: bool) {
        if !info.protocols.contains(&PROTOCOL) {
            return;
        }
        let mut addresses = addresses::worth_sharing(info.listen_addrs.clone());
        addresses.retain(|address| is_local || !addresses::is_loopback(address));
        let is_stale = |known: &Vec<Multiaddr>| *known != addresses;
        if self.shared.lock().neighbours.get(&peer).is_none_or(is_stale) {
            self.swarm.behaviour_mut().kad.remove_peer(&peer);
            self.route(peer, addresses);
        }
        if let Some((_, record)) = self.directory.own.as_ref().filter(|_| self.is_friend(&peer)) {
            self.swarm.behaviour_mut().kad.put_record_to(
                record.clone(),
                [peer].into_iter(),
                kad::Quorum::One,
            );
        }
    }

    /// Puts a peer into the routing table, if its bucket has room.
    pub(super) fn route(&mut self, peer: PeerId, addresses: Vec<Multiaddr>) {
        let kad = &mut self.swarm.behaviour_mut().kad;
        let added = addresses
            .iter()
            .filter(|address| {
                kad.add_address(&peer, (*address).clone()) == kad::RoutingUpdate::Success
            })
            .count();
        let neighbours = &mut self.shared.lock().neighbours;
        if added > 0 {
            neighbours.insert(peer, addresses)
        } else {
            neighbours.remove(&peer)
        };
    }

    /// `answered` fires once something is known, or is dropped if nothing will be.
    pub(super) fn look_up(&mut self, peer: PeerId, answered: oneshot::Sender<()>) {
        if self.directory.pauses.len() > 4096 {
            (self.directory.pauses, self.directory.newest) = Default::default();
        }
        let has_neighbours = !self.shared.lock().neighbours.is_empty();
        let (next, pause) =
            self.directory.pauses.entry(peer).or_insert((Instant::now(), FIRST_PAUSE));
        if *next <= Instant::now() && has_neighbours && self.directory.lookups.len() < 32 {
            (*next, *pause) = (Instant::now() + *pause, LONGEST_PAUSE.min(2 * *pause));
            self.directory.lookups.insert(
                self.swarm.behaviour_mut().kad.get_record(key(peer)),
                (peer, Some(answered)),
            );
        }
    }

    pub(super) fn stop_looking(&mut self, peer: PeerId) {
        self.directory.pauses.remove(&peer);
    }

    fn learn(&mut self, record: &PeerRecord) {
        let newest = self.directory.newest.entry(record.peer_id()).or_default();
        if record.seq() >= *newest {
            *newest = record.seq();
            self.found(
                record.peer_id(),
                record.addresses().iter().take(MAX_ADDRESSES).cloned().collect(),
                true,
            );
        }
    }

    pub(super) fn on_kad(&mut self, event: kad::Event) {
        match event {
            kad::Event::InboundRequest {
                request: kad::InboundRequest::PutRecord { source, record: Some(record), .. },
            } => {
                let Some(signed) = open(&record) else { return };
                if self.is_friend(&signed.peer_id()) {
                    self.learn(&signed);
                }
                let store = self.swarm.behaviour_mut().kad.store_mut();
                // A node's word on itself stands even if its clock has gone back.
                if source == signed.peer_id()
                    || store
                        .get(&record.key)
                        .and_then(|old| open(&old))
                        .is_none_or(|old| old.seq() < signed.seq())
                {
                    let _ = store.put(record);
                }
            }
            kad::Event::OutboundQueryProgressed {
                id,
                result: kad::QueryResult::GetRecord(result),
                step,
                ..
            } => {
                let wanted = self.directory.lookups.get(&id).map(|(peer, _)| *peer);
                if let Ok(kad::GetRecordOk::FoundRecord(found)) = result
                    && let Some(signed) =
                        open(&found.record).filter(|signed| Some(signed.peer_id()) == wanted)
                {
                    self.learn(&signed);
                    self.directory
                        .lookups
                        .get_mut(&id)
                        .and_then(|(_, answered)| answered.take())
                        .map(|answered| answered.send(()));
                }
                if step.last {
                    self.directory.lookups.remove(&id);
                }
            }
            kad::Event::RoutingUpdated { old_peer: Some(evicted), .. } => {
                _ = self.shared.lock().neighbours.remove(&evicted)
            }
            _ => {}
        }
    }
}
