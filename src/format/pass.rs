//! An installation's pass, and what is derived from it.
//!
//! The pass is part of every contact. Whoever has it can be relayed to that installation, and can
//! look it up in the public network. A new pass ends both, and in time voids its vouchers.

use libp2p::identity::ed25519;

use super::Installation;

/// The mark of a 32-byte SHA-256 multihash. Public nodes refuse keys that do not look like one.
const MULTIHASH_PREFIX: [u8; 2] = [0x12, 0x20];

/// `number` is how many passes the installation has had before this one.
pub fn derive(keypair: &ed25519::Keypair, number: u64) -> Vec<u8> {
    let mut hasher = blake3::Hasher::new_derive_key("p2pbackup v1 relay pass");
    hasher.update(keypair.secret().as_ref());
    if number > 0 {
        hasher.update(&number.to_be_bytes());
    }
    hasher.finalize().as_bytes()[..16].to_vec()
}

/// Compares hashes, because that takes constant time. An empty pass matches nothing.
pub fn is_same(shown: &[u8], known: &[u8]) -> bool {
    !shown.is_empty() && blake3::hash(shown) == blake3::hash(known)
}

/// The key under which an installation publishes its addresses in the public network.
pub fn public_key(installation: Installation, pass: &[u8]) -> Vec<u8> {
    let hash = blake3::derive_key("p2pbackup v2 rendezvous", &[&installation.0, pass].concat());
    [&MULTIHASH_PREFIX[..], &hash].concat()
}

fn voucher_message(friend: Installation, sponsors_pass: &[u8]) -> Vec<u8> {
    [b"p2pbackup v2 voucher\0", &friend.0[..], sponsors_pass].concat()
}

/// A sponsor's word that `friend` may have a place at the relays of the sponsor's other friends.
pub fn voucher(sponsor: &ed25519::Keypair, pass: &[u8], friend: Installation) -> Vec<u8> {
    sponsor.sign(&voucher_message(friend, pass))
}

pub fn is_voucher(
    voucher: &[u8],
    sponsor: Installation,
    pass: &[u8],
    friend: Installation,
) -> bool {
    let key = ed25519::PublicKey::try_from_bytes(&sponsor.0);
    key.is_ok_and(|key| key.verify(&voucher_message(friend, pass), voucher))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_pass_is_that_of_version_1_and_later_ones_differ() {
        let keypair = ed25519::SecretKey::try_from_bytes([7; 32]).unwrap().into();
        let first = blake3::derive_key("p2pbackup v1 relay pass", &[7; 32]);
        assert_eq!(derive(&keypair, 0), first[..16]);
        assert_ne!(derive(&keypair, 1), derive(&keypair, 0));
        assert_ne!(derive(&keypair, 1), derive(&keypair, 2));
    }
}
