//! Carries out a request on a node, and makes its answer.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, to_value};

use super::answers::{
    ContactSet, Dashboard, DiskAdded, FolderRemoved, FolderRow, FriendRemoved, GuardianSet,
    Invited, Joined, JoinedWith, OwnContact, Paused, PlaceSet, Purged, QuotaSet, Recovered,
    Renamed, Resumed, Undeleted,
};
use super::api::{DiskOptions, Request, daemon_stopped, no_dashboard};
use super::{Failure, Node};
use crate::format::code::{Contact, Invite};
use crate::format::escape::shown_path;
use crate::owner::progress::Progress;
use crate::owner::restore::SnapshotName;
use crate::store::friends::Friend;
use crate::store::place::PlaceName;
use crate::sys;

impl Node {
    /// Carries out `request`, and returns its answer in the form that crosses the control socket.
    pub async fn handle(
        self: &Arc<Self>,
        request: Request,
        progress: &Progress,
    ) -> Result<Value, Failure> {
        let outcome = self.stopping.run_until_cancelled(self.carry_out(request, progress)).await;
        outcome.unwrap_or_else(|| Err(daemon_stopped()))
    }

    async fn carry_out(
        self: &Arc<Self>,
        request: Request,
        progress: &Progress,
    ) -> Result<Value, Failure> {
        let reloaded = self.reload_settings().await;
        // These act on thresholds and retention rules, so they must not run on stale settings.
        if matches!(
            request,
            Request::Backup(_)
                | Request::BackupDryRun(_)
                | Request::Prune(_)
                | Request::Expunge(_)
                | Request::Check(_)
        ) {
            reloaded.clone()?;
        }
        let owner = &self.owner;
        owner.pause.resume_if_due();
        let is_only_a_look = matches!(request, Request::Status | Request::AwaitRestores);
        let _command = (!is_only_a_look).then(|| owner.state.command_started());
        let answer = match request {
            Request::Status => to_value(self.status().await),
            Request::Contact => to_value(self.own_contact()),
            Request::NewPass => {
                self.replace_pass().await?;
                to_value(self.own_contact())
            }
            Request::UsePublicNetwork => to_value(self.use_public_network().await?),
            Request::RecordedUptime => to_value(owner.reporter.recorded_uptime()),
            Request::Web => to_value(self.dashboard_address().await?),
            Request::WebTicket => {
                let Dashboard { url } = self.dashboard_address().await?;
                to_value(Dashboard { url: self.tickets.issue(&url, self.home.env.random()) })
            }
            Request::Sheet => to_value(self.recovery_sheet()),
            Request::Doctor => to_value(self.doctor(reloaded.err(), progress).await),

            Request::Invite { quota, valid_for } => to_value(self.invite(quota, valid_for).await?),
            Request::Join { code, quota } => to_value(self.join(&code, quota).await?),
            Request::FriendQuota { name, quota } => to_value(self.set_quota(&name, quota).await?),
            Request::FriendRemove { name, now } => {
                to_value(self.remove_holder(&owner.membership.named(&name)?, now).await?)
            }
            Request::FriendContact { name, contact } => {
                to_value(self.set_contact(&name, &contact).await?)
            }
            Request::FriendRename { name, new_name } => {
                let holder = owner.membership.named(&name)?;
                let name = owner.membership.rename(&holder, &new_name).await?.name;
                to_value(Renamed { old_name: holder.name, name })
            }
            Request::FriendGuardian { name, guardian } => {
                let friend = owner.set_guardian(&owner.membership.named(&name)?, guardian).await?;
                to_value(GuardianSet { name: friend.name, guardian })
            }
            Request::FriendPlace { names, place } => to_value(self.set_place(&names, place).await?),
            Request::DiskAdd(options) => to_value(self.add_disk(options).await?),
            Request::DiskRemove { name, now } => {
                to_value(self.remove_holder(&owner.membership.disk_named(&name)?, now).await?)
            }
            Request::GroupInvite { quota } => to_value(self.invite_group(quota).await?),
            Request::GroupList => to_value(owner.groups.list()),
            Request::GroupRetire => to_value(owner.groups.retire_code().await?),
            Request::GroupLeave { founder } => {
                to_value(owner.groups.leave(founder.as_deref()).await?)
            }
            Request::HostingPurge { name } => to_value(self.purge(name.as_deref()).await?),
            Request::HostingReset => to_value(self.reset_store().await?),
            Request::HostingStop => to_value(self.stop_hosting().await?),
            Request::HostingResume => to_value(self.resume_hosting().await?),
            Request::HostingMove { path } => {
                reloaded?;
                to_value(self.move_store(sys::path_from(&path), progress).await?)
            }

            Request::FolderAdd(options) => {
                to_value(FolderRow::from(&owner.folders.add(options).await?))
            }
            Request::FolderMove { name, path } => {
                to_value(FolderRow::from(&owner.folders.move_to(&name, path).await?))
            }
            Request::FolderEdit(options) => {
                to_value(FolderRow::from(&owner.folders.edit(options).await?))
            }
            Request::FolderLook { name } => to_value(owner.folders.first_look(&name).await?),
            Request::FolderList => to_value(self.folder_rows()),
            Request::FolderRemove { name } => to_value(self.remove_folder(name).await?),
            Request::Backup(options) => to_value(owner.backup.run(&options, progress).await?),
            Request::BackupDryRun(options) => {
                to_value(owner.dry_run.run(&options, progress).await?)
            }
            Request::Pause { time } => to_value(self.pause(time).await?),
            Request::Resume => {
                owner.pause.resume().await?;
                to_value(Resumed { paused: false })
            }

            Request::Snapshots { all } => to_value(owner.reporter.snapshots(all)),
            Request::Ls { snapshot: typed, folder, path, recursive, at } => {
                let name = SnapshotName { typed, at, folder };
                to_value(owner.browser.ls(&name, path, recursive).await?)
            }
            Request::Diff { old, new, folder, old_at, new_at } => {
                let old = SnapshotName { typed: old, at: old_at, folder: folder.clone() };
                let new = SnapshotName { typed: new, at: new_at, folder };
                to_value(owner.browser.diff(&old, &new).await?)
            }
            Request::Find { pattern, snapshot: typed, folder, at } => {
                to_value(owner.browser.find(pattern, &SnapshotName { typed, at, folder }).await?)
            }
            Request::FindDeleted { pattern, snapshot } => {
                to_value(owner.browser.deleted(pattern, &snapshot, Vec::new()).await?)
            }
            Request::Restore(options) | Request::RestorePaths(options) => {
                to_value(owner.restorer.restore(&options, progress).await?)
            }
            Request::Drill { wait } => to_value(owner.drills.drill(wait, progress).await?),
            Request::Lend { dir } => {
                to_value(owner.restorer.export_catalog(sys::path_from(&dir)).await?)
            }
            Request::CatchUp => to_value(self.catch_up().await),
            Request::CheckUnused => to_value(self.check_unused().await?),
            Request::ReplaceIdentity { dir } => {
                to_value(self.replace_identity(&sys::path_from(&dir)).await?)
            }
            Request::Homecoming => to_value(self.homecoming(&self.status().await).await),
            Request::RestoreFolders(places) => to_value(self.restore_folders(places).await?),
            Request::AwaitRestores => to_value(self.await_restores(progress).await),
            Request::History => to_value(self.home.history.events()),

            Request::Check(options) => to_value(owner.checker.check(&options, progress).await?),
            Request::Forget { ids, dry_run } => to_value(owner.pruner.forget(&ids, dry_run).await?),
            Request::Prune(options) => to_value(owner.pruner.prune(&options, progress).await?),
            Request::Pin { snapshot, note } => to_value(owner.pins.set(&snapshot, note).await?),
            Request::Expunge(options) => to_value(owner.expunger.run(options, progress).await?),
            Request::Undelete { wait } => {
                let snapshots = owner.merger.undelete(wait, progress).await?;
                let offline = owner.state.read().view().offline_friends();
                to_value(Undeleted { snapshots, offline })
            }
        };
        Ok(answer?)
    }

    fn own_contact(&self) -> OwnContact {
        let contact = self.owner.links.own_contact();
        OwnContact {
            contact: contact.code(),
            peer_id: contact.installation.peer_id_text(),
            addresses: contact.addresses.iter().map(ToString::to_string).collect(),
        }
    }

    /// Waits until the dashboard has either started or failed to.
    async fn dashboard_address(&self) -> Result<Dashboard, Failure> {
        if !self.is_daemon {
            return Err(no_dashboard());
        }
        let mut dashboard = self.dashboard.subscribe();
        let known = dashboard.wait_for(Option::is_some).await.ok().and_then(|known| known.clone());
        let url = known.unwrap_or_else(|| Err(no_dashboard()))?;
        Ok(Dashboard { url })
    }

    async fn invite(&self, quota: Option<u64>, valid_for: Duration) -> Result<Invited, Failure> {
        let quota_bytes = quota.unwrap_or(self.default_quota().await);
        let unreachable = self.why_unreachable().await;
        Ok(Invited {
            code: self.owner.membership.invite(quota_bytes, valid_for).await?,
            quota_bytes,
            valid_seconds: Some(valid_for.as_secs()),
            daemon: self.is_daemon,
            unreachable,
            room_warning: self.offer_warning(quota_bytes).await,
        })
    }

    async fn invite_group(&self, quota: Option<u64>) -> Result<Invited, Failure> {
        let unreachable = self.why_unreachable().await;
        let default_quota = self.default_quota().await;
        let (code, quota_bytes) = self.owner.groups.invite(quota, default_quota).await?;
        Ok(Invited {
            code,
            quota_bytes,
            valid_seconds: None,
            daemon: self.is_daemon,
            unreachable,
            room_warning: self.offer_warning(quota_bytes).await,
        })
    }

    async fn join(&self, code: &str, quota: Option<u64>) -> Result<Joined, Failure> {
        let invite = Invite::parse(code)?;
        let quota = quota.unwrap_or(self.default_quota().await);
        let (name, quota_bytes, with, warning) = if invite.group.is_some() {
            let group = self.owner.join_group(invite, quota).await?;
            (group.founder, quota, JoinedWith::Group { members: group.members }, None)
        } else {
            let (friend, offers_bytes) = self.owner.membership.join(invite, quota).await?;
            let peer_id = friend.contact.installation.peer_id_text();
            let warning = self.unpunched_warning(&friend);
            (friend.name, friend.offered, JoinedWith::Friend { peer_id, offers_bytes }, warning)
        };
        let room_warning = self.offer_warning(0).await;
        Ok(Joined { name, quota_bytes, daemon: self.is_daemon, with, warning, room_warning })
    }

    async fn set_quota(&self, name: &str, quota_bytes: u64) -> Result<QuotaSet, Failure> {
        let friend = self.owner.membership.named(name)?;
        let list = self.home.friends.get();
        let household: Vec<&Friend> = list.kin_of(&friend).chain([&friend]).collect();
        let mut hosted_bytes = 0;
        for computer in household.into_iter().filter(|it| it.kind().stores_data_here()) {
            hosted_bytes += self.holder.handler.fragment_usage(computer.identity).await?.0;
        }
        let friend = self.owner.membership.set_quota(&friend, quota_bytes, hosted_bytes).await?;
        let grace_seconds = self.seconds_until(friend.evict_at);
        let room_warning = self.offer_warning(0).await;
        Ok(QuotaSet { name: friend.name, quota_bytes, hosted_bytes, grace_seconds, room_warning })
    }

    async fn set_contact(&self, name: &str, code: &str) -> Result<ContactSet, Failure> {
        let friend = self.owner.membership.named(name)?;
        let contact = Contact::parse(code)?;
        let peer_id = contact.installation.peer_id_text();
        self.owner.finder.try_contact(&friend, contact).await?;
        Ok(ContactSet { name: friend.name, peer_id })
    }

    async fn set_place(&self, names: &[String], place: String) -> Result<PlaceSet, Failure> {
        let membership = &self.owner.membership;
        let holders: Vec<Friend> =
            names.iter().map(|name| membership.named(name)).collect::<Result<_, _>>()?;
        let names: Vec<String> = holders.iter().map(|holder| holder.name.clone()).collect();
        let all = self.home.friends.get();
        let others = all.friends.iter().map(|holder| holder.name.clone());
        let others: Vec<String> = others.filter(|name| !names.contains(name)).collect();
        let place = PlaceName::typed(&place, &names, &others).map_err(Failure::usage)?;
        // A name for our own house must not make a disk on our shelf count as off-site.
        let is_home_disk =
            |holder: &&Friend| !holder.kind().is_on_network() && !holder.is_off_site();
        if let (Some(disk), PlaceName::Named(_)) = (holders.iter().find(is_home_disk), &place) {
            return Err(Failure::usage(format!(
                "{} counts as being in this house; if you keep it in another building, run \
                 `p2pbackup friend place {} apart` first",
                disk.name,
                crate::words::quoted(&disk.name)
            )));
        }
        for holder in &holders {
            membership.set_place(holder, place.clone()).await?;
        }
        let list = self.home.friends.get();
        let is_there =
            |holder: &&Friend| place != PlaceName::Apart && holder.place == Some(place.clone());
        let together = list.friends.iter().filter(is_there).map(|it| it.name.clone()).collect();
        Ok(PlaceSet { names, place, together })
    }

    async fn remove_holder(&self, holder: &Friend, now: bool) -> Result<FriendRemoved, Failure> {
        // Once the holder is forgotten, the ledger no longer shows what it had.
        let cost = self.owner.reporter.removal_cost(holder);
        let friend = self.owner.membership.start_removal(holder, now).await?;
        let removed = self.try_to_forget(&friend).await?;
        let grace_seconds = self.seconds_until(friend.evict_at);
        let household = self.home.friends.get().kin_of(&friend).map(|it| it.name.clone()).collect();
        Ok(FriendRemoved { name: friend.name, removed, grace_seconds, cost, household })
    }

    /// `deadline` is on the steady clock.
    fn seconds_until(&self, deadline: Option<f64>) -> Option<f64> {
        deadline.map(|at| (at - self.home.steady.now()).max(0.0))
    }

    async fn add_disk(&self, options: DiskOptions) -> Result<DiskAdded, Failure> {
        let DiskOptions { path, name, quota, off_site } = options;
        let shown = shown_path(&path);
        let disk = self.owner.membership.add_disk(path, name, quota, off_site).await?;
        Ok(DiskAdded { name: disk.name, path: shown, off_site })
    }

    /// Ends the deletion delay for the named friend's data here, or for all friends' data. If the
    /// name is a disk's, it ends the delay for our own data on that disk.
    async fn purge(&self, name: Option<&str>) -> Result<Purged, Failure> {
        let friends = match name {
            Some(name) => vec![self.owner.membership.named(name)?],
            None => {
                let list = self.home.friends.get();
                let hosted = list.friends.iter().filter(|friend| friend.kind().stores_data_here());
                hosted.cloned().collect()
            }
        };
        let mut freed_bytes = 0;
        for friend in friends {
            freed_bytes += match self.owner.links.local_handler(friend.slot) {
                Some(handler) => handler.purge(self.home.me.keys.identity(), true).await?,
                None => self.holder.handler.purge(friend.identity, true).await?,
            };
        }
        Ok(Purged { freed_bytes })
    }

    fn folder_rows(&self) -> Vec<FolderRow> {
        self.home.folders.get().folders.iter().map(FolderRow::from).collect()
    }

    async fn remove_folder(&self, name: String) -> Result<FolderRemoved, Failure> {
        let snapshot_count = self.owner.folders.remove(name.clone()).await?;
        Ok(FolderRemoved { name, snapshot_count })
    }

    async fn pause(&self, time: Option<Duration>) -> Result<Paused, Failure> {
        self.owner.pause.pause(time).await?;
        Ok(Paused { paused: true, seconds: time.map(|time| time.as_secs_f64()) })
    }

    async fn catch_up(&self) -> Recovered {
        let complete = self.owner.merger.catch_up().await;
        let snapshot_count = self.owner.reporter.snapshots(true).len();
        Recovered { complete, snapshot_count, status: self.status().await }
    }
}
