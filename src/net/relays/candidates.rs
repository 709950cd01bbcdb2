//! The relays at which this node could ask for a place.

use libp2p::{Multiaddr, PeerId};

use crate::format::pb;
use crate::net::addresses::{is_public, is_relayed, is_supported, is_way_in};
use crate::net::circuits::{Relay, relays_in};
use crate::net::swarm::{RelayKind, Shared};

pub struct Candidate {
    pub relay: Relay,
    pub kind: RelayKind,
    /// What to show it first, if it is only a friend of a friend.
    pub lodge: Option<pb::Lodge>,
}

impl Candidate {
    pub fn serves_every_home(&self) -> bool {
        self.relay.addresses.iter().any(is_way_in)
    }
}

/// The public addresses among those `listed` for a peer and those learnt of it since.
fn as_relay(shared: &Shared, peer: PeerId, listed: &[Multiaddr]) -> Option<Relay> {
    let learnt = shared.discovered.get(&peer).into_iter().flatten();
    let mut addresses = Vec::new();
    for address in listed.iter().chain(learnt) {
        let is_direct = is_public(address) && !is_relayed(address) && is_supported(address);
        if is_direct && !addresses.contains(address) {
            addresses.push(address.clone());
        }
    }
    (!addresses.is_empty()).then_some(Relay { peer, addresses })
}

/// The friends who give out a public address of their own, which need not be open.
pub fn friends_with_addresses(shared: &Shared) -> impl Iterator<Item = Relay> {
    shared.friends.iter().filter_map(|(peer, friend)| as_relay(shared, *peer, &friend.addresses))
}

pub fn all(shared: &Shared) -> Vec<Candidate> {
    let plain = |kind| move |relay| Candidate { relay, kind, lodge: None };
    let mut all: Vec<Candidate> =
        friends_with_addresses(shared).map(plain(RelayKind::Own)).collect();
    for introduction in shared.introductions.values() {
        let lodge = pb::Lodge {
            sponsor: introduction.sponsor.to_vec(),
            voucher: introduction.voucher.clone(),
            pass: shared.own_pass.clone(),
        };
        let strangers = relays_in(&introduction.relays).into_iter();
        let strangers = strangers.filter(|relay| !shared.friends.contains_key(&relay.peer));
        for relay in strangers.filter_map(|it| as_relay(shared, it.peer, &it.addresses)) {
            all.push(Candidate { relay, kind: RelayKind::Own, lodge: Some(lodge.clone()) });
        }
    }
    all.extend(relays_in(&shared.stock.relays).into_iter().map(plain(RelayKind::Named)));
    if shared.stock.is_public() {
        let found = relays_in(&shared.last_public_relays).into_iter();
        let found = found.chain(shared.public_relays.iter().cloned());
        all.extend(found.map(plain(RelayKind::Public)));
    }
    all
}
