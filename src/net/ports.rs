//! Finds out which ports this node can listen on, by binding them for a moment.

use std::io;
use std::net::{TcpListener, UdpSocket};

use libp2p::Multiaddr;

use super::addresses;
use super::error::StartError;

/// Picks a port that is free for both TCP and UDP, below the range that the kernel hands out.
pub fn free_port(mut random: impl FnMut() -> u64) -> u16 {
    let mut pick = || 20_000 + (random() % 12_000) as u16;
    let is_free = |port: &u16| {
        TcpListener::bind(("127.0.0.1", *port)).is_ok()
            && UdpSocket::bind(("127.0.0.1", *port)).is_ok()
    };
    std::iter::repeat_with(&mut pick).take(100).find(is_free).unwrap_or_else(pick)
}

/// Why QUIC cannot work on this system, if it cannot. It needs options on its socket that some
/// systems lack.
pub fn quic_problem() -> Option<io::Error> {
    let socket = UdpSocket::bind(("127.0.0.1", 0)).ok()?;
    quinn_udp::UdpSocketState::new((&socket).into()).err()
}

/// Returns the addresses that can be listened on. With `require_listen`, every IPv4 one must be.
///
/// libp2p would silently share a TCP port with another process, so it cannot be left to find out.
pub fn bindable(
    wanted: Vec<Multiaddr>,
    require_listen: bool,
) -> Result<Vec<Multiaddr>, StartError> {
    let mut usable = Vec::new();
    let has_quic = quic_problem().is_none();
    for address in wanted.into_iter().filter(|address| has_quic || !addresses::is_quic(address)) {
        match try_bind(&address) {
            Ok(()) => usable.push(address),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                let port = addresses::socket(&address).map_or(0, |socket| socket.port());
                return Err(StartError::PortInUse(port));
            }
            Err(error) if require_listen && addresses::is_ipv4(&address) => {
                return Err(StartError::Listen(address, error.to_string()));
            }
            Err(error) => tracing::info!("not listening on {address}: {error}"),
        }
    }
    Ok(usable)
}

/// Checks chosen addresses while a daemon may be using their ports.
pub fn check_hosts(wanted: &[Multiaddr]) -> Result<(), StartError> {
    for address in wanted.iter().filter(|address| addresses::is_ipv4(address)) {
        if let Some(socket) = addresses::socket(address)
            && let Err(error) = std::net::UdpSocket::bind((socket.ip(), 0))
        {
            return Err(StartError::Listen(address.clone(), error.to_string()));
        }
    }
    Ok(())
}

fn try_bind(address: &Multiaddr) -> io::Result<()> {
    let socket = addresses::socket(address).ok_or(io::ErrorKind::InvalidInput)?;
    if addresses::is_quic(address) {
        UdpSocket::bind(socket)?;
    } else {
        TcpListener::bind(socket)?;
    }
    Ok(())
}
