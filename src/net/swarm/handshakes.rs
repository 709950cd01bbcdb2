//! Limits the incoming connections that are still in their handshake, and so are anonymous.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::task::{Context, Poll};

use libp2p::core::{Endpoint, transport::PortUse};
use libp2p::swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm, dummy};
use libp2p::{Multiaddr, PeerId};

use crate::net::addresses;

/// TCP and QUIC are counted separately, so that a flood of one leaves the other open.
const MAX_PER_TRANSPORT: usize = 128;
/// This keeps a single host from using up a transport's allowance.
const MAX_PER_HOST: usize = 48;

/// Where a connection comes from.
#[derive(PartialEq)]
struct Origin {
    is_quic: bool,
    ip: Option<IpAddr>,
}

/// A behaviour that speaks no protocol, and only refuses connections.
#[derive(Default)]
pub struct HandshakeLimits {
    pending: HashMap<ConnectionId, Origin>,
}

type Handler = Result<dummy::ConnectionHandler, ConnectionDenied>;

impl NetworkBehaviour for HandshakeLimits {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let origin = Origin { is_quic: addresses::is_quic(remote), ip: addresses::ip(remote) };
        let same_transport = self.pending.values().filter(|other| other.is_quic == origin.is_quic);
        let same_host = self.pending.values().filter(|other| **other == origin);
        if same_transport.count() >= MAX_PER_TRANSPORT || same_host.count() >= MAX_PER_HOST {
            return Err(ConnectionDenied::new("too many connections are being set up"));
        }
        self.pending.insert(id, origin);
        Ok(())
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Handler {
        self.pending.remove(&id);
        Ok(dummy::ConnectionHandler)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Handler {
        Ok(dummy::ConnectionHandler)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        if let FromSwarm::ListenFailure(failure) = event {
            self.pending.remove(&failure.connection_id);
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        Poll::Pending
    }
}
