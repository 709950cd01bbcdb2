//! The state that handles can read without waiting for the Swarm's task.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use libp2p::multiaddr::Protocol::P2pCircuit;
use libp2p::{Multiaddr, PeerId};

use super::command::{Mapping, RelayKind};
use super::liveness::Pulses;
use crate::format::Installation;
use crate::format::code::Contact;
use crate::net::access::{Friends, RelayAccess};
use crate::net::addresses::is_way_in;
use crate::net::circuits::Relay;
use crate::net::hints::{Hints, Introduction};
use crate::net::options::{Options, StockNodes};
use crate::net::punches::Punches;
use crate::net::sponsors::{self, Sponsors};
use crate::net::transport::{Reachability, Route};

/// A reservation at a relay, through which others can call us.
pub struct Place {
    pub relay: Relay,
    pub kind: RelayKind,
}

/// Kept under one mutex, which is never held across an await.
#[derive(Default)]
pub struct Shared {
    // This node.
    pub own_addresses: Vec<Multiaddr>,
    /// The addresses of its sockets.
    pub listening: Vec<Multiaddr>,
    pub own_pass: Vec<u8>,
    pub mapping: Option<Mapping>,
    /// A friend has reached it over IPv4, so it needs no relay.
    pub is_open: bool,
    /// How often it has come to another network or address, or has woken from sleep.
    pub network_changes: u64,

    // Where others are.
    pub friends: Friends,
    /// Addresses that came from mDNS or from lookups, and not from the friend list.
    pub discovered: BTreeMap<PeerId, Vec<Multiaddr>>,
    /// The last public addresses of each friend. A friend whose router is rebooting tells us that
    /// it has none, and may then have no way to tell us that they are back.
    pub ways_in: BTreeMap<PeerId, Vec<Multiaddr>>,
    /// A copy of the Kademlia routing table.
    pub neighbours: BTreeMap<PeerId, Vec<Multiaddr>>,

    // Connected peers.
    /// The best route to each. A circuit through a stock relay is none.
    pub routes: BTreeMap<PeerId, Route>,
    /// Those that are connected over the local network.
    pub on_lan: BTreeSet<PeerId>,
    /// Those that have told us how they see our listening port.
    pub observers: BTreeSet<PeerId>,
    /// Some that are known to run p2pbackup, and so to carry whole backups as relays.
    pub own_kind: BTreeSet<PeerId>,
    pub pulses: Pulses,
    pub punches: Punches,

    // Relays.
    pub access: RelayAccess,
    pub sponsors: Sponsors,
    pub places: BTreeMap<PeerId, Place>,
    /// By sponsor.
    pub introductions: BTreeMap<PeerId, Introduction>,
    /// Why a relay from the settings gives us no place.
    pub relay_problems: BTreeMap<PeerId, String>,
    pub stock: StockNodes,
    /// The relays that have been met in the public network, newest first.
    pub public_relays: VecDeque<Relay>,
    pub last_public_relays: Vec<Multiaddr>,
    /// The public network has taken our present addresses.
    pub is_published: bool,
}

fn contacts<'a>(peers: impl Iterator<Item = (&'a PeerId, &'a Vec<Multiaddr>)>) -> Vec<Contact> {
    let contact = |(peer, addresses): (&PeerId, &Vec<Multiaddr>)| {
        let installation = Installation::of(*peer)?;
        Some(Contact { installation, addresses: addresses.clone(), pass: Vec::new() })
    };
    peers.filter_map(contact).collect()
}

impl Shared {
    pub fn new(options: &Options) -> Self {
        let Hints { former_ways_in, introductions, sponsors, public_relays, .. } =
            options.hints.clone();
        let by_peer = |contact: Contact| Some((contact.installation.peer_id()?, contact.addresses));
        let by_sponsor = |it: Introduction| Some((it.sponsor.peer_id()?, it));
        Self {
            own_addresses: options.advertise.clone(),
            stock: options.stock.clone(),
            ways_in: former_ways_in.into_iter().filter_map(by_peer).collect(),
            introductions: introductions.into_iter().filter_map(by_sponsor).collect(),
            sponsors,
            last_public_relays: public_relays,
            ..Self::default()
        }
    }

    pub fn hints(&self) -> Hints {
        let is_unlisted = |peer: &PeerId| {
            self.friends.get(peer).is_none_or(|friend| !friend.addresses.iter().any(is_way_in))
        };
        Hints {
            neighbours: contacts(self.neighbours.iter()),
            former_ways_in: contacts(self.ways_in.iter().filter(|(peer, _)| is_unlisted(peer))),
            introductions: self.introductions.values().cloned().collect(),
            sponsors: self.sponsors.clone(),
            public_relays: self.last_public_relays.clone(),
        }
    }

    pub fn set_friends(&mut self, friends: Friends) {
        self.ways_in.retain(|peer, _| friends.contains_key(peer));
        // A friend's lost computer is still our way to a place, and so to the friend's new one.
        let now = sponsors::now();
        self.introductions.retain(|_, it| self.sponsors.passes_of(it.sponsor, now).count() > 0);
        for (peer, friend) in &friends {
            let ways_in: Vec<_> =
                friend.addresses.iter().filter(|it| is_way_in(it)).cloned().collect();
            if !ways_in.is_empty() {
                self.ways_in.insert(*peer, ways_in);
            }
        }
        self.friends = friends;
        self.access.may_have_stale = true;
    }

    /// Where a peer may be, beside what its contact says.
    pub fn learnt_addresses(&self, peer: PeerId) -> Vec<Multiaddr> {
        let lists = self.discovered.get(&peer).into_iter().chain(self.ways_in.get(&peer));
        lists.flatten().cloned().collect()
    }

    /// A circle tends to share its relays, so ours are worth a try for a friend who has moved.
    pub fn likely_circuits(&self) -> Vec<Multiaddr> {
        let shared = self.places.values().filter(|place| place.kind != RelayKind::Public);
        let held = shared.flat_map(|place| place.relay.circuits());
        let named = self.stock.relays.iter().map(|relay| relay.clone().with(P2pCircuit));
        held.chain(named).collect()
    }

    /// Without the result of a test, which only its caller knows to be fresh.
    pub fn reachability(&self) -> Reachability {
        let named_problem = |(peer, problem)| format!("the relay {peer} {problem}");
        let mut stock_problems: Vec<String> =
            self.relay_problems.iter().map(named_problem).collect();
        if self.stock.is_public() && !self.is_published {
            stock_problems.push("the public network does not have your addresses yet".into());
        }
        Reachability {
            test: None,
            mapping: self.mapping.as_ref().map(|mapping| mapping.in_words.clone()),
            is_mapped: self.mapping.as_ref().is_some_and(|mapping| !mapping.addresses.is_empty()),
            has_own_relay: self.places.values().any(|place| place.kind == RelayKind::Own),
            has_stock_relay: self.places.values().any(|place| place.kind != RelayKind::Own),
            stock_problems,
            unpunched: self.punches.failed().filter_map(Installation::of).collect(),
        }
    }
}
