//! Wraps one of libp2p's protocols, so that it knows only the addresses that we choose for it.
//!
//! Left to themselves, the protocols tell each other of every address that anyone has ever
//! suggested, and never take one back.

use std::collections::HashMap;
use std::task::{Context, Poll, ready};

use libp2p::core::Endpoint;
use libp2p::core::transport::{ListenerId, PortUse};
use libp2p::swarm::behaviour::{
    ExpiredListenAddr, ExternalAddrConfirmed, ExternalAddrExpired, NewExternalAddrCandidate,
    NewListenAddr,
};
use libp2p::swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
    THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId};

pub struct Curated<B> {
    pub inner: B,
    /// Which of the addresses that it knows for other peers may be dialled.
    pub may_dial: fn(&Multiaddr) -> bool,
    own: Vec<Multiaddr>,
    /// Stands for all listeners.
    listener_id: ListenerId,
    direct_connections: HashMap<ConnectionId, PeerId>,
}

impl<B: NetworkBehaviour> Curated<B> {
    pub fn new(inner: B) -> Self {
        Self::dialling_only(inner, |_| true)
    }

    pub fn dialling_only(inner: B, may_dial: fn(&Multiaddr) -> bool) -> Self {
        let direct_connections = HashMap::new();
        Self {
            inner,
            may_dial,
            own: Vec::new(),
            listener_id: ListenerId::next(),
            direct_connections,
        }
    }

    /// Makes these all of this node's addresses, as far as the protocol knows.
    pub fn set_addresses(&mut self, addresses: Vec<Multiaddr>) {
        let Self { inner, listener_id, own, .. } = self;
        let listener_id = *listener_id;
        for addr in own.iter().filter(|old| !addresses.contains(old)) {
            inner.on_swarm_event(FromSwarm::ExternalAddrExpired(ExternalAddrExpired { addr }));
            inner.on_swarm_event(FromSwarm::ExpiredListenAddr(ExpiredListenAddr {
                listener_id,
                addr,
            }));
        }
        for addr in addresses.iter().filter(|new| !own.contains(new)) {
            inner.on_swarm_event(FromSwarm::ExternalAddrConfirmed(ExternalAddrConfirmed { addr }));
            inner.on_swarm_event(FromSwarm::NewListenAddr(NewListenAddr { listener_id, addr }));
        }
        *own = addresses;
    }

    /// The same for hole punching, which cannot forget an address, and so is made anew each time.
    pub fn set_candidates(&mut self, candidates: Vec<Multiaddr>, fresh: impl FnOnce() -> B) {
        if candidates == self.own {
            return;
        }
        self.inner = fresh();
        // It panics when a direct connection closes that it has not heard of.
        let nowhere = Multiaddr::empty();
        for (id, peer) in &self.direct_connections {
            let _ =
                self.inner.handle_established_inbound_connection(*id, *peer, &nowhere, &nowhere);
        }
        for addr in &candidates {
            let candidate = NewExternalAddrCandidate { addr };
            self.inner.on_swarm_event(FromSwarm::NewExternalAddrCandidate(candidate));
        }
        self.own = candidates;
    }
}

impl<B: NetworkBehaviour> NetworkBehaviour for Curated<B> {
    type ConnectionHandler = B::ConnectionHandler;
    type ToSwarm = B::ToSwarm;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<B>, ConnectionDenied> {
        self.inner.handle_established_inbound_connection(id, peer, local, remote)
    }

    fn handle_pending_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: Option<PeerId>,
        addresses: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        let mut known = self.inner.handle_pending_outbound_connection(id, peer, addresses, role)?;
        known.retain(self.may_dial);
        Ok(known)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port_use: PortUse,
    ) -> Result<THandler<B>, ConnectionDenied> {
        self.inner.handle_established_outbound_connection(id, peer, address, role, port_use)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::NewListenAddr(_)
            | FromSwarm::ExpiredListenAddr(_)
            | FromSwarm::NewExternalAddrCandidate(_)
            | FromSwarm::ExternalAddrConfirmed(_)
            | FromSwarm::ExternalAddrExpired(_) => return,
            FromSwarm::ConnectionEstablished(opened) if !opened.endpoint.is_relayed() => {
                self.direct_connections.insert(opened.connection_id, opened.peer_id);
            }
            FromSwarm::ConnectionClosed(closed) => {
                self.direct_connections.remove(&closed.connection_id);
            }
            _ => {}
        }
        self.inner.on_swarm_event(event);
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        id: ConnectionId,
        event: THandlerOutEvent<B>,
    ) {
        self.inner.on_connection_handler_event(peer, id, event);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<B::ToSwarm, THandlerInEvent<B>>> {
        loop {
            match ready!(self.inner.poll(cx)) {
                // The Swarm would keep each of these for good.
                ToSwarm::ExternalAddrConfirmed(_) => {}
                action => return Poll::Ready(action),
            }
        }
    }
}
