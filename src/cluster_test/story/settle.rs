//! The end of a story. Once the faults stop, the folder must become safe, and every snapshot that
//! was promised must restore.

use std::time::Duration;

use super::state::Story;
use crate::cluster_test::checks::read_back;
use crate::cluster_test::machine::HOUR;
use crate::daemon::api::Request;
use crate::owner::backup::{BackupOptions, FolderOptions};
use crate::owner::maintenance::{CheckOptions, PruneOptions};
use crate::owner::status::{FolderState, Status};

impl Story {
    /// Ends the faults, lets the work complete, and checks the outcome.
    pub async fn settle(&mut self) {
        self.end_faults().await;
        self.add_missing_friends().await;
        self.world.pass(4 * HOUR).await;
        self.remove_dead_friends().await;
        self.back_up_and_repair().await;
        self.check_outcome().await;
    }

    fn owner_status(&self) -> Status {
        self.world.node(self.world.owner).unwrap().owner.reporter.status()
    }

    async fn end_faults(&mut self) {
        self.heal();
        self.world.pass(Duration::from_secs(1)).await;
        for machine in &self.world.machines {
            machine.disk.lock().writes_until_crash = None;
        }
        let owner = self.world.owner;
        for old in self.owners.iter().filter(|index| **index != owner) {
            self.world.stop(*old, false);
        }
        for index in self.holders().into_iter().chain([owner]) {
            self.world.start(index);
        }
        self.world.pass(HOUR / 6).await;
    }

    /// Brings the number of usable friends up to five.
    async fn add_missing_friends(&mut self) {
        let peers = self.owner_status().peers;
        let usable = peers
            .iter()
            .filter(|peer| peer.online && !peer.leaving && peer.offers_bytes > 1 << 20)
            .count();
        for _ in usable..5 {
            self.add_friend().await;
        }
    }

    /// Only the user can say that a silent friend with part of the history will not come back.
    async fn remove_dead_friends(&mut self) {
        let warnings = self.owner_status().warnings.concat();
        let dead = self.world.machines.iter().filter(|machine| machine.is_dead);
        let awaited: Vec<String> = dead
            .map(|machine| machine.name.clone())
            .filter(|name| warnings.contains(&format!("friend remove {name} --now")))
            .collect();
        for name in awaited {
            let request = Request::FriendRemove { name, now: true };
            self.world.ask(self.world.owner, request).await.unwrap();
            self.world.pass(HOUR).await;
        }
    }

    async fn back_up_and_repair(&mut self) {
        let owner = self.world.owner;
        let folder = FolderOptions { path: "/data".into(), ..Default::default() };
        let check = Request::Check(CheckOptions { read_data: true, repair: true });
        for request in [
            Request::FolderAdd(folder),
            check.clone(),
            // A recovered folder is backed up only once the user asks for it by name.
            Request::Backup(BackupOptions {
                folder: Some("data".into()),
                ..BackupOptions::default()
            }),
            Request::Prune(PruneOptions::default()),
            check,
        ] {
            let answer = self.world.ask(owner, request.clone()).await;
            assert!(
                answer.is_ok(),
                "invariant: {request:?} fails after the faults have stopped: {answer:?}"
            );
        }
    }

    async fn check_outcome(&mut self) {
        let owner = self.world.owner;
        let node = self.world.node(owner).unwrap();
        let folder = node.owner.reporter.status().folders.remove(0);
        self.note(format!("in the end: {folder:?}"));
        assert_eq!(
            folder.state,
            FolderState::Safe,
            "invariant: work does not complete: {folder:?}"
        );
        self.judge.check_status(&self.world, true);

        let listed = node.owner.reporter.snapshots(false);
        let reader = self.world.reader(None);
        let from = *self
            .holders()
            .iter()
            .rfind(|index| {
                self.judge
                    .holding(&self.world, **index)
                    .named
                    .contains(folder.snapshot.as_ref().unwrap())
            })
            .unwrap();
        let (report, dir) = self.world.restore(reader, &[from], None).await;
        assert!(
            report.as_ref().is_ok_and(|report| report.is_whole()),
            "invariant: the newest snapshot does not restore: {report:?}"
        );
        let present =
            self.world.folder.now().into_iter().map(|(path, (bytes, _))| (path, bytes.to_vec()));
        assert!(
            read_back(&dir.path().join("back")).into_iter().eq(present),
            "invariant: the newest snapshot is not the folder"
        );
        for id in self.judge.promised().map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            let is_listed = listed.iter().any(|row| row.id == id);
            assert!(
                is_listed || self.judge.is_destroyed(&self.world, &id),
                "invariant: snapshot {id} has gone from the list"
            );
            self.judge.drill(&mut self.world, &id).await;
        }
    }
}
