//! The state that handles can read without waiting for the Swarm's task.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use libp2p::{Multiaddr, PeerId};

use crate::format::code::Contact;
use crate::net::{Reachability, Route};

/// Kept under one mutex, which is never held across an await.
#[derive(Default)]
pub struct Shared {
    pub own_addresses: Vec<Multiaddr>,
    /// Addresses that came from mDNS or from signed records, and not from the friend list.
    pub discovered: BTreeMap<PeerId, Vec<Multiaddr>>,
    pub friends: BTreeMap<PeerId, Contact>,
    /// The peers that may use our relay because they showed a friend's pass, newest first.
    pub relay_guests: VecDeque<PeerId>,
    /// A copy of the Kademlia routing table.
    pub neighbours: BTreeMap<PeerId, Vec<Multiaddr>>,
    /// The best route to each peer that is connected.
    pub routes: BTreeMap<PeerId, Route>,
    /// The peers that are connected over the local network.
    pub on_lan: BTreeSet<PeerId>,
    pub reachability: Reachability,
}
