//! Classifies network addresses, and chooses those to give out.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};

use crate::format::code::MAX_ADDRESSES;

/// The IP address that an address starts with. It is `None` for a DNS name.
pub fn ip(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.into()),
        _ => None,
    }
}

pub fn is_ipv4(address: &Multiaddr) -> bool {
    ip(address).is_some_and(|ip| ip.is_ipv4())
}

pub fn is_relayed(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

pub fn is_quic(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::QuicV1)
}

/// Whether an address is a host and a port for TCP or QUIC, with at most a peer ID after them.
pub fn is_supported(address: &Multiaddr) -> bool {
    let bare = without_peer(address.clone());
    let parts: Vec<Protocol> = bare.iter().collect();
    matches!(parts[..], [_, Protocol::Tcp(_)] | [_, Protocol::Udp(_), Protocol::QuicV1])
}

/// The peer ID at the end of an address.
pub fn peer_of(address: &Multiaddr) -> Option<PeerId> {
    match address.iter().last()? {
        Protocol::P2p(peer) => Some(peer),
        _ => None,
    }
}

/// Removes the peer ID from the end of an address, if it has one.
pub fn without_peer(mut address: Multiaddr) -> Multiaddr {
    if matches!(address.iter().last(), Some(Protocol::P2p(_))) {
        address.pop();
    }
    address
}

pub fn is_loopback(address: &Multiaddr) -> bool {
    ip(address).is_some_and(|ip| ip.is_loopback())
}

/// Whether an address means the same from anywhere on the Internet. DNS names count as public.
pub fn is_public(address: &Multiaddr) -> bool {
    match ip(address) {
        Some(IpAddr::V4(ip)) => {
            // Providers use 100.64.0.0/10 behind their own NAT.
            let carrier_grade = ip.octets()[0] == 100 && ip.octets()[1] & 0xc0 == 64;
            !(ip.is_private()
                || ip.is_loopback()
                || ip.is_link_local()
                || ip.is_unspecified()
                || carrier_grade)
        }
        // Global unicast addresses are those in 2000::/3.
        Some(IpAddr::V6(ip)) => ip.segments()[0] & 0xe000 == 0x2000,
        None => true,
    }
}

/// Whether an address can be reached from any home. Many have no IPv6, and most keep it closed.
pub fn is_way_in(address: &Multiaddr) -> bool {
    is_public(address) && ip(address).is_none_or(|ip| ip.is_ipv4())
}

/// Whether an address can only be on a network that this machine is on too.
pub fn is_on_lan(address: &Multiaddr) -> bool {
    !is_relayed(address)
        && match ip(address) {
            Some(IpAddr::V4(ip)) => ip.is_private() || ip.is_link_local(),
            Some(IpAddr::V6(ip)) => ip.is_unique_local() || ip.is_unicast_link_local(),
            None => false,
        }
}

/// What the public addresses of all machines in one home have in common: the router's address with
/// IPv4, and the first 64 bits with IPv6.
pub fn home_address(address: &Multiaddr) -> Option<IpAddr> {
    match ip(address).filter(|_| is_public(address) && !is_relayed(address))? {
        IpAddr::V6(ip) => Some(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into()),
        ip => Some(ip),
    }
}

/// Whether an IP address can be dialled as it is.
pub fn is_dialable(ip: IpAddr) -> bool {
    !(ip.is_unspecified()
        || ip.is_multicast()
        || matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local()))
}

/// The IP address and port of an address, if it has both.
pub fn socket(address: &Multiaddr) -> Option<SocketAddr> {
    match address.iter().nth(1)? {
        Protocol::Tcp(port) | Protocol::Udp(port) => Some(SocketAddr::new(ip(address)?, port)),
        _ => None,
    }
}

pub fn with_ip(address: &Multiaddr, ip: IpAddr) -> Multiaddr {
    address.replace(0, |_| Some(ip.into())).unwrap_or_else(|| address.clone())
}

/// The IP addresses of this machine's working interfaces.
fn own_ips() -> Vec<IpAddr> {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    interfaces
        .iter()
        .filter(|interface| interface.is_loopback() || interface.is_oper_up())
        .map(if_addrs::Interface::ip)
        .collect()
}

/// Whether this machine is on any network at all.
pub fn is_connected() -> bool {
    own_ips().into_iter().any(|ip| !ip.is_loopback() && is_dialable(ip))
}

/// The addresses that a node will have once it listens on `listen`, for when it is not running.
/// A wildcard stands for each of this machine's addresses, and port 0 cannot be predicted.
pub fn expected(listen: &[Multiaddr]) -> Vec<Multiaddr> {
    let own = own_ips();
    let expand_wildcard = |address: &Multiaddr| match ip(address) {
        Some(wildcard) if wildcard.is_unspecified() => own
            .iter()
            .filter(|ip| ip.is_ipv4() == wildcard.is_ipv4())
            .map(|ip| with_ip(address, *ip))
            .collect(),
        _ => vec![address.clone()],
    };
    listen
        .iter()
        .filter(|address| socket(address).is_some_and(|socket| socket.port() != 0))
        .flat_map(expand_wildcard)
        .collect()
}

/// A class of addresses that tend to work or fail together.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Kind {
    is_public: bool,
    is_relayed: bool,
    /// It is `None` for a DNS name.
    is_ipv4: Option<bool>,
}

impl Kind {
    fn of(address: &Multiaddr) -> Self {
        Self {
            is_public: is_public(address),
            is_relayed: is_relayed(address),
            is_ipv4: ip(address).map(|ip| ip.is_ipv4()),
        }
    }
}

/// Chooses the addresses to give out, best first. The order of the input makes no difference.
pub fn worth_sharing(mut addresses: Vec<Multiaddr>) -> Vec<Multiaddr> {
    addresses.retain(|address| ip(address).is_none_or(is_dialable));
    // One loopback address is enough.
    if addresses.iter().any(|address| is_loopback(address) && is_ipv4(address)) {
        addresses.retain(|address| ip(address) != Some(Ipv6Addr::LOCALHOST.into()));
    }
    addresses.sort_by_cached_key(|address| {
        (!is_public(address), is_relayed(address), is_loopback(address), address.to_vec())
    });
    addresses.dedup();
    // Each kind is capped, so that many of one kind cannot crowd out the only address that works.
    let mut counts = BTreeMap::new();
    addresses.retain(|address| {
        let cap = if is_public(address) && !is_relayed(address) { 4 } else { 8 };
        let count = counts.entry(Kind::of(address)).or_insert(0);
        *count += 1;
        *count <= cap
    });
    addresses.truncate(MAX_ADDRESSES);
    addresses
}
