//! Puts the Swarm together: its transports, its protocols, and their limits and timeouts.

use std::num::{NonZeroU8, NonZeroUsize};
use std::sync::Arc;
use std::time::Duration;

use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::{muxing::StreamMuxerBox, transport::Boxed, upgrade::Version};
use libp2p::kad::store::{MemoryStore, MemoryStoreConfig};
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::{self, NetworkBehaviour};
use libp2p::{
    Multiaddr, PeerId, StreamProtocol, Swarm, Transport, autonat, dcutr, identify, identity, kad,
    mdns, noise, ping, quic, relay, tcp, yamux,
};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::batching::Batching;
use super::ciphers::{Ciphers, Failure};
use super::curated::Curated;
use super::handshakes::HandshakeLimits;
use super::liveness::PING_INTERVAL;
use super::shared::Shared;
use super::streams::Streams;
use super::throttle::ThrottledMuxer;
use crate::net::addresses::is_relayed;
use crate::net::limit::Pacer;
use crate::net::options::Options;
use crate::net::transport::Event;

/// Our own name for Kademlia, which keeps the table apart from those of other programs.
pub const KADEMLIA_PROTOCOL: StreamProtocol = StreamProtocol::new("/p2pbackup/kad/1");
pub const PUBLIC_PROTOCOL: StreamProtocol = StreamProtocol::new("/ipfs/kad/1.0.0");
pub const RECORD_LIFETIME: Duration = Duration::from_secs(30 * DAY_SECONDS);
/// How many peers store each address record: four. Kademlia's usual 20 would be 20 connections.
const RECORD_COPIES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(3);
/// How many streams one connection may have open. Each unread one holds a window of memory.
/// Every circuit to a peer is a stream on its one connection to the relay, and yamux ends a
/// connection that goes past the limit, so this is several times what one peer has callers.
const MAX_STREAMS: u32 = 256;
/// All of a peer's addresses are dialled at once, so that dead ones hold nothing up.
const DIALS_AT_ONCE: NonZeroU8 = NonZeroU8::MIN.saturating_add(31);
/// This is longer than the default probe interval, so that friends stay connected.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
const TCP_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
const DAY_SECONDS: u64 = 86_400;

/// All the protocols that this node speaks. The derive also makes `BehaviourEvent`.
#[derive(NetworkBehaviour)]
pub struct Behaviour {
    // The limits come first, so that they refuse a connection before the others set it up.
    pub limits: connection_limits::Behaviour,
    handshakes: HandshakeLimits,
    pub streams: Streams,
    ping: ping::Behaviour,
    pub identify: Curated<identify::Behaviour>,
    pub kad: Curated<kad::Behaviour<MemoryStore>>,
    pub public: Curated<kad::Behaviour<MemoryStore>>,
    relay_client: relay::client::Behaviour,
    /// Hole punching, which replaces a relayed connection with a direct one.
    pub dcutr: Curated<dcutr::Behaviour>,
    pub relay: Toggle<Curated<relay::Behaviour>>,
    pub autonat: Toggle<Curated<autonat::Behaviour>>,
    mdns: Toggle<mdns::tokio::Behaviour>,
}

pub fn swarm(
    keypair: &identity::Keypair,
    options: &Options,
    events: mpsc::Sender<Event>,
    shared: &Arc<Mutex<Shared>>,
) -> Result<Swarm<Behaviour>, Failure> {
    let me = keypair.public().to_peer_id();
    let listens = !options.listen.is_empty();
    let (relay_transport, relay_client) = relay::client::new(me);
    let transport =
        transport(keypair, relay_transport, options.relay_pacer.clone(), shared.clone())?;
    // It starts talking to the local network as soon as it exists.
    let mdns = if options.mdns { start_mdns(me) } else { None };
    let limits = ConnectionLimits::default()
        .with_max_established_incoming(Some(256))
        .with_max_established_per_peer(Some(8));
    let mode = if listens { kad::Mode::Server } else { kad::Mode::Client };
    let behaviour = Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        handshakes: HandshakeLimits::default(),
        streams: Streams::new(events, shared.clone()),
        ping: ping::Behaviour::new(ping::Config::new().with_interval(PING_INTERVAL)),
        identify: Curated::new(identify(keypair)),
        // Circuits are for `dial` alone to open, which shows passes and spaces its tries out.
        kad: Curated::dialling_only(kademlia(me, mode), |address| !is_relayed(address)),
        public: Curated::dialling_only(public_kademlia(me), |_| false),
        relay_client,
        dcutr: Curated::new(dcutr::Behaviour::new(me)),
        relay: options.relay_pacer.is_some().then(|| Curated::new(relay_server(me, shared))).into(),
        autonat: listens.then(|| Curated::new(autonat(me))).into(),
        mdns: mdns.into(),
    };
    let config = swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE_TIMEOUT)
        .with_dial_concurrency_factor(DIALS_AT_ONCE)
        .with_max_negotiating_inbound_streams(32);
    Ok(Swarm::new(transport, behaviour, me, config))
}

/// Relay circuits and TCP get a cipher, and Yamux for streams. QUIC has both built in. A circuit
/// has Noise, whose handshake is the shorter.
fn transport(
    keypair: &identity::Keypair,
    relay_transport: relay::client::Transport,
    relay_pacer: Option<Arc<Pacer>>,
    shared: Arc<Mutex<Shared>>,
) -> Result<Boxed<(PeerId, StreamMuxerBox)>, Failure> {
    let mut yamux = yamux::Config::default();
    yamux.set_max_num_streams(MAX_STREAMS as usize);
    let relayed = relay_transport
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(keypair)?)
        .multiplex(yamux.clone())
        .timeout(TCP_HANDSHAKE_TIMEOUT)
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let tcp = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .map(|stream, _| Batching::new(stream.0))
        .upgrade(Version::V1)
        .authenticate(Ciphers::new(keypair)?)
        .multiplex(yamux)
        .timeout(TCP_HANDSHAKE_TIMEOUT)
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let quic = quic(keypair).map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let relay_or_tcp = relayed.or_transport(tcp).map(|either, _| either.into_inner());
    let all = relay_or_tcp.or_transport(quic).map(|either, _| either.into_inner());
    let pacer = relay_pacer.unwrap_or_else(|| Arc::new(Pacer::new(|| None)));
    let throttled = all.map(move |(peer, muxer), _| {
        (peer, StreamMuxerBox::new(ThrottledMuxer::new(muxer, pacer)))
    });
    let watched = throttled.map(move |(peer, muxer), _| {
        (peer, StreamMuxerBox::new(shared.lock().pulses.watch(peer, muxer)))
    });
    Ok(watched.boxed())
}

fn quic(keypair: &identity::Keypair) -> quic::tokio::Transport {
    let mut config = quic::Config::new(keypair);
    config.max_concurrent_stream_limit = MAX_STREAMS;
    config.max_stream_data = 1 << 20;
    config.max_idle_timeout = 60_000; // This is in milliseconds.
    config.keep_alive_interval = Duration::from_secs(25);
    config.handshake_timeout = Duration::from_secs(10);
    quic::tokio::Transport::new(config)
}

fn identify(keypair: &identity::Keypair) -> identify::Behaviour {
    let config = identify::Config::new("/p2pbackup/1".into(), keypair.public())
        .with_agent_version(concat!("p2pbackup/", env!("CARGO_PKG_VERSION")).into())
        .with_interval(Duration::from_secs(3600))
        .with_push_listen_addr_updates(true)
        .with_cache_size(0);
    identify::Behaviour::new(config)
}

/// The table of address records. It does nothing by itself: `Directory` checks each record before
/// it is stored, chooses the peers to route to, and decides when to publish.
fn kademlia(me: PeerId, mode: kad::Mode) -> kad::Behaviour<MemoryStore> {
    let mut config = kad::Config::new(KADEMLIA_PROTOCOL);
    config
        .set_replication_factor(RECORD_COPIES)
        .set_kbucket_size(RECORD_COPIES)
        .set_query_timeout(Duration::from_secs(30))
        .set_record_filtering(kad::StoreInserts::FilterBoth)
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_periodic_bootstrap_interval(None)
        .set_replication_interval(None)
        .set_publication_interval(None)
        .set_record_ttl(Some(RECORD_LIFETIME))
        .set_caching(kad::Caching::Disabled);
    let limits = MemoryStoreConfig {
        max_records: usize::MAX, // `records` decides what is kept.
        max_value_bytes: 4096,
        max_provided_keys: 0,
        max_providers_per_key: 0,
    };
    let mut kad = kad::Behaviour::with_config(me, MemoryStore::with_config(me, limits), config);
    // Left to itself, it would stay a client until an external address was confirmed.
    kad.set_mode(Some(mode));
    kad
}

/// A client of the public network. It has no node to talk to until the user wants that.
fn public_kademlia(me: PeerId) -> kad::Behaviour<MemoryStore> {
    let mut config = kad::Config::new(PUBLIC_PROTOCOL);
    config
        .set_query_timeout(Duration::from_secs(120))
        .set_max_packet_size(128 << 10)
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_periodic_bootstrap_interval(None)
        .set_replication_interval(None)
        .set_publication_interval(None)
        .set_provider_publication_interval(None);
    let mut kad = kad::Behaviour::with_config(me, MemoryStore::new(me), config);
    kad.set_mode(Some(kad::Mode::Client));
    kad
}

/// A relay for those whom `access` allows.
///
/// libp2p's default circuits end after 128 KiB or two minutes. Ours must carry whole backups.
fn relay_server(me: PeerId, shared: &Arc<Mutex<Shared>>) -> relay::Behaviour {
    // libp2p has no access control for relays, but a rate limiter can refuse any peer.
    let allow_only = |is_allowed: fn(&Shared, &PeerId) -> bool| {
        let shared = shared.clone();
        let limiter: Box<dyn relay::RateLimiter> =
            Box::new(move |peer: PeerId, _: &Multiaddr, _| is_allowed(&shared.lock(), &peer));
        vec![limiter]
    };
    let config = relay::Config {
        max_reservations: 512,
        max_reservations_per_peer: 4,
        reservation_rate_limiters: allow_only(|it, peer| it.access.may_reserve(&it.friends, peer)),
        max_circuits: 512,
        max_circuits_per_peer: 64,
        max_circuit_duration: Duration::from_secs(7 * DAY_SECONDS),
        max_circuit_bytes: 0, // Zero means no limit.
        circuit_src_rate_limiters: allow_only(|it, peer| it.access.may_call(&it.friends, peer)),
        ..relay::Config::default()
    };
    let mut relay = relay::Behaviour::new(me, config);
    relay.set_status(Some(relay::Status::Enable));
    relay
}

/// Asks peers to dial us back. It looks for one to ask every two seconds, and finds one only when
/// `DialBack` has named it. Its confidence is never full, which would make it look less often.
fn autonat(me: PeerId) -> autonat::Behaviour {
    let config = autonat::Config {
        timeout: Duration::from_secs(90),
        boot_delay: Duration::from_secs(1),
        retry_interval: Duration::from_secs(2),
        throttle_server_period: Duration::ZERO,
        confidence_max: usize::MAX,
        use_connected: false,
        only_global_ips: false,
        ..autonat::Config::default()
    };
    autonat::Behaviour::new(me, config)
}

fn start_mdns(me: PeerId) -> Option<mdns::tokio::Behaviour> {
    let started = mdns::tokio::Behaviour::new(mdns::Config::default(), me);
    started.inspect_err(|error| tracing::warn!("mDNS is off: {error}")).ok()
}
