//! A guardian's brief: what a guardian needs to repair a backup while its owner is away.
//!
//! It lists the live packs, their holders and the owner's thresholds. It is signed but not
//! encrypted, and gives no access to the contents of the backup.

use super::signed::{Signable, open_grant};
use super::{FormatError, Identity, PackId, Result, decode, pb};

/// The longest brief, in bytes. It has room for 450,000 packs, which is about 7 TB.
pub const MAX_LENGTH: usize = 16 << 20;

/// Each pack is listed as its id (32 bytes), its k (1) and its length (4, big-endian).
const PACK_ENTRY_LENGTH: usize = 37;

impl Signable for pb::Brief {
    const CONTEXT: &str = "p2pbackup v1 brief";
    const WHAT: &str = "a guardian's brief";
}

impl pb::Brief {
    /// Decodes a signed brief, and checks that `owner` wrote it for `guardian`.
    pub fn open(bytes: &[u8], owner: Identity, guardian: Identity) -> Result<Self> {
        let signed = decode(Self::WHAT, bytes)?;
        let brief = Self::peek(&signed)?;
        Self::verify(&signed, owner)?;
        let grant = brief.grant.as_ref().ok_or(FormatError::Damaged(Self::WHAT))?;
        if open_grant(grant, owner)? != guardian {
            return Err(FormatError::Damaged(Self::WHAT));
        }
        Ok(brief)
    }

    /// Adds a pack to the list of live packs.
    pub fn push_pack(&mut self, id: PackId, k: u8, length: u32) {
        self.packs.extend([&id.0[..], &[k], &length.to_be_bytes()].concat());
    }

    /// Returns the id, k and length of each live pack.
    pub fn each_pack(&self) -> impl Iterator<Item = (PackId, u8, u32)> + '_ {
        let (entries, _) = self.packs.as_chunks::<PACK_ENTRY_LENGTH>();
        entries.iter().map(|entry| {
            let [id @ .., k, a, b, c, d] = *entry;
            (PackId(id), k, u32::from_be_bytes([a, b, c, d]))
        })
    }
}
