//! Recovery records: what a phrase needs to find everything else.

use std::collections::BTreeMap;
use std::fmt;

use prost::Message;
use serde::{Deserialize, Serialize};

use super::fragment::Key;
use super::signed::Signable;
use super::{FormatError, Identity, Result, chunk, keys::Keys, pb};

pub const MAX_LENGTH: usize = 900 << 10;

impl Signable for pb::Record {
    const CONTEXT: &str = "p2pbackup v1 record";
    const WHAT: &str = "a recovery record";
}

const DAMAGED: FormatError = FormatError::Damaged(pb::Record::WHAT);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordKey {
    /// Names one unbroken run of records. A home that loses its state starts a new one.
    pub writer: u64,
    pub sequence: u64,
    check: u64,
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

/// The newest sequence of each writer that a history includes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History(pub BTreeMap<u64, u64>);

impl History {
    pub fn covers(&self, key: RecordKey) -> bool {
        self.0.get(&key.writer).is_some_and(|sequence| *sequence >= key.sequence)
    }

    pub fn add(&mut self, record: &Record) {
        let own = pb::Parent { writer: record.key.writer, sequence: record.key.sequence };
        record.head.parents.iter().chain([&own]).for_each(|parent| self.note(parent));
    }

    fn note(&mut self, parent: &pb::Parent) {
        let sequence = self.0.entry(parent.writer).or_default();
        *sequence = parent.sequence.max(*sequence);
    }

    pub fn parents(&self) -> Vec<pb::Parent> {
        self.0.iter().map(|(&writer, &sequence)| pb::Parent { writer, sequence }).collect()
    }
}

/// A record whose signature has been checked.
#[derive(Debug, Clone, PartialEq)]
pub struct Record {
    pub key: RecordKey,
    pub head: pb::Record,
    pub signed: pb::Signed,
}

impl Record {
    pub fn make(keys: &Keys, head: pb::Record, body: &pb::RecordBody) -> Self {
        let head = pb::Record { sealed: chunk::seal(keys, &body.encode_to_vec()), ..head };
        Self::assemble(head.sign(keys), head)
    }

    pub fn open(signed: pb::Signed, owner: Identity) -> Result<Self> {
        let head = pb::Record::peek(&signed)?;
        pb::Record::verify(&signed, owner)?;
        if head.owner != owner.0 || signed.encoded_len() > MAX_LENGTH {
            return Err(DAMAGED);
        }
        Ok(Self::assemble(signed, head))
    }

    pub fn from_file(bytes: &[u8], owner: Identity) -> Result<Self> {
        Self::open(super::decode(pb::Record::WHAT, bytes)?, owner)
    }

    fn assemble(signed: pb::Signed, head: pb::Record) -> Self {
        let check = u64::from_be_bytes(blake3::hash(&signed.body).as_bytes().as_chunks().0[0]);
        Self {
            key: RecordKey { writer: head.writer, sequence: head.sequence, check },
            head,
            signed,
        }
    }

    pub fn body(&self, keys: &Keys) -> Result<pb::RecordBody> {
        super::decode(pb::Record::WHAT, &chunk::open(keys, &mut self.head.sealed.clone())?)
    }

    /// Later records compare greater. No clock has a part in it.
    pub fn order(&self) -> (u64, u64, u64) {
        (self.head.generation, self.key.sequence, self.key.writer)
    }

    pub fn names_guardian(&self, identity: Identity) -> bool {
        self.head.guardians.iter().any(|guardian| *guardian == identity.0)
    }
}

/// Splits records into those that no other takes account of, and the rest. Both newest first.
pub fn heads(mut records: Vec<Record>) -> (Vec<Record>, Vec<Record>) {
    records.sort_by_key(|record| std::cmp::Reverse(record.order()));
    records.dedup_by_key(|record| record.key);
    let mut ancestors = History::default();
    records
        .iter()
        .flat_map(|record| &record.head.parents)
        .for_each(|parent| ancestors.note(parent));
    records.into_iter().partition(|record| !ancestors.covers(record.key))
}
