//! Connects to a peer by the cheapest route that works.
//!
//! There are three stages: TCP, then QUIC, then relays. Each starts when the one before it has
//! failed or has had a short head start, and the first to connect wins.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::{BoxFuture, join_all, select_ok};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};
use tokio::time::{Instant, error::Elapsed, sleep, timeout};

use super::addresses::{self, is_loopback, is_public, is_quic, is_relayed};
use super::swarm::DialFailure;
use super::{NetError, Route, Transport, wire};
use crate::format::Installation;
use crate::format::code::Contact;
use crate::format::pb::{self, reply::Answer, request::Ask};

/// TCP costs less CPU than QUIC, and both cost less than a relay, so each gets this head start.
const HEAD_START: Duration = Duration::from_millis(250);
/// How long a direct stage may take. The relay stage makes two connections, and gets twice this.
const STAGE_TIMEOUT: Duration = Duration::from_secs(12);
/// How long to wait for hole punching to replace a relayed connection with a direct one. That is
/// worth a wait, because a transfer stays on the connection that it began on.
const HOLE_PUNCH_WAIT: Duration = Duration::from_secs(3);
const HOLE_PUNCH_POLL: Duration = Duration::from_millis(50);
/// How many of a peer's relays are tried at once.
const MAX_RELAYS: usize = 3;
/// The most bytes that are accepted as a relay's reply to a pass.
const MAX_PASS_REPLY: usize = 1024;

/// A transport that can also be told to dial particular addresses.
#[async_trait::async_trait]
pub trait Dialer: Transport {
    /// Makes a new connection to `peer`, at whichever of the addresses answers first.
    async fn dial(&self, peer: PeerId, addresses: Vec<Multiaddr>) -> Result<(), DialFailure>;
}

/// How one stage ended.
struct StageOutcome {
    is_relayed: bool,
    result: Result<Result<(), DialFailure>, Elapsed>,
}

/// A relay through which a peer can be reached.
struct Relay {
    contact: Contact,
    /// The peer's address through this relay.
    circuit: Multiaddr,
}

/// Connects to `peer` at any of `addresses`. `pass` is the peer's pass, which its relays ask for.
pub async fn connect(
    dialer: &dyn Dialer,
    peer: PeerId,
    addresses: &[Multiaddr],
    pass: &[u8],
) -> Result<(), NetError> {
    let (relayed, direct): (Vec<_>, Vec<_>) = addresses.iter().cloned().partition(is_relayed);
    let resolved = join_all(direct.iter().map(addresses::resolve)).await.concat();
    let (quic, tcp): (Vec<_>, Vec<_>) = resolved.into_iter().partition(is_quic);
    let has_tcp = |host| tcp.iter().any(|address| addresses::ip(address) == host);
    let tcp_covers_quic = !tcp.is_empty() && quic.iter().map(addresses::ip).all(has_tcp);
    let mut stages = [tcp, quic, relayed].into_iter().filter(|stage| !stage.is_empty()).peekable();
    let started = Instant::now();
    let mut running = FuturesUnordered::new();
    let mut reason = None;
    let mut refused = false;
    loop {
        match stages.next() {
            Some(stage) if stage.iter().any(is_relayed) => {
                running.push(relay_stage(dialer, peer, &stage, pass));
            }
            Some(stage) => {
                // QUIC to a closed port fails only by timing out. If the same hosts have refused
                // TCP, we know the round-trip time, and waiting for a few round trips is enough.
                let time_limit = if refused && tcp_covers_quic {
                    Duration::from_millis(100) + 4 * started.elapsed()
                } else {
                    STAGE_TIMEOUT
                };
                running.push(direct_stage(dialer, peer, stage, time_limit));
            }
            None => {}
        }
        let outcome = tokio::select! {
            outcome = running.next() => outcome,
            () = sleep(HEAD_START), if stages.peek().is_some() => continue,
        };
        let Some(outcome) = outcome else { break };
        match outcome.result {
            Ok(Ok(())) => {
                if outcome.is_relayed {
                    wait_for_hole_punch(dialer, peer).await;
                }
                return Ok(());
            }
            Ok(Err(failure)) => {
                refused = failure.refused;
                // A relay's reason is the most informative. Without one, the first reason is kept.
                if outcome.is_relayed || reason.is_none() {
                    reason = Some(failure.reason);
                }
            }
            Err(_timed_out) => reason = reason.or(Some("no answer".into())),
        }
    }
    if !refused && are_all_private(addresses) {
        return Err(NetError::Hidden);
    }
    Err(NetError::Unreachable(reason.unwrap_or("no address is known".into())))
}

/// Whether there are addresses of another machine here, and none of them is public.
fn are_all_private(addresses: &[Multiaddr]) -> bool {
    !addresses.iter().any(is_public) && !addresses.iter().all(is_loopback)
}

/// Dials a peer directly. The Swarm goes on dialling after `time_limit`; only the wait ends.
fn direct_stage(
    dialer: &dyn Dialer,
    peer: PeerId,
    addresses: Vec<Multiaddr>,
    time_limit: Duration,
) -> BoxFuture<'_, StageOutcome> {
    timeout(time_limit, dialer.dial(peer, addresses))
        .map(|result| StageOutcome { is_relayed: false, result })
        .boxed()
}

/// Dials a peer through several of its relays at once.
fn relay_stage<'a>(
    dialer: &'a dyn Dialer,
    peer: PeerId,
    circuits: &[Multiaddr],
    pass: &'a [u8],
) -> BoxFuture<'a, StageOutcome> {
    let attempts: Vec<_> = relays_in(circuits)
        .into_values()
        .filter(|relay| relay.contact.installation.peer_id() != Some(peer))
        .take(MAX_RELAYS)
        .map(|relay| dial_through(dialer, peer, relay, pass).boxed())
        .collect();
    let first_success = async {
        if attempts.is_empty() {
            return Err(DialFailure::because("its relay's address is not valid"));
        }
        select_ok(attempts).await?;
        Ok(())
    };
    timeout(2 * STAGE_TIMEOUT, first_success)
        .map(|result| StageOutcome { is_relayed: true, result })
        .boxed()
}

/// Groups circuit addresses by the relay that they go through. The relays' contacts have only
/// direct addresses, so connecting to a relay never needs another relay.
fn relays_in(circuits: &[Multiaddr]) -> BTreeMap<Installation, Relay> {
    let mut relays = BTreeMap::new();
    for circuit in circuits {
        let mut address: Multiaddr =
            circuit.iter().take_while(|part| *part != Protocol::P2pCircuit).collect();
        let Some(Protocol::P2p(relay_id)) = address.pop() else { continue };
        let Some(installation) = Installation::of(relay_id) else { continue };
        let relay = relays.entry(installation).or_insert_with(|| Relay {
            contact: Contact { installation, ..Contact::default() },
            circuit: circuit.clone(),
        });
        relay.contact.addresses.push(address);
    }
    relays
}

/// Dials a peer through one relay. A relay serves its own friends, and anyone who shows the pass
/// of one of them, so the peer's pass is shown first.
async fn dial_through(
    dialer: &dyn Dialer,
    peer: PeerId,
    relay: Relay,
    pass: &[u8],
) -> Result<(), DialFailure> {
    try_quic_first(dialer, &relay.contact).await;
    let reply = show_pass(dialer, &relay.contact, pass)
        .await
        .map_err(|error| DialFailure::because(format!("its relay {error}")))?;
    let reason_if_failed = match reply.answer {
        Some(Answer::Done(_)) => "it is not connected to its relay",
        _ => "its relay does not know it",
    };
    dialer.dial(peer, vec![relay.circuit]).await.map_err(|_| DialFailure::because(reason_if_failed))
}

/// Tries to connect to a relay over QUIC, unless it is connected already. Hole punching needs the
/// address that our router gives our UDP port, and the relay reports the one that it sees.
async fn try_quic_first(dialer: &dyn Dialer, relay: &Contact) {
    let is_quic_to_ip = |address: &&Multiaddr| is_quic(address) && addresses::ip(address).is_some();
    let over_quic: Vec<Multiaddr> = relay.addresses.iter().filter(is_quic_to_ip).cloned().collect();
    if let Some(relay_id) = relay.installation.peer_id()
        && !over_quic.is_empty()
        && dialer.route(relay.installation).is_none()
    {
        let _ = timeout(Duration::from_secs(2), dialer.dial(relay_id, over_quic)).await;
    }
}

async fn show_pass(
    dialer: &dyn Dialer,
    relay: &Contact,
    pass: &[u8],
) -> Result<pb::Reply, NetError> {
    let mut stream = dialer.open(relay).await?;
    let request = pb::Request { ask: Some(Ask::Pass(pass.to_vec())), ..Default::default() };
    wire::send(&mut stream, &request).await?;
    wire::receive(&mut stream, MAX_PASS_REPLY).await
}

async fn wait_for_hole_punch(dialer: &dyn Dialer, peer: PeerId) {
    let deadline = Instant::now() + HOLE_PUNCH_WAIT;
    let route = || dialer.route(Installation::of(peer)?);
    while Instant::now() < deadline && route() == Some(Route::Relay) {
        sleep(HOLE_PUNCH_POLL).await;
    }
}
