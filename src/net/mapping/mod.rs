//! Keeps the home's router forwarding our ports.
//!
//! Routers come up late, reboot, and change their address without telling anyone. So nothing is
//! taken to last: each round asks for the same mappings again, and reads the outer address anew.

mod pcp;
mod router;
mod upnp;

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

use super::addresses::{self, is_public, is_quic};
use super::chore::Rounds;
use super::swarm::{Command, Mapping, SwarmHandle};
use router::{Forwarded, MapError, Port, Router};
use upnp::Upnp;

/// The time between rounds, and so the longest for which a reboot goes unnoticed.
const INTERVAL: Duration = Duration::from_secs(60);
/// After a failure the pause starts at this, and doubles up to `INTERVAL`.
const FIRST_RETRY: Duration = Duration::from_secs(2);
/// One lost packet must not take our address from our friends.
const FAILURES_TO_WITHDRAW: u32 = 2;
/// The most networks whose routers are asked.
const MAX_ROUTERS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Upnp,
    Pcp,
    NatPmp,
}

impl Method {
    fn name(self) -> &'static str {
        match self {
            Self::Upnp => "UPnP",
            Self::Pcp => "PCP",
            Self::NatPmp => "NAT-PMP",
        }
    }
}

pub struct Mapper {
    swarm: SwarmHandle,
    /// A PCP router lets a mapping be renewed only by whoever shows this, so it outlasts a restart.
    nonce: [u8; 32],
    upnp: Upnp,
    /// The one that worked last is first.
    methods: [Method; 3],
    /// Our address on the network whose router forwards to us.
    mapped_at: Option<Ipv4Addr>,
}

impl Mapper {
    pub fn new(swarm: SwarmHandle, nonce: [u8; 32]) -> Self {
        let methods = [Method::Upnp, Method::Pcp, Method::NatPmp];
        Self { swarm, nonce, upnp: Upnp::default(), methods, mapped_at: None }
    }

    pub async fn run(mut self, mut rounds: Rounds) {
        let mut failures: u32 = 0;
        loop {
            let listening = self.swarm.shared.lock().listening.clone();
            let mut routers = router::all().await;
            routers.retain(|router| !ports_at(&listening, router.local).is_empty());
            routers.sort_by_key(|router| Some(router.local) != self.mapped_at);
            routers.truncate(MAX_ROUTERS);
            let is_on_same_network = routers.iter().any(|it| Some(it.local) == self.mapped_at);
            let outcome = self.ask_all(&routers, &listening).await;
            failures = if outcome.is_ok() { 0 } else { failures.saturating_add(1) };
            if outcome.is_ok() || failures >= FAILURES_TO_WITHDRAW || !is_on_same_network {
                let unmapped = |error: MapError| Mapping::failed(error.to_string());
                self.swarm.send(Command::SetMapping(outcome.unwrap_or_else(unmapped))).await;
            }
            let pause = match failures {
                0 => INTERVAL,
                _ => INTERVAL.min(FIRST_RETRY * (1 << (failures - 1).min(8))),
            };
            rounds.next(pause).await;
        }
    }

    /// Returns the first mapping that any router makes, or else the error that says the most.
    async fn ask_all(
        &mut self,
        routers: &[Router],
        listening: &[Multiaddr],
    ) -> Result<Mapping, MapError> {
        let mut worst = MapError::NoAnswer;
        for router in routers {
            for method in self.methods {
                match self.ask(method, router, &ports_at(listening, router.local)).await {
                    Ok(forwarded) => {
                        self.methods.sort_by_key(|other| *other != method);
                        self.mapped_at = Some(router.local);
                        return mapping(method, &forwarded);
                    }
                    Err(error) => worst = worst.max(error),
                }
            }
        }
        Err(worst)
    }

    /// It is enough that one port is forwarded. A router that ignores the first is not asked again.
    async fn ask(
        &mut self,
        method: Method,
        router: &Router,
        ports: &[Port],
    ) -> Result<Vec<Forwarded>, MapError> {
        let mut forwarded = Vec::new();
        let mut failure = MapError::NoAnswer;
        for port in ports {
            let outcome = match method {
                Method::Upnp => self.upnp.map(router, *port).await,
                Method::Pcp => pcp::map(router, *port, &self.nonce).await,
                Method::NatPmp => pcp::map_by_nat_pmp(router, *port).await,
            };
            match outcome {
                Ok(outer) => forwarded.push(outer),
                Err(MapError::NoAnswer) => break,
                Err(error) => failure = error,
            }
        }
        if forwarded.is_empty() { Err(failure) } else { Ok(forwarded) }
    }
}

/// The ports that we listen on at one of our addresses, those of TCP first.
fn ports_at(listening: &[Multiaddr], local: Ipv4Addr) -> Vec<Port> {
    let port = |address: &Multiaddr| {
        let socket = addresses::socket(address).filter(|it| it.ip() == IpAddr::V4(local))?;
        Some(Port { is_udp: is_quic(address), number: socket.port().try_into().ok()? })
    };
    let mut ports: Vec<Port> = listening.iter().filter_map(port).collect();
    ports.sort_unstable();
    ports
}

fn mapping(method: Method, forwarded: &[Forwarded]) -> Result<Mapping, MapError> {
    let address = |Forwarded { ip, port }: &Forwarded| {
        let host = Multiaddr::from(*ip);
        match port.is_udp {
            true => host.with(Protocol::Udp(port.number.get())).with(Protocol::QuicV1),
            false => host.with(Protocol::Tcp(port.number.get())),
        }
    };
    if forwarded.iter().any(|outer| outer.ip.is_unspecified()) {
        return Err(MapError::Offline);
    }
    let addresses: Vec<Multiaddr> = forwarded.iter().map(address).collect();
    if !addresses.iter().all(is_public) {
        return Err(MapError::BehindNat);
    }
    Ok(Mapping {
        addresses,
        in_words: format!("the router forwards our port, by {}", method.name()),
    })
}
