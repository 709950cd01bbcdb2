//! Identifiers. Each kind is its own type, so that one cannot be passed in place of another.

use std::fmt;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use super::{FormatError, Result};

/// Defines a 32-byte id type. `$what` names it in error messages.
///
/// An id is serialised as hex in JSON and as bytes in MessagePack. `Display` and `Debug` show only
/// its first 12 hex digits.
macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; 32]);

        #[allow(dead_code, reason = "not every kind of id is read in every way")]
        impl $name {
            /// Reads an id from exactly 32 bytes.
            pub fn parse(bytes: &[u8]) -> Result<Self> {
                bytes.try_into().map(Self).map_err(|_| FormatError::Damaged($what))
            }

            /// Reads ids that are joined end to end. An incomplete last id is ignored.
            pub fn each(joined: &[u8]) -> impl ExactSizeIterator<Item = Self> + '_ {
                joined.as_chunks().0.iter().map(|id| Self(*id))
            }

            pub fn from_hex(text: &str) -> Option<Self> {
                Self::parse(&HEXLOWER.decode(text.as_bytes()).ok()?).ok()
            }

            /// Returns the whole id in hex.
            pub fn hex(&self) -> String {
                HEXLOWER.encode(&self.0)
            }

            pub fn to_vec(self) -> Vec<u8> {
                self.0.to_vec()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&HEXLOWER.encode(&self.0[..6]))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
                if to.is_human_readable() {
                    to.serialize_str(&self.hex())
                } else {
                    to.serialize_bytes(&self.0)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
                if from.is_human_readable() {
                    let text = String::deserialize(from)?;
                    Self::from_hex(&text).ok_or_else(|| D::Error::custom($what))
                } else {
                    serde_bytes::deserialize(from).map(Self)
                }
            }
        }
    };
}

id!(
    /// The keyed BLAKE3 hash of a chunk's plain bytes.
    ChunkId, "a chunk id"
);
id!(
    /// The BLAKE3 hash of a pack's bytes.
    PackId, "a pack id"
);
id!(
    /// The public key derived from a recovery phrase. It stays the same on a new machine.
    Identity, "an identity"
);
id!(
    /// The public key of one machine that acts for an identity. Its libp2p PeerId is made from it.
    Installation, "an installation key"
);

impl PackId {
    /// The first 8 bytes, which tell packs apart where a whole id would take too much room.
    pub fn prefix(self) -> u64 {
        u64::from_be_bytes(self.0.as_chunks().0[0])
    }
}

/// The first 8 bytes of the id of the chunk that holds a snapshot's `pb::Snapshot`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId(pub u64);

impl From<ChunkId> for SnapshotId {
    fn from(id: ChunkId) -> Self {
        Self(u64::from_be_bytes(id.0.as_chunks().0[0]))
    }
}

impl fmt::Display for SnapshotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
