//! Signs and verifies messages, and defines the two that delegate authority.
//!
//! - A *certificate* says that an installation acts for an identity.
//! - A *grant* says that a guardian may make fragments for an owner.

use ed25519_dalek::{Signature, VerifyingKey};
use prost::Message;

use super::{
    FormatError, Identity, Installation, Result, VERSION, decode_versioned, keys::Keys, pb,
};

/// A kind of protobuf message that can be signed.
pub trait Signable: Message + Default {
    /// Signed along with the message, so that one kind of message cannot pass for another.
    const CONTEXT: &str;
    /// What error messages call this kind of message.
    const WHAT: &str;

    fn sign(&self, keys: &Keys) -> pb::Signed {
        let body = self.encode_to_vec();
        let signature = keys.sign(&with_context(Self::CONTEXT, &body));
        pb::Signed { body, signature }
    }

    /// Decodes the message without checking its signature, for example to learn who should have
    /// signed it. Trust it only after `verify` succeeds.
    fn peek(signed: &pb::Signed) -> Result<Self> {
        decode_versioned(Self::WHAT, &signed.body)
    }

    /// Checks that `signer` signed these bytes as this kind of message.
    fn verify(signed: &pb::Signed, signer: Identity) -> Result<()> {
        let damaged = |_| FormatError::Damaged(Self::WHAT);
        let signature = Signature::from_slice(&signed.signature).map_err(damaged)?;
        let key = VerifyingKey::from_bytes(&signer.0).map_err(damaged)?;
        key.verify_strict(&with_context(Self::CONTEXT, &signed.body), &signature).map_err(damaged)
    }
}

fn with_context(context: &str, body: &[u8]) -> Vec<u8> {
    [context.as_bytes(), &[0], body].concat()
}

impl Signable for pb::Certificate {
    const CONTEXT: &str = "p2pbackup v1 certificate";
    const WHAT: &str = "a certificate";
}

impl Signable for pb::Grant {
    const CONTEXT: &str = "p2pbackup v1 grant";
    const WHAT: &str = "a guardian's grant";
}

/// A certificate whose signature has been checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Certificate {
    pub identity: Identity,
    pub installation: Installation,
    /// `init` starts at 1 and each `recover` goes higher. Generation 0 may only read.
    pub generation: u64,
}

impl Certificate {
    /// Signs a certificate that lets `installation` act for the identity of `keys`.
    pub fn issue(keys: &Keys, installation: Installation, generation: u64) -> pb::Signed {
        let body = pb::Certificate {
            version: VERSION,
            identity: keys.identity().to_vec(),
            installation: installation.to_vec(),
            generation,
        };
        body.sign(keys)
    }

    /// Checks a certificate's signature, but not who presents it. See [`Self::open`] for that.
    pub fn read(signed: &pb::Signed) -> Result<Self> {
        let body = pb::Certificate::peek(signed)?;
        let identity = Identity::parse(&body.identity)?;
        pb::Certificate::verify(signed, identity)?;
        Ok(Self {
            identity,
            installation: Installation::parse(&body.installation)?,
            generation: body.generation,
        })
    }

    /// Checks a certificate's signature, and that it was issued to `bearer`: the installation that
    /// presents it, whose key the transport has authenticated.
    pub fn open(signed: &pb::Signed, bearer: Installation) -> Result<Self> {
        let certificate = Self::read(signed)?;
        if certificate.installation != bearer {
            return Err(FormatError::Damaged(pb::Certificate::WHAT));
        }
        Ok(certificate)
    }

    /// Returns a sort key. Of two installations of one identity, only the greater may write.
    pub fn rank(&self) -> (u64, Installation) {
        (self.generation, self.installation)
    }
}

/// Whether a generation is no higher than `now`, the time in seconds since 1970.
///
/// Honest generations are tiny. Without a limit, someone who stole the phrase could claim the
/// highest possible one and lock the owner out for good. This limit keeps rising, so the owner can
/// always go higher.
pub fn is_plausible_generation(generation: u64, now: i64) -> bool {
    // A machine whose clock has been reset to 1970 must still accept honest generations.
    const ALWAYS_PLAUSIBLE: i64 = 1 << 20;
    generation <= now.max(ALWAYS_PLAUSIBLE).unsigned_abs()
}

/// Signs a grant that lets `guardian` make fragments for the identity of `keys`.
pub fn issue_grant(keys: &Keys, guardian: Identity) -> pb::Signed {
    let owner = keys.identity().to_vec();
    pb::Grant { version: VERSION, owner, guardian: guardian.to_vec() }.sign(keys)
}

/// Checks that `owner` signed this grant, and returns the guardian that it names.
pub fn open_grant(signed: &pb::Signed, owner: Identity) -> Result<Identity> {
    let body = pb::Grant::peek(signed)?;
    pb::Grant::verify(signed, owner)?;
    Identity::parse(&body.guardian)
}
