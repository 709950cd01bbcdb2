//! The types of `status --json` and `snapshots --json`. Scripts rely on their names and meanings.

use serde::{Deserialize, Serialize};

use crate::net::Route;
use crate::owner::progress::Outlook;
use crate::store::holder_kind::HolderKind;

/// From worst to best.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FolderState {
    Damaged,
    #[default]
    Empty,
    Uploading,
    Restorable,
    Safe,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FolderStatus {
    pub name: String,
    pub path: String,
    pub state: FolderState,
    /// The newest snapshot, which the figures below are about.
    pub snapshot: Option<String>,
    pub time: Option<String>,
    pub k: Option<u8>,
    pub n: Option<usize>,
    pub loss_probability: Option<f64>,
    pub restore_seconds: Option<f64>,
    /// For a restore that starts now, given who is online and their usual hours.
    pub restore_now_seconds: Option<f64>,
    pub restore_limit_seconds: Option<f64>,
    pub files: u64,
    pub data_bytes: u64,
    pub stored_bytes: u64,
    pub advice: Option<String>,
    /// When the folder was last read, whether or not it had changed.
    pub last_read: Option<String>,
    /// The newest snapshot that could be restored now.
    pub last_restorable: Option<SnapshotRow>,
    pub warnings: Vec<String>,
    /// The newest snapshot that is safe now.
    pub last_safe: Option<SnapshotRow>,
    /// What has been backed up since, while the newest snapshot is on its way to being safe.
    pub recent_changes: Option<RecentChanges>,
    /// Four in five restores that start now should end within this.
    pub restore_range: Option<RestoreRange>,
    /// The k and n of most of the snapshot's bytes, which its weakest pack may not be among.
    pub bulk_k: Option<u8>,
    pub bulk_n: Option<usize>,
    /// The most holders that any of its packs needs.
    pub highest_k: Option<u8>,
    /// Some pack has other holders than the weakest, so that k of those may not be enough.
    #[serde(default)]
    pub holders_differ: bool,
    /// So many of its holders can be lost, whichever they are.
    pub spare_holders: Option<usize>,
    /// The newest snapshot that was pinned because most files vanished, or turned into noise, after
    /// it. It is named here until the user unpins it.
    pub before_damage: Option<SnapshotRow>,
    /// What the newest snapshot would survive, if it is restorable from this house alone.
    pub in_house_only: Option<InHouse>,
}

/// A backup that one fire would take together with the computer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InHouse {
    /// It would survive the death of the folder's drive.
    OtherDrive,
    /// It would not even survive that.
    SameDrive,
}

impl InHouse {
    /// Reads on from "is".
    pub fn protection(self) -> &'static str {
        match self {
            Self::OtherDrive => "protected from a dead drive, but not from a fire or a theft",
            Self::SameDrive => "protected from mistakes, but not from a dead drive or a fire",
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RecentChanges {
    /// When the oldest of them was backed up.
    pub since: String,
    pub restorable: bool,
    /// How many friends have the part that fewest have, and how many it takes to be safe.
    pub holders: usize,
    pub needed: Option<usize>,
    /// They are young, and need nothing but friends to wake.
    pub on_track: bool,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct RestoreRange {
    pub low_seconds: f64,
    pub middle_seconds: f64,
    pub high_seconds: f64,
}

/// Friends who seem to share a building, and the place that `friend place` should give them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PlaceProposal {
    pub friends: Vec<String>,
    pub place: String,
    pub text: String,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SnapshotRow {
    pub id: String,
    pub folder: String,
    pub time: String,
    pub partial: bool,
    pub files: u64,
    pub data_bytes: u64,
    pub restorable: bool,
    /// Retention leaves it alone.
    #[serde(default)]
    pub pinned: bool,
    /// Why it is pinned.
    pub note: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: String,
    pub peer_id: String,
    pub online: bool,
    pub availability: f64,
    /// Too little has been observed, so `availability` is the assumed figure.
    pub availability_assumed: bool,
    /// The share of each hour of the week, from Monday 00:00 UTC, that it was seen online.
    pub week: Vec<Option<f32>>,
    /// Ours on that peer.
    pub holds_bytes: u64,
    /// Theirs here.
    pub hosted_bytes: u64,
    /// What we offer them.
    pub quota_bytes: u64,
    /// What they offer us.
    pub offers_bytes: u64,
    /// How much more it can take, if its disk or its cap leaves less than it offers.
    #[serde(default)]
    pub short_room_bytes: Option<u64>,
    /// Ours there, and theirs here, that only wait out the deletion delay.
    pub holds_deleted_bytes: u64,
    pub hosted_deleted_bytes: u64,
    /// Bytes a second, once measured.
    pub uplink: Option<f64>,
    pub downlink: Option<f64>,
    pub last_seen: Option<String>,
    pub gone: bool,
    /// tcp, quic or relay, while connected.
    pub connection: Option<Route>,
    pub clock_ahead_seconds: Option<i64>,
    pub in_group: bool,
    /// A member of a large group that this node does not probe, so `online` says nothing of it.
    pub dormant: bool,
    pub guardian: bool,
    pub leaving: bool,
    /// The path, for a disk.
    pub disk: Option<String>,
    pub off_site: bool,
    pub problem: Option<String>,
    /// What the user has said with `friend place`.
    pub place: Option<String>,
    /// The chance that it is dead already, judging by its silence. `None` if it does not count.
    pub dead_probability: Option<f64>,
    /// The other computers of its household, with which it shares `quota_bytes`.
    #[serde(default)]
    pub household: Vec<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub peer_id: String,
    pub contact: String,
    pub daemon: bool,
    pub summary: String,
    pub max_loss_probability: f64,
    pub folders: Vec<FolderStatus>,
    pub peers: Vec<PeerStatus>,
    pub warnings: Vec<String>,
    pub paused: bool,
    pub drill: DrillStatus,
    /// Fragment bytes that online holders are still to get.
    pub sending_bytes: u64,
    /// Of this node's own line, in bytes a second, once measured.
    pub uplink: Option<f64>,
    pub downlink: Option<f64>,
    /// How long it takes on average until a given friend is online, which plans allow for.
    #[serde(default)]
    pub wake_seconds: f64,
    #[serde(default)]
    pub place_proposals: Vec<PlaceProposal>,
    /// What is still to be sent, while there is anything.
    pub sending: Option<Sending>,
    /// The names of the other computers that have this phrase.
    #[serde(default)]
    pub siblings: Vec<String>,
    /// How far friends have moved their data away, after `hosting stop`.
    pub handover: Option<Handover>,
}

/// How far the backups are from being restorable, and from being safe. Sizes count all redundancy.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Sending {
    pub until_restorable_bytes: u64,
    /// `None` if these holders are too few to make it safe.
    pub until_safe_bytes: Option<u64>,
    /// What holders have of the new data, and all that they are still to get.
    pub sent_bytes: u64,
    pub left_bytes: u64,
    /// Files are still to be read, so the sizes are a guess.
    pub is_estimate: bool,
    /// Some of those have not even been measured, so the sizes are only a floor.
    pub has_unmeasured: bool,
    pub bytes_per_second: Option<f64>,
    /// `None` if the speed is unknown, or if the holders that are online are not enough.
    pub until_restorable_seconds: Option<f64>,
    pub until_safe_seconds: Option<f64>,
    /// The offline holders of whom some are needed.
    pub waiting_for: Vec<String>,
    /// All of this in words.
    pub text: String,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Handover {
    /// No friend's backup rests on this computer any more.
    pub is_safe_to_uninstall: bool,
    /// The friends who still keep data here, and how much in all.
    pub waiting_for: Vec<String>,
    pub left_bytes: u64,
    pub text: String,
}

/// One holder's part in a folder's newest published snapshot.
#[derive(Debug, Clone, Serialize)]
pub struct Holding {
    pub name: String,
    pub bytes: u64,
    /// The snapshot could be restored without it.
    pub can_be_lost: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DrillStatus {
    pub last_passed: Option<String>,
    /// Why the last one did not pass.
    pub problem: Option<String>,
    /// Data was found lost or wrong, and no drill has passed since.
    pub failed: bool,
}

impl FolderStatus {
    /// Whether all is as it should be, though the very last changes may not be safe yet.
    pub fn is_well(&self) -> bool {
        match &self.recent_changes {
            Some(changes) => changes.on_track,
            None => self.state == FolderState::Safe && self.advice.is_none(),
        }
    }
}

impl Sending {
    /// For a progress bar, which has no end while some files have not been measured.
    pub fn outlook(&self) -> Outlook {
        let total = if self.has_unmeasured { 0 } else { self.sent_bytes + self.left_bytes };
        Outlook { text: self.text.clone(), done: self.sent_bytes, total }
    }
}

impl PeerStatus {
    /// The JSON has no field for the kind, but only a disk has a path.
    pub fn kind(&self) -> HolderKind {
        HolderKind::of(self.disk.as_ref())
    }
}
