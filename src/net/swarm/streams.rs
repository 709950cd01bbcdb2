//! The libp2p behaviour for the holder protocol. It only opens and accepts raw streams.
//!
//! A stream is opened on the connection that the caller chose, and every request for one ends
//! in a stream, an error, or the closing of that connection.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::task::{Context, Poll, Waker};

use libp2p::core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade};
use libp2p::swarm::handler::{ConnectionEvent, DialUpgradeError, FullyNegotiatedOutbound};
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, NotifyHandler, StreamUpgradeError, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, StreamProtocol};
use tokio::sync::mpsc;

use super::command::OpenReply;
use crate::format::Installation;
use crate::net::transport::Event;
use crate::net::{NetError, wire};

const PROTOCOL: StreamProtocol = StreamProtocol::new("/p2pbackup/holder/1");

struct OpenRequest {
    peer: PeerId,
    connection: ConnectionId,
    reply: OpenReply,
}

pub struct Streams {
    events: mpsc::Sender<Event>,
    /// This needs no bound: each entry has a caller waiting on it, and callers are bounded.
    requests: VecDeque<OpenRequest>,
    /// Wakes the Swarm when a request is added to an empty queue.
    waker: Option<Waker>,
}

impl Streams {
    pub fn new(events: mpsc::Sender<Event>) -> Self {
        Self { events, requests: VecDeque::new(), waker: None }
    }

    pub fn open(&mut self, peer: PeerId, connection: ConnectionId, reply: OpenReply) {
        self.requests.push_back(OpenRequest { peer, connection, reply });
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

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<Infallible, OpenReply>> {
        let Some(request) = self.requests.pop_front() else {
            self.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        Poll::Ready(ToSwarm::NotifyHandler {
            peer_id: request.peer,
            handler: NotifyHandler::One(request.connection),
            event: request.reply,
        })
    }
}

/// Opens and accepts the streams of one connection.
pub struct Handler {
    peer: Installation,
    events: mpsc::Sender<Event>,
    requests: VecDeque<OpenReply>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

impl ConnectionHandler for Handler {
    type FromBehaviour = OpenReply;
    type ToBehaviour = Infallible;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = OpenReply;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ()).with_timeout(wire::STALL)
    }

    fn poll(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, OpenReply, Infallible>> {
        let Some(reply) = self.requests.pop_front() else { return Poll::Pending };
        let protocol =
            SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), reply).with_timeout(wire::STALL);
        Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
    }

    fn on_behaviour_event(&mut self, reply: OpenReply) {
        self.requests.push_back(reply);
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade, (), OpenReply>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                // If the queue is full, the stream is dropped. Its sender sees that and retries.
                let stream = Box::new(inbound.protocol);
                let _ = self.events.try_send(Event::Stream(self.peer, stream));
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                let FullyNegotiatedOutbound { protocol: stream, info: reply } = outbound;
                let _ = reply.send(Ok(stream));
            }
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info: reply, error }) => {
                let _ = reply.send(Err(match error {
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
