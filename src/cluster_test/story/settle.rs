//! The time after the faults. The user keeps one computer, does what status asks, and plugs each
//! drive in now and then. The backup must then become safe by itself.

use std::time::Duration;

use super::edits::set_film;
use super::plot::MINUTE;
use super::state::Story;
use crate::cluster_test::model::Place;
use crate::daemon::api::Request;
use crate::owner::backup::BackupOptions;
use crate::owner::maintenance::CheckOptions;
use crate::owner::status::{FolderState, FolderStatus, Status};

/// How long the backup may take to become safe. That is several times the longest timeout.
const TIME_TO_SETTLE: Duration = MINUTE.saturating_mul(400);
const ENOUGH_FRIENDS: usize = 5;

impl Story {
    pub async fn settle(&mut self) {
        self.end_faults().await;
        let began = self.world.began.elapsed();
        for round in 0.. {
            for awake in self.turns() {
                self.begin_turn(&awake, round).await;
                self.follow_advice().await;
                // Damage shows only once its holder is read in full.
                let read_data = round < self.drives().len().max(1) + 1;
                let _ = self.ask(Request::Check(CheckOptions { read_data, repair: true })).await;
                let folders = self.own_status().folders;
                let needs_backup = |folder: &FolderStatus| match &folder.advice {
                    Some(advice) => {
                        advice.contains("p2pbackup backup") || advice.contains("not backed up")
                    }
                    None => false,
                };
                if round == 0 || folders.iter().any(needs_backup) {
                    let _ = self.ask(Request::Backup(BackupOptions::default())).await;
                }
                self.pass(self.turn_length()).await;
            }
            let Some(obstacle) = self.obstacle(round) else { return };
            self.note(format!("not settled: {obstacle}"));
            let is_late = self.world.began.elapsed() > began + TIME_TO_SETTLE;
            assert!(
                !is_late,
                "invariant: it is stuck: {obstacle}; {:?}",
                self.own_status().warnings
            );
            self.add_missing_friends().await;
        }
    }

    pub fn own_status(&self) -> Status {
        self.status().unwrap()
    }

    /// The sets of friends that are awake, one after another, in each round.
    pub fn turns(&self) -> Vec<Vec<usize>> {
        let holders = self.holders();
        holders.chunks(if self.plot.in_turn { 1 } else { holders.len() }).map(Vec::from).collect()
    }

    pub fn turn_length(&self) -> Duration {
        if self.plot.in_turn { 2 * MINUTE } else { 10 * MINUTE }
    }

    /// Wakes these friends, and plugs in the drive whose round it is.
    pub async fn begin_turn(&mut self, awake: &[usize], round: usize) {
        self.note(format!("round {round}: awake are {awake:?}"));
        self.wake_only(awake);
        let drives = self.drives();
        for (number, drive) in drives.iter().enumerate() {
            if number != round % drives.len() {
                self.world.unplug(*drive);
            } else if self.name_of(Place::Drive(*drive)).is_some() {
                self.world.plug(*drive, self.world.owner);
            } else {
                self.add_drive(*drive).await;
            }
        }
        self.pass(MINUTE + Duration::from_secs(10)).await;
    }

    async fn end_faults(&mut self) {
        self.heal();
        self.pass(Duration::from_secs(1)).await;
        for machine in &self.world.machines {
            machine.disk.lock().writes_until_crash = None;
        }
        for other in self.living_owners() {
            if other != self.world.owner {
                self.destroy(other);
            }
        }
        self.world.start(self.world.owner);
        for drive in 0..self.world.drives.len() {
            self.world.unplug(drive);
        }
        if self.listed_folders().is_empty() {
            self.add_folder(false).await;
        }
        // Half of the users want their film backed up to the end.
        for folder in self.own_folders() {
            set_film(&folder, self.plot.is_tight && folder.version() % 2 == 1);
        }
    }

    async fn follow_advice(&mut self) {
        let warnings = self.own_status().warnings.concat();
        if warnings.contains("run `p2pbackup recover`") {
            self.recover_here().await;
        }
        self.give_up_holders(&warnings);
        self.meet_friends_again().await;
        self.bring_folders_back().await;
        for folder in self.own_folders().iter().filter(|folder| folder.now().is_empty()) {
            self.edit(folder);
        }
        let folders = self.own_status().folders;
        if folders
            .iter()
            .filter_map(|it| it.advice.as_ref())
            .any(|it| it.contains("p2pbackup prune"))
        {
            self.prune_to(1).await;
        }
    }

    /// Only the user can say that a holder will not come back, and does so when `warnings` ask.
    pub fn give_up_holders(&mut self, warnings: &str) {
        let machines = (0..self.world.machines.len()).map(Place::Machine);
        for place in machines.chain((0..self.world.drives.len()).map(Place::Drive)) {
            let Some(name) = self.name_of(place) else { continue };
            if warnings.contains(&format!("remove {name} --now")) && self.is_gone_for_good(place) {
                self.remove_holder(place, true);
            }
        }
    }

    fn is_gone_for_good(&self, place: Place) -> bool {
        let identity = self.world.identity_at(place);
        match place {
            Place::Drive(drive) => !self.drives().contains(&drive),
            Place::Machine(_) => self.holders().into_iter().map(Place::Machine).all(|other| {
                self.world.identity_at(other) != identity || self.has_disowned_us(other)
            }),
        }
    }

    /// Pairs again with friends that this machine has never heard of. The neighbour's contact is
    /// pasted only if status asks for it, or no common friend is left to find it through.
    async fn meet_friends_again(&mut self) {
        for holder in self.holders() {
            let place = Place::Machine(holder);
            let is_awake = self.world.node(holder).is_some();
            if is_awake && self.name_of(place).is_none() && !self.parted.contains(&place) {
                let paired = self.world.pair(self.world.owner, holder, self.plot.quota()).await;
                self.note(format!("m{holder} is paired again: {}", paired.is_ok()));
            }
        }
        let Some(neighbour) = &self.neighbour else { return };
        let common = neighbour.common_friend;
        let has_common =
            !self.world.machines[common].is_dead && !self.parted.contains(&Place::Machine(common));
        let contact = self.world.contact(neighbour.machine).code();
        let warnings = self.own_status().warnings.concat();
        let is_needed = |name: &String| {
            !has_common || warnings.contains(&format!("friend contact {name} CONTACT"))
        };
        if let Some(name) = self.name_of(Place::Machine(neighbour.machine)).filter(is_needed) {
            let _ = self.ask(Request::FriendContact { name, contact }).await;
        }
    }

    async fn add_missing_friends(&mut self) {
        let peers = self.own_status().peers;
        let is_usable = |holder: &usize| {
            let place = Place::Machine(*holder);
            let peer = peers.iter().find(|peer| Some(&peer.name) == self.name_of(place).as_ref());
            !self.parted.contains(&place)
                && peer.is_some_and(|peer| {
                    peer.offers_bytes >= self.plot.quota() || peer.offers_bytes == 0
                })
        };
        for _ in self.holders().into_iter().filter(is_usable).count()..ENOUGH_FRIENDS {
            self.add_friend(self.plot.quota()).await;
        }
    }

    /// What is not as it should be yet, if anything.
    fn obstacle(&mut self, round: usize) -> Option<String> {
        let status = self.own_status();
        if round < self.drives().len().max(1) {
            return Some("not every holder has been read".into());
        }
        if let Some(folder) = status.folders.iter().find(|it| it.state != FolderState::Safe) {
            return Some(format!("{folder:?}"));
        }
        let signs = ["--now", "p2pbackup recover", "have not been read yet"];
        let is_task = |it: &&String| signs.iter().any(|sign| it.contains(sign));
        if let Some(warning) = status.warnings.iter().find(is_task) {
            return Some(warning.clone());
        }
        for index in (0..self.world.machines.len()).filter(|index| !self.owners.contains_key(index))
        {
            let place = Place::Machine(index);
            let name = self.name_of(place);
            let Some(peer) = status.peers.iter().find(|peer| Some(&peer.name) == name.as_ref())
            else {
                continue;
            };
            let is_away = self.is_gone_for_good(place);
            let is_missed = !self.plot.in_turn && !is_away && !peer.online;
            if peer.leaving || is_missed || (is_away && !peer.gone) {
                return Some(format!("m{index} is leaving, dead or not found: {:?}", peer.problem));
            }
        }
        let listed = self.world.node(self.world.owner)?.owner.reporter.snapshots(true);
        // Nobody can learn of what is only with a holder that the user has put away for good.
        let mut put_away = self.parted.clone();
        put_away.retain(|place| self.name_of(*place).is_none());
        let survey = self.judge.survey_without(&self.world, &put_away);
        let (unlisted, _) = self.judge.promised().find(|(id, promise)| {
            listed.iter().all(|row| row.id != **id) && survey.risk(id, &promise.contents).is_some()
        })?;
        Some(format!("snapshot {unlisted} is not listed"))
    }
}
