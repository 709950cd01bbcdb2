//! Bounds the connections that have not yet shown who they are.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::task::{Context, Poll};

use libp2p::core::{Endpoint, transport::PortUse};
use libp2p::swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm, dummy};
use libp2p::{Multiaddr, PeerId};

use super::addresses;

/// Counted for each transport apart, so that a flood of one leaves the other open.
const PER_TRANSPORT: usize = 128;
const PER_HOST: usize = 48;

#[derive(Default)]
pub struct Doorstep {
    waiting: HashMap<ConnectionId, (bool, Option<IpAddr>)>,
}

type Handler = Result<dummy::ConnectionHandler, ConnectionDenied>;

impl NetworkBehaviour for Doorstep {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let caller = (addresses::is_quic(remote), addresses::ip(remote));
        let alike = || self.waiting.values().filter(|(is_quic, _)| *is_quic == caller.0);
        if alike().count() >= PER_TRANSPORT
            || alike().filter(|other| **other == caller).count() >= PER_HOST
        {
            return Err(ConnectionDenied::new("too many connections are being set up"));
        }
        self.waiting.insert(id, caller);
        Ok(())
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Handler {
        self.waiting.remove(&id);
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
            self.waiting.remove(&failure.connection_id);
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        Poll::Pending
    }
}
