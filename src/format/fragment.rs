//! Fragments: one row of a pack, under a signed header that says all about it.

use std::fmt;

use bytes::Bytes;
use prost::Message;

use super::signed::{Signable, open_grant};
use super::{FormatError, Identity, PackId, Result, VERSION, erasure, keys::Keys, pack, pb};

impl Signable for pb::FragmentHeader {
    const CONTEXT: &str = "p2pbackup v1 fragment";
    const WHAT: &str = "a fragment";
}

const DAMAGED: FormatError = FormatError::Damaged(pb::FragmentHeader::WHAT);
const MAGIC: &[u8; 4] = b"P2PF";
/// A fragment file's magic, header length and header fit in this many bytes.
pub const MAX_PREFIX: usize = 1024;

/// The name of something that a holder keeps, in listings and as a file name.
pub trait Key: Copy + Ord + fmt::Display + Send + Sync + 'static {
    const LENGTH: usize;

    fn to_bytes(self) -> Vec<u8>;
    fn parse(bytes: &[u8]) -> Result<Self>;
    fn from_name(name: &str) -> Option<Self>;

    fn join(keys: impl IntoIterator<Item = Self>) -> Vec<u8> {
        keys.into_iter().flat_map(Self::to_bytes).collect()
    }

    fn split(run: &[u8]) -> Result<Vec<Self>> {
        run.chunks(Self::LENGTH).map(Self::parse).collect()
    }

    /// This key's share of an account's digest.
    fn digest(self) -> u128 {
        u128::from_be_bytes(blake3::hash(&self.to_bytes()).as_bytes().as_chunks().0[0])
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FragmentKey {
    pub pack: PackId,
    pub k: u8,
    pub row: u8,
}

impl FragmentKey {
    fn new(pack: PackId, k: u8, row: u8) -> Result<Self> {
        let valid = (1..=erasure::MAX_K).contains(&k) && usize::from(row) < erasure::ROWS;
        valid.then_some(Self { pack, k, row }).ok_or(DAMAGED)
    }

    /// Every row of one coding of a pack.
    pub fn coding(pack: PackId, k: u8) -> std::ops::RangeInclusive<Self> {
        Self { pack, k, row: 0 }..=Self { pack, k, row: u8::MAX }
    }

    /// Every row of every coding of a pack.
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

/// A header whose signature has been checked.
#[derive(Debug, Clone, PartialEq)]
pub struct Header {
    pub key: FragmentKey,
    pub pack_length: u32,
    pub root: [u8; 32],
    /// The guardian that made it, if the owner did not.
    pub guardian: Option<Identity>,
    pub signed: pb::Signed,
}

impl Header {
    pub fn open(signed: pb::Signed, owner: Identity) -> Result<Self> {
        let body = pb::FragmentHeader::peek(&signed)?;
        let guardian = body.grant.map(|grant| open_grant(&grant, owner)).transpose()?;
        pb::FragmentHeader::verify(&signed, guardian.unwrap_or(owner))?;
        let sized = (1..=pack::MAX_LENGTH).contains(&(body.pack_length as usize));
        if body.owner != owner.0 || !sized || signed.encoded_len() + 6 > MAX_PREFIX {
            return Err(DAMAGED);
        }
        let small = |value: u32| u8::try_from(value).map_err(|_| DAMAGED);
        Ok(Self {
            key: FragmentKey::new(PackId::parse(&body.pack)?, small(body.k)?, small(body.row)?)?,
            pack_length: body.pack_length,
            root: body.root.try_into().map_err(|_| DAMAGED)?,
            guardian,
            signed,
        })
    }

    pub fn length(&self) -> usize {
        erasure::row_length(self.pack_length as usize, self.key.k)
    }

    /// What comes before the row in a fragment file.
    pub fn prefix(&self) -> Vec<u8> {
        let header = self.signed.encode_to_vec();
        [MAGIC, &(header.len() as u16).to_be_bytes()[..], &header].concat()
    }

    /// Reads the start of a fragment file. Also gives the offset of the row.
    pub fn from_prefix(bytes: &[u8], owner: Identity) -> Result<(Self, usize)> {
        let (length, rest) =
            bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or(DAMAGED)?;
        let length = usize::from(u16::from_be_bytes(*length));
        let signed = super::decode(pb::FragmentHeader::WHAT, rest.get(..length).ok_or(DAMAGED)?)?;
        Ok((Self::open(signed, owner)?, MAGIC.len() + 2 + length))
    }
}

/// A row that matches its header.
#[derive(Debug, Clone)]
pub struct Fragment {
    pub header: Header,
    pub row: Bytes,
}

/// Who signs new fragments: an owner, or a guardian with the owner's grant.
pub struct Maker<'a> {
    pub keys: &'a Keys,
    pub owner: Identity,
    pub grant: Option<&'a pb::Signed>,
}

impl<'a> Maker<'a> {
    pub fn owner(keys: &'a Keys) -> Self {
        Self { keys, owner: keys.identity(), grant: None }
    }

    pub fn make(&self, pack: &Bytes, key: FragmentKey) -> Result<Fragment> {
        Ok(self.sign(key, pack.len() as u32, erasure::codec().row(pack, key.k, key.row)?))
    }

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
        Fragment {
            header: Header { key, pack_length, root, guardian, signed: body.sign(self.keys) },
            row,
        }
    }
}

impl Fragment {
    pub fn new(header: Header, row: Bytes) -> Result<Self> {
        let whole = row.len() == header.length() && blake3::hash(&row) == header.root;
        whole.then_some(Self { header, row }).ok_or(DAMAGED)
    }

    pub fn from_file(bytes: Bytes, owner: Identity) -> Result<Self> {
        let (header, start) = Header::from_prefix(&bytes, owner)?;
        Self::new(header, bytes.slice(start..))
    }
}

/// The pack that some k of these rows of one coding give, checked against its id.
///
/// A signed row can still be wrong, if a guardian or a thief of the phrase made it, so other
/// choices of k are tried, up to a bound.
pub fn rebuild(fragments: &[Fragment]) -> Option<Vec<u8>> {
    const MAX_TRIES: usize = 256;
    let mut fragments: Vec<&Fragment> = fragments.iter().collect();
    fragments.sort_by_key(|fragment| (fragment.header.guardian.is_some(), fragment.header.key.row));
    let FragmentKey { pack: id, k, .. } = fragments.first()?.header.key;
    let mut chosen: Vec<usize> = (0..usize::from(k)).collect();
    let spare = fragments.len().checked_sub(chosen.len())?;
    for _ in 0..MAX_TRIES {
        let rows: Vec<_> = chosen
            .iter()
            .map(|&i| (fragments[i].header.key.row, fragments[i].row.clone()))
            .collect();
        let mut lengths: Vec<usize> =
            fragments.iter().map(|fragment| fragment.header.pack_length as usize).collect();
        lengths.dedup();
        let decode = |length: usize| {
            erasure::codec().decode(&rows, k, length).ok().filter(|pack| pack::id_of(pack) == id)
        };
        if let Some(pack) = lengths.into_iter().take(4).find_map(decode) {
            return Some(pack);
        }
        let moved = (0..chosen.len()).rfind(|&place| chosen[place] < place + spare)?;
        let from = chosen[moved] + 1;
        chosen[moved..].iter_mut().zip(from..).for_each(|(slot, index)| *slot = index);
    }
    None
}
