//! Asks a router to forward a port by PCP, or by NAT-PMP, its forerunner.

use std::time::Duration;

use crab_nat::{
    GatewayAddress, InternetProtocol, PortMappingOptions, PortMappingType, TimeoutConfig, natpmp,
    pcp,
};

use super::router::{Forwarded, LEASE_SECONDS, MapError, Port, Router};

/// Three tries in under two seconds. The next round is the real retry.
const TIMEOUTS: TimeoutConfig = TimeoutConfig {
    initial_timeout: Duration::from_millis(250),
    max_retries: 2,
    max_retry_timeout: None,
};

fn gateway(router: &Router) -> Result<GatewayAddress, MapError> {
    router.gateway.map(GatewayAddress::from).ok_or(MapError::NoAnswer)
}

fn protocol(port: Port) -> InternetProtocol {
    if port.is_udp { InternetProtocol::Udp } else { InternetProtocol::Tcp }
}

fn options(port: Port) -> PortMappingOptions {
    PortMappingOptions {
        external_port: Some(port.number),
        lifetime_seconds: Some(LEASE_SECONDS),
        timeout_config: Some(TIMEOUTS),
    }
}

pub async fn map(router: &Router, port: Port, nonce: &[u8; 32]) -> Result<Forwarded, MapError> {
    let nonce = std::array::from_fn(|index| u32::from_be_bytes(nonce.as_chunks().0[index]));
    let request = pcp::BaseMapRequest::new(
        gateway(router)?,
        router.local.into(),
        protocol(port),
        port.number,
    );
    let asked = pcp::port_mapping(request, Some(nonce), None, options(port)).await;
    let mapping = asked.map_err(|failure| match failure {
        pcp::Failure::Socket(_) | pcp::Failure::Timeout | pcp::Failure::UnsupportedVersion(_) => {
            MapError::NoAnswer
        }
        pcp::Failure::NetworkFailure(_) => MapError::Offline,
        other => MapError::refused(other),
    })?;
    let PortMappingType::Pcp { external_ip, .. } = mapping.mapping_type() else {
        return Err(MapError::NoAnswer);
    };
    let port = Port { number: mapping.external_port(), ..port };
    Ok(Forwarded { ip: external_ip.to_canonical(), port })
}

pub async fn map_by_nat_pmp(router: &Router, port: Port) -> Result<Forwarded, MapError> {
    let gateway = gateway(router)?;
    let to_error = |failure| match failure {
        natpmp::Failure::Socket(_)
        | natpmp::Failure::Timeout
        | natpmp::Failure::UnsupportedVersion(_) => MapError::NoAnswer,
        natpmp::Failure::NetworkFailure => MapError::Offline,
        other => MapError::refused(other),
    };
    let ip = natpmp::external_address(gateway, Some(TIMEOUTS)).await.map_err(to_error)?;
    let asked = natpmp::port_mapping(gateway, protocol(port), port.number, options(port)).await;
    let number = asked.map_err(to_error)?.external_port();
    Ok(Forwarded { ip: ip.into(), port: Port { number, ..port } })
}
