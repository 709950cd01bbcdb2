//! A group's charter, and its members' cards.

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

use super::signed::Signable;
use super::{FormatError, Identity, Result, pb};

impl Signable for pb::Charter {
    const CONTEXT: &str = "p2pbackup v1 charter";
    const WHAT: &str = "a group's charter";
}

impl Signable for pb::Card {
    const CONTEXT: &str = "p2pbackup v1 card";
    const WHAT: &str = "a member's card";
}

const MAX_CARD: usize = 4096;
const MAX_CHARTER: usize = 96 << 10;

/// The key that a group's code gives. With it, any member can tell that a newcomer had the code.
pub struct CodeKey(SigningKey);

fn ticket_text(founder: &[u8], member: &[u8]) -> Vec<u8> {
    [b"p2pbackup v1 ticket\0", founder, member].concat()
}

impl CodeKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(SigningKey::from_bytes(&blake3::derive_key("p2pbackup v1 group code", secret)))
    }

    pub fn public(&self) -> Vec<u8> {
        self.0.verifying_key().to_bytes().to_vec()
    }

    pub fn ticket(&self, founder: Identity, member: Identity) -> Vec<u8> {
        self.0.sign(&ticket_text(&founder.0, &member.0)).to_bytes().to_vec()
    }
}

impl pb::Charter {
    pub fn open(signed: &pb::Signed, founder: Identity) -> Result<Self> {
        let charter = Self::peek(signed)?;
        Self::verify(signed, founder)?;
        (charter.founder == founder.0 && signed.body.len() <= MAX_CHARTER)
            .then_some(charter)
            .ok_or(FormatError::Damaged(Self::WHAT))
    }

    pub fn order(&self) -> (u64, u64) {
        (self.generation, self.sequence)
    }

    pub fn has_removed(&self, identity: Identity) -> bool {
        Identity::each(&self.removed).any(|removed| removed == identity)
    }

    /// Whether a card is of the founder, of an earlier member, or of someone with the open code.
    pub fn admits(&self, card: &pb::Card) -> bool {
        let has_ticket = || {
            let key = VerifyingKey::from_bytes(self.code[..].try_into().ok()?).ok()?;
            key.verify_strict(
                &ticket_text(&self.founder, &card.identity),
                &Signature::from_slice(&card.ticket).ok()?,
            )
            .ok()
        };
        card.identity == self.founder
            || Identity::each(&self.members).any(|member| card.identity == member.0)
            || has_ticket().is_some()
    }
}

impl pb::Card {
    pub fn open(signed: &pb::Signed, founder: Identity) -> Result<(Identity, Self)> {
        let card = Self::peek(signed)?;
        let identity = Identity::parse(&card.identity)?;
        Self::verify(signed, identity)?;
        (card.founder == founder.0 && signed.body.len() <= MAX_CARD)
            .then_some((identity, card))
            .ok_or(FormatError::Damaged(Self::WHAT))
    }

    pub fn order(&self) -> (u64, u64) {
        (self.generation, self.sequence)
    }
}
