//! The Swarm, with the record of who is connected by which route and of the addresses known.

use std::collections::BTreeMap;
use std::sync::Arc;

use libp2p::core::ConnectedPoint;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError};
use libp2p::{Multiaddr, PeerId, Swarm};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::build::Behaviour;
use super::shared::Shared;
use crate::format::{Installation, code::MAX_ADDRESSES};
use crate::net::Route;
use crate::net::addresses::{self, is_on_lan, is_quic, is_relayed};
use crate::net::transport::Event;

/// Friends are exempt from libp2p's connection limits, so this one is applied here.
const MAX_CONNECTIONS_PER_PEER: usize = 8;
/// With this many peers in `Shared::discovered`, all of them are forgotten.
const MAX_DISCOVERED_PEERS: usize = 2048;

pub struct Connection {
    pub id: ConnectionId,
    pub route: Route,
    pub remote: Multiaddr,
    pub is_outbound: bool,
}

impl Connection {
    pub fn new(id: ConnectionId, endpoint: &ConnectedPoint) -> Self {
        let remote = endpoint.get_remote_address().clone();
        let route = if endpoint.is_relayed() {
            Route::Relay
        } else if is_quic(&remote) {
            Route::Quic
        } else {
            Route::Tcp
        };
        Self { id, route, remote, is_outbound: endpoint.is_dialer() }
    }
}

/// Where a peer's addresses were learnt.
#[derive(Clone, Copy, PartialEq)]
pub enum Discovery {
    /// They were heard on the local network, and add to those discovered before.
    Mdns,
    /// They are the peer's own complete list, and replace those discovered before.
    SignedRecord,
}

pub struct Host {
    pub swarm: Swarm<Behaviour>,
    pub shared: Arc<Mutex<Shared>>,
    /// Each peer's connections, oldest first.
    connections: BTreeMap<PeerId, Vec<Connection>>,
    events: mpsc::Sender<Event>,
}

impl Host {
    pub fn new(
        swarm: Swarm<Behaviour>,
        shared: Arc<Mutex<Shared>>,
        events: mpsc::Sender<Event>,
    ) -> Self {
        Self { swarm, shared, connections: BTreeMap::new(), events }
    }

    pub fn is_friend(&self, peer: &PeerId) -> bool {
        self.shared.lock().friends.contains_key(peer)
    }

    pub fn is_listening(&self) -> bool {
        self.swarm.listeners().next().is_some()
    }

    pub fn is_connected(&self, peer: &PeerId) -> bool {
        self.connections.contains_key(peer)
    }

    pub fn connected_peers(&self) -> Vec<PeerId> {
        self.connections.keys().copied().collect()
    }

    /// A peer's connections, oldest first.
    pub fn connections_to(&self, peer: &PeerId) -> &[Connection] {
        self.connections.get(peer).map_or(&[], Vec::as_slice)
    }

    /// The connection with the best route. Among equals it is the newest, because an older one may
    /// lead to an address that the peer has left.
    pub fn best_connection(&self, peer: &PeerId) -> Option<&Connection> {
        self.connections_to(peer).iter().rev().min_by_key(|connection| connection.route)
    }

    /// Records a new connection, and closes the peer's oldest if it now has too many.
    pub fn add_connection(&mut self, peer: PeerId, connection: Connection) {
        let connections = self.connections.entry(peer).or_default();
        connections.push(connection);
        if connections.len() > MAX_CONNECTIONS_PER_PEER {
            self.swarm.close_connection(connections.remove(0).id);
        }
        self.update_route(peer);
    }

    pub fn forget_connection(&mut self, peer: PeerId, id: ConnectionId) {
        if let Some(connections) = self.connections.get_mut(&peer) {
            connections.retain(|connection| connection.id != id);
        }
        self.update_route(peer);
    }

    pub fn forget_all_connections(&mut self, peer: PeerId) {
        self.connections.remove(&peer);
        self.update_route(peer);
    }

    /// Lets the handles see a peer's best route, or that it has no connection left.
    fn update_route(&mut self, peer: PeerId) {
        let mut connections = self.connections.get(&peer).into_iter().flatten();
        if connections.any(|it| it.route != Route::Relay && is_on_lan(&it.remote)) {
            self.shared.lock().on_lan.insert(peer);
        } else {
            self.shared.lock().on_lan.remove(&peer);
        }
        if let Some(best) = self.best_connection(&peer) {
            self.shared.lock().routes.insert(peer, best.route);
        } else {
            self.connections.remove(&peer);
            self.shared.lock().routes.remove(&peer);
        }
    }

    /// Starts a new connection, even if the peer has one already.
    pub fn dial(
        &mut self,
        peer: PeerId,
        addresses: Vec<Multiaddr>,
    ) -> Result<ConnectionId, DialError> {
        // Two nodes that dial each other from their listening TCP ports can meet in one
        // connection that both think they started.
        let from_new_port = !addresses.iter().any(is_quic);
        let options = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(addresses);
        let options =
            if from_new_port { options.allocate_new_port().build() } else { options.build() };
        let id = options.connection_id();
        self.swarm.dial(options)?;
        Ok(id)
    }

    /// If a peer is connected only through a relay, dials its direct addresses.
    pub fn try_direct(&mut self, peer: PeerId) {
        if self.best_connection(&peer).is_some_and(|best| best.route == Route::Relay) {
            let direct = self.direct_addresses(peer);
            let _ = self.dial(peer, direct);
        }
    }

    fn direct_addresses(&self, peer: PeerId) -> Vec<Multiaddr> {
        let shared = self.shared.lock();
        let discovered = shared.discovered.get(&peer);
        let listed = shared.friends.get(&peer).map(|friend| &friend.addresses);
        let known = discovered.into_iter().chain(listed).flatten();
        let is_direct =
            |address: &&Multiaddr| !is_relayed(address) && addresses::ip(address).is_some();
        known.filter(is_direct).cloned().collect()
    }

    /// Tells the daemon that a peer has appeared or has been lost, if it is a friend.
    pub fn report_change(&self, peer: PeerId) {
        if let Some(installation) = Installation::of(peer)
            && self.is_friend(&peer)
        {
            let _ = self.events.try_send(Event::PeerChanged(installation));
        }
    }

    /// Works out this node's own addresses again, and tells the daemon if they have changed.
    pub fn update_own_addresses(&mut self) {
        if !self.is_listening() {
            return;
        }
        // The relay client confirms circuit addresses as external, and does not take them back
        // when its reservation ends. So only the circuits that we listen on are counted.
        let external = self.swarm.external_addresses().filter(|address| !is_relayed(address));
        let all = self.swarm.listeners().chain(external).cloned().map(addresses::without_peer);
        let current = addresses::worth_sharing(all.collect());
        let former = std::mem::replace(&mut self.shared.lock().own_addresses, current.clone());
        if former != current {
            let _ = self.events.try_send(Event::AddressesChanged);
        }
    }

    /// Takes in a peer's addresses. If any is new, the peer may now be reachable, or more cheaply.
    pub fn discover(&mut self, peer: PeerId, addresses: Vec<Multiaddr>, how: Discovery) {
        if self.store_discovered(peer, addresses, how) {
            self.try_direct(peer);
            self.report_change(peer);
        }
    }

    /// Returns true if any of the addresses is new.
    fn store_discovered(&self, peer: PeerId, addresses: Vec<Multiaddr>, how: Discovery) -> bool {
        let shared = &mut *self.shared.lock();
        // Strangers are kept too, because a machine that restores from its phrase has no friends.
        if shared.discovered.len() >= MAX_DISCOVERED_PEERS {
            shared.discovered.clear();
        }
        let mut addresses: Vec<_> = addresses.into_iter().map(addresses::without_peer).collect();
        let known = shared.discovered.entry(peer).or_default();
        // Hearing a friend on the local network shows that it is back, even at a listed address.
        let listed = match (how, shared.friends.get(&peer)) {
            (Discovery::SignedRecord, Some(friend)) => &friend.addresses[..],
            _ => &[],
        };
        let is_any_new =
            addresses.iter().any(|address| !known.contains(address) && !listed.contains(address));
        if how == Discovery::Mdns {
            known.retain(|old| !addresses.contains(old));
            addresses.append(known);
        }
        addresses.truncate(MAX_ADDRESSES);
        *known = addresses;
        is_any_new
    }
}
