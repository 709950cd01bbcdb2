//! The one task that owns the Swarm. It never waits on a disk or on CPU work.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionError, ConnectionId, DialError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, identify, identity, mdns, ping};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::addresses::{self, is_loopback, is_public, is_quic, is_relayed};
use super::build::{self, Behaviour, BehaviourEvent};
use super::dial::{DialFailure, explain};
use super::handle::{Command, Event, Options, Shared, StartError};
use super::{Route, directory::Directory, reach::Reach};
use crate::format::{Installation, code::MAX_ADDRESSES};

const PER_PEER: usize = 8;
/// How often a peer that is reached through a relay is tried directly again.
const UPGRADE_EVERY: Duration = Duration::from_secs(300);

pub(super) struct Connection {
    id: ConnectionId,
    route: Route,
    remote: Multiaddr,
    is_outbound: bool,
}

pub(super) struct Task {
    pub swarm: Swarm<Behaviour>,
    pub keypair: identity::Keypair,
    pub shared: Arc<Mutex<Shared>>,
    /// Each peer's connections, oldest first.
    pub connections: BTreeMap<PeerId, Vec<Connection>>,
    /// The addresses that the user has given as ours.
    pub announced: Vec<Multiaddr>,
    pub directory: Directory,
    pub reach: Reach,
    events: mpsc::Sender<Event>,
    dials: HashMap<ConnectionId, oneshot::Sender<Result<(), DialFailure>>>,
    upgraded: Instant,
    /// What connected peers that are not friends have said of themselves.
    strangers: BTreeMap<PeerId, (ConnectionId, identify::Info)>,
}

impl Task {
    pub async fn start(
        keypair: identity::Keypair,
        options: Options,
        events: mpsc::Sender<Event>,
        shared: Arc<Mutex<Shared>>,
    ) -> Result<Self, StartError> {
        let swarm = build::swarm(&keypair, &options, events.clone(), &shared)
            .map_err(|error| StartError::Setup(error.to_string()))?;
        let (connections, directory, reach, dials, strangers) = Default::default();
        let mut task = Self {
            swarm,
            keypair,
            shared,
            connections,
            announced: options.announce,
            directory,
            reach,
            events,
            dials,
            strangers,
            upgraded: Instant::now(),
        };
        let mut silent = Vec::new();
        for address in options.listen {
            silent.push(
                task.swarm
                    .listen_on(address.clone())
                    .map_err(|error| StartError::Listen(address, error.to_string()))?,
            );
        }
        if !silent.is_empty() {
            task.announced
                .clone()
                .into_iter()
                .for_each(|address| task.swarm.add_external_address(address));
            // A wildcard listener reports its interfaces one by one, and none if it has none.
            let quiet = |waiting: bool| Duration::from_millis(if waiting { 500 } else { 10 });
            while let Ok(event) =
                tokio::time::timeout(quiet(!silent.is_empty()), task.swarm.select_next_some()).await
            {
                let listener = if let SwarmEvent::NewListenAddr { listener_id, .. } = &event {
                    Some(*listener_id)
                } else {
                    None
                };
                task.on_event(event);
                silent.retain(|id| Some(*id) != listener);
                if listener.is_none() && silent.is_empty() {
                    break;
                }
            }
        }
        for contact in options.neighbours {
            contact
                .installation
                .peer_id()
                .into_iter()
                .for_each(|peer| task.route(peer, contact.addresses.clone()));
        }
        Ok(task)
    }

    pub async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let mut tick = tokio::time::interval(Duration::from_secs(2));
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.on_command(command),
                    None => return,
                },
                event = self.swarm.select_next_some() => self.on_event(event),
                _ = tick.tick() => {
                    self.reserve();
                    self.publish();
                    self.upgrade();
                }
            }
        }
    }

    pub fn is_friend(&self, peer: &PeerId) -> bool {
        self.shared.lock().friends.contains_key(peer)
    }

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
        self.swarm.dial(options).map(|()| id)
    }

    /// Among equals the newest, as an older one may lead to an address that the peer has left.
    fn best(&self, peer: &PeerId) -> Option<&Connection> {
        self.connections.get(peer)?.iter().rev().min_by_key(|connection| connection.route)
    }

    fn note_route(&mut self, peer: PeerId) {
        let route = self.best(&peer).map(|connection| connection.route);
        match route {
            Some(route) => _ = self.shared.lock().routes.insert(peer, route),
            None => {
                self.connections.remove(&peer);
                self.shared.lock().routes.remove(&peer);
                self.part(peer);
            }
        }
    }

    fn upgrade(&mut self) {
        if self.upgraded.elapsed() >= UPGRADE_EVERY {
            self.upgraded = Instant::now();
            self.connections
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|peer| self.try_direct(peer));
        }
    }

    fn try_direct(&mut self, peer: PeerId) {
        if self.best(&peer).is_some_and(|connection| connection.route == Route::Relay) {
            let shared = self.shared.lock();
            let known = shared
                .found
                .get(&peer)
                .into_iter()
                .chain(shared.friends.get(&peer).map(|friend| &friend.addresses));
            let direct = known
                .flatten()
                .filter(|address| !is_relayed(address) && addresses::ip(address).is_some())
                .cloned()
                .collect();
            drop(shared);
            let _ = self.dial(peer, direct);
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Dial(peer, addresses, reply) => match self.dial(peer, addresses) {
                Ok(id) => _ = self.dials.insert(id, reply),
                Err(error) => _ = reply.send(Err(explain(&error))),
            },
            Command::Open(peer, opened) => {
                if let Some(id) = self.best(&peer).map(|connection| connection.id) {
                    self.swarm.behaviour_mut().streams.open(peer, id, opened);
                }
            }
            Command::LookUp(peer, answered) => self.look_up(peer, answered),
            Command::Disconnect(peer) => self.disconnect(peer),
            Command::Friends(friends) => {
                let friends: BTreeMap<_, _> = friends
                    .into_iter()
                    .filter_map(|friend| Some((friend.installation.peer_id()?, friend)))
                    .collect();
                let former = std::mem::replace(&mut self.shared.lock().friends, friends.clone());
                let limits = &mut self.swarm.behaviour_mut().limits;
                former.keys().for_each(|peer| limits.remove_peer_id(peer));
                friends.keys().for_each(|peer| limits.bypass_peer_id(peer));
                // A peer says who it is before it is paired, so a new friend is met again.
                for peer in friends.keys().filter(|peer| !former.contains_key(peer)) {
                    let Some((id, info)) = self.strangers.remove(peer) else { continue };
                    self.identified(*peer, id, info);
                }
            }
        }
    }

    fn disconnect(&mut self, peer: PeerId) {
        self.connections.remove(&peer);
        self.note_route(peer);
        let _ = self.swarm.disconnect_peer_id(peer);
    }

    fn changed(&self, peer: PeerId) {
        if let Some(peer) = Installation::of(peer).filter(|_| self.is_friend(&peer)) {
            let _ = self.events.try_send(Event::Changed(peer));
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id: id, endpoint, .. } => {
                let remote = endpoint.get_remote_address().clone();
                let route = if endpoint.is_relayed() {
                    Route::Relay
                } else if is_quic(&remote) {
                    Route::Quic
                } else {
                    Route::Tcp
                };
                let all = self.connections.entry(peer_id).or_default();
                let is_first = all.is_empty();
                all.push(Connection { id, route, remote, is_outbound: endpoint.is_dialer() });
                // Friends bypass the limits, so their connections are bounded here.
                if all.len() > PER_PEER {
                    self.swarm.close_connection(all.remove(0).id);
                }
                self.note_route(peer_id);
                self.stop_looking(peer_id);
                // Nobody is waiting for it, so a friend may have been found that was given up on.
                if self.dials.remove(&id).is_none_or(|reply| reply.send(Ok(())).is_err())
                    && is_first
                    && endpoint.is_dialer()
                {
                    self.changed(peer_id);
                }
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, cause, .. } => {
                self.connections
                    .entry(peer_id)
                    .or_default()
                    .retain(|connection| connection.id != connection_id);
                self.strangers.remove(&peer_id);
                self.note_route(peer_id);
                if matches!(cause, Some(ConnectionError::IO(_)))
                    && !self.connections.contains_key(&peer_id)
                {
                    self.changed(peer_id);
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.dials.remove(&connection_id).map(|reply| reply.send(Err(explain(&error))));
            }
            SwarmEvent::NewListenAddr { address, .. } => {
                self.listening(&address, true);
                self.note_addresses();
            }
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                self.listening(&address, false);
                // Connections from an address that is gone would take a minute to time out. IPv6
                // addresses come and go all day, and outlast their connections.
                if !is_relayed(&address) && addresses::ip(&address).is_some_and(|ip| ip.is_ipv4()) {
                    self.forget_reach();
                    let away = self.connections.iter().filter(|(_, all)| {
                        all.iter().any(|connection| !is_loopback(&connection.remote))
                    });
                    away.map(|(peer, _)| *peer)
                        .collect::<Vec<_>>()
                        .into_iter()
                        .for_each(|peer| self.disconnect(peer));
                }
                self.note_addresses();
            }
            SwarmEvent::ListenerClosed { listener_id, addresses, .. } => {
                addresses.iter().for_each(|address| self.swarm.remove_external_address(address));
                self.listener_closed(listener_id);
                self.note_addresses();
            }
            SwarmEvent::ExternalAddrConfirmed { .. } | SwarmEvent::ExternalAddrExpired { .. } => {
                self.note_addresses()
            }
            SwarmEvent::Behaviour(event) => self.on_behaviour(event),
            _ => {}
        }
    }

    fn on_behaviour(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Ping(ping::Event {
                connection,
                result: Err(ping::Failure::Timeout),
                ..
            }) => _ = self.swarm.close_connection(connection),
            BehaviourEvent::Mdns(mdns::Event::Discovered(found)) => {
                found.into_iter().for_each(|(peer, address)| self.found(peer, vec![address], false))
            }
            BehaviourEvent::Identify(identify::Event::Received {
                peer_id,
                connection_id,
                info,
            }) => self.identified(peer_id, connection_id, info),
            BehaviourEvent::Kad(event) => self.on_kad(event),
            BehaviourEvent::Autonat(event) => {
                self.on_autonat(event);
                self.note_addresses();
            }
            BehaviourEvent::Upnp(event) => self.on_upnp(&event),
            BehaviourEvent::Dcutr(event) => {
                tracing::debug!("hole punching to {}: {:?}", event.remote_peer_id, event.result)
            }
            _ => {}
        }
    }

    fn identified(&mut self, peer: PeerId, id: ConnectionId, info: identify::Info) {
        let Some(connection) = self
            .connections
            .get(&peer)
            .and_then(|all| all.iter().find(|connection| connection.id == id))
        else {
            return;
        };
        let (remote, is_dialled) =
            (connection.remote.clone(), connection.is_outbound && connection.route != Route::Relay);
        self.meet(peer, &info, is_loopback(&remote));
        // After hole punching the address is a router's, and no use for a relay.
        if is_dialled && is_public(&remote) && !info.listen_addrs.iter().any(is_relayed) {
            self.meet_public(peer, remote, &info);
        }
        if !self.is_friend(&peer) {
            self.strangers.insert(peer, (id, info));
        }
    }

    fn note_addresses(&mut self) {
        // The relay client confirms circuit addresses, and leaves them when its reservation ends.
        let external = self.swarm.external_addresses().filter(|address| !is_relayed(address));
        let own = addresses::worth_sharing(
            self.swarm.listeners().chain(external).cloned().map(addresses::without_peer).collect(),
        );
        if self.swarm.listeners().next().is_some()
            && std::mem::replace(&mut self.shared.lock().own, own.clone()) != own
        {
            let _ = self.events.try_send(Event::Moved);
        }
    }

    /// `is_all` replaces what was found before.
    pub fn found(&mut self, peer: PeerId, addresses: Vec<Multiaddr>, is_all: bool) {
        let mut shared = self.shared.lock();
        // A machine that restores from its phrase has no friends, so strangers are kept too.
        if shared.found.len() >= 2048 {
            shared.found.clear();
        }
        let mut addresses: Vec<Multiaddr> =
            addresses.into_iter().map(addresses::without_peer).collect();
        let in_book =
            shared.friends.get(&peer).map(|friend| friend.addresses.clone()).unwrap_or_default();
        let known = shared.found.entry(peer).or_default();
        let is_news = addresses
            .iter()
            .any(|address| !known.contains(address) && (!is_all || !in_book.contains(address)));
        addresses.extend(
            known
                .iter()
                .filter(|old| !is_all && !addresses.contains(old))
                .cloned()
                .collect::<Vec<_>>(),
        );
        addresses.truncate(MAX_ADDRESSES);
        *known = addresses;
        drop(shared);
        if is_news {
            self.try_direct(peer);
            self.changed(peer);
        }
    }
}
