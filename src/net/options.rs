//! The settings with which the network is started.

use std::sync::Arc;

use libp2p::Multiaddr;

use super::hints::Hints;
use super::limit::Pacer;
use crate::store::settings::Settings;

/// The libp2p nodes that run no p2pbackup, and that the user lets this node use.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct StockNodes {
    /// The relays to keep places at.
    pub relays: Vec<Multiaddr>,
    /// Where to enter the public network. With none, it is left alone.
    pub bootstrap: Vec<Multiaddr>,
}

impl StockNodes {
    pub fn of(settings: &Settings) -> Self {
        let bootstrap = if settings.public { settings.bootstrap.clone() } else { Vec::new() };
        Self { relays: settings.relays.clone(), bootstrap }
    }

    pub fn is_public(&self) -> bool {
        !self.bootstrap.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.relays.is_empty() && !self.is_public()
    }
}

#[derive(Default)]
pub struct Options {
    /// Where to accept connections. With none, this node listens only to punch holes.
    pub listen: Vec<Multiaddr>,
    /// What to give out as our addresses while not listening.
    pub advertise: Vec<Multiaddr>,
    /// Whether every IPv4 address in `listen` must work, as when the user chose them. Otherwise
    /// one that cannot be bound is skipped. A port that is in use is always an error.
    pub require_listen: bool,
    /// More addresses to give out, such as a DNS name or a forwarded port.
    pub announce: Vec<Multiaddr>,
    pub hints: Hints,
    pub stock: StockNodes,
    /// If this is set, the node relays for its friends, within this rate limit.
    pub relay_pacer: Option<Arc<Pacer>>,
    /// Whether to look for peers on the local network.
    pub mdns: bool,
    /// Whether to ask the router to forward our port.
    pub maps_ports: bool,
}
