//! Being reachable from behind a router: asking friends whether we are, and keeping a place at a
//! friend's relay while we are not.

use std::collections::BTreeMap;
use std::time::Duration;

use libp2p::core::transport::ListenerId;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, autonat, identify, relay, upnp};
use tokio::time::Instant;

use super::addresses::{self, is_public, is_quic, is_relayed};
use super::swarm::Task;

/// A second relay keeps us reachable while the first sleeps.
const RELAYS: usize = 2;
const RETRY: Duration = Duration::from_secs(10);
/// Hole punching needs to know how the router maps our UDP port, which can change.
const OBSERVE_EVERY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Reach {
    /// Connected friends that we reached over the Internet and that relay, with when each was last asked.
    offers: BTreeMap<PeerId, (Multiaddr, Option<Instant>)>,
    reservations: BTreeMap<PeerId, ListenerId>,
    /// What AutoNAT has confirmed, since it never takes an address back itself.
    confirmed: Option<Multiaddr>,
    observed: Option<Instant>,
}

impl Task {
    /// `address` is where we dialled the peer, on the Internet and with no relay.
    pub(super) fn meet_public(&mut self, peer: PeerId, address: Multiaddr, info: &identify::Info) {
        let over_quic = |other: &&Multiaddr| {
            is_quic(other) && !is_relayed(other) && addresses::ip(other) == addresses::ip(&address)
        };
        if is_quic(&address) {
            self.reach.observed = Some(Instant::now());
        } else if let Some(quic) = info
            .listen_addrs
            .iter()
            .find(over_quic)
            .filter(|_| self.reach.observed.is_none_or(|at| at.elapsed() > OBSERVE_EVERY))
        {
            self.reach.observed = Some(Instant::now());
            let _ = self.dial(peer, vec![quic.clone()]);
        }
        if !self.is_friend(&peer) {
            return;
        }
        if let Some(autonat) = self.swarm.behaviour_mut().autonat.as_mut() {
            autonat.add_server(peer, None);
        }
        if info.protocols.contains(&relay::HOP_PROTOCOL_NAME) {
            self.reach.offers.entry(peer).or_insert((address, None));
            self.reserve();
        }
    }

    pub(super) fn part(&mut self, peer: PeerId) {
        self.reach.offers.remove(&peer);
        if let Some(autonat) = self.swarm.behaviour_mut().autonat.as_mut() {
            autonat.remove_server(&peer);
        }
    }

    /// Friends with only IPv4 need a relay to us however good our IPv6 is.
    pub(super) fn reserve(&mut self) {
        let is_reachable =
            self.reach.confirmed.as_ref().and_then(addresses::ip).is_some_and(|ip| ip.is_ipv4());
        if is_reachable {
            std::mem::take(&mut self.reach.reservations)
                .into_values()
                .for_each(|listener| _ = self.swarm.remove_listener(listener));
        }
        if is_reachable || self.swarm.listeners().next().is_none() {
            return;
        }
        for (peer, (address, asked)) in &mut self.reach.offers {
            if self.reach.reservations.len() < RELAYS
                && !self.reach.reservations.contains_key(peer)
                && asked.is_none_or(|at| at.elapsed() >= RETRY)
            {
                *asked = Some(Instant::now());
                let circuit = addresses::without_peer(address.clone())
                    .with(Protocol::P2p(*peer))
                    .with(Protocol::P2pCircuit);
                self.reach
                    .reservations
                    .extend(self.swarm.listen_on(circuit).ok().map(|listener| (*peer, listener)));
            }
        }
    }

    pub(super) fn listener_closed(&mut self, listener: ListenerId) {
        self.reach.reservations.retain(|_, id| *id != listener);
    }

    /// A relay gives out only confirmed addresses. One on our own interface needs no confirming:
    /// whoever asks for a place has just reached us.
    pub(super) fn listening(&mut self, address: &Multiaddr, is_now: bool) {
        match (is_public(address) && !is_relayed(address), is_now) {
            (true, true) => self.swarm.add_external_address(address.clone()),
            (true, false) => self.swarm.remove_external_address(address),
            (false, _) => {}
        }
    }

    /// What was learnt on one network says nothing of the next.
    pub(super) fn forget_reach(&mut self) {
        self.reach.observed = None;
        self.confirm(None);
        self.shared.lock().report.is_public = None;
    }

    fn confirm(&mut self, address: Option<Multiaddr>) {
        if let Some(old) = std::mem::replace(&mut self.reach.confirmed, address)
            .filter(|old| Some(old) != self.reach.confirmed.as_ref())
        {
            let bare = addresses::without_peer(old.clone());
            if !self.swarm.listeners().any(|own| *own == bare) && !self.announced.contains(&bare) {
                [old, bare].iter().for_each(|address| self.swarm.remove_external_address(address));
            }
        }
    }

    pub(super) fn on_autonat(&mut self, event: autonat::Event) {
        if let autonat::Event::StatusChanged { new, .. } = event {
            let (is_public, address) = match new {
                autonat::NatStatus::Public(address) => (Some(true), Some(address)),
                autonat::NatStatus::Private => (Some(false), None),
                autonat::NatStatus::Unknown => (None, None),
            };
            self.confirm(address);
            self.shared.lock().report.is_public = is_public;
            self.reserve();
        }
    }

    pub(super) fn on_upnp(&mut self, event: &upnp::Event) {
        self.shared.lock().report.upnp = Some(match event {
            upnp::Event::NewExternalAddr { .. } => "the router forwards our port",
            upnp::Event::ExpiredExternalAddr { .. } => "the router has stopped forwarding our port",
            upnp::Event::GatewayNotFound => "no router answers UPnP",
            upnp::Event::NonRoutableGateway => "the router is itself behind the provider's NAT",
        });
    }
}
