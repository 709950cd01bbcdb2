//! The Swarm, with the record of who is connected by which route and of the addresses known.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use libp2p::core::{ConnectedPoint, transport::PortUse};
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError};
use libp2p::{Multiaddr, PeerId, Swarm};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::build::Behaviour;
use super::command::{DialFrom, Purpose, RelayKind};
use super::shared::Shared;
use crate::format::{Installation, code::MAX_ADDRESSES};
use crate::net::addresses::{self, is_on_lan, is_quic, is_relayed, peer_of};
use crate::net::circuits::to_relay;
use crate::net::punches::TRY_LENGTH;
use crate::net::transport::{Event, Route};

/// Friends are exempt from libp2p's connection limits, so this one is applied here.
const MAX_CONNECTIONS_PER_PEER: usize = 8;
/// With this many peers in `Shared::discovered`, all of them are forgotten.
const MAX_DISCOVERED_PEERS: usize = 2048;
/// This leaves room for a peer's present addresses beside several old lists of them.
const MAX_DISCOVERED_ADDRESSES: usize = 3 * MAX_ADDRESSES;
/// Once a hole is punched, its circuit is kept only this long, for a pairing that may be using it.
const CIRCUIT_LINGER: Duration = Duration::from_secs(15);

pub struct Connection {
    pub id: ConnectionId,
    /// A circuit through a stock relay has none.
    pub route: Option<Route>,
    pub remote: Multiaddr,
    pub is_outbound: bool,
    pub is_at_listening_port: bool,
    pub opened: Instant,
}

impl Connection {
    pub fn new(id: ConnectionId, endpoint: &ConnectedPoint, shared: &Shared) -> Self {
        let remote = endpoint.get_remote_address().clone();
        let (through, is_at_listening_port) = match endpoint {
            ConnectedPoint::Dialer { address, port_use, .. } => {
                (address, *port_use == PortUse::Reuse)
            }
            ConnectedPoint::Listener { local_addr, .. } => (local_addr, true),
        };
        let route = if endpoint.is_relayed() {
            carries_backups(shared, through).then_some(Route::Relay)
        } else if is_quic(&remote) {
            Some(Route::Quic)
        } else {
            Some(Route::Tcp)
        };
        let is_outbound = endpoint.is_dialer();
        Self { id, route, remote, is_outbound, is_at_listening_port, opened: Instant::now() }
    }

    pub fn is_direct(&self) -> bool {
        matches!(self.route, Some(Route::Tcp | Route::Quic))
    }
}

/// Whether a circuit's relay runs p2pbackup. The address does not name a relay that has dialled us,
/// which a stock one has no reason to do.
fn carries_backups(shared: &Shared, circuit: &Multiaddr) -> bool {
    match peer_of(&to_relay(circuit)) {
        Some(relay) => shared.friends.contains_key(&relay) || shared.own_kind.contains(&relay),
        None => shared.places.values().any(|place| place.kind == RelayKind::Own),
    }
}

/// Where a peer's addresses were learnt.
#[derive(Clone, Copy, PartialEq)]
pub enum Discovery {
    /// They were heard on the local network, and add to those discovered before.
    Mdns,
    /// Another peer has passed them on. They may be older or newer, and so add to the others too.
    Lookup,
    /// The peer itself has just given its complete list, which replaces the others.
    Itself,
}

pub struct Host {
    pub swarm: Swarm<Behaviour>,
    pub shared: Arc<Mutex<Shared>>,
    /// Only a daemon is there to be found.
    pub is_daemon: bool,
    /// Each peer's connections, oldest first.
    connections: BTreeMap<PeerId, Vec<Connection>>,
    events: mpsc::Sender<Event>,
}

impl Host {
    pub fn new(
        swarm: Swarm<Behaviour>,
        shared: Arc<Mutex<Shared>>,
        events: mpsc::Sender<Event>,
        is_daemon: bool,
    ) -> Self {
        Self { swarm, shared, is_daemon, connections: BTreeMap::new(), events }
    }

    pub fn is_friend(&self, peer: &PeerId) -> bool {
        self.shared.lock().friends.contains_key(peer)
    }

    pub fn is_connected(&self, peer: &PeerId) -> bool {
        self.connections.contains_key(peer)
    }

    /// Whether a peer has a connection that can carry any request.
    pub fn has_route(&self, peer: &PeerId) -> bool {
        self.best_connection(peer, Purpose::Any).is_some()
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
    pub fn best_connection(&self, peer: &PeerId, purpose: Purpose) -> Option<&Connection> {
        let newest_first = self.connections_to(peer).iter().rev();
        let usable = newest_first.filter(|it| it.route.is_some() || purpose == Purpose::Pairing);
        usable.min_by_key(|connection| (connection.route.is_none(), connection.route))
    }

    /// Records a new connection, and closes the peer's oldest if it now has too many.
    pub fn add_connection(&mut self, peer: PeerId, connection: Connection) {
        if connection.route.is_some() {
            self.shared.lock().punches.succeeded(peer);
        } else if !self.has_route(&peer) {
            self.shared.lock().punches.circuit_opened(peer);
        }
        let connections = self.connections.entry(peer).or_default();
        connections.push(connection);
        if connections.len() > MAX_CONNECTIONS_PER_PEER {
            self.swarm.close_connection(connections.remove(0).id);
        }
        self.update_route(peer);
    }

    /// Gives stock relays their circuits back, once punching has worked or has had its time.
    pub fn close_spent_circuits(&mut self) {
        for connections in self.connections.values() {
            let has_route = connections.iter().any(|connection| connection.route.is_some());
            let lifetime = if has_route { CIRCUIT_LINGER } else { TRY_LENGTH };
            for circuit in connections.iter().filter(|connection| connection.route.is_none()) {
                if circuit.opened.elapsed() >= lifetime {
                    self.swarm.close_connection(circuit.id);
                }
            }
        }
    }

    /// Opens a stream on each of a peer's connections, which soon ends those that are dead.
    pub fn sound_connections(&mut self, peer: PeerId) {
        for connection in self.connections.get(&peer).into_iter().flatten() {
            self.swarm.behaviour_mut().streams.open(peer, connection.id, oneshot::channel().0);
        }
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
        let route = self.best_connection(&peer, Purpose::Any).and_then(|best| best.route);
        let connections = self.connections_to(&peer);
        let mut shared = self.shared.lock();
        if connections.iter().any(|it| it.is_direct() && is_on_lan(&it.remote)) {
            shared.on_lan.insert(peer);
        } else {
            shared.on_lan.remove(&peer);
        }
        if !connections.iter().any(|it| it.is_direct() && it.is_at_listening_port) {
            shared.observers.remove(&peer);
        }
        match route {
            Some(route) => shared.routes.insert(peer, route),
            None => shared.routes.remove(&peer),
        };
        if connections.is_empty() {
            shared.own_kind.remove(&peer);
            self.connections.remove(&peer);
        }
    }

    /// Starts a new connection, even if the peer has one already.
    pub fn dial(
        &mut self,
        peer: PeerId,
        addresses: Vec<Multiaddr>,
        from: DialFrom,
    ) -> Result<ConnectionId, DialError> {
        // Two nodes that dial each other from their listening TCP ports can meet in one
        // connection that both think they started.
        let from_new_port = from == DialFrom::AnyPort && !addresses.iter().any(is_quic);
        let options = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(addresses);
        let options =
            if from_new_port { options.allocate_new_port().build() } else { options.build() };
        let id = options.connection_id();
        self.swarm.dial(options)?;
        Ok(id)
    }

    /// If a peer is connected only through a relay, dials its direct addresses.
    pub fn try_direct(&mut self, peer: PeerId) {
        if self.is_connected(&peer) && !self.connections_to(&peer).iter().any(Connection::is_direct)
        {
            let direct = self.direct_addresses(peer);
            let _ = self.dial(peer, direct, DialFrom::AnyPort);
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

    /// Tells the daemon that all friends should hear from us.
    pub fn report_move(&self) {
        let _ = self.events.try_send(Event::AddressesChanged);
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
        let bare = addresses.into_iter().take(MAX_ADDRESSES).map(addresses::without_peer);
        let mut addresses: Vec<_> = bare.collect();
        let known = shared.discovered.entry(peer).or_default();
        // Hearing a friend on the local network shows that it is back, even at a listed address.
        let listed = match (how, shared.friends.get(&peer)) {
            (Discovery::Lookup | Discovery::Itself, Some(friend)) => &friend.addresses[..],
            _ => &[],
        };
        let is_any_new =
            addresses.iter().any(|address| !known.contains(address) && !listed.contains(address));
        if how != Discovery::Itself {
            known.retain(|old| !addresses.contains(old));
            addresses.append(known);
        }
        addresses.truncate(MAX_DISCOVERED_ADDRESSES);
        *known = addresses;
        is_any_new
    }
}
