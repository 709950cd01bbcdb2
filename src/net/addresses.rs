//! Sorting, widening and resolving addresses.

use std::net::{IpAddr, SocketAddr};

use libp2p::{Multiaddr, multiaddr::Protocol};

use crate::format::code::MAX_ADDRESSES;

pub fn ip(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.into()),
        _ => None,
    }
}

pub fn is_relayed(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

pub fn is_quic(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::QuicV1)
}

/// An address with no PeerId at its end.
pub fn without_peer(mut address: Multiaddr) -> Multiaddr {
    if matches!(address.iter().last(), Some(Protocol::P2p(_))) {
        address.pop();
    }
    address
}

pub fn is_loopback(address: &Multiaddr) -> bool {
    ip(address).is_some_and(|ip| ip.is_loopback())
}

/// Whether an address means the same from anywhere on the Internet.
pub fn is_public(address: &Multiaddr) -> bool {
    match ip(address) {
        Some(IpAddr::V4(ip)) => {
            let carrier_grade = ip.octets()[0] == 100 && ip.octets()[1] & 0xc0 == 64;
            !(ip.is_private()
                || ip.is_loopback()
                || ip.is_link_local()
                || ip.is_unspecified()
                || carrier_grade)
        }
        Some(IpAddr::V6(ip)) => ip.segments()[0] & 0xe000 == 0x2000,
        None => true,
    }
}

fn is_usable(ip: IpAddr) -> bool {
    !(ip.is_unspecified()
        || ip.is_multicast()
        || matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local()))
}

pub fn socket(address: &Multiaddr) -> Option<SocketAddr> {
    match address.iter().nth(1)? {
        Protocol::Tcp(port) | Protocol::Udp(port) => Some(SocketAddr::new(ip(address)?, port)),
        _ => None,
    }
}

fn with_ip(address: &Multiaddr, ip: IpAddr) -> Multiaddr {
    address.replace(0, |_| Some(ip.into())).unwrap_or_else(|| address.clone())
}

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
    own_ips().into_iter().any(|ip| !ip.is_loopback() && is_usable(ip))
}

/// What a node that listened on these would be reached at, for when it is not running.
pub fn expected(listen: &[Multiaddr]) -> Vec<Multiaddr> {
    let own = own_ips();
    let widen = |address: &Multiaddr| match ip(address) {
        Some(any) if any.is_unspecified() => own
            .iter()
            .filter(|ip| ip.is_ipv4() == any.is_ipv4())
            .map(|ip| with_ip(address, *ip))
            .collect(),
        _ => vec![address.clone()],
    };
    listen
        .iter()
        .filter(|address| socket(address).is_some_and(|socket| socket.port() != 0))
        .flat_map(widen)
        .collect()
}

/// The addresses worth giving out, best first, in an order that does not depend on chance.
pub fn worth_sharing(mut addresses: Vec<Multiaddr>) -> Vec<Multiaddr> {
    addresses.retain(|address| ip(address).is_none_or(is_usable));
    if addresses
        .iter()
        .any(|address| is_loopback(address) && ip(address).is_some_and(|ip| ip.is_ipv4()))
    {
        addresses.retain(|address| ip(address) != Some(std::net::Ipv6Addr::LOCALHOST.into()));
    }
    addresses.sort_by_cached_key(|address| {
        (!is_public(address), is_relayed(address), is_loopback(address), address.to_vec())
    });
    addresses.dedup();
    // Each kind keeps some room, so that many of one cannot crowd out the only one that works.
    let mut counts = std::collections::BTreeMap::new();
    addresses.retain(|address| {
        let count = counts
            .entry((is_public(address), is_relayed(address), ip(address).map(|ip| ip.is_ipv4())))
            .or_insert(0);
        *count += 1;
        *count <= if is_public(address) { 4 } else { 8 }
    });
    addresses.truncate(MAX_ADDRESSES);
    addresses
}

/// Names are looked up at each dial, so a machine that boots offline works once it is not.
pub async fn resolve(address: &Multiaddr) -> Vec<Multiaddr> {
    let (name, wanted): (String, fn(&IpAddr) -> bool) = match address.iter().next() {
        Some(Protocol::Dns(name)) => (name.into(), |_| true),
        Some(Protocol::Dns4(name)) => (name.into(), IpAddr::is_ipv4),
        Some(Protocol::Dns6(name)) => (name.into(), IpAddr::is_ipv6),
        _ => {
            return ip(address)
                .filter(|ip| is_usable(*ip))
                .map(|_| address.clone())
                .into_iter()
                .collect();
        }
    };
    let lookup =
        tokio::time::timeout(std::time::Duration::from_secs(5), tokio::net::lookup_host((name, 0)))
            .await;
    let found = lookup.ok().and_then(Result::ok).into_iter().flatten().map(|socket| socket.ip());
    found.filter(wanted).take(4).map(|ip| with_ip(address, ip)).collect()
}
