//! Signatures, and the two smallest things that carry them: certificates and grants.

use ed25519_dalek::{Signature, VerifyingKey};
use prost::Message;

use super::{
    FormatError, Identity, Installation, Result, VERSION, decode_versioned, keys::Keys, pb,
};

/// A message that is only ever signed under its own context, so one kind cannot pass for another.
pub trait Signable: Message + Default {
    const CONTEXT: &str;
    const WHAT: &str;

    fn sign(&self, keys: &Keys) -> pb::Signed {
        let body = self.encode_to_vec();
        pb::Signed { signature: keys.sign(&with_context(Self::CONTEXT, &body)), body }
    }

    /// The message, which says who should have signed it. Trust it only after `verify`.
    fn peek(signed: &pb::Signed) -> Result<Self> {
        decode_versioned(Self::WHAT, &signed.body)
    }

    fn verify(signed: &pb::Signed, signer: Identity) -> Result<()> {
        let check = || {
            let signature = Signature::from_slice(&signed.signature)?;
            VerifyingKey::from_bytes(&signer.0)?
                .verify_strict(&with_context(Self::CONTEXT, &signed.body), &signature)
        };
        check().map_err(|_| FormatError::Damaged(Self::WHAT))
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Certificate {
    pub identity: Identity,
    pub installation: Installation,
    /// 0 may only read.
    pub generation: u64,
}

impl Certificate {
    pub fn issue(keys: &Keys, installation: Installation, generation: u64) -> pb::Signed {
        let identity = keys.identity().to_vec();
        pb::Certificate {
            version: VERSION,
            identity,
            installation: installation.to_vec(),
            generation,
        }
        .sign(keys)
    }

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

    /// Checks a certificate shown by `bearer`, whose key the transport has authenticated.
    pub fn open(signed: &pb::Signed, bearer: Installation) -> Result<Self> {
        let certificate = Self::read(signed)?;
        (certificate.installation == bearer)
            .then_some(certificate)
            .ok_or(FormatError::Damaged(pb::Certificate::WHAT))
    }

    /// Of two installations of one identity, the greater is the writer.
    pub fn rank(&self) -> (u64, Installation) {
        (self.generation, self.installation)
    }
}

/// A generation may not exceed the date in seconds. Honest ones are tiny; but a thief of the phrase
/// could otherwise take the last one there is, and lock the owner out for good.
pub fn is_plausible_generation(generation: u64, now: i64) -> bool {
    generation <= now.max(1 << 20).unsigned_abs()
}

pub fn issue_grant(keys: &Keys, guardian: Identity) -> pb::Signed {
    pb::Grant { version: VERSION, owner: keys.identity().to_vec(), guardian: guardian.to_vec() }
        .sign(keys)
}

/// The guardian that `owner` names in this grant.
pub fn open_grant(signed: &pb::Signed, owner: Identity) -> Result<Identity> {
    let body = pb::Grant::peek(signed)?;
    pb::Grant::verify(signed, owner)?;
    Identity::parse(&body.guardian)
}
