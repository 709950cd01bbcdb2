//! What must be true once a story has settled.

use rand::RngExt;

use super::edits::FILM;
use super::plot::MINUTE;
use super::state::Story;
use crate::cluster_test::model::{Credit, Place, read_back};
use crate::cluster_test::rescue::restore;
use crate::daemon::api::Request;
use crate::format::seeded_bytes;
use crate::owner::backup::BackupOptions;
use crate::owner::status::FolderState;

/// How many rounds of friends' turns may pass before what was let go has left them.
const ROUNDS_TO_DELETE: usize = 7;

impl Story {
    pub async fn check_outcome(&mut self) {
        self.check_safety_strictly();
        self.drill_one().await;
        self.check_room_comes_back().await;
        self.check_drives_become_whole().await;
        self.check_newest_restores().await;
        match self.world.rng.random_range(0..4) {
            0 => self.check_newcomers_change_nothing().await,
            _ => self.check_being_removed_is_noticed().await,
        }
        if self.judge.fallen_to_copies > 0 {
            println!("{} snapshots fell to an unaware copy", self.judge.fallen_to_copies);
        }
    }

    /// Friends join and are never seen again. New work must become safe without them.
    async fn check_newcomers_change_nothing(&mut self) {
        let settings = self.world.node(self.world.owner).unwrap().home.settings();
        let has_drives = !self.world.drives.is_empty();
        if self.plot.in_turn || self.plot.is_tight || has_drives || settings.k.is_some() {
            return;
        }
        for _ in 0..3 {
            let (friend, _) = self.add_friend(self.plot.quota()).await;
            self.world.stop(friend, false);
        }
        self.pass(2 * MINUTE).await;
        self.write_diary_and_back_up().await;
        self.pass(4 * MINUTE).await;
        for folder in self.own_status().folders {
            assert!(
                folder.state == FolderState::Safe,
                "invariant: it waits for newcomers: {folder:?}"
            );
        }
    }

    /// A friend removes the user without a word. The checks of status must go on holding.
    async fn check_being_removed_is_noticed(&mut self) {
        let mut friends = self.holders();
        friends.retain(|friend| !self.judge.holding(&self.world, *friend).fragments.is_empty());
        let Some(friend) = self.pick(&friends) else { return };
        self.plot.has_losses = true;
        self.take_space_back(friend, 1);
        self.pass(4 * MINUTE).await;
    }

    /// Only a drive that is lost in silence may still be counted on.
    fn check_safety_strictly(&mut self) {
        let friends = (0..self.world.machines.len()).map(Place::Machine);
        let known = friends.chain(self.drives().into_iter().map(Place::Drive)).collect();
        let has_lost_drive = self.drives().len() < self.world.drives.len();
        let credit = if has_lost_drive { Credit::LossesExceptAt(&known) } else { Credit::Nothing };
        self.judge.check_status_of(&self.world, self.world.owner, credit);
    }

    /// The user forgets every old snapshot, and goes on working, restarting and pruning as ever.
    async fn check_room_comes_back(&mut self) {
        let folders = self.own_status().folders;
        let newest: Vec<String> =
            folders.into_iter().filter_map(|folder| folder.snapshot).collect();
        let mut friends: Vec<Place> = self.holders().into_iter().map(Place::Machine).collect();
        friends.retain(|friend| self.name_of(*friend).is_some());
        let mut needless = self.judge.needless_packs(&self.world, &friends, &newest);
        let rows = self.world.node(self.world.owner).unwrap().owner.reporter.snapshots(true);
        let ids: Vec<String> =
            rows.into_iter().map(|row| row.id).filter(|id| !newest.contains(id)).collect();
        for id in &ids {
            self.judge.release(id);
        }
        self.ask(Request::Forget { ids, dry_run: false }).await.unwrap();
        for round in 0..ROUNDS_TO_DELETE {
            needless = &needless & &self.judge.needless_packs(&self.world, &friends, &newest);
            if needless.is_empty() {
                return;
            }
            for awake in self.turns() {
                self.world.stop(self.world.owner, false);
                self.world.start(self.world.owner);
                self.begin_turn(&awake, round).await;
                self.give_up_holders(&self.own_status().warnings.concat());
                self.write_diary_and_back_up().await;
                self.prune_to(1).await;
                self.pass(self.turn_length() / 2).await;
            }
        }
        let left = self.world.node(self.world.owner).unwrap().owner.reporter.snapshots(true);
        let warnings = self.own_status().warnings;
        panic!("invariant: friends keep {needless:?} for ever; {warnings:?} {left:?}");
    }

    async fn write_diary_and_back_up(&mut self) {
        for folder in self.own_folders() {
            folder.set("diary", Some(seeded_bytes(self.log.len() as u64, 200)));
        }
        self.ask(Request::Backup(BackupOptions::default())).await.unwrap();
    }

    /// Each drive, plugged in alone for one backup, is enough to restore the newest snapshots.
    async fn check_drives_become_whole(&mut self) {
        for (round, drive) in self.drives().into_iter().enumerate() {
            self.begin_turn(&self.turns()[0], round).await;
            self.write_diary_and_back_up().await;
            self.pass(self.turn_length()).await;
            // A drive that was full has room only once the deletion delay is over.
            if self.plot.is_tight {
                self.pass(self.plot.delete_delay + self.turn_length()).await;
            }
            for folder in self.own_status().folders {
                let id = folder.snapshot.as_ref().unwrap();
                let is_whole = self.judge.is_whole_on(&self.world, drive, id);
                assert!(is_whole, "invariant: d{drive} does not become whole: {folder:?}");
            }
        }
    }

    /// The phrase and any one friend give each folder as it is now, less a film that cannot fit.
    async fn check_newest_restores(&mut self) {
        self.wake_only(&self.holders());
        self.write_diary_and_back_up().await;
        self.pass(self.turn_length() / 2).await;
        let mut friends = self.holders();
        friends.retain(|friend| !self.parted.contains(&Place::Machine(*friend)));
        friends.retain(|friend| !self.judge.holding(&self.world, *friend).records.is_empty());
        for listed in self.listed_folders() {
            let from = self.pick(&friends).unwrap();
            let starts = self.world.starts(&[from]);
            let (report, dir) = restore(self.world.reader(None), &starts, &listed.name, None).await;
            assert!(
                report.as_ref().is_ok_and(|report| report.failed.count == 0),
                "invariant: the newest snapshot does not restore: {report:?}"
            );
            let mut restored = read_back(&dir.path().join("back"));
            let folder = self.world.machines[self.world.owner].files.at(&listed.path).unwrap();
            let mut present = folder.now();
            present.remove(FILM);
            restored.remove(FILM);
            let present = present.into_iter().map(|(path, (bytes, _))| (path, bytes.to_vec()));
            assert!(
                restored.into_iter().eq(present),
                "invariant: the newest snapshot is not the folder: {report:?}"
            );
        }
    }
}
