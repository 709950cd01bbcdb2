//! Several computers that share one phrase. Each has a number, and from that an identity of its
//! own.
//!
//! The numbers are few, so that someone with only the phrase can try them all on any holder.
//!
//! Invariant: number 0 has the keys of the phrase itself, as in format version 1.

use super::keys::Keys;
use super::phrase::Phrase;
use super::signed::Signable;
use super::{FormatError, Identity, Result, VERSION, pb};

pub const MAX_COMPUTERS: u8 = 32;

/// One of the computers of a phrase.
#[derive(Clone)]
pub struct Computer {
    pub phrase: Phrase,
    pub number: u8,
}

impl From<Phrase> for Computer {
    fn from(phrase: Phrase) -> Self {
        Self { phrase, number: 0 }
    }
}

impl Computer {
    /// The computer with another number and the same phrase.
    pub fn sibling(&self, number: u8) -> Self {
        Self { phrase: self.phrase.clone(), number }
    }

    /// The secret from which this computer's keys come. It says nothing of the others' keys.
    pub fn own_secret(&self) -> Phrase {
        if self.number == 0 {
            return self.phrase.clone();
        }
        let mut hasher = blake3::Hasher::new_derive_key("p2pbackup v2 computer");
        hasher.update(self.phrase.secret()).update(&[self.number]);
        Phrase::from_secret(hasher.finalize().into())
    }

    pub fn keys(&self) -> Keys {
        Keys::new(&self.own_secret())
    }
}

impl Signable for pb::Kinship {
    const CONTEXT: &str = "p2pbackup v2 kinship";
    const WHAT: &str = "a kinship";
}

/// Signs that `newcomer` belongs to the household of `sponsor`.
pub fn issue_kinship(sponsor: &Keys, newcomer: Identity) -> pb::Signed {
    let body = pb::Kinship {
        version: VERSION,
        sponsor: sponsor.identity().to_vec(),
        newcomer: newcomer.to_vec(),
    };
    body.sign(sponsor)
}

/// Checks that the kinship was made for `newcomer`, and returns who signed it.
pub fn open_kinship(signed: &pb::Signed, newcomer: Identity) -> Result<Identity> {
    let body = pb::Kinship::peek(signed)?;
    let sponsor = Identity::parse(&body.sponsor)?;
    pb::Kinship::verify(signed, sponsor)?;
    if body.newcomer != newcomer.0 {
        return Err(FormatError::Damaged(pb::Kinship::WHAT));
    }
    Ok(sponsor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_computer_has_the_phrases_keys_and_the_others_secrets_never_change() {
        let first = Computer::from(Phrase::from_secret([7; 32]));
        assert_eq!(first.keys().identity(), Keys::for_test(7).identity());
        let expected = blake3::derive_key("p2pbackup v2 computer", &[&[7; 32][..], &[5]].concat());
        assert_eq!(*first.sibling(5).own_secret().secret(), expected);
    }

    #[test]
    fn a_kinship_serves_one_newcomer_and_cannot_be_forged() {
        let [sponsor, newcomer, thief] = [1, 2, 3].map(Keys::for_test);
        let kinship = issue_kinship(&sponsor, newcomer.identity());
        assert_eq!(open_kinship(&kinship, newcomer.identity()), Ok(sponsor.identity()));
        assert!(open_kinship(&kinship, thief.identity()).is_err());
        let claim = pb::Kinship::peek(&issue_kinship(&sponsor, thief.identity())).unwrap();
        assert!(open_kinship(&claim.sign(&thief), thief.identity()).is_err());
    }
}
