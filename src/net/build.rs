//! Putting the Swarm together from libp2p's parts.

use std::sync::Arc;
use std::time::Duration;

use futures::future::Either;
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::{muxing::StreamMuxerBox, upgrade::Version};
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::{self, NetworkBehaviour};
use libp2p::{
    Multiaddr, PeerId, Swarm, Transport, autonat, dcutr, identify, identity, kad, mdns, noise,
    ping, quic, relay, tcp, upnp, yamux,
};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::directory;
use super::doorstep::Doorstep;
use super::handle::{Event, Options, Shared};
use super::limit::Pacer;
use super::streams::Streams;
use super::throttle::Throttled;

/// Streams that one connection may have open. Unread ones hold a window of memory each.
const MAX_STREAMS: u32 = 64;
/// Longer than the default probe interval, so that friends stay connected.
const IDLE: Duration = Duration::from_secs(75);
const HANDSHAKE: Duration = Duration::from_secs(20);

#[derive(NetworkBehaviour)]
pub struct Behaviour {
    /// First, so that they refuse a connection before the others set anything up for it.
    pub limits: connection_limits::Behaviour,
    doorstep: Doorstep,
    pub streams: Streams,
    ping: ping::Behaviour,
    identify: identify::Behaviour,
    pub kad: kad::Behaviour<kad::store::MemoryStore>,
    relay_client: relay::client::Behaviour,
    dcutr: dcutr::Behaviour,
    relay: Toggle<relay::Behaviour>,
    pub autonat: Toggle<autonat::Behaviour>,
    mdns: Toggle<mdns::tokio::Behaviour>,
    upnp: Toggle<upnp::tokio::Behaviour>,
}

/// libp2p's own limits are for signalling: 128 KiB and two minutes. These are for backups.
fn relay(me: PeerId, shared: &Arc<Mutex<Shared>>) -> relay::Behaviour {
    let admits = |test: fn(&Shared, &PeerId) -> bool| {
        let shared = shared.clone();
        vec![Box::new(move |peer: PeerId, _: &Multiaddr, _| test(&shared.lock(), &peer))
            as Box<dyn relay::RateLimiter>]
    };
    let config = relay::Config {
        max_reservations: 512,
        max_reservations_per_peer: 4,
        reservation_rate_limiters: admits(|shared, peer| shared.friends.contains_key(peer)),
        max_circuits: 512,
        max_circuits_per_peer: 64,
        max_circuit_duration: Duration::from_secs(7 * 86_400),
        max_circuit_bytes: 0,
        circuit_src_rate_limiters: admits(|shared, peer| {
            shared.friends.contains_key(peer) || shared.guests.contains(peer)
        }),
        ..relay::Config::default()
    };
    let mut relay = relay::Behaviour::new(me, config);
    relay.set_status(Some(relay::Status::Enable));
    relay
}

/// Only friends reached over the Internet are asked to dial back: one on the LAN always could.
fn autonat(me: PeerId) -> autonat::Behaviour {
    let config = autonat::Config {
        boot_delay: Duration::from_secs(2),
        retry_interval: Duration::from_secs(20),
        refresh_interval: Duration::from_secs(1800),
        throttle_server_period: Duration::from_secs(15),
        confidence_max: 1,
        use_connected: false,
        only_global_ips: false,
        ..autonat::Config::default()
    };
    autonat::Behaviour::new(me, config)
}

pub fn swarm(
    keypair: &identity::Keypair,
    options: &Options,
    events: mpsc::Sender<Event>,
    shared: &Arc<Mutex<Shared>>,
) -> Result<Swarm<Behaviour>, noise::Error> {
    let (me, listens) = (keypair.public().to_peer_id(), !options.listen.is_empty());
    let (relayed, relay_client) = relay::client::new(me);
    let mut muxer = yamux::Config::default();
    muxer.set_max_num_streams(MAX_STREAMS as usize);
    let streams = relayed
        .or_transport(tcp::tokio::Transport::new(tcp::Config::new().nodelay(true)))
        .upgrade(Version::V1);
    let streams =
        streams.authenticate(noise::Config::new(keypair)?).multiplex(muxer).timeout(HANDSHAKE);
    let mut config = quic::Config::new(keypair);
    (config.max_concurrent_stream_limit, config.max_stream_data) = (MAX_STREAMS, 1 << 20);
    (config.max_idle_timeout, config.keep_alive_interval) = (60_000, Duration::from_secs(25));
    config.handshake_timeout = Duration::from_secs(10);
    let pacer = options.relay_pacer.clone().unwrap_or_else(|| Arc::new(Pacer::new(|| None)));
    let transport = streams.or_transport(quic::tokio::Transport::new(config)).map(
        move |output, _| match output {
            Either::Left((peer, muxer)) => {
                (peer, StreamMuxerBox::new(Throttled::new(muxer, pacer)))
            }
            Either::Right((peer, muxer)) => {
                (peer, StreamMuxerBox::new(Throttled::new(muxer, pacer)))
            }
        },
    );

    let limits = ConnectionLimits::default()
        .with_max_established_incoming(Some(256))
        .with_max_established_per_peer(Some(8));
    let identify = identify::Config::new("/p2pbackup/1".into(), keypair.public())
        .with_agent_version(concat!("p2pbackup/", env!("CARGO_PKG_VERSION")).into())
        .with_interval(Duration::from_secs(3600))
        .with_push_listen_addr_updates(true)
        .with_cache_size(0);
    // Both start talking to the LAN as soon as they exist.
    let mdns = options.mdns.then(|| mdns::tokio::Behaviour::new(mdns::Config::default(), me));
    let upnp = options.upnp.then(upnp::tokio::Behaviour::default);
    let behaviour = Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        doorstep: Doorstep::default(),
        streams: Streams::new(events),
        ping: ping::Behaviour::new(
            ping::Config::new()
                .with_interval(Duration::from_secs(120))
                .with_timeout(Duration::from_secs(40)),
        ),
        identify: identify::Behaviour::new(identify),
        kad: directory::behaviour(me, listens),
        relay_client,
        dcutr: dcutr::Behaviour::new(me),
        relay: options.relay_pacer.as_ref().map(|_| relay(me, shared)).into(),
        autonat: listens.then(|| autonat(me)).into(),
        mdns: mdns
            .and_then(|made| made.inspect_err(|error| tracing::warn!("mDNS is off: {error}")).ok())
            .into(),
        upnp: upnp.into(),
    };
    let config = swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE)
        .with_max_negotiating_inbound_streams(32);
    Ok(Swarm::new(transport.boxed(), behaviour, me, config))
}
