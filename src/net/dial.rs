//! Reaching a peer by the cheapest way that works.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::{BoxFuture, join_all, select_ok};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use libp2p::multiaddr::Protocol;
use libp2p::swarm::DialError;
use libp2p::{Multiaddr, PeerId, TransportError};
use tokio::time::{Instant, sleep_until, timeout};

use super::addresses::{self, is_public, is_quic, is_relayed};
use super::handle::Net;
use super::{NetError, Route, Transport, wire};
use crate::format::code::Contact;
use crate::format::pb::{self, reply::Answer, request::Ask};
use crate::format::{Installation, escape};

/// TCP costs less CPU than QUIC, and both less than a relay, so each gets this head start.
const HEAD_START: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(12);
/// A transfer stays on the connection that it began on, so a hole is given this long to be punched.
const PUNCHING: Duration = Duration::from_secs(3);
const MAX_RELAYS: usize = 3;

#[derive(Debug, Clone)]
pub struct DialFailure {
    pub reason: String,
    /// Every host answered that nothing listens there.
    pub refused: bool,
}

impl DialFailure {
    pub fn because(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), refused: false }
    }
}

pub fn explain(error: &DialError) -> DialFailure {
    let root = |error: &TransportError<std::io::Error>| {
        let mut cause: &dyn std::error::Error = error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        escape::shown(cause.to_string())
    };
    match error {
        DialError::Transport(errors)
            if errors
                .iter()
                .all(|(_, error)| format!("{error:?}").contains("ConnectionRefused")) =>
        {
            DialFailure { reason: "its daemon is not running".into(), refused: true }
        }
        DialError::Transport(errors) => {
            DialFailure::because(errors.first().map(|(_, error)| root(error)).unwrap_or_default())
        }
        DialError::WrongPeerId { .. } => DialFailure::because("another node has its address"),
        other => DialFailure::because(escape::shown(other.to_string())),
    }
}

/// A relay serves its own friends, and those who show it one of their passes.
async fn through_relay(
    net: &Net,
    peer: PeerId,
    relay: Contact,
    circuit: Multiaddr,
    pass: &[u8],
) -> Result<(), DialFailure> {
    let show_pass = async {
        let mut stream = net.open(&relay).await?;
        wire::send(
            &mut stream,
            &pb::Request { ask: Some(Ask::Pass(pass.to_vec())), ..Default::default() },
        )
        .await?;
        wire::receive::<pb::Reply>(&mut stream, 1024).await
    };
    // Hole punching needs the address that our router gives our UDP port, which the relay sees and tells.
    let over_quic: Vec<Multiaddr> = relay
        .addresses
        .iter()
        .filter(|address| is_quic(address) && addresses::ip(address).is_some())
        .cloned()
        .collect();
    if let Some(id) = relay
        .installation
        .peer_id()
        .filter(|_| !over_quic.is_empty() && net.route(relay.installation).is_none())
    {
        let _ = timeout(Duration::from_secs(2), net.dial(id, over_quic)).await;
    }
    let reply =
        show_pass.await.map_err(|error| DialFailure::because(format!("its relay {error}")))?;
    net.dial(peer, vec![circuit]).await.map_err(|_| {
        DialFailure::because(if matches!(reply.answer, Some(Answer::Done(_))) {
            "it is not connected to its relay"
        } else {
            "its relay does not know it"
        })
    })
}

fn relay_stage<'a>(
    net: &'a Net,
    peer: PeerId,
    circuits: &[Multiaddr],
    pass: &'a [u8],
) -> BoxFuture<'a, Result<(), DialFailure>> {
    let mut relays: BTreeMap<Installation, (Contact, Multiaddr)> = BTreeMap::new();
    for circuit in circuits {
        let mut address: Multiaddr =
            circuit.iter().take_while(|part| *part != Protocol::P2pCircuit).collect();
        let Some(installation) = address.pop().and_then(|part| {
            if let Protocol::P2p(relay) = part { Installation::of(relay) } else { None }
        }) else {
            continue;
        };
        relays
            .entry(installation)
            .or_insert_with(|| (Contact { installation, ..Contact::default() }, circuit.clone()))
            .0
            .addresses
            .push(address);
    }
    // A relay's own contact has no circuits in it, so this goes no deeper.
    let attempts: Vec<_> = relays
        .into_values()
        .filter(|(relay, _)| relay.installation.peer_id() != Some(peer))
        .take(MAX_RELAYS)
        .map(|(relay, circuit)| through_relay(net, peer, relay, circuit, pass).boxed())
        .collect();
    async {
        if attempts.is_empty() {
            Err(DialFailure::because("its relay's address is not valid"))
        } else {
            select_ok(attempts).await.map(drop)
        }
    }
    .boxed()
}

pub async fn connect(
    net: &Net,
    peer: PeerId,
    addresses: &[Multiaddr],
    pass: &[u8],
) -> Result<(), NetError> {
    let (relayed, direct): (Vec<_>, Vec<_>) = addresses.iter().cloned().partition(is_relayed);
    let (quic, tcp): (Vec<_>, Vec<_>) = join_all(direct.iter().map(addresses::resolve))
        .await
        .concat()
        .into_iter()
        .partition(is_quic);
    let same_hosts = !tcp.is_empty()
        && quic.iter().all(|q| tcp.iter().any(|t| addresses::ip(t) == addresses::ip(q)));
    let mut stages = [tcp, quic, relayed].into_iter().filter(|stage| !stage.is_empty()).peekable();
    let (started, mut running) = (Instant::now(), FuturesUnordered::new());
    let (mut failure, mut refused) = (None, false);
    loop {
        match stages.next() {
            Some(circuits) if circuits.iter().any(is_relayed) => running.push(
                timeout(2 * PATIENCE, relay_stage(net, peer, &circuits, pass))
                    .map(|outcome| (true, outcome))
                    .boxed(),
            ),
            Some(stage) => {
                // QUIC to a closed port fails only by timing out. If TCP to the same hosts was refused,
                // the round trip is known and a few are enough. The dial itself goes on regardless.
                let patience = if refused && same_hosts {
                    Duration::from_millis(100) + 4 * started.elapsed()
                } else {
                    PATIENCE
                };
                running.push(
                    timeout(patience, net.dial(peer, stage))
                        .map(|outcome| (false, outcome))
                        .boxed(),
                );
            }
            None => {}
        }
        tokio::select! {
            outcome = running.next() => match outcome {
                Some((is_relay, Ok(Ok(())))) => {
                    let until = Instant::now() + PUNCHING;
                    while is_relay && Instant::now() < until && Installation::of(peer).and_then(|peer| net.route(peer)) == Some(Route::Relay) {
                        sleep_until(Instant::now() + HEAD_START / 5).await;
                    }
                    return Ok(());
                }
                // The relay knows best why, and after it the first to fail.
                Some((is_relay, Ok(Err(error)))) => {
                    refused = error.refused;
                    failure = failure.filter(|_| !is_relay).or(Some(error.reason));
                }
                Some((_, Err(_))) => _ = failure.get_or_insert("no answer".into()),
                None => break,
            },
            () = sleep_until(Instant::now() + HEAD_START), if stages.peek().is_some() => {}
        }
    }
    let is_hidden = !refused
        && !addresses.is_empty()
        && !addresses.iter().any(is_public)
        && !addresses.iter().all(addresses::is_loopback);
    Err(if is_hidden {
        NetError::Hidden
    } else {
        NetError::Unreachable(failure.unwrap_or("no address is known".into()))
    })
}
