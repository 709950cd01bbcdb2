//! A behaviour that hands out raw streams on a connection of our choosing, and answers every
//! request to open one.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::task::{Context, Poll, Waker};

use libp2p::core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade};
use libp2p::swarm::handler::{
    ConnectionEvent, DialUpgradeError, FullyNegotiatedInbound, FullyNegotiatedOutbound,
};
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, NotifyHandler, StreamUpgradeError, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, Stream, StreamProtocol};
use tokio::sync::{mpsc, oneshot};

use super::handle::Event;
use super::{NetError, wire};
use crate::format::Installation;

const PROTOCOL: StreamProtocol = StreamProtocol::new("/p2pbackup/holder/1");

/// Dropped unanswered only if the connection closes.
pub type Opened = oneshot::Sender<Result<Stream, NetError>>;

pub struct Streams {
    events: mpsc::Sender<Event>,
    /// Each entry has a caller waiting on it, and callers bound their requests.
    requests: VecDeque<(PeerId, ConnectionId, Opened)>,
    waker: Option<Waker>,
}

impl Streams {
    pub fn new(events: mpsc::Sender<Event>) -> Self {
        Self { events, requests: VecDeque::new(), waker: None }
    }

    pub fn open(&mut self, peer: PeerId, connection: ConnectionId, opened: Opened) {
        self.requests.push_back((peer, connection, opened));
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    fn handler(&self, peer: PeerId) -> Result<Handler, ConnectionDenied> {
        let peer = Installation::of(peer)
            .ok_or_else(|| ConnectionDenied::new("only Ed25519 peers are spoken to"))?;
        Ok(Handler { peer, events: self.events.clone(), requests: VecDeque::new() })
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Infallible;

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.handler(peer)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        self.handler(peer)
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Opened>> {
        let Some((peer_id, connection, event)) = self.requests.pop_front() else {
            self.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        Poll::Ready(ToSwarm::NotifyHandler {
            peer_id,
            handler: NotifyHandler::One(connection),
            event,
        })
    }
}

pub struct Handler {
    peer: Installation,
    events: mpsc::Sender<Event>,
    requests: VecDeque<Opened>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

impl ConnectionHandler for Handler {
    type FromBehaviour = Opened;
    type ToBehaviour = Infallible;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Opened;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ()).with_timeout(wire::STALL)
    }

    fn poll(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, Opened, Infallible>> {
        self.requests.pop_front().map_or(Poll::Pending, |opened| {
            let protocol = SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), opened)
                .with_timeout(wire::STALL);
            Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
        })
    }

    fn on_behaviour_event(&mut self, opened: Opened) {
        self.requests.push_back(opened);
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade, (), Opened>) {
        match event {
            // If the queue is full the stream is dropped, which its sender sees and tries again.
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol, ..
            }) => {
                let _ = self.events.try_send(Event::Stream(self.peer, Box::new(protocol)));
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol,
                info,
            }) => _ = info.send(Ok(protocol)),
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info, error }) => {
                let _ = info.send(Err(match error {
                    StreamUpgradeError::Timeout => NetError::Stalled,
                    StreamUpgradeError::NegotiationFailed => {
                        NetError::Unreachable("it speaks another version of the protocol".into())
                    }
                    error => NetError::Broken(error.to_string()),
                }));
            }
            _ => {}
        }
    }
}
