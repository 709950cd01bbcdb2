//! Relays, and the addresses that lead through them. A connection through a relay is a *circuit*.

use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

use super::addresses::{self, is_quic, peer_of, without_peer};

#[derive(Debug, Clone, PartialEq)]
pub struct Relay {
    pub peer: PeerId,
    /// These are direct, so connecting to a relay never needs another. None has a peer ID.
    pub addresses: Vec<Multiaddr>,
}

/// The part of an address that leads to its relay. It ends in the relay's peer ID.
pub fn to_relay(circuit: &Multiaddr) -> Multiaddr {
    circuit.iter().take_while(|part| *part != Protocol::P2pCircuit).collect()
}

/// Groups addresses by the relay that they lead to or through, in the order of their first mention.
pub fn relays_in<'a>(addresses: impl IntoIterator<Item = &'a Multiaddr>) -> Vec<Relay> {
    let mut relays: Vec<Relay> = Vec::new();
    for address in addresses.into_iter().map(to_relay) {
        let Some(peer) = peer_of(&address) else { continue };
        let address = without_peer(address);
        match relays.iter_mut().find(|relay| relay.peer == peer) {
            Some(relay) if relay.addresses.contains(&address) => {}
            Some(relay) => relay.addresses.push(address),
            None => relays.push(Relay { peer, addresses: vec![address] }),
        }
    }
    relays
}

impl Relay {
    /// Its addresses, each followed by its peer ID.
    pub fn full_addresses(&self) -> impl Iterator<Item = Multiaddr> {
        self.addresses.iter().map(|address| address.clone().with(Protocol::P2p(self.peer)))
    }

    /// The addresses of whoever has a place at this relay.
    pub fn circuits(&self) -> impl Iterator<Item = Multiaddr> {
        self.full_addresses().map(|address| address.with(Protocol::P2pCircuit))
    }

    /// Keeps one address for TCP and one for QUIC, so that contacts stay short. A name outlasts an
    /// IP address, and IPv4 works from more homes than IPv6.
    pub fn shortened(mut self) -> Self {
        let rank = |address: &Multiaddr| addresses::ip(address).map(|ip| ip.is_ipv6());
        self.addresses.sort_by_key(|address| (is_quic(address), rank(address)));
        self.addresses.dedup_by_key(|address| is_quic(address));
        self
    }
}
