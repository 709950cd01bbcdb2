//! What a command can ask of a node. The answers are the commands' JSON.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json, to_value};

use super::{Failure, Node};
use crate::format::code::Invite;
use crate::format::escape::shown_path;
use crate::owner::backup::BackupOptions;
use crate::owner::folders::FolderOptions;
use crate::owner::prune::PruneOptions;
use crate::owner::restore::RestoreOptions;
use crate::owner::{CheckOptions, progress::Progress};
use crate::store::folders::Folder;

/// What an invite or a join offers unless told: this, or half the free space if that is less.
const USUAL_QUOTA: u64 = 100_000_000_000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Request {
    Status,
    Contact,
    RecordedUptime,
    Web,
    Sheet,
    Drill { wait: Duration },
    Lend { dir: Vec<u8> },
    Invite { quota: Option<u64>, valid_for: Duration },
    Join { code: String, quota: Option<u64> },
    FriendQuota { name: String, quota: u64 },
    FriendRemove { name: String, now: bool },
    FriendGuardian { name: String, guardian: bool },
    DiskAdd(DiskOptions),
    HostingPurge { name: Option<String> },
    HostingReset,
    GroupInvite { quota: Option<u64> },
    GroupList,
    GroupRetire,
    GroupLeave { founder: Option<String> },
    Pause { time: Option<Duration> },
    Resume,
    Doctor,
    FolderAdd(FolderOptions),
    FolderList,
    FolderRemove { name: String },
    Backup(BackupOptions),
    Snapshots { all: bool },
    Restore(RestoreOptions),
    CatchUp,
    Ls { snapshot: Option<String>, folder: Option<String>, path: Vec<u8>, recursive: bool },
    Diff { old: Option<String>, new: Option<String>, folder: Option<String> },
    Find { pattern: Vec<u8>, snapshot: Option<String>, folder: Option<String> },
    Check(CheckOptions),
    Forget { ids: Vec<String>, dry_run: bool },
    Prune(PruneOptions),
    Undelete { wait: Option<Duration> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DiskOptions {
    #[serde(with = "crate::store::saved::path")]
    pub path: PathBuf,
    pub name: Option<String>,
    pub quota: Option<u64>,
    pub off_site: bool,
}

pub fn no_dashboard() -> Failure {
    Failure::new(
        "the dashboard is served by the daemon, which is not running; start it with `p2pbackup daemon`",
    )
}

fn folder_json(folder: &Folder) -> Value {
    let Folder { name, exclude, one_file_system, keep_caches, held, .. } = folder;
    json!({"name": name, "path": shown_path(&folder.path), "exclude": exclude, "one_file_system": one_file_system, "keep_caches": keep_caches, "weight": folder.weight(), "awaits_restore": held})
}

impl Node {
    pub async fn handle(
        self: &Arc<Self>,
        request: Request,
        progress: &Progress,
    ) -> Result<Value, Failure> {
        let reloaded = self.reload_settings().await;
        // These act on thresholds and rules, so they must not run on ones that the user has left behind.
        if matches!(request, Request::Backup(_) | Request::Prune(_) | Request::Check(_)) {
            reloaded.clone()?;
        }
        let owner = &self.owner;
        owner.end_pause_if_due();
        Ok(match request {
            Request::Status => to_value(self.status().await)?,
            Request::RecordedUptime => to_value(owner.recorded_uptime())?,
            Request::Web if !self.is_daemon => return Err(no_dashboard()),
            Request::Web => {
                let known = self
                    .dashboard
                    .subscribe()
                    .wait_for(Option::is_some)
                    .await
                    .ok()
                    .and_then(|known| known.clone());
                json!({"url": known.ok_or_else(no_dashboard)??})
            }
            Request::Sheet => self.sheet(),
            Request::Drill { wait } => to_value(owner.drill(wait, progress).await?)?,
            Request::Lend { dir } => to_value(owner.lend(crate::sys::path_from(&dir)).await?)?,
            Request::Contact => {
                let contact = owner.contact();
                json!({"contact": contact.code(), "peer_id": contact.installation.peer_id_text(), "addresses": contact.addresses})
            }
            Request::Invite { quota, valid_for } => {
                let quota = quota.unwrap_or_else(|| self.usual_quota());
                json!({"code": owner.invite(quota, valid_for).await?, "quota_bytes": quota, "valid_seconds": valid_for.as_secs(), "daemon": self.is_daemon})
            }
            Request::Join { code, quota } => {
                let (invite, quota) =
                    (Invite::parse(&code)?, quota.unwrap_or_else(|| self.usual_quota()));
                if invite.group.is_some() {
                    let group = owner.join_group(invite, quota).await?;
                    return Ok(
                        json!({"name": group.founder, "members": group.members, "quota_bytes": quota, "daemon": self.is_daemon}),
                    );
                }
                let (friend, offers) = owner.join(invite, quota).await?;
                let peer_id = friend.contact.installation.peer_id_text();
                json!({"name": friend.name, "peer_id": peer_id, "offers_bytes": offers, "quota_bytes": friend.offered, "daemon": self.is_daemon})
            }
            Request::FriendQuota { name, quota } => {
                let friend = owner.friend(&name)?;
                let hosted = if friend.disk.is_some() {
                    0
                } else {
                    self.holder.handler.fragment_usage(friend.identity).await?.0
                };
                let friend = owner.set_quota(&friend, quota, hosted).await?;
                json!({"name": friend.name, "quota_bytes": quota, "hosted_bytes": hosted, "grace_seconds": self.seconds_until(friend.evict_at)})
            }
            Request::FriendRemove { name, now } => {
                let friend = owner.remove_friend(&owner.friend(&name)?, now).await?;
                json!({"name": friend.name, "removed": self.try_to_forget(&friend).await?, "grace_seconds": self.seconds_until(friend.evict_at)})
            }
            Request::FriendGuardian { name, guardian } => {
                json!({"name": owner.set_guardian(&owner.friend(&name)?, guardian).await?.name, "guardian": guardian})
            }
            Request::DiskAdd(DiskOptions { path, name, quota, off_site }) => {
                json!({"path": shown_path(&path), "name": owner.add_disk(path, name, quota, off_site).await?.name, "off_site": off_site})
            }
            Request::HostingPurge { name } => {
                json!({"freed_bytes": self.purge(name.as_deref()).await?})
            }
            Request::GroupInvite { quota } => {
                let (code, quota) = owner.invite_group(quota, self.usual_quota()).await?;
                json!({"code": code, "quota_bytes": quota, "daemon": self.is_daemon})
            }
            Request::GroupList => to_value(owner.groups())?,
            Request::GroupRetire => to_value(owner.retire_code().await?)?,
            Request::GroupLeave { founder } => {
                to_value(owner.leave_group(founder.as_deref()).await?)?
            }
            Request::Pause { time } => {
                json!({"paused": owner.pause(Some(time)).await?, "seconds": time.map(|time| time.as_secs_f64())})
            }
            Request::Resume => json!({"paused": owner.pause(None).await?}),
            Request::Doctor => json!({"checks": self.doctor(reloaded.err(), progress).await}),
            Request::HostingReset => {
                json!({"reset": self.holder.handler.store.reset()?, "path": shown_path(&self.holder.handler.store.root)})
            }
            Request::FolderAdd(options) => folder_json(&owner.add_folder(options).await?),
            Request::FolderList => {
                self.home.folders.get().folders.iter().map(folder_json).collect()
            }
            Request::FolderRemove { name } => {
                json!({"name": name, "snapshot_count": owner.remove_folder(name.clone()).await?})
            }
            Request::Backup(options) => to_value(owner.backup(&options, progress).await?)?,
            Request::Snapshots { all } => to_value(owner.snapshots(all))?,
            Request::Restore(options) => to_value(owner.restore(&options, progress).await?)?,
            Request::CatchUp => {
                json!({"complete": owner.catch_up().await, "snapshot_count": owner.snapshots(true).len(), "status": self.status().await})
            }
            Request::Ls { snapshot, folder, path, recursive } => {
                to_value(owner.ls(snapshot.as_deref(), folder.as_deref(), path, recursive).await?)?
            }
            Request::Diff { old, new, folder } => {
                to_value(owner.diff(old.as_deref(), new.as_deref(), folder.as_deref()).await?)?
            }
            Request::Find { pattern, snapshot, folder } => {
                to_value(owner.find(pattern, snapshot.as_deref(), folder.as_deref()).await?)?
            }
            Request::Check(options) => to_value(owner.check(&options, progress).await?)?,
            Request::Forget { ids, dry_run } => to_value(owner.forget(&ids, dry_run).await?)?,
            Request::Prune(options) => to_value(owner.prune(&options, progress).await?)?,
            Request::Undelete { wait } => {
                json!({"snapshots": owner.undelete(wait, progress).await?})
            }
        })
    }

    fn usual_quota(&self) -> u64 {
        self.holder
            .handler
            .store
            .free_space()
            .map_or(USUAL_QUOTA, |free| USUAL_QUOTA.min(free / 2_000_000 * 1_000_000))
    }

    fn seconds_until(&self, deadline: Option<f64>) -> Option<f64> {
        deadline.map(|at| (at - self.home.steady.now()).max(0.0))
    }

    /// Ends the deletion delay for one friend's data here, or everyone's; or for our own on a disk.
    async fn purge(&self, name: Option<&str>) -> Result<u64, Failure> {
        let everyone = || {
            self.home
                .friends
                .get()
                .friends
                .iter()
                .filter(|friend| friend.disk.is_none())
                .cloned()
                .collect()
        };
        let mut freed = 0;
        for friend in name.map_or_else(
            || Ok(everyone()),
            |name| self.owner.friend(name).map(|friend| vec![friend]),
        )? {
            freed += match self.owner.disk_handler(friend.slot) {
                Some(handler) => handler.purge(self.home.me.keys.identity(), true).await?,
                None => self.holder.handler.purge(friend.identity, true).await?,
            };
        }
        Ok(freed)
    }
}
