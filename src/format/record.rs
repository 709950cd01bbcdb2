//! Recovery records, from which someone with only the phrase finds the rest of a backup.
//!
//! A record has a signed head that holders can read, and an encrypted body that names the
//! snapshots, catalog packs, friends and folders. Every holder gets a whole copy.
//!
//! Like commits in version control, records name their parents. That shows whether one record
//! includes another, or whether two histories have diverged and must be merged.
//!
//! Invariants: a record never changes once it is written, and no clock decides its order.

use std::fmt;

use prost::Message;
use serde::{Deserialize, Serialize};

use super::fragment::Key;
use super::signed::Signable;
use super::{FormatError, Identity, Result, chunk, decode, keys::Keys, pb};

/// The longest signed record, in bytes.
pub const MAX_LENGTH: usize = 900 << 10;

impl Signable for pb::Record {
    const CONTEXT: &str = "p2pbackup v1 record";
    const WHAT: &str = "a recovery record";
}

const DAMAGED: FormatError = FormatError::Damaged(pb::Record::WHAT);

/// Identifies a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordKey {
    /// A random number that names one unbroken series of records. A home that loses its ledger
    /// starts a new series.
    pub writer: u64,
    /// Rises with each record of one writer, possibly with gaps.
    pub sequence: u64,
    /// The start of the record's hash, which tells apart two records with the same numbers.
    pub(super) check: u64,
}

impl fmt::Display for RecordKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&data_encoding::HEXLOWER.encode(&self.to_bytes()))
    }
}

impl Key for RecordKey {
    const LENGTH: usize = 24;

    fn to_bytes(self) -> Vec<u8> {
        [self.writer, self.sequence, self.check].map(u64::to_be_bytes).concat()
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        let (&[writer, sequence, check], []) = bytes.as_chunks() else { return Err(DAMAGED) };
        let [writer, sequence, check] = [writer, sequence, check].map(u64::from_be_bytes);
        Ok(Self { writer, sequence, check })
    }

    fn from_name(name: &str) -> Option<Self> {
        Self::parse(&data_encoding::HEXLOWER.decode(name.as_bytes()).ok()?).ok()
    }
}

/// A record whose signature has been checked.
#[derive(Debug, Clone, PartialEq)]
pub struct Record {
    pub key: RecordKey,
    /// The part that holders can read. Its `sealed` field is the encrypted body.
    pub head: pb::Record,
    /// The record as it is stored and sent.
    pub signed: pb::Signed,
}

impl Record {
    /// Seals `body` into `head`, and signs the result.
    pub fn make(keys: &Keys, head: pb::Record, body: &pb::RecordBody) -> Self {
        let head = pb::Record { sealed: chunk::seal(keys, &body.encode_to_vec()), ..head };
        Self::assemble(head.sign(keys), head)
    }

    /// Checks that `owner` signed this record, and that it is not too long.
    pub fn open(signed: pb::Signed, owner: Identity) -> Result<Self> {
        let head = pb::Record::peek(&signed)?;
        pb::Record::verify(&signed, owner)?;
        if head.owner != owner.0 || signed.encoded_len() > MAX_LENGTH {
            return Err(DAMAGED);
        }
        Ok(Self::assemble(signed, head))
    }

    /// Decodes and checks the bytes of a record file.
    pub fn from_file(bytes: &[u8], owner: Identity) -> Result<Self> {
        Self::open(decode(pb::Record::WHAT, bytes)?, owner)
    }

    fn assemble(signed: pb::Signed, head: pb::Record) -> Self {
        let check = u64::from_be_bytes(blake3::hash(&signed.body).as_bytes().as_chunks().0[0]);
        let key = RecordKey { writer: head.writer, sequence: head.sequence, check };
        Self { key, head, signed }
    }

    /// Decrypts and decodes the body.
    pub fn body(&self, keys: &Keys) -> Result<pb::RecordBody> {
        let mut sealed = self.head.sealed.clone();
        let plain = chunk::open(keys, &mut sealed)?;
        decode(pb::Record::WHAT, &plain)
    }

    /// Returns a sort key by which newer records compare greater. The writer only breaks ties.
    pub fn order(&self) -> (u64, u64, u64) {
        (self.head.generation, self.key.sequence, self.key.writer)
    }

    /// Whether this record lists `identity` as one of the owner's guardians.
    pub fn names_guardian(&self, identity: Identity) -> bool {
        self.head.guardians.iter().any(|guardian| *guardian == identity.0)
    }
}
