//! Names for things, each its own type so that one cannot stand in for another.

use std::fmt;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use super::{FormatError, Result};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; 32]);

        #[allow(dead_code, reason = "not every kind of id is read in every way")]
        impl $name {
            pub fn parse(bytes: &[u8]) -> Result<Self> {
                bytes.try_into().map(Self).map_err(|_| FormatError::Damaged($what))
            }

            /// The ids in a run of them. A short tail is ignored.
            pub fn each(run: &[u8]) -> impl ExactSizeIterator<Item = Self> + '_ {
                run.as_chunks().0.iter().map(|id| Self(*id))
            }

            pub fn from_hex(text: &str) -> Option<Self> {
                Self::parse(&HEXLOWER.decode(text.as_bytes()).ok()?).ok()
            }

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
                match to.is_human_readable() {
                    true => to.serialize_str(&self.hex()),
                    false => to.serialize_bytes(&self.0),
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
                match from.is_human_readable() {
                    true => Self::from_hex(&String::deserialize(from)?).ok_or(D::Error::custom($what)),
                    false => serde_bytes::deserialize(from).map(Self),
                }
            }
        }
    };
}

id!(
    /// Keyed BLAKE3 of a chunk's plain bytes.
    ChunkId, "a chunk id"
);
id!(
    /// BLAKE3 of a pack's bytes.
    PackId, "a pack id"
);
id!(
    /// The public key that a phrase gives.
    Identity, "an identity"
);
id!(
    /// The public key behind one installation's libp2p PeerId.
    Installation, "an installation key"
);

/// The start of the chunk id of a snapshot's description.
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
