//! The settings with which the network is started.

use std::sync::Arc;

use libp2p::Multiaddr;

use super::limit::Pacer;
use crate::format::code::Contact;

#[derive(Default)]
pub struct Options {
    /// Where to accept connections. With none, this node only dials.
    pub listen: Vec<Multiaddr>,
    /// What to give out as our addresses while not listening.
    pub advertise: Vec<Multiaddr>,
    /// Whether every IPv4 address in `listen` must work, as when the user chose them. Otherwise
    /// one that cannot be bound is skipped. A port that is in use is always an error.
    pub require_listen: bool,
    /// More addresses to give out, such as a DNS name or a forwarded port.
    pub announce: Vec<Multiaddr>,
    /// The Kademlia routing table of an earlier run: the peers to ask where others are.
    pub neighbours: Vec<Contact>,
    /// If this is set, the node relays for its friends, within this rate limit.
    pub relay_pacer: Option<Arc<Pacer>>,
    /// Whether to look for peers on the local network.
    pub mdns: bool,
    /// Whether to ask the router to forward our port.
    pub upnp: bool,
}
