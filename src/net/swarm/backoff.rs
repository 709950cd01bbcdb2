//! Limits how often one peer is looked up.

use std::collections::BTreeMap;
use std::time::Duration;

use libp2p::PeerId;
use tokio::time::Instant;

const LONGEST_PAUSE: Duration = Duration::from_secs(900);
/// With more peers than this, the history of all lookups is forgotten.
const MAX_PEERS: usize = 4096;

pub struct Backoffs {
    /// The pause between lookups of one peer starts at this, and doubles.
    first_pause: Duration,
    /// When the next lookup is allowed, and how long to wait after that one.
    peers: BTreeMap<PeerId, (Instant, Duration)>,
}

impl Backoffs {
    pub fn new(first_pause: Duration) -> Self {
        Self { first_pause, peers: BTreeMap::new() }
    }

    /// Returns whether a lookup may start now, and counts it if so.
    pub fn take_turn(&mut self, peer: PeerId) -> bool {
        if self.peers.len() > MAX_PEERS {
            self.forget_all();
        }
        let now = Instant::now();
        let (allowed_at, pause) = self.peers.entry(peer).or_insert((now, self.first_pause));
        if *allowed_at > now {
            return false;
        }
        *allowed_at = now + *pause;
        *pause = LONGEST_PAUSE.min(2 * *pause);
        true
    }

    pub fn forget(&mut self, peer: PeerId) {
        self.peers.remove(&peer);
    }

    pub fn forget_all(&mut self) {
        self.peers.clear();
    }
}
