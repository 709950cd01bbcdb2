//! Connects to a peer by the cheapest route that works.
//!
//! There are three stages: TCP, then QUIC, then relays. Each starts when the one before it has
//! failed or has had a short head start, and the first to connect wins.

use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use libp2p::{Multiaddr, PeerId};
use tokio::time::{Instant, error::Elapsed, sleep, timeout};

use super::addresses::{self, is_loopback, is_public, is_quic, is_relayed};
use super::circuits::{Relay, relays_in};
use super::error::NetError;
use super::ports::quic_problem;
use super::swarm::{DialFailure, DialFrom, Purpose, RelayKind, SwarmHandle};
use super::transport::Route;
use super::{punches, resolve, wire};
use crate::format::pb::{self, reply::Answer, request::Ask};

/// TCP costs less CPU than QUIC, and both cost less than a relay, so each gets this head start.
const HEAD_START: Duration = Duration::from_millis(250);
/// How long a direct stage may take.
pub const STAGE_TIMEOUT: Duration = Duration::from_secs(12);
/// The relay stage makes two connections, and then may wait for a hole.
const RELAY_STAGE_TIMEOUT: Duration = Duration::from_secs(36);
/// How long to wait for hole punching where a relayed connection would do. That is worth a wait,
/// because a transfer stays on the connection that it began on.
const HOLE_PUNCH_WAIT: Duration = Duration::from_secs(3);
/// How many relays are tried, each this long after the one before.
const MAX_RELAYS: usize = 6;
const RELAY_HEAD_START: Duration = Duration::from_millis(500);
/// How long a relay gets to answer over QUIC, and then to say how it sees us.
const RELAY_ANSWER_TIME: Duration = Duration::from_secs(2);
/// The most bytes that are accepted as the reply to a pass, a voucher or an introduction.
const MAX_GRANT_REPLY: usize = 1024;

/// Whom to connect to, and what for.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub peer: PeerId,
    /// The peer's pass, which our own kind of relay asks for.
    pub pass: &'a [u8],
    pub purpose: Purpose,
}

/// How one stage ended.
struct StageOutcome {
    is_relayed: bool,
    result: Result<Result<(), DialFailure>, Elapsed>,
}

/// Connects at any of `addresses`.
pub async fn connect(
    swarm: &SwarmHandle,
    call: Call<'_>,
    addresses: &[Multiaddr],
) -> Result<(), NetError> {
    let (mut relayed, direct): (Vec<_>, Vec<_>) = addresses.iter().cloned().partition(is_relayed);
    let named_relays = relays_in(&relayed).len();
    relayed.extend(swarm.shared.lock().likely_circuits());
    let (quic, tcp): (Vec<_>, Vec<_>) = resolve::all(&direct).await.into_iter().partition(is_quic);
    let has_tcp = |host| tcp.iter().any(|address| addresses::ip(address) == host);
    let tcp_covers_quic = !tcp.is_empty() && quic.iter().map(addresses::ip).all(has_tcp);
    let mut stages = [tcp, quic, relayed].into_iter().filter(|stage| !stage.is_empty()).peekable();
    let started = Instant::now();
    let mut running = FuturesUnordered::new();
    let mut reason = None;
    let mut refused = false;
    let mut is_unpunched = false;
    loop {
        match stages.next() {
            Some(stage) if stage.iter().any(is_relayed) => {
                running.push(relay_stage(swarm, call, relays_in(&stage)));
            }
            Some(stage) => {
                // QUIC to a closed port fails only by timing out. If the same hosts have refused
                // TCP, we know the round-trip time, and waiting for a few round trips is enough.
                let time_limit = if refused && tcp_covers_quic {
                    Duration::from_millis(100) + 4 * started.elapsed()
                } else {
                    STAGE_TIMEOUT
                };
                running.push(direct_stage(swarm, call.peer, stage, time_limit));
            }
            None => {}
        }
        let outcome = tokio::select! {
            outcome = running.next() => outcome,
            () = sleep(HEAD_START), if stages.peek().is_some() => continue,
        };
        let Some(outcome) = outcome else { break };
        match outcome.result {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(DialFailure::Unpunched)) => is_unpunched = true,
            // A relay that was only a guess has nothing to say of the peer.
            _ if outcome.is_relayed && named_relays == 0 => {}
            Ok(Err(failure)) => {
                refused = failure == DialFailure::Refused;
                // A relay's reason is the most informative. Without one, the first reason is kept.
                if outcome.is_relayed || reason.is_none() {
                    reason = Some(failure.to_string());
                }
            }
            Err(_timed_out) => reason = reason.or(Some("no answer".into())),
        }
    }
    if is_unpunched {
        return Err(NetError::Unpunched);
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
    swarm: &SwarmHandle,
    peer: PeerId,
    addresses: Vec<Multiaddr>,
    time_limit: Duration,
) -> BoxFuture<'_, StageOutcome> {
    let is_tcp = !addresses.iter().any(is_quic);
    let dial = move || swarm.dial(peer, addresses.clone(), DialFrom::AnyPort);
    let dialling = async move { if is_tcp { again_if_cut_off(dial).await } else { dial().await } };
    timeout(time_limit, dialling).map(|result| StageOutcome { is_relayed: false, result }).boxed()
}

/// A daemon that is just ending takes a call and drops it. Only a second call is refused, and so
/// shows that QUIC is not worth waiting for.
async fn again_if_cut_off<F: Future<Output = Result<(), DialFailure>>>(
    dial: impl Fn() -> F,
) -> Result<(), DialFailure> {
    let began = Instant::now();
    match dial().await {
        Err(first) if first != DialFailure::Refused && began.elapsed() < HEAD_START => dial()
            .await
            .map_err(|second| if second == DialFailure::Refused { second } else { first }),
        outcome => outcome,
    }
}

/// Dials a peer through several relays. If all fail, the reason is that of the first.
fn relay_stage<'a>(
    swarm: &'a SwarmHandle,
    call: Call<'a>,
    relays: Vec<Relay>,
) -> BoxFuture<'a, StageOutcome> {
    let others = relays.into_iter().filter(|relay| relay.peer != call.peer).take(MAX_RELAYS);
    let attempt = |(place, relay): (u32, Relay)| async move {
        sleep(place * RELAY_HEAD_START).await;
        (place, dial_through(swarm, call, &relay).await)
    };
    let mut attempts: FuturesUnordered<_> = (0..).zip(others).map(attempt).collect();
    let first_success = async move {
        let mut reason = DialFailure::because("its relay's address is not valid");
        while let Some((place, outcome)) = attempts.next().await {
            let Err(failure) = outcome else { return Ok(()) };
            if failure == DialFailure::Unpunched || (place == 0 && reason != DialFailure::Unpunched)
            {
                reason = failure;
            }
        }
        Err(reason)
    };
    timeout(RELAY_STAGE_TIMEOUT, first_success)
        .map(|result| StageOutcome { is_relayed: true, result })
        .boxed()
}

/// Dials a peer through one relay. One of ours serves anyone who shows the pass of a node that has
/// a place there, so the pass is shown first. A stock relay does not know that request.
async fn dial_through(
    swarm: &SwarmHandle,
    call: Call<'_>,
    relay: &Relay,
) -> Result<(), DialFailure> {
    let of_relay = |error: NetError| DialFailure::because(format!("its relay {error}"));
    if swarm.shared.lock().punches.is_stock_relay(call.peer, relay.peer) && !may_punch(swarm, call)
    {
        return wait_for_hole(swarm, call).await;
    }
    reach_relay(swarm, relay).await.map_err(of_relay)?;
    // Where we have a place we may call anyway, and the relay need not learn a friend's pass.
    let kind = swarm.shared.lock().places.get(&relay.peer).map(|place| place.kind);
    let admitted = match kind {
        Some(RelayKind::Own) => Ok(true),
        _ => present(swarm, relay.peer, Ask::Pass(call.pass.to_vec())).await,
    };
    let reason_if_failed = match admitted {
        Ok(true) => "it is not connected to its relay",
        Ok(false) => "its relay does not know it, or its contact is out of date",
        Err(NetError::OtherProtocol) => return dial_through_stock(swarm, call, relay).await,
        Err(error) => return Err(of_relay(error)),
    };
    open_circuit(swarm, call.peer, relay)
        .await
        .map_err(|_| DialFailure::because(reason_if_failed))?;
    swarm.wait_until(HOLE_PUNCH_WAIT, |it| it.routes.get(&call.peer) != Some(&Route::Relay)).await;
    Ok(())
}

async fn dial_through_stock(
    swarm: &SwarmHandle,
    call: Call<'_>,
    relay: &Relay,
) -> Result<(), DialFailure> {
    if may_punch(swarm, call) {
        let opened = open_circuit(swarm, call.peer, relay).await;
        opened.map_err(|_| DialFailure::because("it is not connected to its relay"))?;
    }
    swarm.shared.lock().punches.note_stock_relay(call.peer, relay.peer);
    wait_for_hole(swarm, call).await
}

/// Pairing is the user's own request, and so never waits for the pause between tries.
fn may_punch(swarm: &SwarmHandle, call: Call) -> bool {
    call.purpose == Purpose::Pairing || swarm.shared.lock().punches.may_try(call.peer)
}

/// Waits for the outcome of a try that is under way. Pairing can do without a hole.
async fn wait_for_hole(swarm: &SwarmHandle, call: Call<'_>) -> Result<(), DialFailure> {
    let hope_ends = swarm.shared.lock().punches.hope_ends(call.peer);
    let patience = match call.purpose {
        Purpose::Pairing => HOLE_PUNCH_WAIT,
        Purpose::Any => hope_ends.map_or(punches::PATIENCE, |end| end - Instant::now()),
    };
    let is_punched = swarm.wait_until(patience, |it| it.routes.contains_key(&call.peer)).await;
    if is_punched || call.purpose == Purpose::Pairing {
        Ok(())
    } else {
        Err(DialFailure::Unpunched)
    }
}

/// A failed call may have gone down a dead connection, which the relay has dropped by now. So there
/// is always a second try.
async fn open_circuit(swarm: &SwarmHandle, peer: PeerId, relay: &Relay) -> Result<(), DialFailure> {
    let dial = || swarm.dial(peer, relay.circuits().take(1).collect(), DialFrom::AnyPort);
    match dial().await {
        Err(_) => dial().await,
        outcome => outcome,
    }
}

/// Connects to a relay from our listening port, and waits until it has said how it sees that port.
/// libp2p punches with what it knows when a circuit opens, so this must come first.
pub async fn reach_relay(swarm: &SwarmHandle, relay: &Relay) -> Result<(), NetError> {
    let lock = swarm.relay_locks.of(relay.peer);
    let _one_at_a_time = lock.lock().await;
    if swarm.shared.lock().observers.contains(&relay.peer) {
        return Ok(());
    }
    let mut addresses = resolve::all(&relay.addresses).await;
    if quic_problem().is_some() {
        addresses.retain(|address| !is_quic(address));
    }
    swarm.listen_to_punch(&addresses).await;
    let (quic, tcp): (Vec<_>, Vec<_>) = addresses.into_iter().partition(is_quic);
    let dial = async |addresses: Vec<Multiaddr>, time_limit| {
        let dialling = swarm.dial(relay.peer, addresses, DialFrom::ListeningPort);
        timeout(time_limit, dialling).await.unwrap_or(Err(DialFailure::because("no answer")))
    };
    // Holes are easier to punch for UDP, so a report over QUIC is worth more.
    let mut outcome = Err(DialFailure::because("its name cannot be looked up"));
    if !quic.is_empty() {
        outcome = dial(quic, if tcp.is_empty() { STAGE_TIMEOUT } else { RELAY_ANSWER_TIME }).await;
    }
    if outcome.is_err() && !tcp.is_empty() {
        outcome = dial(tcp.clone(), STAGE_TIMEOUT).await;
    }
    if outcome.is_ok() {
        swarm.wait_until(RELAY_ANSWER_TIME, |it| it.observers.contains(&relay.peer)).await;
    } else if swarm.shared.lock().routes.contains_key(&relay.peer) {
        return Ok(());
    } else if cfg!(windows) && !tcp.is_empty() {
        // Windows may refuse a call from a port that listens. From another, no hole can be punched,
        // but the relay still serves.
        let dialling = swarm.dial(relay.peer, tcp, DialFrom::AnyPort);
        outcome = timeout(STAGE_TIMEOUT, dialling).await.unwrap_or(outcome);
    }
    outcome.map_err(|failure| NetError::Unreachable(failure.to_string()))
}

/// Shows a pass, a voucher or an introduction to a connected peer. Returns whether it was good.
pub async fn present(swarm: &SwarmHandle, peer: PeerId, ask: Ask) -> Result<bool, NetError> {
    let closed = NetError::Broken("the connection closed".into());
    let mut stream = swarm.open(peer, Purpose::Any).await.ok_or(closed)??;
    swarm.shared.lock().own_kind.insert(peer);
    wire::send(&mut stream, &pb::Request { ask: Some(ask), ..Default::default() }).await?;
    let reply: pb::Reply = wire::receive(&mut stream, MAX_GRANT_REPLY).await?;
    Ok(matches!(reply.answer, Some(Answer::Done(_))))
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_call_that_is_dropped_at_once_is_made_again_to_see_if_it_is_refused() {
        let failures = RefCell::new(vec![DialFailure::Refused, DialFailure::because("reset")]);
        let dial = || std::future::ready(Err(failures.borrow_mut().pop().unwrap()));
        assert!(again_if_cut_off(dial).await == Err(DialFailure::Refused));
    }
}
