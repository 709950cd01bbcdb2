//! A guardian's brief: the live packs, their holders and the owner's thresholds.

use super::signed::{Signable, open_grant};
use super::{FormatError, Identity, PackId, Result, pb};

/// Room for 450,000 packs, about 7 TB.
pub const MAX_LENGTH: usize = 16 << 20;

impl Signable for pb::Brief {
    const CONTEXT: &str = "p2pbackup v1 brief";
    const WHAT: &str = "a guardian's brief";
}

impl pb::Brief {
    /// Checks that `owner` wrote this brief for `guardian`.
    pub fn open(bytes: &[u8], owner: Identity, guardian: Identity) -> Result<Self> {
        let signed = super::decode(Self::WHAT, bytes)?;
        let brief = Self::peek(&signed)?;
        Self::verify(&signed, owner)?;
        let granted = brief.grant.as_ref().map(|grant| open_grant(grant, owner)).transpose()?;
        (granted == Some(guardian)).then_some(brief).ok_or(FormatError::Damaged(Self::WHAT))
    }

    pub fn push_pack(&mut self, id: PackId, k: u8, length: u32) {
        self.packs.extend([&id.0[..], &[k], &length.to_be_bytes()].concat());
    }

    /// Each pack's id, k and length.
    pub fn each_pack(&self) -> impl Iterator<Item = (PackId, u8, u32)> + '_ {
        self.packs
            .as_chunks::<37>()
            .0
            .iter()
            .map(|&[id @ .., k, a, b, c, d]| (PackId(id), k, u32::from_be_bytes([a, b, c, d])))
    }
}
