//! Looks up the DNS names in addresses.
//!
//! This is done at each dial, so a machine that starts offline works once it is online.

use std::net::IpAddr;
use std::time::Duration;

use futures::future::join_all;
use hickory_resolver::Resolver;
use hickory_resolver::proto::rr::RData;
use libp2p::{Multiaddr, multiaddr::Protocol};
use tokio::time::timeout;

use super::addresses::{ip, is_dialable, is_supported, peer_of, with_ip};

const DNS_TIMEOUT: Duration = Duration::from_secs(5);
/// How many of a name's IP addresses are dialled.
const MAX_IPS_PER_NAME: usize = 4;
/// A `/dnsaddr` name may list further such names, but only so deep, and so many in each round.
const MAX_DEPTH: usize = 3;
const MAX_LISTED: usize = 32;

/// Turns addresses into those that can be dialled. Each keeps the peer ID at its end.
pub async fn all(addresses: &[Multiaddr]) -> Vec<Multiaddr> {
    let mut addresses = addresses.to_vec();
    for _ in 0..MAX_DEPTH {
        if addresses.iter().any(|address| list_name(address).is_some()) {
            addresses = join_all(addresses.iter().map(listed_by)).await.concat();
            addresses.retain(|address| is_supported(address) || list_name(address).is_some());
            addresses.truncate(MAX_LISTED);
        }
    }
    addresses.retain(is_supported);
    join_all(addresses.iter().map(with_ips)).await.concat()
}

/// The name of the TXT records that a `/dnsaddr` address stands for.
fn list_name(address: &Multiaddr) -> Option<String> {
    match address.iter().next()? {
        Protocol::Dnsaddr(name) => Some(format!("_dnsaddr.{}.", name.trim_end_matches('.'))),
        _ => None,
    }
}

/// The addresses that a `/dnsaddr` address lists for its peer. Any other stands for itself.
async fn listed_by(address: &Multiaddr) -> Vec<Multiaddr> {
    let Some(name) = list_name(address) else { return vec![address.clone()] };
    let Ok(resolver) = Resolver::builder_tokio().and_then(|builder| builder.build()) else {
        return Vec::new();
    };
    let Ok(Ok(found)) = timeout(DNS_TIMEOUT, resolver.txt_lookup(name)).await else {
        return Vec::new();
    };
    let parse = |data: &RData| -> Option<Multiaddr> {
        let RData::TXT(text) = data else { return None };
        str::from_utf8(&text.txt_data.concat()).ok()?.strip_prefix("dnsaddr=")?.parse().ok()
    };
    let wanted = peer_of(address);
    let listed = found.answers().iter().filter_map(|record| parse(&record.data));
    listed.filter(|listed| wanted.is_none() || peer_of(listed) == wanted).collect()
}

async fn with_ips(address: &Multiaddr) -> Vec<Multiaddr> {
    let (name, is_wanted): (String, fn(&IpAddr) -> bool) = match address.iter().next() {
        Some(Protocol::Dns(name)) => (name.into(), |_| true),
        Some(Protocol::Dns4(name)) => (name.into(), IpAddr::is_ipv4),
        Some(Protocol::Dns6(name)) => (name.into(), IpAddr::is_ipv6),
        _ if ip(address).is_some_and(is_dialable) => return vec![address.clone()],
        _ => return Vec::new(),
    };
    let lookup = timeout(DNS_TIMEOUT, tokio::net::lookup_host((name, 0)));
    let Ok(Ok(sockets)) = lookup.await else { return Vec::new() };
    let ips = sockets.map(|socket| socket.ip()).filter(is_wanted);
    ips.take(MAX_IPS_PER_NAME).map(|ip| with_ip(address, ip)).collect()
}
