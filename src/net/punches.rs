//! Counts the tries at punching a hole to each peer through stock relays, and spaces them out.
//!
//! A try begins with a circuit, whoever called. Only a direct connection makes it a success.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use libp2p::PeerId;
use tokio::time::Instant;

/// libp2p punches three times on each circuit, and each may take 20 seconds.
pub const TRY_LENGTH: Duration = Duration::from_secs(70);
/// A punch that works nearly always does so within this long.
pub const PATIENCE: Duration = Duration::from_secs(12);
/// The seconds to wait after each try in a row that has failed. The last repeats.
const PAUSES: [u64; 5] = [30, 120, 600, 3600, 6 * 3600];
/// With more peers than this, the one that was tried longest ago is forgotten.
const MAX_PEERS: usize = 1024;
const MAX_RELAYS: usize = 8;

struct Tries {
    count: usize,
    last_began: Instant,
    /// The stock relays that lead to the peer, and that are left alone between tries.
    relays: BTreeSet<PeerId>,
}

#[derive(Default)]
pub struct Punches(BTreeMap<PeerId, Tries>);

impl Punches {
    /// Notes a circuit through a stock relay. Those that overlap count as one try.
    pub fn circuit_opened(&mut self, peer: PeerId) {
        if self.0.len() >= MAX_PEERS {
            let oldest = self.0.values().map(|tries| tries.last_began).min();
            self.0.retain(|_, tries| Some(tries.last_began) != oldest);
        }
        let first = Tries { count: 1, last_began: Instant::now(), relays: BTreeSet::new() };
        let tries = self.0.entry(peer).or_insert(first);
        if tries.last_began.elapsed() >= TRY_LENGTH {
            tries.count += 1;
            tries.last_began = Instant::now();
        }
    }

    /// Remembers that a relay is a stock one, for as long as the peer's tries are remembered.
    pub fn note_stock_relay(&mut self, peer: PeerId, relay: PeerId) {
        if let Some(tries) = self.0.get_mut(&peer).filter(|it| it.relays.len() < MAX_RELAYS) {
            tries.relays.insert(relay);
        }
    }

    pub fn is_stock_relay(&self, peer: PeerId, relay: PeerId) -> bool {
        self.0.get(&peer).is_some_and(|tries| tries.relays.contains(&relay))
    }

    pub fn may_try(&self, peer: PeerId) -> bool {
        self.0.get(&peer).is_none_or(|tries| {
            let pause = Duration::from_secs(PAUSES[tries.count.min(PAUSES.len()) - 1]);
            tries.last_began.elapsed() >= TRY_LENGTH + pause
        })
    }

    /// Until when the last try is worth waiting for.
    pub fn hope_ends(&self, peer: PeerId) -> Option<Instant> {
        Some(self.0.get(&peer)?.last_began + PATIENCE)
    }

    /// The peers to which punching has failed so far.
    pub fn failed(&self) -> impl Iterator<Item = PeerId> {
        let has_failed = |tries: &Tries| tries.count > 1 || tries.last_began.elapsed() >= PATIENCE;
        self.0.iter().filter(move |(_, tries)| has_failed(tries)).map(|(peer, _)| *peer)
    }

    pub fn succeeded(&mut self, peer: PeerId) {
        self.0.remove(&peer);
    }

    /// What failed behind one router says nothing of the next.
    pub fn forget_all(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_day_of_failures_takes_only_a_few_tries() {
        let peer = PeerId::random();
        let mut punches = Punches::default();
        let mut tries = 0;
        for _minute in 0..24 * 60 {
            if punches.may_try(peer) {
                punches.circuit_opened(peer);
                punches.circuit_opened(peer);
                tries += 1;
            }
            tokio::time::advance(Duration::from_secs(60)).await;
        }
        assert_eq!(tries, 8);
        assert_eq!(punches.failed().collect::<Vec<_>>(), [peer]);
        punches.succeeded(peer);
        assert!(punches.may_try(peer));
    }
}
