//! The routers that this machine is behind, and what they can be asked and can answer.

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU16;

/// A mapping ends this long after it was last asked for.
pub const LEASE_SECONDS: u32 = 3600;

pub struct Router {
    /// Our own address on its network.
    pub local: Ipv4Addr,
    /// Its address. A VPN may have taken away the route that tells it.
    pub gateway: Option<Ipv4Addr>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Port {
    pub is_udp: bool,
    pub number: NonZeroU16,
}

/// The outer end of a mapping.
pub struct Forwarded {
    pub ip: IpAddr,
    pub port: Port,
}

/// The later variants tell the user more.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum MapError {
    #[error("no router answers UPnP, PCP or NAT-PMP")]
    NoAnswer,
    #[error("the router refuses to forward our port: {0}")]
    Refused(String),
    #[error("the router has no public address")]
    Offline,
    #[error("the router is itself behind the provider's NAT")]
    BehindNat,
}

impl MapError {
    /// The reason may quote the router, so it is made safe to show.
    pub fn refused(reason: impl ToString) -> Self {
        let short: String = reason.to_string().chars().take(200).collect();
        Self::Refused(crate::format::escape::shown(short))
    }
}

/// One for each private network that has a gateway, or for each at all if none has.
pub async fn all() -> Vec<Router> {
    let networks = tokio::task::spawn_blocking(crate::sys::networks).await.unwrap_or_default();
    let private = networks.into_iter().filter(|network| network.local.is_private());
    let mut routers: Vec<Router> =
        private.map(|network| Router { local: network.local, gateway: network.gateway }).collect();
    if routers.iter().any(|router| router.gateway.is_some()) {
        routers.retain(|router| router.gateway.is_some());
    }
    routers
}
