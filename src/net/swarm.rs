//! The one task that owns the Swarm. It never waits on a disk or on CPU work.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError, NetworkBehaviour, SwarmEvent};
use libp2p::{
    Multiaddr, PeerId, Swarm, SwarmBuilder, TransportError, identity, mdns, multiaddr::Protocol, noise, ping, tcp, tls,
    upnp, yamux,
};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::addresses::{is_quic, is_relayed};
use super::dial::DialFailure;
use super::doorstep::Doorstep;
use super::handle::{Command, Event, Options, Shared, StartError};
use super::streams::Streams;
use crate::format::{Installation, code::MAX_ADDRESSES, text};

/// Streams that one connection may have open. Unread ones hold a window of memory each.
const MAX_STREAMS: u32 = 64;
/// Longer than the default probe interval, so that friends stay connected.
const IDLE: Duration = Duration::from_secs(100);

#[derive(NetworkBehaviour)]
struct Behaviour {
    /// First, so that it refuses a connection before the others set anything up for it.
    limits: connection_limits::Behaviour,
    doorstep: Doorstep,
    streams: Streams,
    ping: ping::Behaviour,
    mdns: Toggle<mdns::tokio::Behaviour>,
    upnp: Toggle<upnp::tokio::Behaviour>,
}

pub(super) struct Task {
    swarm: Swarm<Behaviour>,
    events: mpsc::Sender<Event>,
    shared: Arc<Mutex<Shared>>,
    friends: BTreeSet<PeerId>,
    /// Each peer's connections, oldest first, with their costs.
    connections: BTreeMap<PeerId, Vec<(ConnectionId, u8)>>,
    dials: HashMap<ConnectionId, oneshot::Sender<Result<(), DialFailure>>>,
}

fn build(
    keypair: identity::Keypair,
    options: &Options,
    events: mpsc::Sender<Event>,
) -> Result<Swarm<Behaviour>, Box<dyn std::error::Error>> {
    let limits =
        ConnectionLimits::default().with_max_established_incoming(Some(256)).with_max_established_per_peer(Some(8));
    let me = keypair.public().to_peer_id();
    // Both start talking to the LAN as soon as they exist.
    let mdns = options.mdns.then(|| mdns::tokio::Behaviour::new(mdns::Config::default(), me));
    let behaviour = Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        doorstep: Doorstep::default(),
        streams: Streams::new(events),
        ping: ping::Behaviour::new(
            ping::Config::new().with_interval(Duration::from_secs(25)).with_timeout(Duration::from_secs(30)),
        ),
        mdns: mdns.and_then(|made| made.inspect_err(|error| tracing::warn!("mDNS is off: {error}")).ok()).into(),
        upnp: options.upnp.then(upnp::tokio::Behaviour::default).into(),
    };
    let muxer = || {
        let mut config = yamux::Config::default();
        config.set_max_num_streams(MAX_STREAMS as usize);
        config
    };
    Ok(SwarmBuilder::with_existing_identity(keypair)
        .with_tokio()
        .with_tcp(tcp::Config::new().nodelay(true), (tls::Config::new, noise::Config::new), muxer)?
        .with_quic_config(|mut config| {
            config.max_concurrent_stream_limit = MAX_STREAMS;
            config.max_stream_data = 1 << 20;
            config.max_idle_timeout = 30_000;
            config.keep_alive_interval = Duration::from_secs(10);
            config
        })
        .with_behaviour(|_| behaviour)?
        .with_swarm_config(|config| config.with_idle_connection_timeout(IDLE).with_max_negotiating_inbound_streams(32))
        .build())
}

impl Task {
    pub async fn start(
        keypair: identity::ed25519::Keypair,
        options: Options,
        events: mpsc::Sender<Event>,
        shared: Arc<Mutex<Shared>>,
    ) -> Result<Self, StartError> {
        let swarm =
            build(keypair.into(), &options, events.clone()).map_err(|error| StartError::Setup(error.to_string()))?;
        let mut task = Self {
            swarm,
            events,
            shared,
            friends: BTreeSet::new(),
            connections: BTreeMap::new(),
            dials: HashMap::new(),
        };
        let mut silent = Vec::new();
        for address in options.listen {
            silent.push(
                task.swarm
                    .listen_on(address.clone())
                    .map_err(|error| StartError::Listen(address, error.to_string()))?,
            );
        }
        // A wildcard listener reports its interfaces one by one, and none if it has none.
        let quiet = |waiting: bool| Duration::from_millis(if waiting { 500 } else { 10 });
        while !silent.is_empty() || task.swarm.listeners().count() > 0 {
            let Ok(event) = tokio::time::timeout(quiet(!silent.is_empty()), task.swarm.select_next_some()).await else {
                break;
            };
            let is_address = matches!(&event, SwarmEvent::NewListenAddr { .. });
            if let SwarmEvent::NewListenAddr { listener_id, .. } = &event {
                silent.retain(|id| id != listener_id);
            }
            task.on_event(event);
            if !is_address && silent.is_empty() {
                break;
            }
        }
        Ok(task)
    }

    pub async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        loop {
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.on_command(command),
                    None => return,
                },
                event = self.swarm.select_next_some() => self.on_event(event),
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Dial(peer, addresses, reply) => {
                // Two nodes that dial each other from their listening TCP ports can meet in one
                // connection that both think they started.
                let from_new_port = !addresses.iter().any(is_quic);
                let options = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(addresses);
                let options = if from_new_port { options.allocate_new_port().build() } else { options.build() };
                let id = options.connection_id();
                match self.swarm.dial(options) {
                    Ok(()) => _ = self.dials.insert(id, reply),
                    Err(error) => _ = reply.send(Err(explain(&error))),
                }
            }
            Command::Open(peer, opened) => {
                // Among equals the newest, as an older one may lead to an address the peer has left.
                let best = self.connections.get(&peer).and_then(|all| all.iter().rev().min_by_key(|(_, cost)| *cost));
                if let Some((connection, _)) = best {
                    self.swarm.behaviour_mut().streams.open(peer, *connection, opened);
                }
            }
            Command::Disconnect(peer) => {
                self.connections.remove(&peer);
                let _ = self.swarm.disconnect_peer_id(peer);
            }
            Command::Friends(friends) => {
                let friends: BTreeSet<PeerId> =
                    friends.iter().filter_map(|friend| friend.installation.peer_id()).collect();
                let limits = &mut self.swarm.behaviour_mut().limits;
                self.friends.difference(&friends).for_each(|peer| limits.remove_peer_id(peer));
                friends.iter().for_each(|peer| limits.bypass_peer_id(peer));
                self.friends = friends;
            }
        }
    }

    fn changed(&self, peer: PeerId) {
        if let Some(peer) = Installation::of(peer).filter(|_| self.friends.contains(&peer)) {
            let _ = self.events.try_send(Event::Changed(peer));
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                let address = endpoint.get_remote_address();
                let cost = if endpoint.is_relayed() || is_relayed(address) { 2 } else { u8::from(is_quic(address)) };
                let all = self.connections.entry(peer_id).or_default();
                all.push((connection_id, cost));
                // Friends bypass the limits, so their connections are bounded here.
                if all.len() > 8 {
                    self.swarm.close_connection(all.remove(0).0);
                }
                if self.dials.remove(&connection_id).is_some_and(|reply| reply.send(Ok(())).is_err()) {
                    self.changed(peer_id);
                }
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, cause, .. } => {
                let all = self.connections.entry(peer_id).or_default();
                all.retain(|(id, _)| *id != connection_id);
                if all.is_empty() {
                    self.connections.remove(&peer_id);
                }
                if matches!(cause, Some(libp2p::swarm::ConnectionError::IO(_))) {
                    self.changed(peer_id);
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                if let Some(reply) = self.dials.remove(&connection_id) {
                    let _ = reply.send(Err(explain(&error)));
                }
            }
            SwarmEvent::NewListenAddr { .. }
            | SwarmEvent::ExpiredListenAddr { .. }
            | SwarmEvent::ExternalAddrConfirmed { .. }
            | SwarmEvent::ExternalAddrExpired { .. } => {
                self.shared.lock().own =
                    self.swarm.listeners().chain(self.swarm.external_addresses()).cloned().collect();
            }
            SwarmEvent::Behaviour(BehaviourEvent::Ping(ping::Event {
                connection,
                result: Err(ping::Failure::Timeout),
                ..
            })) => {
                self.swarm.close_connection(connection);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Mdns(mdns::Event::Discovered(found))) => {
                found.into_iter().for_each(|(peer, address)| self.found(peer, address));
            }
            _ => {}
        }
    }

    fn found(&mut self, peer: PeerId, mut address: Multiaddr) {
        if matches!(address.iter().last(), Some(Protocol::P2p(_))) {
            address.pop();
        }
        let mut shared = self.shared.lock();
        // A machine that restores from its phrase has no friends yet, so strangers are kept too.
        if shared.found.len() < 256 || self.friends.contains(&peer) {
            let known = shared.found.entry(peer).or_default();
            known.retain(|known| *known != address);
            known.insert(0, address);
            known.truncate(MAX_ADDRESSES / 2);
        }
        drop(shared);
        if !self.connections.contains_key(&peer) {
            self.changed(peer);
        }
    }
}

fn explain(error: &DialError) -> DialFailure {
    let root = |error: &TransportError<std::io::Error>| {
        let mut cause: &dyn std::error::Error = error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        cause.to_string()
    };
    match error {
        DialError::Transport(errors) => {
            let refused = errors.iter().all(|(_, error)| format!("{error:?}").contains("ConnectionRefused"));
            let first = || errors.first().map(|(_, error)| text::shown(root(error))).unwrap_or_default();
            DialFailure { reason: if refused { "its daemon is not running".into() } else { first() }, refused }
        }
        DialError::WrongPeerId { .. } => DialFailure { reason: "another node has its address".into(), refused: false },
        other => DialFailure { reason: text::shown(other.to_string()), refused: false },
    }
}
