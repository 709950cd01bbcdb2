//! The ledger file: the ledger and the records together, written whole.
//!
//! Fields are stored by position. Add new ones at the end, with `#[serde(default)]` and a new
//! format version, since an older release would take the longer list for damage.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Ledger;
use super::catalog_search::CatalogSearch;
use super::changes::Changes;
use super::folder::FolderNotes;
use super::holder::HolderEntry;
use super::pack::{PackNo, PackSet, Replacement};
use super::pack_table::PackTable;
use super::records::{Records, StoredRecords};
use super::released::ReleasedPacks;
use super::snapshot::Snapshot;
use super::summarised::Summarised;
use crate::format::history::History;
use crate::format::record::{Record, RecordKey};
use crate::format::{Identity, SnapshotId};
use crate::policy::Slot;
use crate::store::saved::Binary;

/// Borrows the large parts for writing, and owns them after reading.
#[derive(Serialize, Deserialize)]
pub struct LedgerFile<'a> {
    writer: u64,
    history: History,
    sequence: u64,
    newest_record: ByteBuf,
    content_hash: u64,
    settled: u64,
    merged: u64,
    unmerged_records: Vec<ByteBuf>,
    last_pack_no: PackNo,
    packs: Cow<'a, PackTable>,
    snapshots: Cow<'a, [Snapshot]>,
    holders: Cow<'a, BTreeMap<Slot, HolderEntry>>,
    folders: Cow<'a, BTreeMap<String, FolderNotes>>,
    replacement: Option<Replacement>,
    generation: u64,
    superseded: bool,
    last_audit: f64,
    last_prune: f64,
    paused_until: Option<f64>,
    // The rest came with version 2.
    #[serde(default)]
    former_writers: BTreeSet<u64>,
    #[serde(default)]
    forked: bool,
    #[serde(default)]
    set_aside: BTreeSet<RecordKey>,
    #[serde(default)]
    released: ReleasedPacks,
    #[serde(default)]
    inquiry: u64,
    #[serde(default)]
    search: CatalogSearch,
    #[serde(default)]
    gathering: PackSet,
    #[serde(default)]
    spares: u8,
    #[serde(default = "is_of_version_1")]
    has_old_plans: bool,
    #[serde(default)]
    never_named: PackSet,
    #[serde(default)]
    to_purge: PackSet,
    #[serde(default)]
    forgotten: BTreeSet<SnapshotId>,
}

fn is_of_version_1() -> bool {
    true
}

impl Binary for LedgerFile<'_> {
    const VERSION: u32 = 2;
}

impl<'a> LedgerFile<'a> {
    pub fn of(ledger: &'a Ledger, records: &Records) -> Self {
        let records = records.stored();
        let unmerged = records.unmerged.values().map(|record| record.signed.encode_to_vec().into());
        Self {
            writer: records.writer,
            history: records.history.clone(),
            sequence: records.sequence,
            newest_record: records.newest.clone().into(),
            content_hash: records.content_hash,
            settled: records.settled,
            merged: records.merged,
            unmerged_records: unmerged.collect(),
            last_pack_no: ledger.last_pack_no,
            packs: Cow::Borrowed(&ledger.packs),
            snapshots: Cow::Borrowed(&ledger.snapshots),
            holders: Cow::Borrowed(&ledger.holders),
            folders: Cow::Borrowed(&ledger.folders),
            replacement: ledger.replacement.clone(),
            generation: records.generation,
            superseded: records.superseded,
            last_audit: ledger.last_audit,
            last_prune: ledger.last_prune,
            paused_until: ledger.paused_until,
            former_writers: records.former_writers.clone(),
            forked: records.forked,
            set_aside: records.set_aside.clone(),
            released: records.released.clone(),
            inquiry: ledger.inquiry,
            search: records.search.clone(),
            gathering: ledger.gathering.clone(),
            spares: ledger.spares,
            has_old_plans: ledger.has_old_plans,
            never_named: ledger.never_named.clone(),
            to_purge: ledger.to_purge.clone(),
            forgotten: ledger.forgotten.clone(),
        }
    }

    /// Records that `owner` did not sign are left out.
    pub fn open(self, owner: Identity) -> (Ledger, Records) {
        let read = |bytes: &ByteBuf| Record::from_file(bytes, owner).ok();
        let current = read(&self.newest_record);
        let unmerged = self.unmerged_records.iter().filter_map(read);
        let records = StoredRecords {
            writer: self.writer,
            history: self.history,
            sequence: self.sequence,
            newest: self.newest_record.into_vec(),
            content_hash: self.content_hash,
            settled: self.settled,
            merged: self.merged,
            unmerged: unmerged.map(|record| (record.key, record)).collect(),
            generation: self.generation,
            superseded: self.superseded,
            former_writers: self.former_writers,
            forked: self.forked,
            set_aside: self.set_aside,
            released: self.released,
            search: self.search,
        };
        let ledger = Ledger {
            last_pack_no: self.last_pack_no,
            numbers: self.packs.iter().map(|(no, pack)| (pack.id, no)).collect(),
            packs: self.packs.into_owned(),
            snapshots: Summarised::new(self.snapshots.into_owned()),
            holders: self.holders.into_owned(),
            folders: self.folders.into_owned(),
            replacement: self.replacement,
            last_audit: self.last_audit,
            last_prune: self.last_prune,
            paused_until: self.paused_until,
            inquiry: self.inquiry,
            gathering: self.gathering,
            spares: self.spares,
            has_old_plans: self.has_old_plans,
            never_named: self.never_named,
            to_purge: self.to_purge,
            forgotten: self.forgotten,
            changes: Changes::default(),
        };
        (ledger, Records::from_stored(records, current))
    }
}
