//! Which online peer is served first.

use super::Slot;

/// Under this rate (200 Mbit/s), reading a pack a second time costs little beside sending it.
const THIN_UPLINK: f64 = 25e6;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    LeastAvailableFirst,
    Random,
    SlowestFirst,
    LastConnectedFirst,
    LongestConnectedFirst,
}

impl Policy {
    pub const NAMES: [(&str, Self); 5] = [
        ("least-available-first", Self::LeastAvailableFirst),
        ("random", Self::Random),
        ("slowest-first", Self::SlowestFirst),
        ("last-connected-first", Self::LastConnectedFirst),
        ("longest-connected-first", Self::LongestConnectedFirst),
    ];
}

#[derive(Debug, Clone, Copy)]
pub struct OnlinePeer {
    pub slot: Slot,
    pub availability: f64,
    /// How fast it takes fragments.
    pub speed: f64,
    pub connected_seconds: f64,
}

/// Sorts peers into the order of service. Ties fall at random, but the same way for one seed.
pub fn order(policy: Policy, peers: &mut [OnlinePeer], seed: u64) {
    let key = |peer: &OnlinePeer| match policy {
        Policy::LeastAvailableFirst => peer.availability,
        Policy::Random => 0.0,
        Policy::SlowestFirst => peer.speed,
        Policy::LastConnectedFirst => peer.connected_seconds,
        Policy::LongestConnectedFirst => -peer.connected_seconds,
    };
    let lot = |peer: &OnlinePeer| {
        *blake3::hash(&[seed, peer.slot.into()].map(u64::to_le_bytes).concat()).as_bytes()
    };
    // The second sort is stable, so the lots settle its ties, and each is hashed only once.
    peers.sort_by_cached_key(lot);
    peers.sort_by(|a, b| key(a).total_cmp(&key(b)));
}

/// Whether to bring every pack to k before adding redundancy to any.
pub fn every_pack_to_k_first(upload_rate: Option<f64>) -> bool {
    upload_rate.is_some_and(|rate| rate < THIN_UPLINK)
}
