//! Invites and contacts, and the codes in which people pass them to each other.
//!
//! A code is one line of letters and digits, so that it survives chat and mail programs:
//!
//! ```text
//! "p2pb" | kind | version digit | base32(varint length | protobuf message | checksum)
//! ```

use data_encoding::BASE32_NOPAD;
use libp2p::{Multiaddr, PeerId, identity, multiaddr::Protocol};
use prost::Message;
use serde::{Deserialize, Serialize};

use super::{Identity, Installation, VERSION, pb};

/// The most addresses that are kept, and dialled, for one node.
pub const MAX_ADDRESSES: usize = 16;
const MAX_ADDRESS_LENGTH: usize = 400;
const MAX_PASS_LENGTH: usize = 16;
/// The most other members that are read from a group's invite.
const MAX_OTHER_MEMBERS: usize = 8;
const CHECKSUM_LENGTH: usize = 4;

/// Why a code cannot be read. Each variant has the kind of code that was expected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodeError {
    #[error("that is not a p2pbackup {0}; ask your friend for what `p2pbackup {0}` prints")]
    NotOne(&'static str),
    #[error("the {0} is cut short or mistyped; copy all of it and try again")]
    Mangled(&'static str),
    #[error("the {0} comes from a newer p2pbackup; upgrade this one to use it")]
    Newer(&'static str),
}

/// How to reach one installation.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub installation: Installation,
    pub addresses: Vec<Multiaddr>,
    /// The relay pass. A friend of this node relays connections to it for anyone who shows this.
    #[serde(with = "super::hex")]
    pub pass: Vec<u8>,
}

impl Installation {
    /// Returns the libp2p PeerId, or `None` if these bytes are not a valid Ed25519 key.
    pub fn peer_id(self) -> Option<PeerId> {
        let key = identity::ed25519::PublicKey::try_from_bytes(&self.0).ok()?;
        Some(identity::PublicKey::from(key).to_peer_id())
    }

    /// Returns the PeerId as text, which is empty if the key is not valid.
    pub fn peer_id_text(self) -> String {
        self.peer_id().map(|id| id.to_string()).unwrap_or_default()
    }

    /// Extracts the key from a PeerId. An Ed25519 key is short enough that its PeerId contains the
    /// key itself and not a hash. Returns `None` for any other kind of PeerId.
    pub fn of(peer: PeerId) -> Option<Self> {
        let key = identity::PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
        Some(Self(key.try_into_ed25519().ok()?.to_bytes()))
    }
}

/// Parses up to [`MAX_ADDRESSES`] binary multiaddrs, and skips any that are invalid or too long.
pub fn parse_addresses(raw: &[Vec<u8>]) -> Vec<Multiaddr> {
    let short = raw.iter().filter(|bytes| bytes.len() <= MAX_ADDRESS_LENGTH);
    short.filter_map(|bytes| Multiaddr::try_from(bytes.clone()).ok()).take(MAX_ADDRESSES).collect()
}

fn address_bytes(addresses: &[Multiaddr]) -> Vec<Vec<u8>> {
    addresses.iter().take(MAX_ADDRESSES).map(Multiaddr::to_vec).collect()
}

impl Contact {
    /// Converts a message, keeping only as much as the limits allow. Returns `None` if its
    /// installation key has the wrong length.
    pub fn from_pb(contact: &pb::Contact) -> Option<Self> {
        let installation = Installation::parse(&contact.installation).ok()?;
        let pass = contact.pass.iter().copied().take(MAX_PASS_LENGTH).collect();
        Some(Self { installation, addresses: parse_addresses(&contact.addresses), pass })
    }

    pub fn to_pb(&self) -> pb::Contact {
        pb::Contact {
            installation: self.installation.to_vec(),
            addresses: address_bytes(&self.addresses),
            pass: self.pass.clone(),
        }
    }

    /// Returns the code that a person can pass on.
    pub fn code(&self) -> String {
        encode("contact", &self.to_pb())
    }

    /// Parses a contact code, an invite code, or a multiaddr that ends in a PeerId.
    pub fn parse(text: &str) -> Result<Self, CodeError> {
        if let Ok(mut address) = text.trim().parse::<Multiaddr>()
            && let Some(Protocol::P2p(peer)) = address.pop()
            && let Some(installation) = Installation::of(peer)
        {
            return Ok(Self { installation, addresses: vec![address], pass: Vec::new() });
        }
        if let Ok(invite) = Invite::parse(text) {
            return Ok(invite.contact);
        }
        Self::from_pb(&decode("contact", text)?).ok_or(CodeError::Mangled("contact"))
    }
}

/// An invitation to become a friend or to join a group. It has no `Debug`, so that its secret
/// cannot reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Invite {
    pub contact: Contact,
    /// Proves that whoever presents it was given the invite.
    pub secret: Vec<u8>,
    /// For a group's invite, its founder and other members to try if `contact` is offline.
    pub group: Option<(Identity, Vec<Contact>)>,
}

impl Invite {
    /// Returns the code that a person can pass on.
    pub fn code(&self) -> String {
        let mut message = pb::Invite {
            contact: Some(self.contact.to_pb()),
            secret: self.secret.clone(),
            ..Default::default()
        };
        if let Some((founder, others)) = &self.group {
            message.founder = founder.to_vec();
            message.others = others.iter().map(Contact::to_pb).collect();
        }
        encode("invite", &message)
    }

    /// Finds an invite code in `text` and parses it.
    pub fn parse(text: &str) -> Result<Self, CodeError> {
        let message: pb::Invite = decode("invite", text)?;
        let contact = message.contact.as_ref().and_then(Contact::from_pb);
        let contact = contact.ok_or(CodeError::Mangled("invite"))?;
        let group = Identity::parse(&message.founder).ok().map(|founder| {
            let others = message.others.iter().take(MAX_OTHER_MEMBERS);
            (founder, others.filter_map(Contact::from_pb).collect())
        });
        Ok(Self { contact, secret: message.secret, group })
    }
}

fn encode(kind: &str, message: &impl Message) -> String {
    let mut bytes = message.encode_length_delimited_to_vec();
    let hash = blake3::hash(&bytes);
    bytes.extend_from_slice(&hash.as_bytes()[..CHECKSUM_LENGTH]);
    format!("p2pb{kind}{VERSION}{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
}

/// Finds a code of this kind in `text` and decodes it. Everything but letters and digits is
/// ignored, so line breaks and quoting marks do no harm. Words around the code are ignored too.
fn decode<M: Message + Default>(kind: &'static str, text: &str) -> Result<M, CodeError> {
    let letters: String = text.chars().filter(char::is_ascii_alphanumeric).collect();
    let letters = letters.to_uppercase();
    let prefix = format!("p2pb{kind}").to_uppercase();
    let (_, after_prefix) = letters.split_once(&prefix).ok_or(CodeError::NotOne(kind))?;
    match after_prefix.split_at_checked(1) {
        Some(("1", body)) => decode_body(body).ok_or(CodeError::Mangled(kind)),
        Some((version, _)) if ("2"..="9").contains(&version) => Err(CodeError::Newer(kind)),
        _ => Err(CodeError::Mangled(kind)),
    }
}

/// Decodes the base32 part of a code. Other text may follow it, so the message's length is read
/// first to find where the code ends.
fn decode_body<M: Message + Default>(body: &str) -> Option<M> {
    // Five bytes are one whole base32 block, which can be decoded on its own.
    let first_block = decode_first_bytes(body, 5)?;
    let length = prost::decode_length_delimiter(&first_block[..]).ok()?;
    let total_length = prost::length_delimiter_len(length) + length + CHECKSUM_LENGTH;
    let bytes = decode_first_bytes(body, total_length)?;
    let (message, checksum) = bytes.split_last_chunk::<CHECKSUM_LENGTH>()?;
    if !blake3::hash(message).as_bytes().starts_with(checksum) {
        return None;
    }
    M::decode_length_delimited(message).ok()
}

/// Decodes `count` bytes from the start of base32 text.
fn decode_first_bytes(base32: &str, count: usize) -> Option<Vec<u8>> {
    let letters = base32.get(..BASE32_NOPAD.encode_len(count))?;
    BASE32_NOPAD.decode(letters.as_bytes()).ok()
}
