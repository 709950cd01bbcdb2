//! Invites and contacts: one line of letters and digits that survives chat and mail.

use data_encoding::BASE32_NOPAD;
use libp2p::{Multiaddr, PeerId, identity, multiaddr::Protocol};
use prost::Message;
use serde::{Deserialize, Serialize};

use super::{Identity, Installation, VERSION, pb};

/// A node is tried at no more addresses than this.
pub const MAX_ADDRESSES: usize = 16;
const MAX_ADDRESS_LENGTH: usize = 400;
const CHECK: usize = 4;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodeError {
    #[error("that is not a p2pbackup {0}; ask your friend for what `p2pbackup {0}` prints")]
    NotOne(&'static str),
    #[error("the {0} is cut short or mistyped; copy all of it and try again")]
    Mangled(&'static str),
    #[error("the {0} comes from a newer p2pbackup; upgrade this one to use it")]
    Newer(&'static str),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub installation: Installation,
    pub addresses: Vec<Multiaddr>,
    /// Shown to one of its friends, has that friend relay to it.
    #[serde(with = "super::hex")]
    pub pass: Vec<u8>,
}

impl Installation {
    pub fn peer_id(self) -> Option<PeerId> {
        let key = identity::ed25519::PublicKey::try_from_bytes(&self.0).ok()?;
        Some(identity::PublicKey::from(key).to_peer_id())
    }

    pub fn peer_id_text(self) -> String {
        self.peer_id().map(|id| id.to_string()).unwrap_or_default()
    }

    /// An Ed25519 PeerId holds its key whole.
    pub fn of(peer: PeerId) -> Option<Self> {
        let key = identity::PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
        Some(Self(key.try_into_ed25519().ok()?.to_bytes()))
    }
}

pub fn parse_addresses(raw: &[Vec<u8>]) -> Vec<Multiaddr> {
    let short = raw.iter().filter(|bytes| bytes.len() <= MAX_ADDRESS_LENGTH);
    short.filter_map(|bytes| Multiaddr::try_from(bytes.clone()).ok()).take(MAX_ADDRESSES).collect()
}

fn address_bytes(addresses: &[Multiaddr]) -> Vec<Vec<u8>> {
    addresses.iter().take(MAX_ADDRESSES).map(Multiaddr::to_vec).collect()
}

impl Contact {
    pub fn from_pb(contact: &pb::Contact) -> Option<Self> {
        let installation = Installation::parse(&contact.installation).ok()?;
        let pass = contact.pass.iter().copied().take(16).collect();
        Some(Self { installation, addresses: parse_addresses(&contact.addresses), pass })
    }

    pub fn to_pb(&self) -> pb::Contact {
        pb::Contact {
            installation: self.installation.to_vec(),
            addresses: address_bytes(&self.addresses),
            pass: self.pass.clone(),
        }
    }

    pub fn code(&self) -> String {
        encode("contact", &self.to_pb())
    }

    /// Takes a contact, an invite, or a multiaddr that ends in a PeerId.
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

#[derive(Clone, PartialEq, Eq)]
pub struct Invite {
    pub contact: Contact,
    pub secret: Vec<u8>,
    /// For a group: its founder, and more members to try.
    pub group: Option<(Identity, Vec<Contact>)>,
}

impl Invite {
    pub fn code(&self) -> String {
        let (founder, others) = self
            .group
            .iter()
            .map(|(founder, others)| {
                (founder.to_vec(), others.iter().map(Contact::to_pb).collect())
            })
            .next()
            .unwrap_or_default();
        encode(
            "invite",
            &pb::Invite {
                contact: Some(self.contact.to_pb()),
                secret: self.secret.clone(),
                founder,
                others,
            },
        )
    }

    pub fn parse(text: &str) -> Result<Self, CodeError> {
        let invite: pb::Invite = decode("invite", text)?;
        let contact = invite
            .contact
            .as_ref()
            .and_then(Contact::from_pb)
            .ok_or(CodeError::Mangled("invite"))?;
        let group = Identity::parse(&invite.founder).ok().map(|founder| {
            (founder, invite.others.iter().take(8).filter_map(Contact::from_pb).collect())
        });
        Ok(Self { contact, secret: invite.secret, group })
    }
}

fn encode(kind: &str, message: &impl Message) -> String {
    let mut bytes = message.encode_length_delimited_to_vec();
    bytes.extend_from_slice(&blake3::hash(&bytes).as_bytes()[..CHECK]);
    format!("p2pb{kind}{VERSION}{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
}

/// Only letters and digits count, so line breaks, quoting marks and words around the code do not.
fn decode<M: Message + Default>(kind: &'static str, text: &str) -> Result<M, CodeError> {
    let letters: String = text.chars().filter(char::is_ascii_alphanumeric).collect();
    let letters = letters.to_uppercase();
    let (_, rest) =
        letters.split_once(&format!("p2pb{kind}").to_uppercase()).ok_or(CodeError::NotOne(kind))?;
    let mangled = || CodeError::Mangled(kind);
    let body = match rest.split_at_checked(1) {
        Some(("1", body)) => body,
        Some((version, _)) if ("2"..="9").contains(&version) => return Err(CodeError::Newer(kind)),
        _ => return Err(mangled()),
    };
    let unpack = |bytes: usize| {
        BASE32_NOPAD.decode(body.get(..BASE32_NOPAD.encode_len(bytes))?.as_bytes()).ok()
    };
    let length = unpack(5)
        .and_then(|start| prost::decode_length_delimiter(&start[..]).ok())
        .ok_or_else(mangled)?;
    let bytes = unpack(prost::length_delimiter_len(length) + length + CHECK).ok_or_else(mangled)?;
    let (message, check) = bytes.split_last_chunk::<CHECK>().ok_or_else(mangled)?;
    if !blake3::hash(message).as_bytes().starts_with(check) {
        return Err(mangled());
    }
    M::decode_length_delimited(message).map_err(|_| mangled())
}
