//! The loop that drives the Swarm: it carries out commands, and reacts to events and to time.
//!
//! It never waits for a disk or for CPU work, because every connection would wait with it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::core::{ConnectedPoint, transport::ListenerId};
use libp2p::swarm::{ConnectionError, ConnectionId, SwarmEvent};
use libp2p::{Multiaddr, PeerId, identify, identity, mdns, ping};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, timeout};

use super::build::{self, BehaviourEvent};
use super::command::{Command, DialFailure, DialReply};
use super::directory::Directory;
use super::host::{Connection, Discovery, Host};
use super::nat::NatTraversal;
use super::shared::Shared;
use crate::format::code::Contact;
use crate::net::Route;
use crate::net::addresses::{is_ipv4, is_loopback, is_public, is_relayed};
use crate::net::error::StartError;
use crate::net::options::Options;
use crate::net::transport::Event;

/// How often periodic work is checked for.
const TICK: Duration = Duration::from_secs(2);
/// How often a peer that is reached through a relay is tried directly again.
const DIRECT_RETRY_INTERVAL: Duration = Duration::from_secs(300);

pub struct Task {
    host: Host,
    directory: Directory,
    nat: NatTraversal,
    /// The dials that a handle has asked for and that have not ended yet.
    pending_dials: HashMap<ConnectionId, DialReply>,
    last_direct_retry: Instant,
    /// What connected peers that are not friends have said of themselves, and on which connection.
    strangers: BTreeMap<PeerId, (ConnectionId, identify::Info)>,
}

impl Task {
    /// Builds the Swarm, and returns once it knows the addresses that it listens on.
    pub async fn start(
        keypair: identity::Keypair,
        options: Options,
        events: mpsc::Sender<Event>,
        shared: Arc<Mutex<Shared>>,
    ) -> Result<Self, StartError> {
        let swarm = build::swarm(&keypair, &options, events.clone(), &shared)
            .map_err(|error| StartError::Setup(error.to_string()))?;
        let mut task = Self {
            host: Host::new(swarm, shared, events),
            directory: Directory::new(keypair),
            nat: NatTraversal::new(options.announce.clone()),
            pending_dials: HashMap::new(),
            last_direct_retry: Instant::now(),
            strangers: BTreeMap::new(),
        };
        let mut listeners = Vec::new();
        for address in options.listen {
            match task.host.swarm.listen_on(address.clone()) {
                Ok(listener) => listeners.push(listener),
                Err(error) => return Err(StartError::Listen(address, error.to_string())),
            }
        }
        if !listeners.is_empty() {
            for address in options.announce {
                task.host.swarm.add_external_address(address);
            }
            task.wait_for_addresses(listeners).await;
        }
        for contact in options.neighbours {
            if let Some(peer) = contact.installation.peer_id() {
                Directory::add_neighbour(&mut task.host, peer, contact.addresses);
            }
        }
        Ok(task)
    }

    /// Handles events until the listeners have reported their addresses. A wildcard listener
    /// reports its interfaces one by one, and may have none, so silence also ends the wait.
    async fn wait_for_addresses(&mut self, mut unreported: Vec<ListenerId>) {
        loop {
            let silence = Duration::from_millis(if unreported.is_empty() { 10 } else { 500 });
            let Ok(event) = timeout(silence, self.host.swarm.select_next_some()).await else {
                return;
            };
            let reporter = match &event {
                SwarmEvent::NewListenAddr { listener_id, .. } => Some(*listener_id),
                _ => None,
            };
            self.on_event(event);
            unreported.retain(|listener| Some(*listener) != reporter);
            if reporter.is_none() && unreported.is_empty() {
                return;
            }
        }
    }

    /// Runs until every handle has been dropped.
    pub async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.on_command(command),
                    None => return,
                },
                event = self.host.swarm.select_next_some() => self.on_event(event),
                _ = tick.tick() => self.on_tick(),
            }
        }
    }

    fn on_tick(&mut self) {
        self.nat.update_reservations(&mut self.host);
        self.directory.publish_if_due(&mut self.host);
        if self.last_direct_retry.elapsed() >= DIRECT_RETRY_INTERVAL {
            self.last_direct_retry = Instant::now();
            for peer in self.host.connected_peers() {
                self.host.try_direct(peer);
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Dial { peer, addresses, reply } => match self.host.dial(peer, addresses) {
                Ok(id) => {
                    self.pending_dials.insert(id, reply);
                }
                Err(error) => {
                    let _ = reply.send(Err(DialFailure::from(&error)));
                }
            },
            Command::Open { peer, reply } => {
                if let Some(id) = self.host.best_connection(&peer).map(|best| best.id) {
                    self.host.swarm.behaviour_mut().streams.open(peer, id, reply);
                }
            }
            Command::LookUp { peer, reply } => self.directory.look_up(&mut self.host, peer, reply),
            Command::Disconnect(peer) => self.disconnect(peer),
            Command::SetFriends(friends) => self.set_friends(friends),
        }
    }

    fn set_friends(&mut self, friends: Vec<Contact>) {
        let friends: BTreeMap<_, _> = friends
            .into_iter()
            .filter_map(|friend| Some((friend.installation.peer_id()?, friend)))
            .collect();
        let former = std::mem::replace(&mut self.host.shared.lock().friends, friends.clone());
        let limits = &mut self.host.swarm.behaviour_mut().limits;
        for peer in former.keys() {
            limits.remove_peer_id(peer);
        }
        for peer in friends.keys() {
            limits.bypass_peer_id(peer);
        }
        // A new friend described itself while it was a stranger, so that is handled again now.
        for peer in friends.keys().filter(|peer| !former.contains_key(peer)) {
            if let Some((id, info)) = self.strangers.remove(peer) {
                self.on_identified(*peer, id, info);
            }
        }
    }

    fn disconnect(&mut self, peer: PeerId) {
        self.host.forget_all_connections(peer);
        self.nat.on_peer_lost(&mut self.host, peer);
        let _ = self.host.swarm.disconnect_peer_id(peer);
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.on_connected(peer_id, connection_id, &endpoint);
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, cause, .. } => {
                self.on_closed(peer_id, connection_id, cause);
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                if let Some(reply) = self.pending_dials.remove(&connection_id) {
                    let _ = reply.send(Err(DialFailure::from(&error)));
                }
            }
            SwarmEvent::NewListenAddr { address, .. } => self.on_address_gained(address),
            SwarmEvent::ExpiredListenAddr { address, .. } => self.on_address_lost(&address),
            SwarmEvent::ListenerClosed { listener_id, addresses, .. } => {
                for address in &addresses {
                    self.host.swarm.remove_external_address(address);
                }
                self.nat.on_listener_closed(listener_id);
                self.host.update_own_addresses();
            }
            SwarmEvent::ExternalAddrConfirmed { .. } | SwarmEvent::ExternalAddrExpired { .. } => {
                self.host.update_own_addresses();
            }
            SwarmEvent::Behaviour(event) => self.on_behaviour_event(event),
            _ => {}
        }
    }

    fn on_connected(&mut self, peer: PeerId, id: ConnectionId, endpoint: &ConnectedPoint) {
        let is_first = !self.host.is_connected(&peer);
        self.host.add_connection(peer, Connection::new(id, endpoint));
        self.directory.reset_backoff(peer);
        let was_awaited = match self.pending_dials.remove(&id) {
            Some(reply) => reply.send(Ok(())).is_ok(),
            None => false,
        };
        // If nobody was waiting for our dial, it may have reached a friend that was given up on.
        if !was_awaited && is_first && endpoint.is_dialer() {
            self.host.report_change(peer);
        }
    }

    fn on_closed(&mut self, peer: PeerId, id: ConnectionId, cause: Option<ConnectionError>) {
        self.strangers.remove(&peer);
        self.host.forget_connection(peer, id);
        if self.host.is_connected(&peer) {
            return;
        }
        self.nat.on_peer_lost(&mut self.host, peer);
        if matches!(cause, Some(ConnectionError::IO(_))) {
            self.host.report_change(peer);
        }
    }

    fn on_address_gained(&mut self, address: Multiaddr) {
        // Our relay gives out only external addresses. A public address on our own interface
        // counts as one without proof, since whoever asks for a reservation has just reached us.
        if is_public(&address) && !is_relayed(&address) {
            self.host.swarm.add_external_address(address);
        }
        self.host.update_own_addresses();
    }

    fn on_address_lost(&mut self, address: &Multiaddr) {
        if is_public(address) && !is_relayed(address) {
            self.host.swarm.remove_external_address(address);
        }
        // Losing an IPv4 address means that we have left a network, and connections made from it
        // would take a minute to time out. IPv6 addresses come and go all day without that meaning.
        if is_ipv4(address) && !is_relayed(address) {
            self.nat.on_network_changed(&mut self.host);
            for peer in self.host.connected_peers() {
                let connections = self.host.connections_to(&peer);
                if connections.iter().any(|connection| !is_loopback(&connection.remote)) {
                    self.disconnect(peer);
                }
            }
        }
        self.host.update_own_addresses();
    }

    fn on_behaviour_event(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Ping(ping) => {
                if matches!(ping.result, Err(ping::Failure::Timeout)) {
                    self.host.swarm.close_connection(ping.connection);
                }
            }
            BehaviourEvent::Mdns(mdns::Event::Discovered(found)) => {
                for (peer, address) in found {
                    self.host.discover(peer, vec![address], Discovery::Mdns);
                }
            }
            BehaviourEvent::Identify(identify::Event::Received {
                peer_id,
                connection_id,
                info,
            }) => self.on_identified(peer_id, connection_id, info),
            BehaviourEvent::Kad(event) => self.directory.on_event(&mut self.host, event),
            BehaviourEvent::Autonat(event) => {
                self.nat.on_autonat_event(&mut self.host, event);
                self.host.update_own_addresses();
            }
            BehaviourEvent::Upnp(event) => NatTraversal::on_upnp_event(&self.host, &event),
            BehaviourEvent::Dcutr(event) => {
                tracing::debug!("hole punching to {}: {:?}", event.remote_peer_id, event.result);
            }
            _ => {}
        }
    }

    /// Handles a peer's description of itself: the addresses it listens on, and its protocols.
    fn on_identified(&mut self, peer: PeerId, id: ConnectionId, info: identify::Info) {
        let connections = self.host.connections_to(&peer);
        let Some(connection) = connections.iter().find(|connection| connection.id == id) else {
            return;
        };
        let remote = connection.remote.clone();
        let is_dialled_directly = connection.is_outbound && connection.route != Route::Relay;
        self.directory.on_identified(&mut self.host, peer, &remote, &info);
        // A peer that needs a relay itself was reached by hole punching. The address is then its
        // router's, and others could not reach a relay there.
        let needs_relay = info.listen_addrs.iter().any(is_relayed);
        if is_dialled_directly && is_public(&remote) && !needs_relay {
            self.nat.on_public_peer(&mut self.host, peer, remote, &info);
        }
        if !self.host.is_friend(&peer) {
            self.strangers.insert(peer, (id, info));
        }
    }
}
