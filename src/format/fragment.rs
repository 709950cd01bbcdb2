//! Fragments, which are what holders store. A fragment is one erasure-coded row of a pack, with a
//! signed header that describes it. Its file is:
//!
//! ```text
//! "P2PF" | header length (2 bytes) | signed header | row
//! ```
//!
//! Everything before the row is called the *prefix*. The header has the row's hash, so anyone who
//! knows the owner's identity can check a fragment without being able to read it.

use std::fmt;

use bytes::Bytes;
use prost::Message;

use super::signed::{Signable, open_grant};
use super::{
    FormatError, Identity, PackId, Result, VERSION, decode, erasure, keys::Keys, pack, pb,
};

impl Signable for pb::FragmentHeader {
    const CONTEXT: &str = "p2pbackup v1 fragment";
    const WHAT: &str = "a fragment";
}

const DAMAGED: FormatError = FormatError::Damaged(pb::FragmentHeader::WHAT);
const MAGIC: &[u8; 4] = b"P2PF";
/// Where the signed header starts in a fragment file: after the magic and the header's length.
const HEADER_OFFSET: usize = MAGIC.len() + 2;
/// The longest prefix that a fragment file may have.
pub const MAX_PREFIX: usize = 1024;

/// The key under which a holder stores a fragment or a recovery record. Listings carry it as
/// bytes, and its `Display` form is the name of the file.
pub trait Key: Copy + Ord + fmt::Display + Send + Sync + 'static {
    /// The length of the key as bytes.
    const LENGTH: usize;

    fn to_bytes(self) -> Vec<u8>;

    /// Reads what `to_bytes` wrote.
    fn parse(bytes: &[u8]) -> Result<Self>;

    /// Reads a file name, as `Display` wrote it.
    fn from_name(name: &str) -> Option<Self>;

    /// Writes keys end to end, as listings carry them.
    fn join(keys: impl IntoIterator<Item = Self>) -> Vec<u8> {
        keys.into_iter().flat_map(Self::to_bytes).collect()
    }

    /// Reads what `join` wrote.
    fn split(joined: &[u8]) -> Result<Vec<Self>> {
        joined.chunks(Self::LENGTH).map(Self::parse).collect()
    }

    /// Returns a hash of this key. An account's digest is the XOR of these for all stored keys, so
    /// an owner and a holder can compare what they know without exchanging a listing.
    fn digest(self) -> u128 {
        u128::from_be_bytes(blake3::hash(&self.to_bytes()).as_bytes().as_chunks().0[0])
    }
}

/// Identifies a fragment. Keys sort by pack, then k, then row.
///
/// The rows of one pack with one k are a *coding*. Rows of different codings do not combine.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FragmentKey {
    pub pack: PackId,
    /// How many different rows it takes to rebuild the pack.
    pub k: u8,
    pub row: u8,
}

impl FragmentKey {
    fn new(pack: PackId, k: u8, row: u8) -> Result<Self> {
        if !erasure::is_valid_row(k, row) {
            return Err(DAMAGED);
        }
        Ok(Self { pack, k, row })
    }

    /// The range of keys that covers every row of one coding of a pack.
    pub fn coding(pack: PackId, k: u8) -> std::ops::RangeInclusive<Self> {
        Self { pack, k, row: 0 }..=Self { pack, k, row: u8::MAX }
    }

    /// The range of keys that covers every row of every coding of a pack.
    pub fn all_of(pack: PackId) -> std::ops::RangeInclusive<Self> {
        Self { pack, k: 0, row: 0 }..=Self { pack, k: u8::MAX, row: u8::MAX }
    }
}

impl fmt::Display for FragmentKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.pack.hex(), self.k, self.row)
    }
}

impl Key for FragmentKey {
    const LENGTH: usize = 34;

    fn to_bytes(self) -> Vec<u8> {
        [&self.pack.0[..], &[self.k, self.row]].concat()
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        let [pack @ .., k, row] = bytes else { return Err(DAMAGED) };
        Self::new(PackId::parse(pack)?, *k, *row)
    }

    fn from_name(name: &str) -> Option<Self> {
        let (pack, rest) = name.split_once('-')?;
        let (k, row) = rest.split_once('-')?;
        Self::new(PackId::from_hex(pack)?, k.parse().ok()?, row.parse().ok()?).ok()
    }
}

/// A fragment's header, whose signature has been checked.
#[derive(Debug, Clone, PartialEq)]
pub struct Header {
    pub key: FragmentKey,
    pub pack_length: u32,
    /// The BLAKE3 hash of the row. Proofs of storage are checked against it.
    pub root: [u8; 32],
    /// The guardian that made the fragment, if the owner did not.
    pub guardian: Option<Identity>,
    /// The header as it is stored and sent.
    pub signed: pb::Signed,
}

impl Header {
    /// Checks that a header is well formed, and was signed by `owner` or by a guardian that has a
    /// grant from `owner`.
    pub fn open(signed: pb::Signed, owner: Identity) -> Result<Self> {
        let body = pb::FragmentHeader::peek(&signed)?;
        let guardian = body.grant.map(|grant| open_grant(&grant, owner)).transpose()?;
        pb::FragmentHeader::verify(&signed, guardian.unwrap_or(owner))?;
        let pack_length_is_valid = (1..=pack::MAX_LENGTH).contains(&(body.pack_length as usize));
        let prefix_fits = HEADER_OFFSET + signed.encoded_len() <= MAX_PREFIX;
        if body.owner != owner.0 || !pack_length_is_valid || !prefix_fits {
            return Err(DAMAGED);
        }
        let pack = PackId::parse(&body.pack)?;
        let k = u8::try_from(body.k).map_err(|_| DAMAGED)?;
        let row = u8::try_from(body.row).map_err(|_| DAMAGED)?;
        Ok(Self {
            key: FragmentKey::new(pack, k, row)?,
            pack_length: body.pack_length,
            root: body.root.try_into().map_err(|_| DAMAGED)?,
            guardian,
            signed,
        })
    }

    /// The length of the row.
    pub fn length(&self) -> usize {
        erasure::row_length(self.pack_length as usize, self.key.k)
    }

    /// Returns the bytes that come before the row in a fragment file.
    pub fn prefix(&self) -> Vec<u8> {
        let header = self.signed.encode_to_vec();
        [MAGIC, &(header.len() as u16).to_be_bytes()[..], &header].concat()
    }

    /// Reads and checks the start of a fragment file. Returns the header and the row's offset.
    pub fn from_prefix(bytes: &[u8], owner: Identity) -> Result<(Self, usize)> {
        let after_magic = bytes.strip_prefix(MAGIC).ok_or(DAMAGED)?;
        let (length, rest) = after_magic.split_first_chunk().ok_or(DAMAGED)?;
        let length = usize::from(u16::from_be_bytes(*length));
        let header_bytes = rest.get(..length).ok_or(DAMAGED)?;
        let signed = decode(pb::FragmentHeader::WHAT, header_bytes)?;
        Ok((Self::open(signed, owner)?, HEADER_OFFSET + length))
    }
}

/// A header, and a row that has the length and hash that the header gives.
#[derive(Debug, Clone)]
pub struct Fragment {
    pub header: Header,
    pub row: Bytes,
}

impl Fragment {
    /// Checks a row against its header.
    pub fn new(header: Header, row: Bytes) -> Result<Self> {
        if row.len() != header.length() || blake3::hash(&row) != header.root {
            return Err(DAMAGED);
        }
        Ok(Self { header, row })
    }

    /// Reads and checks a whole fragment file.
    pub fn from_file(bytes: Bytes, owner: Identity) -> Result<Self> {
        let (header, row_offset) = Header::from_prefix(&bytes, owner)?;
        Self::new(header, bytes.slice(row_offset..))
    }
}

/// Makes and signs fragments, either as their owner or as the owner's guardian.
pub struct Maker<'a> {
    /// The keys of whoever signs.
    pub keys: &'a Keys,
    /// Whose backup the fragments belong to.
    pub owner: Identity,
    /// The owner's grant, if the signer is a guardian.
    pub grant: Option<&'a pb::Signed>,
}

impl<'a> Maker<'a> {
    /// Returns the maker with which an owner signs its own fragments.
    pub fn owner(keys: &'a Keys) -> Self {
        Self { keys, owner: keys.identity(), grant: None }
    }

    /// Computes the row of `pack` that `key` names, and signs it.
    pub fn make(&self, pack: &Bytes, key: FragmentKey) -> Result<Fragment> {
        let row = erasure::codec().row(pack, key.k, key.row)?;
        Ok(self.sign(key, pack.len() as u32, row))
    }

    /// Signs a row that has already been computed.
    pub fn sign(&self, key: FragmentKey, pack_length: u32, row: Bytes) -> Fragment {
        let root: [u8; 32] = blake3::hash(&row).into();
        let body = pb::FragmentHeader {
            version: VERSION,
            owner: self.owner.to_vec(),
            pack: key.pack.to_vec(),
            pack_length,
            k: key.k.into(),
            row: key.row.into(),
            root: root.to_vec(),
            grant: self.grant.cloned(),
        };
        let guardian = self.grant.map(|_| self.keys.identity());
        let header = Header { key, pack_length, root, guardian, signed: body.sign(self.keys) };
        Fragment { header, row }
    }
}

/// Rebuilds a pack from fragments of one coding, and checks it against its id. Returns `None` if
/// there are fewer than k, or if no choice of k that is tried gives the right pack.
///
/// A validly signed fragment can still have a wrong row or pack length, if a guardian or someone
/// who stole the phrase made it. So after a failure, other choices of k fragments are tried.
pub fn rebuild(fragments: &[Fragment]) -> Option<Vec<u8>> {
    // These limits bound the work that wrong fragments can cause.
    const MAX_COMBINATIONS: usize = 256;
    const MAX_PACK_LENGTHS: usize = 4;

    // The owner's fragments come first, as the most trusted. Among them the data rows come first,
    // as they need no decoding.
    let mut fragments: Vec<&Fragment> = fragments.iter().collect();
    fragments.sort_by_key(|fragment| (fragment.header.guardian.is_some(), fragment.header.key.row));
    let FragmentKey { pack: id, k, .. } = fragments.first()?.header.key;
    if fragments.len() < usize::from(k) {
        return None;
    }
    let mut pack_lengths: Vec<usize> =
        fragments.iter().map(|fragment| fragment.header.pack_length as usize).collect();
    pack_lengths.dedup();
    pack_lengths.truncate(MAX_PACK_LENGTHS);

    let numbered_row = |&index: &usize| {
        let fragment = fragments[index];
        (fragment.header.key.row, fragment.row.clone())
    };
    let mut chosen: Vec<usize> = (0..usize::from(k)).collect();
    for _ in 0..MAX_COMBINATIONS {
        let rows: Vec<(u8, Bytes)> = chosen.iter().map(numbered_row).collect();
        for &pack_length in &pack_lengths {
            if let Ok(pack) = erasure::codec().decode(&rows, k, pack_length)
                && pack::id_of(&pack) == id
            {
                return Some(pack);
            }
        }
        if !next_combination(&mut chosen, fragments.len()) {
            break;
        }
    }
    None
}

/// Advances `chosen`, an ascending list of indices below `total`, to the next such list in
/// lexicographic order. Returns false if it was already the last.
fn next_combination(chosen: &mut [usize], total: usize) -> bool {
    let unchosen = total - chosen.len();
    let can_rise = |position: &usize| chosen[*position] < position + unchosen;
    let Some(position) = (0..chosen.len()).rfind(can_rise) else { return false };
    chosen[position] += 1;
    for later in position + 1..chosen.len() {
        chosen[later] = chosen[later - 1] + 1;
    }
    true
}
