//! Our reservations at relays. libp2p makes each a listener.

use std::collections::HashMap;

use libp2p::core::transport::ListenerId;
use libp2p::{Multiaddr, PeerId};
use tokio::sync::oneshot;

use super::command::{RelayKind, root_cause};
use super::host::Host;
use super::shared::Place;
use crate::net::addresses::{is_public, is_supported, without_peer};
use crate::net::circuits::{Relay, to_relay};

type Reply = oneshot::Sender<Result<(), String>>;

struct Request {
    relay: Relay,
    kind: RelayKind,
    /// It is taken when the relay accepts.
    reply: Option<Reply>,
}

#[derive(Default)]
pub struct Places(HashMap<ListenerId, Request>);

impl Places {
    pub fn take(&mut self, host: &mut Host, relay: Relay, kind: RelayKind, reply: Reply) {
        let is_asked = self.0.values().any(|request| request.relay.peer == relay.peer);
        if let Some(circuit) = relay.circuits().next().filter(|_| !is_asked)
            && let Ok(listener) = host.swarm.listen_on(circuit)
        {
            self.0.insert(listener, Request { relay: relay.clone(), kind, reply: Some(reply) });
        }
    }

    /// libp2p panics if a request is withdrawn before its answer, so only a held place is given up.
    pub fn give_up(&mut self, host: &mut Host, relay: PeerId) {
        let is_held = |request: &Request| request.relay.peer == relay && request.reply.is_none();
        for (listener, _) in self.0.iter().filter(|(_, request)| is_held(request)) {
            host.swarm.remove_listener(*listener);
        }
        host.shared.lock().places.remove(&relay);
    }

    /// Takes in one of the addresses that a relay has named on accepting. Those at which we know
    /// it come first, since it may name some that work only inside its own network.
    pub fn on_address(&mut self, host: &Host, listener: ListenerId, circuit: &Multiaddr) {
        let Some(Request { relay, kind, reply }) = self.0.get_mut(&listener) else { return };
        let address = without_peer(to_relay(circuit));
        if is_supported(&address) && is_public(&address) {
            relay.addresses.push(address);
        }
        *relay = relay.clone().shortened();
        let shared = &mut *host.shared.lock();
        shared.places.insert(relay.peer, Place { relay: relay.clone(), kind: *kind });
        if *kind == RelayKind::Public {
            let public = shared.places.values().filter(|place| place.kind == RelayKind::Public);
            shared.last_public_relays = public.flat_map(|it| it.relay.full_addresses()).collect();
        }
        if let Some(reply) = reply.take() {
            tracing::debug!("the relay {} has given us a place", relay.peer);
            let _ = reply.send(Ok(()));
        }
    }

    pub fn on_closed(&mut self, host: &Host, listener: ListenerId, error: Option<std::io::Error>) {
        let Some(Request { relay, reply, .. }) = self.0.remove(&listener) else { return };
        host.shared.lock().places.remove(&relay.peer);
        if let Some((reply, error)) = reply.zip(error) {
            let _ = reply.send(Err(format!("gives us no place ({})", root_cause(&error))));
        }
    }
}
