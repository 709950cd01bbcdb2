//! The loop that drives the Swarm: it carries out commands, and reacts to events and to time.
//!
//! It never waits for a disk or for CPU work, because every connection would wait with it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::StreamExt;
use libp2p::core::{ConnectedPoint, transport::ListenerId};
use libp2p::multiaddr::Protocol;
use libp2p::swarm::{ConnectionError, ConnectionId, SwarmEvent};
use libp2p::{Multiaddr, PeerId, autonat, identify, identity, mdns, relay};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, timeout};

use super::build::{self, BehaviourEvent};
use super::command::{Command, DialFailure, DialFrom, DialReply, Mapping};
use super::directory::Directory;
use super::handle::SwarmHandle;
use super::host::{Connection, Discovery, Host};
use super::own_addresses::OwnAddresses;
use super::places::Places;
use super::public::PublicNetwork;
use super::shared::Shared;
use crate::format::Identity;
use crate::format::code::Contact;
use crate::net::addresses::{self, is_ipv4, is_loopback, is_public, is_relayed};
use crate::net::chore::Chore;
use crate::net::error::StartError;
use crate::net::options::Options;
use crate::net::sponsors;
use crate::net::transport::Event;

/// The length of the queue of commands. Callers wait for room, so it only smooths bursts.
const COMMAND_QUEUE: usize = 256;
/// How often periodic work is checked for.
const TICK: Duration = Duration::from_secs(2);
/// If the date moves on by this much between two ticks, the computer has been asleep.
const SLEEP_GAP: Duration = Duration::from_secs(30);
/// How often a peer that is reached through a relay is tried directly again.
const DIRECT_RETRY_INTERVAL: Duration = Duration::from_secs(300);

/// The work that waits for others, and so is done by tasks beside this one.
#[derive(Clone)]
pub struct Chores {
    pub mapping: Chore,
    pub relays: Chore,
    pub seeding: Chore,
}

pub struct Task {
    host: Host,
    directory: Directory,
    public: PublicNetwork,
    places: Places,
    own: OwnAddresses,
    chores: Chores,
    /// The dials that a handle has asked for and that have not ended yet.
    pending_dials: HashMap<ConnectionId, DialReply>,
    /// The connections that were made to relays. Only they and friends are believed about us.
    to_relays: HashSet<ConnectionId>,
    /// Where a node that is no daemon has begun to listen.
    punching_from: BTreeSet<IpAddr>,
    last_tick: SystemTime,
    last_direct_retry: Instant,
    /// What connected peers that are not friends have said of themselves, and on which connection.
    strangers: BTreeMap<PeerId, (ConnectionId, identify::Info)>,
}

impl Task {
    /// Builds the Swarm, and returns once it knows the addresses that it listens on.
    pub async fn start(
        keypair: identity::ed25519::Keypair,
        options: Options,
        events: mpsc::Sender<Event>,
        shared: Arc<Mutex<Shared>>,
        chores: Chores,
    ) -> Result<Self, StartError> {
        let keypair = identity::Keypair::from(keypair);
        let swarm = build::swarm(&keypair, &options, events.clone(), &shared)
            .map_err(|error| StartError::Setup(error.to_string()))?;
        let mut task = Self {
            host: Host::new(swarm, shared, events, !options.listen.is_empty()),
            directory: Directory::new(keypair),
            public: PublicNetwork::new(),
            places: Places::default(),
            own: OwnAddresses::new(options.announce),
            chores,
            pending_dials: HashMap::new(),
            to_relays: HashSet::new(),
            punching_from: BTreeSet::new(),
            last_tick: SystemTime::now(),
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
            task.wait_for_addresses(listeners).await;
            task.own.update(&mut task.host);
        }
        for contact in options.hints.neighbours {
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

    /// Returns the way to talk to the task, and the task to run.
    pub fn with_handle(self) -> (SwarmHandle, impl Future<Output = ()>) {
        let (sender, commands) = mpsc::channel(COMMAND_QUEUE);
        (SwarmHandle::new(sender, self.host.shared.clone()), self.run(commands))
    }

    async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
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
        let since = std::mem::replace(&mut self.last_tick, SystemTime::now());
        if since.elapsed().is_ok_and(|gap| gap > SLEEP_GAP) {
            self.on_network_left();
        }
        self.test_reachability_if_due();
        self.own.update(&mut self.host);
        self.revoke_stale_access();
        self.host.close_spent_circuits();
        self.directory.publish_if_due(&mut self.host);
        if self.host.is_daemon {
            self.public.publish_if_due(&mut self.host, self.own.for_strangers.clone());
        }
        if self.last_direct_retry.elapsed() >= DIRECT_RETRY_INTERVAL {
            self.last_direct_retry = Instant::now();
            for peer in self.host.connected_peers() {
                self.host.try_direct(peer);
            }
        }
    }

    fn test_reachability_if_due(&mut self) {
        let address = self.own.to_test(&self.host.shared.lock());
        if let Some(address) = address {
            self.own.dial_back.test_if_due(&mut self.host, address);
        }
    }

    fn on_command(&mut self, command: Command) {
        let host = &mut self.host;
        match command {
            Command::Dial { peer, addresses, from, reply } => {
                match host.dial(peer, addresses, from) {
                    Ok(id) => {
                        self.pending_dials.insert(id, reply);
                        self.to_relays.extend((from == DialFrom::ListeningPort).then_some(id));
                    }
                    Err(error) => {
                        let _ = reply.send(Err(DialFailure::from(&error)));
                    }
                }
            }
            Command::Open { peer, purpose, reply } => {
                if let Some(id) = host.best_connection(&peer, purpose).map(|best| best.id) {
                    host.swarm.behaviour_mut().streams.open(peer, id, reply);
                }
            }
            Command::LookUp { sought, news } => {
                if let Some(peer) = sought.installation.peer_id() {
                    self.directory.look_up(host, peer, news.clone());
                    self.public.look_up(host, peer, sought, news);
                }
            }
            Command::Disconnect(peer) => self.disconnect(peer),
            Command::SetFriends { friends, own_pass, done: _done } => {
                host.shared.lock().own_pass = own_pass;
                self.set_friends(friends);
            }
            Command::ListenToPunch(ip) => self.listen_to_punch(ip),
            Command::SetMapping(mapping) => self.set_mapping(mapping),
            Command::TestReachability(reply) => {
                self.own.dial_back.test_now(reply);
                self.test_reachability_if_due();
            }
            Command::TakePlace { relay, kind, reply } => self.places.take(host, relay, kind, reply),
            Command::GiveUpPlace { relay, done: _done } => {
                self.places.give_up(host, relay);
                self.own.update(host);
            }
            Command::Seed(nodes) => self.public.seed(host, nodes),
            Command::FindRelays => self.public.find_relays(host),
        }
    }

    fn set_friends(&mut self, friends: Vec<(Identity, Contact)>) {
        self.host.shared.lock().sponsors.update(&friends, sponsors::now());
        let friends: BTreeMap<_, _> = friends
            .into_iter()
            .filter_map(|(_, friend)| Some((friend.installation.peer_id()?, friend)))
            .collect();
        let former: BTreeSet<PeerId> = self.host.shared.lock().friends.keys().copied().collect();
        self.host.shared.lock().set_friends(friends.clone());
        self.revoke_stale_access();
        let limits = &mut self.host.swarm.behaviour_mut().limits;
        for peer in &former {
            limits.remove_peer_id(peer);
        }
        for peer in friends.keys() {
            limits.bypass_peer_id(peer);
        }
        // A new friend described itself while it was a stranger, so that is handled again now.
        for peer in friends.keys().filter(|peer| !former.contains(peer)) {
            if let Some((id, info)) = self.strangers.remove(peer) {
                self.on_identified(*peer, id, info);
            }
        }
    }

    fn revoke_stale_access(&mut self) {
        let revoked = {
            let Shared { access, friends, sponsors, .. } = &mut *self.host.shared.lock();
            if access.may_have_stale { access.revoke_stale(friends, sponsors) } else { Vec::new() }
        };
        for peer in revoked {
            self.disconnect(peer);
        }
    }

    fn listen_to_punch(&mut self, ip: IpAddr) {
        if !self.host.is_daemon && self.punching_from.insert(ip) {
            let host = Multiaddr::from(ip);
            let _ = self.host.swarm.listen_on(host.clone().with(Protocol::Tcp(0)));
            let _ = self.host.swarm.listen_on(host.with(Protocol::Udp(0)).with(Protocol::QuicV1));
        }
    }

    fn set_mapping(&mut self, mapping: Mapping) {
        let old = self.host.shared.lock().mapping.replace(mapping.clone());
        if old.as_ref() != Some(&mapping) {
            tracing::info!("{}", mapping.in_words);
        }
        if old.map(|old| old.addresses).unwrap_or_default() != mapping.addresses {
            self.own.dial_back.forget();
            self.on_moved();
        }
    }

    /// Gives all that has been failing another try, since our side of the way has changed.
    fn on_moved(&mut self) {
        self.own.dial_back.repeat();
        self.directory.backoffs.forget_all();
        self.public.start_over(&mut self.host);
        let mut shared = self.host.shared.lock();
        shared.punches.forget_all();
        shared.network_changes += 1;
        drop(shared);
        self.own.update(&mut self.host);
        self.host.report_move();
    }

    /// After leaving a network or sleeping, connections are dead, and the router may be another.
    fn on_network_left(&mut self) {
        for peer in self.host.connected_peers() {
            let connections = self.host.connections_to(&peer);
            if connections.iter().any(|connection| !is_loopback(&connection.remote)) {
                self.disconnect(peer);
            }
        }
        self.own.dial_back.forget();
        self.chores.mapping.wake();
        self.chores.seeding.wake();
        self.on_moved();
    }

    fn disconnect(&mut self, peer: PeerId) {
        self.host.forget_all_connections(peer);
        self.own.dial_back.remove_tester(&mut self.host, peer);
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
                self.to_relays.remove(&connection_id);
                if let Some(reply) = self.pending_dials.remove(&connection_id) {
                    let _ = reply.send(Err(DialFailure::from(&error)));
                }
            }
            SwarmEvent::NewListenAddr { listener_id, address } => {
                if is_relayed(&address) {
                    self.places.on_address(&self.host, listener_id, &address);
                    self.directory.backoffs.forget_all();
                } else if is_ipv4(&address) && !is_loopback(&address) {
                    self.chores.mapping.wake();
                    self.own.dial_back.repeat();
                }
                self.own.update(&mut self.host);
            }
            // IPv6 addresses come and go all day, without meaning that we have left a network.
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                if is_ipv4(&address) && !is_relayed(&address) {
                    self.on_network_left();
                }
                self.own.update(&mut self.host);
            }
            SwarmEvent::ListenerClosed { listener_id, reason, .. } => {
                self.places.on_closed(&self.host, listener_id, reason.err());
                self.own.update(&mut self.host);
            }
            SwarmEvent::Behaviour(event) => self.on_behaviour_event(event),
            _ => {}
        }
    }

    fn on_connected(&mut self, peer: PeerId, id: ConnectionId, endpoint: &ConnectedPoint) {
        let had_route = self.host.has_route(&peer);
        let is_punched = self.host.is_connected(&peer);
        let connection = Connection::new(id, endpoint, &self.host.shared.lock());
        tracing::debug!("connected to {peer}, at {}", connection.remote);
        // A peer that has moved leaves dead connections, at whose address we would dial it back.
        let is_elsewhere =
            |old: &Connection| addresses::ip(&old.remote) != addresses::ip(&connection.remote);
        if self.host.connections_to(&peer).iter().any(is_elsewhere) {
            self.host.sound_connections(peer);
        }
        self.host.add_connection(peer, connection);
        let was_awaited = match self.pending_dials.remove(&id) {
            Some(reply) => reply.send(Ok(())).is_ok(),
            None => false,
        };
        if had_route || !self.host.has_route(&peer) {
            return;
        }
        self.directory.backoffs.forget(peer);
        self.public.backoffs.forget(peer);
        // If nobody was waiting for our dial, it may have reached a friend that was given up on.
        if !was_awaited && (endpoint.is_dialer() || is_punched) {
            self.host.report_change(peer);
        }
    }

    fn on_closed(&mut self, peer: PeerId, id: ConnectionId, cause: Option<ConnectionError>) {
        let had_route = self.host.has_route(&peer);
        self.strangers.remove(&peer);
        self.to_relays.remove(&id);
        self.host.forget_connection(peer, id);
        if !self.host.connections_to(&peer).iter().any(Connection::is_direct) {
            self.own.dial_back.remove_tester(&mut self.host, peer);
        }
        let has_failed = matches!(cause, Some(ConnectionError::IO(_)));
        if has_failed && had_route && !self.host.has_route(&peer) {
            self.host.report_change(peer);
        }
    }

    fn on_behaviour_event(&mut self, event: BehaviourEvent) {
        match event {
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
            BehaviourEvent::Public(event) => self.public.on_event(&mut self.host, event),
            BehaviourEvent::Autonat(event) => {
                self.own.dial_back.on_event(&mut self.host, event);
                self.own.update(&mut self.host);
            }
            // Our relay sends calls down any connection that has a place, even one left for dead.
            BehaviourEvent::Relay(relay::Event::ReservationReqAccepted { src_peer_id, .. }) => {
                self.host.sound_connections(src_peer_id);
            }
            BehaviourEvent::Dcutr(event) => {
                tracing::debug!("hole punching to {}: {:?}", event.remote_peer_id, event.result);
            }
            _ => {}
        }
    }

    /// Handles a peer's description of itself, and of how it sees us.
    fn on_identified(&mut self, peer: PeerId, id: ConnectionId, info: identify::Info) {
        let connections = self.host.connections_to(&peer);
        let Some(connection) = connections.iter().find(|connection| connection.id == id) else {
            return;
        };
        let Connection { is_outbound, is_at_listening_port, .. } = *connection;
        let is_direct = connection.is_direct();
        let remote = connection.remote.clone();
        let is_friend = self.host.is_friend(&peer);
        self.directory.on_identified(&mut self.host, peer, &remote, &info);
        if is_direct && is_outbound {
            self.public.on_identified(&mut self.host, peer, remote.clone(), &info);
        }
        if is_direct && is_friend && is_public(&remote) && can_dial_back(&info) {
            self.own.dial_back.add_tester(peer, remote.clone());
        }
        if is_direct && (self.to_relays.contains(&id) || (is_friend && is_public(&remote))) {
            self.on_observed(&info.observed_addr, is_at_listening_port);
            self.host.shared.lock().observers.extend(is_at_listening_port.then_some(peer));
        }
        if !is_friend {
            self.strangers.insert(peer, (id, info));
        }
    }

    fn on_observed(&mut self, seen: &Multiaddr, is_of_listening_port: bool) {
        if !self.own.observed.note(seen, is_of_listening_port) {
            return self.own.update(&mut self.host);
        }
        if self.own.dial_back.confirmed().and_then(addresses::ip) != addresses::ip(seen) {
            self.own.dial_back.forget();
        }
        for peer in self.host.connected_peers() {
            self.host.sound_connections(peer);
        }
        self.chores.mapping.wake();
        self.on_moved();
    }
}

fn can_dial_back(info: &identify::Info) -> bool {
    info.protocols.contains(&autonat::DEFAULT_PROTOCOL_NAME)
}
