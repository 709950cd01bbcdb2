//! The format version, and decoding that tells a newer message from a damaged one.
//!
//! In each function, `what` names the thing being read, for the error message.

use super::{FormatError, Result, pb};

/// The version that this release writes, and the highest that it reads.
pub const VERSION: u32 = 1;

/// Accepts the versions that this release can read. Version 0 is never written, so it is damage.
pub fn check_version(what: &'static str, version: u32) -> Result<()> {
    match version {
        0 => Err(FormatError::Damaged(what)),
        1..=VERSION => Ok(()),
        _ => Err(FormatError::Newer { what, version }),
    }
}

/// Decodes a protobuf message without looking at its version.
pub fn decode<M: prost::Message + Default>(what: &'static str, bytes: &[u8]) -> Result<M> {
    M::decode(bytes).map_err(|_| FormatError::Damaged(what))
}

/// Decodes a message whose field 1 is its version. The version is read on its own first, because
/// the rest of a newer message may not parse.
pub fn decode_versioned<M: prost::Message + Default>(
    what: &'static str,
    bytes: &[u8],
) -> Result<M> {
    let versioned: pb::Versioned = decode(what, bytes)?;
    check_version(what, versioned.version)?;
    decode(what, bytes)
}
