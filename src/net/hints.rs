//! What one run of the daemon has learnt of the network, for the next to start from.

use libp2p::Multiaddr;
use serde::{Deserialize, Serialize};

use super::sponsors::Sponsors;
use crate::format::code::Contact;
use crate::format::{Installation, hex};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hints {
    /// The Kademlia routing table: the peers to ask where others are.
    pub neighbours: Vec<Contact>,
    /// The last public addresses of the friends whose contacts have none now.
    pub former_ways_in: Vec<Contact>,
    pub introductions: Vec<Introduction>,
    pub sponsors: Sponsors,
    /// The public relays at which we last had places. Our codes last longer if we go back to them.
    pub public_relays: Vec<Multiaddr>,
}

/// A friend's word that we may use the relays of its other friends.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Introduction {
    pub sponsor: Installation,
    #[serde(with = "hex")]
    pub voucher: Vec<u8>,
    /// Each ends in its relay's peer ID.
    pub relays: Vec<Multiaddr>,
}
