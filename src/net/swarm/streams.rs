//! The libp2p behaviour for the holder protocol. It only opens and accepts raw streams.
//!
//! A stream is opened on the connection that the caller chose, and every request for one ends
//! in a stream, an error, or the closing of that connection.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use libp2p::core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade};
use libp2p::swarm::handler::{ConnectionEvent, DialUpgradeError, FullyNegotiatedOutbound};
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, NotifyHandler, StreamUpgradeError, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, StreamProtocol};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::command::OpenReply;
use super::shared::Shared;
use crate::format::Installation;
use crate::net::addresses::{is_quic, is_relayed};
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
    shared: Arc<Mutex<Shared>>,
    /// This needs no bound: each entry has a caller waiting on it, and callers are bounded.
    requests: VecDeque<OpenRequest>,
    /// Wakes the Swarm when a request is added to an empty queue.
    waker: Option<Waker>,
}

impl Streams {
    pub fn new(events: mpsc::Sender<Event>, shared: Arc<Mutex<Shared>>) -> Self {
        Self { events, shared, requests: VecDeque::new(), waker: None }
    }

    pub fn open(&mut self, peer: PeerId, connection: ConnectionId, reply: OpenReply) {
        self.requests.push_back(OpenRequest { peer, connection, reply });
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    fn handler(&self, peer: PeerId, remote: &Multiaddr) -> Handler {
        Handler {
            peer,
            installation: Installation::of(peer),
            is_quic: is_quic(remote) && !is_relayed(remote),
            events: self.events.clone(),
            shared: self.shared.clone(),
            requests: VecDeque::new(),
        }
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
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        // Stock nodes may have other keys, but we are always the one to dial those.
        if Installation::of(peer).is_none() {
            return Err(ConnectionDenied::new("only Ed25519 peers are let in"));
        }
        Ok(self.handler(peer, remote))
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(self.handler(peer, remote))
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
    peer: PeerId,
    installation: Option<Installation>,
    is_quic: bool,
    events: mpsc::Sender<Event>,
    shared: Arc<Mutex<Shared>>,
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

    /// The router keeps the UDP port that a relay has reported only while it is in use.
    fn connection_keep_alive(&self) -> bool {
        self.is_quic && self.shared.lock().places.contains_key(&self.peer)
    }

    fn on_behaviour_event(&mut self, reply: OpenReply) {
        self.requests.push_back(reply);
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<Upgrade, Upgrade, (), OpenReply>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                // If the queue is full, the stream is dropped. Its sender sees that and retries.
                if let Some(from) = self.installation {
                    let _ = self.events.try_send(Event::Stream(from, Box::new(inbound.protocol)));
                }
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                let FullyNegotiatedOutbound { protocol: stream, info: reply } = outbound;
                let _ = reply.send(Ok(stream));
            }
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info: reply, error }) => {
                let _ = reply.send(Err(match error {
                    StreamUpgradeError::Timeout => NetError::Stalled,
                    StreamUpgradeError::NegotiationFailed => NetError::OtherProtocol,
                    error => NetError::Broken(error.to_string()),
                }));
            }
            _ => {}
        }
    }
}
