//! Keeps this node reachable from behind a router.
//!
//! Friends on the Internet are asked to dial us back (AutoNAT). Until one has done so over IPv4, we
//! keep reservations at friends' relays, through which others can connect and then punch a hole.

use std::collections::BTreeMap;
use std::time::Duration;

use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, autonat, identify, relay, upnp};
use tokio::time::Instant;

use super::host::Host;
use crate::net::addresses::{self, is_ipv4, is_quic, is_relayed};

/// A second relay keeps us reachable while the first sleeps.
const MAX_RESERVATIONS: usize = 2;
/// How long to wait before asking the same relay for a reservation again.
const RESERVATION_RETRY: Duration = Duration::from_secs(10);
/// Hole punching needs to know how the router maps our UDP port. That can change, so a peer is
/// dialled over QUIC to report it if the last report is older than this.
const UDP_REPORT_LIFETIME: Duration = Duration::from_secs(600);

/// A connected friend that runs a relay, and that we reached directly over the Internet.
struct RelayCandidate {
    address: Multiaddr,
    last_asked: Option<Instant>,
}

#[derive(Default)]
pub struct NatTraversal {
    /// The addresses that the user has given as ours. They are never taken back.
    announced: Vec<Multiaddr>,
    candidates: BTreeMap<PeerId, RelayCandidate>,
    /// For each relay that holds a reservation for us, our listener on its circuit.
    reservations: BTreeMap<PeerId, ListenerId>,
    /// The address that AutoNAT has confirmed. AutoNAT never takes one back, so that is done here.
    confirmed: Option<Multiaddr>,
    /// When we last dialled a public peer over QUIC, which reports our UDP address as it sees it.
    last_udp_report: Option<Instant>,
}

impl NatTraversal {
    pub fn new(announced: Vec<Multiaddr>) -> Self {
        Self { announced, ..Self::default() }
    }

    /// Makes use of a peer that we have dialled at `address`, on the Internet and with no relay.
    pub fn on_public_peer(
        &mut self,
        host: &mut Host,
        peer: PeerId,
        address: Multiaddr,
        info: &identify::Info,
    ) {
        let is_quic_to_same_ip = |other: &&Multiaddr| {
            is_quic(other) && !is_relayed(other) && addresses::ip(other) == addresses::ip(&address)
        };
        if is_quic(&address) {
            self.last_udp_report = Some(Instant::now());
        } else if let Some(quic) = info.listen_addrs.iter().find(is_quic_to_same_ip)
            && self.last_udp_report.is_none_or(|at| at.elapsed() > UDP_REPORT_LIFETIME)
        {
            self.last_udp_report = Some(Instant::now());
            let _ = host.dial(peer, vec![quic.clone()]);
        }
        if !host.is_friend(&peer) {
            return;
        }
        if let Some(autonat) = host.swarm.behaviour_mut().autonat.as_mut() {
            autonat.add_server(peer, None);
        }
        if info.protocols.contains(&relay::HOP_PROTOCOL_NAME) {
            self.candidates.entry(peer).or_insert(RelayCandidate { address, last_asked: None });
            self.update_reservations(host);
        }
    }

    /// Stops counting on a peer whose last connection has closed.
    pub fn on_peer_lost(&mut self, host: &mut Host, peer: PeerId) {
        self.candidates.remove(&peer);
        if let Some(autonat) = host.swarm.behaviour_mut().autonat.as_mut() {
            autonat.remove_server(&peer);
        }
    }

    /// Asks relays for reservations while we need them, and gives them up once we do not.
    pub fn update_reservations(&mut self, host: &mut Host) {
        // Being reachable over IPv6 is not enough, because some friends have only IPv4.
        if self.confirmed.as_ref().is_some_and(is_ipv4) {
            for listener in std::mem::take(&mut self.reservations).into_values() {
                host.swarm.remove_listener(listener);
            }
            return;
        }
        if !host.is_listening() {
            return;
        }
        for (peer, candidate) in &mut self.candidates {
            let is_wanted =
                self.reservations.len() < MAX_RESERVATIONS && !self.reservations.contains_key(peer);
            let may_ask = candidate.last_asked.is_none_or(|at| at.elapsed() >= RESERVATION_RETRY);
            if is_wanted && may_ask {
                candidate.last_asked = Some(Instant::now());
                let circuit = addresses::without_peer(candidate.address.clone())
                    .with(Protocol::P2p(*peer))
                    .with(Protocol::P2pCircuit);
                if let Ok(listener) = host.swarm.listen_on(circuit) {
                    self.reservations.insert(*peer, listener);
                }
            }
        }
    }

    pub fn on_listener_closed(&mut self, listener: ListenerId) {
        self.reservations.retain(|_, id| *id != listener);
    }

    /// Forgets how we could be reached, since what held on one network says nothing of the next.
    pub fn on_network_changed(&mut self, host: &mut Host) {
        self.last_udp_report = None;
        self.set_confirmed(host, None);
        host.shared.lock().reachability.is_public = None;
    }

    /// Replaces the confirmed address. The old one is no longer given out, unless we listen on it
    /// or the user announced it.
    fn set_confirmed(&mut self, host: &mut Host, address: Option<Multiaddr>) {
        let Some(old) = std::mem::replace(&mut self.confirmed, address) else { return };
        if self.confirmed.as_ref() == Some(&old) {
            return;
        }
        let bare = addresses::without_peer(old.clone());
        let is_listened_on = host.swarm.listeners().any(|own| *own == bare);
        if !is_listened_on && !self.announced.contains(&bare) {
            host.swarm.remove_external_address(&old);
            host.swarm.remove_external_address(&bare);
        }
    }

    pub fn on_autonat_event(&mut self, host: &mut Host, event: autonat::Event) {
        let autonat::Event::StatusChanged { new: status, .. } = event else { return };
        let (is_public, address) = match status {
            autonat::NatStatus::Public(address) => (Some(true), Some(address)),
            autonat::NatStatus::Private => (Some(false), None),
            autonat::NatStatus::Unknown => (None, None),
        };
        self.set_confirmed(host, address);
        host.shared.lock().reachability.is_public = is_public;
        self.update_reservations(host);
    }

    pub fn on_upnp_event(host: &Host, event: &upnp::Event) {
        host.shared.lock().reachability.upnp = Some(match event {
            upnp::Event::NewExternalAddr { .. } => "the router forwards our port",
            upnp::Event::ExpiredExternalAddr { .. } => "the router has stopped forwarding our port",
            upnp::Event::GatewayNotFound => "no router answers UPnP",
            upnp::Event::NonRoutableGateway => "the router is itself behind the provider's NAT",
        });
    }
}
