//! How friends and relays see this node from outside, which is where a hole can be punched.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use libp2p::Multiaddr;

use crate::net::addresses::{ip, is_ipv4, is_quic, with_ip};

/// Some homes have several outer addresses at once, and changing among those is no move.
const IPS_REMEMBERED: usize = 4;

#[derive(Default)]
pub struct Observed {
    /// Newest first.
    ips: VecDeque<IpAddr>,
    /// How our listening port was last seen, by whether that was over IPv4 and over QUIC.
    ports: BTreeMap<(bool, bool), Multiaddr>,
}

impl Observed {
    /// Takes in a report. Returns true if it shows that our IPv4 address has changed.
    pub fn note(&mut self, seen: &Multiaddr, is_of_listening_port: bool) -> bool {
        let Some(seen_ip) = ip(seen) else { return false };
        let has_moved =
            seen_ip.is_ipv4() && self.newest_ip(true).is_some() && !self.ips.contains(&seen_ip);
        self.ips.retain(|known| *known != seen_ip && (known.is_ipv4() || seen_ip.is_ipv4()));
        self.ips.push_front(seen_ip);
        self.ips.truncate(IPS_REMEMBERED);
        if is_of_listening_port {
            self.ports.insert((is_ipv4(seen), is_quic(seen)), seen.clone());
        }
        has_moved
    }

    pub fn newest_ip(&self, is_ipv4: bool) -> Option<IpAddr> {
        self.ips.iter().copied().find(|ip| ip.is_ipv4() == is_ipv4)
    }

    /// The addresses to punch at: those that were seen, and our own ports at our outer address,
    /// since most routers keep the port. That also covers QUIC when a relay has only TCP.
    pub fn candidates(&self, listening: &[Multiaddr]) -> Vec<Multiaddr> {
        let is_current = |seen: &&Multiaddr| ip(seen) == self.newest_ip(is_ipv4(seen));
        let guess = |own: &Multiaddr| Some(with_ip(own, self.newest_ip(is_ipv4(own))?));
        let seen = self.ports.values().filter(is_current).cloned();
        let mut all: Vec<Multiaddr> = seen.chain(listening.iter().filter_map(guess)).collect();
        all.sort_by_cached_key(Multiaddr::to_vec);
        all.dedup();
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_address_is_no_candidate_however_many_there_have_been() {
        let parse = |text: &str| text.parse::<Multiaddr>().unwrap();
        let listening = ["/ip4/10.0.0.2/tcp/7", "/ip4/10.0.0.2/udp/7/quic-v1"].map(parse);
        let mut observed = Observed::default();
        for last in 1..=30 {
            assert_eq!(observed.note(&parse(&format!("/ip4/11.0.0.{last}/tcp/9")), true), last > 1);
        }
        let expected =
            ["/ip4/11.0.0.30/tcp/7", "/ip4/11.0.0.30/tcp/9", "/ip4/11.0.0.30/udp/7/quic-v1"];
        assert_eq!(observed.candidates(&listening), expected.map(parse));
    }
}
