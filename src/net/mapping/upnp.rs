//! Asks a router to forward a port by UPnP.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Duration;

use igd_next::aio::Gateway;
use igd_next::aio::tokio::{Tokio, search_gateway};
use igd_next::{AddPortError, GetExternalIpError, PortMappingProtocol, SearchOptions};

use super::router::{Forwarded, LEASE_SECONDS, MapError, Port, Router};

/// A router may wait up to three seconds before it answers a search.
const SEARCH_TIME: Duration = Duration::from_secs(4);
/// If another computer has our port at the router, these are added to it. They are not random, so
/// that we get the same port again after a restart.
const PORT_OFFSETS: [u16; 4] = [0, 1009, 2018, 3027];
const PERMANENT: u32 = 0;

#[derive(Default)]
pub struct Upnp {
    /// The router that answered last, after our own address on its network.
    known: Option<(Ipv4Addr, Gateway<Tokio>)>,
}

impl Upnp {
    pub async fn map(&mut self, router: &Router, port: Port) -> Result<Forwarded, MapError> {
        if let Some((local, gateway)) = &self.known
            && *local == router.local
            && let Ok(forwarded) = add_mapping(gateway, router.local, port).await
        {
            return Ok(forwarded);
        }
        // After a reboot, a router may take its requests at another port.
        self.known = None;
        let mut options = SearchOptions::default();
        options.bind_addr = SocketAddr::new(router.local.into(), 0);
        options.timeout = Some(SEARCH_TIME);
        let gateway = search_gateway(options).await.map_err(|_| MapError::NoAnswer)?;
        let outcome = add_mapping(&gateway, router.local, port).await;
        self.known = Some((router.local, gateway));
        outcome
    }
}

async fn add_mapping(
    gateway: &Gateway<Tokio>,
    local: Ipv4Addr,
    port: Port,
) -> Result<Forwarded, MapError> {
    // Routers without a public address give an empty one, or an error.
    let ip = gateway.get_external_ip().await.map_err(|error| match error {
        GetExternalIpError::ActionNotAuthorized => MapError::refused(error),
        _ => MapError::Offline,
    })?;
    let protocol = if port.is_udp { PortMappingProtocol::UDP } else { PortMappingProtocol::TCP };
    let inner = SocketAddr::new(local.into(), port.number.get());
    let outer_ports = PORT_OFFSETS.iter().filter_map(|offset| port.number.checked_add(*offset));
    for number in outer_ports {
        let add =
            |lease| gateway.add_port(protocol, NonZeroU16::get(number), inner, lease, "p2pbackup");
        let outcome = match add(LEASE_SECONDS).await {
            Err(AddPortError::OnlyPermanentLeasesSupported) => add(PERMANENT).await,
            outcome => outcome,
        };
        match outcome {
            Ok(()) => return Ok(Forwarded { ip, port: Port { number, ..port } }),
            Err(AddPortError::PortInUse) => {}
            Err(error) => return Err(MapError::refused(error)),
        }
    }
    Err(MapError::refused("it is taken"))
}
