//! The ledger's entry for one snapshot.
//!
//! It is stored by position, and `Stage` by the names of its variants, so neither may change.

use roaring::MultiOps;
use serde::{Deserialize, Serialize};

use super::pack::PackSet;
use crate::format::{SnapshotId, pb};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// Some pack does not have k fragments with holders yet.
    Pending,
    /// Every recovery record from this sequence on names it.
    Published(u64),
    /// It can never be completed. It is kept only so that the next scan need not read everything.
    Abandoned,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub folder: String,
    pub time: i64,
    /// Generation and sequence. Order never comes from a clock.
    pub order: (u64, u64),
    /// A checkpoint: it has only the part of the folder that a long scan had read so far.
    pub partial: bool,
    pub files: u64,
    pub bytes: u64,
    pub stage: Stage,
    /// Its data packs, and the catalog packs that lead to them.
    pub packs: PackSet,
    /// The catalog lacks some of what it refers to.
    pub has_gaps: bool,
    /// Retention leaves it alone until then, on the steady clock. See also `is_divergent`.
    pub pinned_until: f64,
    /// Tells apart folders of one name. It came with version 2, and is 0 in older snapshots.
    #[serde(default)]
    pub series: u64,
    /// The time of the oldest of the deleted snapshots just before it, whose changes it carries on.
    /// It came with version 2.
    #[serde(default)]
    pub carries_from: Option<i64>,
    /// Retention leaves it alone for as long as it has this. It came with version 2.
    #[serde(default)]
    pub pin: Option<Pin>,
    /// The snapshot that `expunge` has made of it, and for which it goes. It came with version 2.
    #[serde(default)]
    pub successor: Option<SnapshotId>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    pub note: String,
    /// The next snapshot had lost most files, and the note says how. The user has not set it.
    pub is_automatic: bool,
}

impl Snapshot {
    pub fn pending(id: SnapshotId, stored: &pb::Snapshot, packs: PackSet) -> Self {
        Self {
            id,
            folder: stored.folder.clone(),
            time: stored.time,
            order: stored.order(),
            partial: stored.partial,
            files: stored.files,
            bytes: stored.bytes,
            stage: Stage::Pending,
            packs,
            has_gaps: false,
            pinned_until: 0.0,
            series: stored.series,
            carries_from: None,
            pin: None,
            successor: None,
        }
    }

    /// When the first change since the snapshot before it was backed up.
    pub fn first_change(&self) -> i64 {
        self.carries_from.map_or(self.time, |time| time.min(self.time))
    }

    /// The folder that it is of. Two histories may have given one name to different folders.
    pub fn source(&self) -> (&str, u64) {
        (&self.folder, self.series)
    }

    /// Whether nothing that it refers to is missing.
    pub fn is_intact(&self, out_of_reach: &PackSet) -> bool {
        !self.has_gaps && self.packs.is_disjoint(out_of_reach)
    }

    /// The sequence of the first record that names it.
    pub fn first_record(&self) -> Option<u64> {
        match self.stage {
            Stage::Published(sequence) => Some(sequence),
            Stage::Pending | Stage::Abandoned => None,
        }
    }

    /// Whether it is the last state of its folder in another history, and so is pinned for good.
    pub fn is_divergent(&self) -> bool {
        self.pinned_until.is_infinite()
    }

    pub fn is_published(&self) -> bool {
        self.first_record().is_some()
    }
}

/// The packs that the snapshots at each stage refer to.
#[derive(Default)]
pub(super) struct PacksByStage {
    pub pending: PackSet,
    pub published: PackSet,
    pub abandoned: PackSet,
}

impl PacksByStage {
    pub fn of(snapshots: &[Snapshot]) -> Self {
        let packs = |is_meant: fn(&Snapshot) -> bool| {
            snapshots.iter().filter(|it| is_meant(it)).map(|it| &it.packs).union()
        };
        Self {
            pending: packs(|snapshot| snapshot.stage == Stage::Pending),
            published: packs(Snapshot::is_published),
            abandoned: packs(|snapshot| snapshot.stage == Stage::Abandoned),
        }
    }
}
