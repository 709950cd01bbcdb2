//! Reaching a peer by the cheapest way that works.

use std::time::Duration;

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use libp2p::{Multiaddr, PeerId};
use tokio::time::{Instant, sleep_until, timeout};

use super::NetError;
use super::addresses::{self, is_quic, is_relayed};
use super::handle::Net;

/// TCP costs less CPU than QUIC, and both less than a relay, so each gets this head start.
const HEAD_START: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(12);

#[derive(Debug, Clone)]
pub struct DialFailure {
    pub reason: String,
    /// Every host answered that nothing listens there.
    pub refused: bool,
}

pub async fn connect(net: &Net, peer: PeerId, addresses: &[Multiaddr]) -> Result<(), NetError> {
    let resolved = join_all(addresses.iter().map(addresses::resolve)).await.concat();
    let (relayed, direct): (Vec<_>, Vec<_>) = resolved.into_iter().partition(is_relayed);
    let (quic, tcp): (Vec<_>, Vec<_>) = direct.into_iter().partition(is_quic);
    let same_hosts = !tcp.is_empty() && quic.iter().all(|q| tcp.iter().any(|t| addresses::ip(t) == addresses::ip(q)));
    let mut stages = [tcp, quic, relayed].into_iter().filter(|stage| !stage.is_empty()).peekable();
    let (started, mut running) = (Instant::now(), FuturesUnordered::new());
    let (mut failure, mut refused) = (None, false);
    loop {
        if let Some(stage) = stages.next() {
            // QUIC to a closed port fails only by timing out. If TCP to the same hosts was refused,
            // the round trip is known and a few are enough. The dial itself goes on regardless.
            let brief = refused && same_hosts && !stage.iter().any(is_relayed);
            let patience = if brief { Duration::from_millis(100) + 4 * started.elapsed() } else { PATIENCE };
            running.push(timeout(patience, net.dial(peer, stage)));
        }
        tokio::select! {
            outcome = running.next() => match outcome {
                Some(Ok(Ok(()))) => return Ok(()),
                Some(Ok(Err(error))) => {
                    refused = error.refused;
                    failure.get_or_insert(error.reason);
                }
                Some(Err(_)) => _ = failure.get_or_insert("no answer".into()),
                None => return Err(NetError::Unreachable(failure.unwrap_or("no address is known".into()))),
            },
            () = sleep_until(Instant::now() + HEAD_START), if stages.peek().is_some() => {}
        }
    }
}
