//! Repeatable input for tests throughout the crate.

/// Returns bytes that look random, and are the same on every run with the same seed.
pub(crate) fn seeded_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}
