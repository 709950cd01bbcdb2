//! Works out this node's addresses from the present evidence, and tells each protocol its share.
//!
//! Invariant: nothing is carried over from the last time, so an address leaves as soon as the
//! evidence for it does.

use libp2p::{Multiaddr, dcutr};

use super::command::RelayKind;
use super::dial_back::DialBack;
use super::host::Host;
use super::observed::Observed;
use super::shared::Shared;
use crate::net::addresses::{self, is_ipv4, is_loopback, is_public, is_quic, is_relayed};

pub struct OwnAddresses {
    /// Those that the user has given as ours.
    announced: Vec<Multiaddr>,
    pub dial_back: DialBack,
    pub observed: Observed,
    /// Those that strangers may be told: neither the home network's, nor any that names a friend.
    pub for_strangers: Vec<Multiaddr>,
}

fn mapped(shared: &Shared) -> impl Iterator<Item = &Multiaddr> {
    shared.mapping.iter().flat_map(|mapping| &mapping.addresses)
}

impl OwnAddresses {
    pub fn new(announced: Vec<Multiaddr>) -> Self {
        let dial_back = DialBack::new();
        Self { announced, dial_back, observed: Observed::default(), for_strangers: Vec::new() }
    }

    /// The address whose port is most likely to be open from outside.
    pub fn to_test(&self, shared: &Shared) -> Option<Multiaddr> {
        let known = mapped(shared).chain(&self.announced).chain(&shared.listening);
        let best = known.min_by_key(|address| is_quic(address))?;
        Some(addresses::with_ip(best, [0, 0, 0, 0].into()))
    }

    /// A router may claim to forward a port that stays closed. But the fault may be the tester's,
    /// so its claim is dropped only while a relay leads to us.
    fn direct(&self, shared: &Shared) -> Vec<Multiaddr> {
        let believes_router = !self.dial_back.has_failed() || shared.places.is_empty();
        let mapped = mapped(shared).filter(|_| believes_router);
        let all = shared.listening.iter().chain(&self.announced).chain(mapped);
        all.chain(self.dial_back.confirmed()).cloned().collect()
    }

    pub fn update(&mut self, host: &mut Host) {
        let mut shared = host.shared.lock();
        shared.listening = host.swarm.listeners().filter(|it| !is_relayed(it)).cloned().collect();
        let mut candidates = self.observed.candidates(&shared.listening);
        candidates.extend(
            mapped(&shared).filter(|it| !candidates.contains(it)).cloned().collect::<Vec<_>>(),
        );
        let me = *host.swarm.local_peer_id();
        let behaviour = host.swarm.behaviour_mut();
        behaviour.dcutr.set_candidates(candidates, || dcutr::Behaviour::new(me));
        if !host.is_daemon {
            return;
        }
        // Being reachable over IPv6 is not enough, because some friends have only IPv4.
        shared.is_open = self.dial_back.confirmed().is_some_and(is_ipv4);
        let direct = addresses::worth_sharing(self.direct(&shared));
        let circuits = |is_own: bool| {
            let places = shared.places.values().filter(|it| (it.kind == RelayKind::Own) == is_own);
            places.flat_map(|place| place.relay.circuits()).collect::<Vec<_>>()
        };
        let all =
            addresses::worth_sharing([direct.clone(), circuits(true), circuits(false)].concat());
        let is_alone = direct.iter().all(is_loopback);
        let outside: Vec<_> = direct.into_iter().filter(|it| is_public(it) || is_alone).collect();
        self.for_strangers = [outside.clone(), circuits(false)].concat();

        // Identify answers whoever is connected, which then includes stock nodes.
        let told = if shared.stock.is_empty() { &all } else { &self.for_strangers };
        behaviour.identify.set_addresses(told.clone());
        if let Some(relay) = behaviour.relay.as_mut() {
            relay.set_addresses(outside);
        }
        if std::mem::replace(&mut shared.own_addresses, all.clone()) != all {
            tracing::debug!("our addresses are now {all:?}");
            host.report_move();
        }
    }
}
