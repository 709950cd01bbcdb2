//! Decides the order of uploads: which online holder is served first, and which fragments go first.

use super::Slot;

/// An upload rate below this (200 Mbit/s, in bytes a second) is slow enough that reading a pack a
/// second time costs little beside sending it.
const SLOW_UPLOAD_RATE: f64 = 25e6;

/// The rule that picks which online holder to upload to first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Policy {
    /// Serves a rarely online holder while it is there, since the others can be served later.
    #[default]
    LeastAvailableFirst,
    Random,
    SlowestFirst,
    LastConnectedFirst,
    LongestConnectedFirst,
}

impl Policy {
    /// The name of each policy in the settings.
    pub const NAMES: [(&str, Self); 5] = [
        ("least-available-first", Self::LeastAvailableFirst),
        ("random", Self::Random),
        ("slowest-first", Self::SlowestFirst),
        ("last-connected-first", Self::LastConnectedFirst),
        ("longest-connected-first", Self::LongestConnectedFirst),
    ];
}

/// What the policies need to know about a holder that is online now.
#[derive(Debug, Clone, Copy)]
pub struct OnlinePeer {
    pub slot: Slot,
    /// The fraction of the time that it is online.
    pub availability: f64,
    /// How fast it receives fragments.
    pub speed: f64,
    /// How long it has been online without a break.
    pub connected_seconds: f64,
}

/// Sorts peers so that the one to serve first comes first. Ties are broken at random, but always
/// the same way for the same seed.
pub fn order(policy: Policy, peers: &mut [OnlinePeer], seed: u64) {
    let sort_key = |peer: &OnlinePeer| match policy {
        Policy::LeastAvailableFirst => peer.availability,
        // All peers tie, so the shuffle alone decides.
        Policy::Random => 0.0,
        Policy::SlowestFirst => peer.speed,
        Policy::LastConnectedFirst => peer.connected_seconds,
        Policy::LongestConnectedFirst => -peer.connected_seconds,
    };
    let shuffle_key = |peer: &OnlinePeer| {
        let input = [seed, peer.slot.into()].map(u64::to_le_bytes).concat();
        *blake3::hash(&input).as_bytes()
    };
    // The second sort is stable, so peers that tie stay in their shuffled order.
    peers.sort_by_cached_key(shuffle_key);
    peers.sort_by(|a, b| sort_key(a).total_cmp(&sort_key(b)));
}

/// Whether to upload k fragments of every pack before any pack gets more.
///
/// That makes the backup restorable sooner, but each pack has to be read again for its remaining
/// fragments. So it is done only when the upload rate is known to be slow.
pub fn every_pack_to_k_first(upload_rate: Option<f64>) -> bool {
    upload_rate.is_some_and(|rate| rate < SLOW_UPLOAD_RATE)
}
