//! The answers to commands. The daemon, the command line and the dashboard share these types.
//!
//! An answer is also what `--json` prints, and may come from an older or newer daemon. So fields
//! are never renamed or removed, and a new field needs a serde default. Answers are turned into a
//! `serde_json::Value` before they are written, which sorts their keys.
//!
//! The longer reports, such as `Status` and `BackupReport`, are defined in `owner`.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::text::Text;
use super::{Failure, FailureKind};
use crate::format::escape::shown_path;
use crate::owner::progress::Reading;
use crate::owner::status::{RemovalCost, SnapshotRow, Status};
use crate::store::folders::Folder;
use crate::store::place::PlaceName;

/// What `--json` prints, and the dashboard replies, when a command fails.
#[derive(Serialize, Deserialize)]
pub struct ErrorAnswer {
    pub error: String,
    pub kind: FailureKind,
}

impl From<&Failure> for ErrorAnswer {
    fn from(failure: &Failure) -> Self {
        Self { error: failure.message.clone(), kind: failure.kind }
    }
}

/// For each friend, the start and end of each period in which it was seen online.
pub type RecordedUptime = Vec<Vec<(f64, f64)>>;

/// The answer to `init`.
#[derive(Serialize, Deserialize)]
pub struct Initialized {
    pub name: String,
    pub peer_id: String,
    pub phrase: Zeroizing<String>,
}

/// The answer to `phrase`.
#[derive(Serialize, Deserialize)]
pub struct OwnPhrase {
    pub phrase: Zeroizing<String>,
}

/// What `daemon` prints once friends and commands can reach it.
#[derive(Serialize, Deserialize)]
pub struct DaemonStarted {
    pub name: String,
    pub peer_id: String,
    pub contact: String,
}

/// The answer to `contact`.
#[derive(Serialize, Deserialize)]
pub struct OwnContact {
    /// The line that a friend gives to `--from`.
    pub contact: String,
    pub peer_id: String,
    pub addresses: Vec<String>,
}

/// The answer to `web`.
#[derive(Serialize, Deserialize)]
pub struct Dashboard {
    /// The dashboard's address, with its token.
    pub url: String,
}

/// The answer to `sheet`.
#[derive(Serialize, Deserialize)]
pub struct RecoverySheet {
    pub phrase: Zeroizing<String>,
    pub friends: Vec<SheetContact>,
    /// The whole page, ready to print.
    pub text: String,
}

/// A holder on the recovery sheet.
#[derive(Serialize, Deserialize)]
pub struct SheetContact {
    pub name: String,
    /// What to give to `--from`: a friend's contact, or the path of a disk.
    pub contact: String,
}

/// The answer to `invite`.
#[derive(Serialize, Deserialize)]
pub struct Invited {
    pub code: String,
    pub quota_bytes: u64,
    /// This is absent for a group's code, which works until it is retired.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_seconds: Option<u64>,
    /// A daemon is running, so the friend can join at once.
    pub daemon: bool,
    /// This is absent if a friend in another home could reach us.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unreachable: Option<Unreachable>,
    /// This is absent unless more is offered than there is room for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub room_warning: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Unreachable {
    /// Why, and what would help, in sentences.
    pub reason: String,
    /// What the public network would do and reveal. This is absent if it is in use already.
    pub offer: Option<String>,
}

/// The answer to `join`.
#[derive(Serialize, Deserialize)]
pub struct Joined {
    /// The name of the friend, or of the group's founder.
    pub name: String,
    /// The space that we offer.
    pub quota_bytes: u64,
    /// A daemon is running.
    pub daemon: bool,
    #[serde(flatten)]
    pub with: JoinedWith,
    /// What keeps backups from reaching the new friend.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// This is absent unless more is offered than there is room for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub room_warning: Option<String>,
}

/// The part of [`Joined`] that depends on the sort of code.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum JoinedWith {
    Group { members: usize },
    Friend { peer_id: String, offers_bytes: u64 },
}

/// The answer to `friend quota`.
#[derive(Serialize, Deserialize)]
pub struct QuotaSet {
    pub name: String,
    pub quota_bytes: u64,
    /// What the friend keeps here now.
    pub hosted_bytes: u64,
    /// How long the friend has to move what no longer fits, if anything does not.
    pub grace_seconds: Option<f64>,
    /// This is absent unless more is offered than there is room for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub room_warning: Option<String>,
}

/// The answer to `friend remove` and `disk remove`.
#[derive(Serialize, Deserialize)]
pub struct FriendRemoved {
    pub name: String,
    /// This is false while data on either side still has to move.
    pub removed: bool,
    /// How long it is until the friend's data here is dropped.
    pub grace_seconds: Option<f64>,
    /// What has been given up if `removed` is true, and otherwise what the removal waits for.
    #[serde(flatten)]
    pub cost: RemovalCost,
    /// The other computers of its household, which stay friends.
    #[serde(default)]
    pub household: Vec<String>,
}

/// The answer to `friend contact`.
#[derive(Serialize, Deserialize)]
pub struct ContactSet {
    pub name: String,
    pub peer_id: String,
}

/// The answer to `friend guardian`.
#[derive(Serialize, Deserialize)]
pub struct GuardianSet {
    pub name: String,
    pub guardian: bool,
}

/// The answer to `friend place`.
#[derive(Serialize, Deserialize)]
pub struct PlaceSet {
    pub names: Vec<String>,
    pub place: PlaceName,
    /// All the holders that are in that place now. It is empty for `apart`.
    pub together: Vec<String>,
}

/// The answer to `disk add`.
#[derive(Serialize, Deserialize)]
pub struct DiskAdded {
    pub name: String,
    pub path: String,
    pub off_site: bool,
}

/// The answer to `hosting purge`.
#[derive(Serialize, Deserialize)]
pub struct Purged {
    pub freed_bytes: u64,
}

/// The answer to `hosting reset`.
#[derive(Serialize, Deserialize)]
pub struct StoreReset {
    /// This is false if the store was not missing, in which case nothing was changed.
    pub reset: bool,
    pub path: String,
}

/// The answer to `pause`.
#[derive(Serialize, Deserialize)]
pub struct Paused {
    pub paused: bool,
    /// `None` means that the pause lasts until `resume`.
    pub seconds: Option<f64>,
}

/// The answer to `resume`.
#[derive(Serialize, Deserialize)]
pub struct Resumed {
    pub paused: bool,
}

/// A folder, as `folder add` and `folder list` describe it.
#[derive(Serialize, Deserialize)]
pub struct FolderRow {
    pub name: String,
    pub path: String,
    pub exclude: Vec<String>,
    pub one_file_system: bool,
    pub keep_caches: bool,
    pub weight: f64,
    /// The folder came back through `recover`, and is not backed up until it has been restored.
    pub awaits_restore: bool,
    #[serde(default)]
    pub follow_links: bool,
}

impl From<&Folder> for FolderRow {
    fn from(folder: &Folder) -> Self {
        Self {
            name: folder.name.clone(),
            path: shown_path(&folder.path),
            exclude: folder.exclude.clone(),
            one_file_system: folder.one_file_system,
            keep_caches: folder.keep_caches,
            weight: folder.weight(),
            awaits_restore: folder.held,
            follow_links: folder.follow_links == Some(true),
        }
    }
}

/// The answer to `folder remove`.
#[derive(Serialize, Deserialize)]
pub struct FolderRemoved {
    pub name: String,
    /// How many snapshots of the folder are still kept.
    pub snapshot_count: usize,
}

/// The answer to `recover`.
#[derive(Serialize, Deserialize)]
pub struct Recovered {
    /// This is false if part of the history is with holders that are offline.
    pub complete: bool,
    pub snapshot_count: usize,
    pub status: Status,
}

/// An identity that may be replaced, because it has stored nothing.
#[derive(Serialize, Deserialize)]
pub struct Unused {
    pub daemon: bool,
    /// The paths of the folders that have been chosen for it.
    pub folders: Vec<String>,
    /// The names of the holders that it has been paired with.
    pub holders: Vec<String>,
}

impl Unused {
    pub fn dropped_friends_note(&self) -> Option<String> {
        (!self.holders.is_empty()).then(|| {
            format!(
                "What was paired here before does not carry over: {}. Pair again with any that \
                 you miss.",
                crate::words::list(&self.holders)
            )
        })
    }

    pub fn dropped_folders_note(&self) -> Option<String> {
        (!self.folders.is_empty()).then(|| {
            format!(
                "The recovered folders take the place of those chosen here before: {}. Add again \
                 any that is not among them.",
                crate::words::list(&self.folders)
            )
        })
    }
}

/// Where the recovered folders stand.
#[derive(Default, Serialize, Deserialize)]
pub struct Homecoming {
    /// No other machine has taken over, and no copy of this home has written.
    pub is_live: bool,
    pub waiting: Vec<WaitingFolder>,
    /// How the restores of the others have ended, if this node did them.
    pub restored: Vec<Text>,
    pub progress: Option<Reading>,
    /// Why there may be newer snapshots than those in `waiting`.
    pub doubt: Option<String>,
}

/// A recovered folder whose files are not back yet.
#[derive(Serialize, Deserialize)]
pub struct WaitingFolder {
    pub name: String,
    pub old_path: String,
    /// Where it is to go, or is proposed to.
    #[serde(with = "crate::store::saved::path")]
    pub place: PathBuf,
    /// That of its newest snapshot, if one is known yet.
    pub time: Option<String>,
    pub files: u64,
    pub data_bytes: u64,
    /// What speaks against the place.
    pub warning: Option<String>,
    /// It is being restored, or waits for its turn.
    pub is_pending: bool,
    /// Why its last restore has not brought all of it back.
    pub outcome: Vec<Text>,
}

/// One computer in the answer to `household list`.
#[derive(Serialize, Deserialize)]
pub struct ComputerRow {
    pub name: String,
    /// The names of its folders, unless none of its holders was asked or has answered.
    pub folders: Option<Vec<String>>,
    pub is_this_computer: bool,
}

/// The answer to `friend rename`.
#[derive(Serialize, Deserialize)]
pub struct Renamed {
    pub old_name: String,
    pub name: String,
}

/// The answer to `undelete`.
#[derive(Serialize, Deserialize)]
pub struct Undeleted {
    pub snapshots: Vec<SnapshotRow>,
    /// The friends who did not answer, and may keep more. A daemon of format version 1 gives none.
    #[serde(default)]
    pub offline: Vec<String>,
}

/// The answer to `service install`, `mount`, `manual` and `hosting move`.
#[derive(Serialize, Deserialize)]
pub struct Location {
    /// Where the unit, the snapshots, the man pages or the store now are.
    pub path: String,
}

/// The answer to `service install --print`.
#[derive(Serialize, Deserialize)]
pub struct ServiceUnit {
    pub unit: String,
}

/// The answer to `service uninstall`.
#[derive(Serialize, Deserialize)]
pub struct ServiceRemoved {
    /// This is false if no service was installed.
    pub removed: bool,
}

/// The answer to `completions`.
#[derive(Serialize, Deserialize)]
pub struct Completions {
    pub script: String,
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn assert_round_trip<T: Serialize + for<'a> Deserialize<'a>>(answer: Value) {
        assert_eq!(serde_json::to_value(T::deserialize(&answer).unwrap()).unwrap(), answer);
    }

    #[test]
    fn answers_with_two_forms_keep_the_keys_of_each() {
        assert_round_trip::<Invited>(json!({"code": "c", "quota_bytes": 1, "daemon": true}));
        assert_round_trip::<Invited>(
            json!({"code": "c", "quota_bytes": 1, "daemon": true, "valid_seconds": 60}),
        );
        assert_round_trip::<Joined>(
            json!({"name": "n", "quota_bytes": 1, "daemon": true, "members": 3}),
        );
        assert_round_trip::<Joined>(json!({
            "name": "n", "quota_bytes": 1, "daemon": true, "peer_id": "p", "offers_bytes": 2,
        }));
    }
}
