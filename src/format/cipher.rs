//! XChaCha20-Poly1305, from its two standard parts: HChaCha20 gives a key for each nonce, and
//! ChaCha20-Poly1305 does the rest.
//!
//! `ring` has no XChaCha20-Poly1305, but its ChaCha20-Poly1305 is about twice as fast as that of
//! the `chacha20poly1305` crate. A test checks that the two give the same bytes.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, Tag, UnboundKey};
use zeroize::Zeroizing;

pub const NONCE_LENGTH: usize = 24;
pub const TAG_LENGTH: usize = 16;

pub struct Cipher(pub Zeroizing<[u8; 32]>);

impl Cipher {
    fn inner(&self, nonce: &[u8; NONCE_LENGTH]) -> Option<(LessSafeKey, Nonce)> {
        let (head, tail) = nonce.split_first_chunk::<16>()?;
        let key = chacha20::hchacha::<chacha20::R20>((&*self.0).into(), head.into());
        let key = Zeroizing::new(<[u8; 32]>::from(key));
        let mut short = [0; 12];
        short[4..].copy_from_slice(tail);
        let key = LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &*key).ok()?);
        Some((key, Nonce::assume_unique_for_key(short)))
    }

    /// Encrypts in place, and returns the tag. It fails only past 256 GiB.
    pub fn encrypt(&self, nonce: &[u8; NONCE_LENGTH], bytes: &mut [u8]) -> Option<Tag> {
        let (key, nonce) = self.inner(nonce)?;
        key.seal_in_place_separate_tag(nonce, Aad::empty(), bytes).ok()
    }

    /// Decrypts in place. If the tag is wrong, it fails and leaves nothing of use in `bytes`.
    pub fn decrypt<'a>(
        &self,
        nonce: &[u8; NONCE_LENGTH],
        bytes: &'a mut [u8],
        tag: [u8; TAG_LENGTH],
    ) -> Option<&'a mut [u8]> {
        let (key, nonce) = self.inner(nonce)?;
        key.open_in_place_separate_tag(nonce, Aad::empty(), tag.into(), bytes, 0..).ok()
    }
}

#[cfg(test)]
mod tests {
    use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305};

    use super::*;
    use crate::format::seeded_bytes;

    #[test]
    fn it_agrees_with_another_implementation_and_refuses_a_flipped_bit() {
        for (seed, length) in (0..).zip((0..600).chain([4096, 65_537, 1 << 20])) {
            let key: [u8; 32] = seeded_bytes(3 * seed, 32).try_into().unwrap();
            let nonce: [u8; 24] = seeded_bytes(3 * seed + 1, 24).try_into().unwrap();
            let plain = seeded_bytes(3 * seed + 2, length);
            let cipher = Cipher(key.into());
            let (mut ours, mut theirs) = (plain.clone(), plain.clone());
            let tag = cipher.encrypt(&nonce, &mut ours).unwrap();
            let their_tag = XChaCha20Poly1305::new(&key.into())
                .encrypt_inout_detached(&nonce.into(), &[], (&mut theirs[..]).into())
                .unwrap();
            assert!(ours == theirs && tag.as_ref() == &their_tag[..], "{length}");

            let mut tag: [u8; TAG_LENGTH] = their_tag.into();
            assert!(cipher.decrypt(&nonce, &mut ours, tag).unwrap() == plain);
            tag[length % TAG_LENGTH] ^= 1;
            assert!(cipher.decrypt(&nonce, &mut theirs, tag).is_none());
        }
    }
}
