//! Decides whose address records are kept.
//!
//! Friends' records always are. Those of strangers are kept too, since holders of one backup need
//! not be each other's friends. But keys cost nothing to make, so when the room for strangers is
//! full, the network that has the most records there gives one up.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use libp2p::PeerId;

const MAX_STRANGERS: usize = 1024;

/// The block of addresses that a peer is connected from. All relayed peers share `None`.
type Origin = Option<IpAddr>;

fn origin_of(ip: Option<IpAddr>) -> Origin {
    ip.map(|ip| match ip {
        IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() >> 8 << 8).into(),
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 80 << 80).into(),
    })
}

/// The peers that have a record here, the one that was heard from longest ago first.
#[derive(Default)]
pub struct RecordOwners(VecDeque<(PeerId, Origin)>);

impl RecordOwners {
    /// Notes a peer's record. Returns the peer whose record must go for it, if any.
    pub fn add(
        &mut self,
        peer: PeerId,
        ip: Option<IpAddr>,
        is_stranger: impl Fn(&PeerId) -> bool,
    ) -> Option<PeerId> {
        self.0.retain(|(owner, _)| *owner != peer);
        self.0.push_back((peer, origin_of(ip)));
        let mut counts: BTreeMap<Origin, usize> = BTreeMap::new();
        for (_, origin) in self.0.iter().filter(|(owner, _)| is_stranger(owner)) {
            *counts.entry(*origin).or_default() += 1;
        }
        if counts.values().sum::<usize>() <= MAX_STRANGERS {
            return None;
        }
        let most = counts.values().copied().max();
        let is_crowding = |(owner, origin): &(PeerId, Origin)| {
            is_stranger(owner) && counts.get(origin).copied() == most
        };
        // If every record is from a network of its own, the oldest goes. Otherwise the newest of a
        // crowd does, so that a flood cannot push out those that were there before it.
        let position = match most {
            Some(1) => self.0.iter().position(is_crowding),
            _ => self.0.iter().rposition(is_crowding),
        };
        self.0.remove(position?).map(|(owner, _)| owner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_strangers_displaces_only_itself() {
        let mut owners = RecordOwners::default();
        let [friend, neighbour, latecomer] = [(); 3].map(|()| PeerId::random());
        let mut add = |peer, ip: [u8; 4]| owners.add(peer, Some(ip.into()), |it| *it != friend);
        let mut dropped = Vec::from_iter(add(neighbour, [11, 0, 9, 200]));
        for number in 0..MAX_STRANGERS + 50 {
            dropped.extend(add(PeerId::random(), [11, 0, 9, number as u8]));
        }
        dropped.extend(add(friend, [11, 0, 9, 1]));
        dropped.extend(add(latecomer, [11, 0, 1, 1]));
        assert_eq!(dropped.len(), 52);
        assert!([friend, neighbour, latecomer].iter().all(|peer| !dropped.contains(peer)));
    }
}
