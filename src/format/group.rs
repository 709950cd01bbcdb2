//! The signed statements that make up a group of friends.
//!
//! - The *charter* is signed by the group's founder, and says who may be a member.
//! - A *card* is signed by one member, and gives its name and contact.
//! - A *ticket*, inside a card, proves that the member had the group's invite code.
//!
//! Any member can check all three, so a newcomer can join while the founder is offline.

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

const MAX_CARD_LENGTH: usize = 4096;
const MAX_CHARTER_LENGTH: usize = 96 << 10;
const MAX_REMOVED: usize = 2000;

/// The signing key derived from the secret in a group's invite code. It signs tickets.
pub struct CodeKey(SigningKey);

/// Returns the bytes that a ticket signs. They name the group and the member, so that nobody else
/// can reuse the ticket.
fn ticket_message(founder: &[u8], member: &[u8]) -> Vec<u8> {
    [b"p2pbackup v1 ticket\0", founder, member].concat()
}

impl CodeKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(SigningKey::from_bytes(&blake3::derive_key("p2pbackup v1 group code", secret)))
    }

    /// Returns the public key, which the charter carries for as long as the code is valid.
    pub fn public(&self) -> Vec<u8> {
        self.0.verifying_key().to_bytes().to_vec()
    }

    /// Signs a ticket that admits `member` to the group of `founder`.
    pub fn ticket(&self, founder: Identity, member: Identity) -> Vec<u8> {
        self.0.sign(&ticket_message(&founder.0, &member.0)).to_bytes().to_vec()
    }
}

impl pb::Charter {
    /// Decodes a charter, and checks that `founder` signed it for its own group.
    pub fn open(signed: &pb::Signed, founder: Identity) -> Result<Self> {
        let charter = Self::peek(signed)?;
        Self::verify(signed, founder)?;
        if charter.founder != founder.0 || signed.body.len() > MAX_CHARTER_LENGTH {
            return Err(FormatError::Damaged(Self::WHAT));
        }
        Ok(charter)
    }

    /// Returns a sort key. Of two charters of one group, the greater replaces the other.
    pub fn order(&self) -> (u64, u64) {
        (self.generation, self.sequence)
    }

    /// Whether the founder has removed this member from the group.
    pub fn has_removed(&self, identity: Identity) -> bool {
        Identity::each(&self.removed).any(|removed| removed == identity)
    }

    /// Whether a card's owner is no member, even where it has been let in. That befalls one who
    /// used a retired code at a member who had not yet heard.
    pub fn shuts_out(&self, card: &pb::Card) -> bool {
        let is_removed = Identity::each(&self.removed).any(|removed| card.identity == removed.0);
        is_removed || (self.lists_all && !self.admits(card))
    }

    /// Adds a member to those who have been removed. The first are dropped once there are so many
    /// that the charter would be too long.
    pub fn remove(&mut self, member: Identity) {
        self.removed.extend(member.0);
        let excess = self.removed.len().saturating_sub(MAX_REMOVED * member.0.len());
        self.removed.drain(..excess);
    }

    /// Whether a card belongs to the founder, to a member who joined with a code that has since
    /// been retired, or to someone with a ticket from the current code. The caller must check
    /// [`Self::has_removed`] as well.
    pub fn admits(&self, card: &pb::Card) -> bool {
        card.identity == self.founder
            || Identity::each(&self.members).any(|member| card.identity == member.0)
            || self.accepts_ticket(card)
    }

    fn accepts_ticket(&self, card: &pb::Card) -> bool {
        // `code` is empty once the code is retired, and then no ticket is accepted.
        let Ok(key_bytes) = self.code[..].try_into() else { return false };
        let Ok(key) = VerifyingKey::from_bytes(key_bytes) else { return false };
        let Ok(ticket) = Signature::from_slice(&card.ticket) else { return false };
        key.verify_strict(&ticket_message(&self.founder, &card.identity), &ticket).is_ok()
    }
}

impl pb::Card {
    /// Decodes a card, and checks that the member it names signed it for the group of `founder`.
    /// Returns that member and the card.
    pub fn open(signed: &pb::Signed, founder: Identity) -> Result<(Identity, Self)> {
        let card = Self::peek(signed)?;
        let identity = Identity::parse(&card.identity)?;
        Self::verify(signed, identity)?;
        if card.founder != founder.0 || signed.body.len() > MAX_CARD_LENGTH {
            return Err(FormatError::Damaged(Self::WHAT));
        }
        Ok((identity, card))
    }

    /// Returns a sort key. Of two cards of one member, the greater replaces the other.
    pub fn order(&self) -> (u64, u64) {
        (self.generation, self.sequence)
    }
}
