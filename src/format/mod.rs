//! Keys, chunks, packs, fragments, records and the erasure code. Bytes in, bytes out.

pub mod brief;
pub mod chunk;
pub mod code;
pub mod encoding;
pub mod erasure;
pub mod escape;
pub mod fragment;
#[cfg(test)]
mod golden;
pub mod group;
pub mod hex;
mod ids;
pub mod keys;
pub mod pack;
pub mod phrase;
pub mod proof;
pub mod record;
pub mod signed;
pub mod tree;

pub use ids::{ChunkId, Identity, Installation, PackId, SnapshotId};

/// The messages of `proto/`.
#[allow(clippy::large_enum_variant)]
pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/p2pbackup.v1.rs"));
}

/// The version this release writes into every record, and the highest it reads.
pub const VERSION: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("{0} is damaged")]
    Damaged(&'static str),
    #[error("{what} comes from a newer p2pbackup (format {version}); upgrade this one to read it")]
    Newer { what: &'static str, version: u32 },
}

pub type Result<T> = std::result::Result<T, FormatError>;

pub fn check_version(what: &'static str, version: u32) -> Result<()> {
    match version {
        0 => Err(FormatError::Damaged(what)),
        1..=VERSION => Ok(()),
        _ => Err(FormatError::Newer { what, version }),
    }
}

pub fn decode<M: prost::Message + Default>(what: &'static str, bytes: &[u8]) -> Result<M> {
    M::decode(bytes).map_err(|_| FormatError::Damaged(what))
}

/// Reads the version on its own first, because a newer message may not parse as today's.
pub fn decode_versioned<M: prost::Message + Default>(
    what: &'static str,
    bytes: &[u8],
) -> Result<M> {
    check_version(what, decode::<pb::Versioned>(what, bytes)?.version)?;
    decode(what, bytes)
}

#[cfg(test)]
pub(crate) fn seeded_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

#[cfg(test)]
mod tests;
