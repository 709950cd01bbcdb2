//! The keys derived from a recovery phrase, one for each purpose.
//!
//! Invariant: the derivation strings never change. Another string would give another key, and
//! existing backups could no longer be read.

use ed25519_dalek::{Signer, SigningKey};
use zeroize::Zeroizing;

use super::{ChunkId, Identity, cipher::Cipher, phrase::Phrase};

type Secret = Zeroizing<[u8; 32]>;

/// All the secret keys of one identity. It has no `Debug`, so that it cannot reach a log.
pub struct Keys {
    signing: SigningKey,
    chunk_id: Secret,
    nonce: Secret,
    padding: Secret,
    gear: Secret,
    pub(super) cipher: Cipher,
}

impl Keys {
    pub fn new(phrase: &Phrase) -> Self {
        let derive = |context| Zeroizing::new(blake3::derive_key(context, phrase.secret()));
        Self {
            signing: SigningKey::from_bytes(&derive("p2pbackup v1 identity")),
            chunk_id: derive("p2pbackup v1 chunk id"),
            nonce: derive("p2pbackup v1 nonce"),
            padding: derive("p2pbackup v1 padding"),
            gear: derive("p2pbackup v1 gear table"),
            cipher: Cipher(derive("p2pbackup v1 encryption")),
        }
    }

    /// Returns the public half of the signing key.
    pub fn identity(&self) -> Identity {
        Identity(self.signing.verifying_key().to_bytes())
    }

    /// Returns the id of a chunk. The hash is keyed, so nobody else can tell from an id whether
    /// the chunk is part of a file that they know.
    pub fn chunk_id(&self, plain: &[u8]) -> ChunkId {
        ChunkId(blake3::keyed_hash(&self.chunk_id, plain).into())
    }

    pub(super) fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.signing.sign(message).to_bytes().to_vec()
    }

    /// Derives a nonce from the payload, which makes encryption deterministic. This is safe because
    /// a nonce repeats only for the same payload, where it gives the same ciphertext.
    pub(super) fn nonce(&self, payload: &[u8]) -> [u8; 24] {
        blake3::keyed_hash(&self.nonce, payload).as_bytes().as_chunks().0[0]
    }

    /// Fills `padding` with bytes that look like ciphertext, to hide where a pack's chunks end.
    pub(super) fn fill_padding(&self, seed: &[u8], padding: &mut [u8]) {
        blake3::Hasher::new_keyed(&self.padding).update(seed).finalize_xof().fill(padding);
    }

    /// Returns the table of FastCDC's rolling hash, which has one word for each byte value.
    pub(super) fn gear_table(&self) -> [u64; 256] {
        let mut bytes = [0; 256 * size_of::<u64>()];
        blake3::Hasher::new_keyed(&self.gear).finalize_xof().fill(&mut bytes);
        std::array::from_fn(|i| u64::from_le_bytes(bytes.as_chunks().0[i]))
    }

    #[cfg(test)]
    pub fn for_test(seed: u8) -> Self {
        Self::new(&Phrase::from_secret([seed; 32]))
    }
}
