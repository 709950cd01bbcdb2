//! The counts and the per-file problems that a scan reports.

use super::changes::Changes;
use super::damage::Damage;
use super::links::LinkCount;
use crate::owner::progress::Problems;
use crate::owner::state::RoomNotes;
use crate::store::folders::Folder;
use crate::words::count;

#[derive(Debug, Clone, Default)]
pub struct Tally {
    /// The entries in the snapshot, other than directories.
    pub files: u64,
    /// The total size of those entries.
    pub bytes: u64,
    /// The files that had to be read, because no stored version could be reused.
    pub read_files: u64,
    /// The paths whose current version is not in the snapshot.
    pub skipped: Problems,
    /// The files that are in the snapshot, but kept changing while they were read.
    pub unsettled: Problems,
    /// The directories whose contents were left out, because they are caches or other file systems.
    pub left_out: Problems,
    /// The largest files, and those among `skipped` that the holders have no room for.
    pub room: RoomNotes,
    /// The entries that are stored without some of their extended attributes.
    pub lacking_attributes: Problems,
    /// The files that are only in a cloud, and whose present version is not in the snapshot.
    pub in_cloud: Problems,
    /// The ignore files that could not be used in full.
    pub ignore_files: Problems,
    /// A mount that was taken away while it was being read, so that files may have been missed.
    pub lost_mount: Option<Vec<u8>>,
    /// How many paths the rules have left out.
    pub excluded: u64,
    /// The links that would be followed, and cannot be.
    pub unfollowed: Problems,
    pub links: LinkCount,
    /// A file has gained a name, and no change notice tells where its others are.
    pub has_new_hard_link: bool,
    pub damage: Damage,
    /// Collected only in a dry run.
    pub changes: Option<Changes>,
}

impl Tally {
    /// How often something has come up that every scan should look at and report again.
    pub fn problem_count(&self) -> u64 {
        let problems = [&self.skipped, &self.unsettled, &self.lacking_attributes, &self.in_cloud];
        problems.iter().map(|problems| problems.count).sum()
    }

    /// What the user should know of the snapshot, beside the files that were skipped or unsettled.
    pub fn notices(&self, folder: &Folder) -> Vec<String> {
        let attributes = self.lacking_attributes.named.first().map(|first| {
            format!(
                "the extended attributes of {} could not be read, such as {}; their contents are \
                 backed up",
                count(self.lacking_attributes.count, "item"),
                first.path
            )
        });
        let ignore_file = self.ignore_files.named.first().map(|first| {
            format!("{} is not used in full, so more is backed up: {}", first.path, first.reason)
        });
        let unfollowed = self.unfollowed.named.first().map(|first| {
            let links = count(self.unfollowed.count, "link");
            format!("{links} cannot be followed, such as {}: {}", first.path, first.reason)
        });
        let in_cloud = self.in_cloud.named.first().map(|first| {
            format!(
                "not backed up, for being only in the cloud: {}, such as {}; have them kept on \
                 this computer to include them",
                count(self.in_cloud.count, "file"),
                first.path
            )
        });
        let is_all_excluded = self.files == 0 && self.excluded > 0;
        let nothing = is_all_excluded.then(|| "all that is in the folder is excluded".to_owned());
        [in_cloud, self.links.warning(folder), unfollowed, nothing, attributes, ignore_file]
            .into_iter()
            .flatten()
            .collect()
    }
}
