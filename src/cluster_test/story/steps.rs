//! Running a story: choosing each of its steps from the seed.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::plot::MINUTE;
use super::state::Story;
use crate::cluster_test::disk::PlantedBug;
use crate::cluster_test::model::Place;
use crate::daemon::api::Request;
use crate::owner::backup::BackupOptions;
use crate::owner::maintenance::{CheckOptions, PruneOptions};

const STEPS: usize = 90;
const YEAR: i64 = 365 * 86_400;
const MAX_FRIENDS: usize = 8;
const MAX_OWNERS: usize = 4;

#[derive(Clone, Copy)]
enum Step {
    Edit,
    Film,
    BackUp,
    Forget,
    Prune,
    PruneTo,
    Check,
    Undelete,
    ChangeSettings,
    Drill,
    AddFolder,
    RemoveFolder,
    MoveFolder,
    BringFoldersBack,
    BuyDrive,
    RotateDrives,
    RemoveDrive,
    HarmDrive,
    AddFriend,
    RemoveFriend,
    Guardian,
    MoveStore,
    TakeSpaceBack,
    ReplaceNeighbour,
    Wake,
    Stop,
    Crash,
    Partition,
    Heal,
    Damage,
    Destroy,
    WrongDate,
    FillDisk,
    Recover,
    RecoverHere,
    RollBack,
    CopyHome,
    ChangeMachine,
}

/// Runs the story of `seed` and returns its log. Panics if an invariant is broken.
pub async fn run(seed: u64, planted_bug: Option<PlantedBug>) -> Vec<String> {
    let mut story = Story::new(seed, planted_bug).await;
    story.edit_some(8);
    for _ in 0..story.world.rng.random_range(2..6) {
        story.add_friend(story.plot.quota()).await;
    }
    if story.plot.has_neighbour {
        story.add_neighbour(1).await;
    }
    for _ in 0..STEPS {
        let step = story.steps().choose_weighted(&mut story.world.rng, |step| step.1).unwrap().0;
        story.take(step).await;
        // Most pauses are short, so that faults interrupt work in progress.
        let most = *[0.5, 0.5, 3.0, 3.0, 30.0, 600.0].choose(&mut story.world.rng).unwrap();
        let time = Duration::from_secs_f64(story.world.rng.random_range(0.0..most));
        story.pass(time).await;
    }
    story.settle().await;
    story.check_outcome().await;
    story.log
}

impl Story {
    /// What may happen now, and how likely each step is.
    fn steps(&self) -> Vec<(Step, u32)> {
        use Step::*;
        let plot = &self.plot;
        let friends = self.holders().len();
        let may_add_owner = self.owners.len() < MAX_OWNERS;
        let has_several_owners = self.living_owners().len() > 1;
        let groups: [(bool, &[(Step, u32)]); 14] = [
            (true, &[(Edit, 16), (BackUp, 16), (Wake, 14), (Drill, 1), (BringFoldersBack, 5)]),
            (true, &[(Forget, 2), (Prune, 2), (PruneTo, 2), (Check, 2), (Undelete, 1)]),
            (true, &[(ChangeSettings, 2), (RemoveFriend, 1), (Guardian, 1), (MoveStore, 1)]),
            (
                true,
                &[(Stop, 7), (Crash, 5), (Partition, 3), (Heal, 5), (WrongDate, 1), (FillDisk, 1)],
            ),
            (friends < MAX_FRIENDS, &[(AddFriend, 2)]),
            (may_add_owner, &[(Recover, 2)]),
            (has_several_owners, &[(ChangeMachine, 5), (RecoverHere, 1)]),
            (plot.is_tight, &[(Film, 2)]),
            (plot.has_folders, &[(AddFolder, 5), (RemoveFolder, 2), (MoveFolder, 2)]),
            (
                plot.has_drives,
                &[(BuyDrive, 4), (RotateDrives, 8), (RemoveDrive, 1), (HarmDrive, 1)],
            ),
            (plot.has_copies, &[(RollBack, 5), (CopyHome, may_add_owner.into())]),
            (plot.has_losses, &[(Damage, 3), (TakeSpaceBack, 2)]),
            (plot.has_losses && friends > 2, &[(Destroy, 1)]),
            (plot.has_neighbour, &[(ReplaceNeighbour, 3)]),
        ];
        groups.into_iter().filter(|group| group.0).flat_map(|group| group.1).copied().collect()
    }

    /// `coin` and `small` choose among a step's variants.
    async fn take(&mut self, step: Step) {
        let owner = self.world.owner;
        let holder = self.pick(&self.holders()).unwrap();
        let drive = self.pick(&self.drives());
        let anyone = if self.world.rng.random_bool(0.3) { owner } else { holder };
        let coin = self.world.rng.random::<bool>();
        let small = self.world.rng.random_range(1..4);
        let is_neighbour = self.neighbour.as_ref().is_some_and(|it| it.machine == holder);
        match step {
            Step::Edit => self.edit_some(small),
            Step::Film => self.add_or_delete_film(),
            Step::BackUp => {
                let wait = coin.then_some(MINUTE);
                self.command(owner, Request::Backup(BackupOptions { wait, ..Default::default() }));
            }
            Step::Forget => self.forget_some(),
            Step::Prune => self.command(owner, Request::Prune(PruneOptions::default())),
            Step::PruneTo => self.prune_to(small).await,
            Step::Check => {
                let options = CheckOptions { read_data: coin, repair: small > 1 };
                self.command(owner, Request::Check(options));
            }
            Step::Undelete => self.command(owner, Request::Undelete { wait: None }),
            Step::ChangeSettings => self.change_settings(),
            Step::Drill => self.drill_one().await,

            Step::AddFolder => self.add_folder(small == 1).await,
            Step::RemoveFolder => self.remove_folder().await,
            Step::MoveFolder => self.move_folder(small > 1).await,
            Step::BringFoldersBack => self.bring_folders_back().await,

            Step::BuyDrive => self.buy_drive().await,
            Step::RotateDrives => self.rotate_drives(coin),
            Step::RemoveDrive | Step::HarmDrive => match (step, drive) {
                (Step::RemoveDrive, Some(drive)) => self.remove_holder(Place::Drive(drive), coin),
                (_, Some(drive)) if small == 1 => self.damage(Place::Drive(drive), coin),
                (_, Some(drive)) => self.lose_drive(drive),
                (_, None) => {}
            },

            Step::AddFriend => {
                let (friend, _) =
                    self.add_friend([20_000, self.plot.quota()][usize::from(small > 1)]).await;
                if coin {
                    self.world.stop(friend, false);
                }
            }
            Step::RemoveFriend => {
                self.remove_holder(Place::Machine(holder), coin && self.plot.has_losses)
            }
            Step::Guardian => {
                let name = self.name_of(Place::Machine(holder)).unwrap_or_default();
                self.command(owner, Request::FriendGuardian { name, guardian: small > 1 });
            }
            Step::MoveStore => self.move_store(holder, coin),
            Step::TakeSpaceBack => self.take_space_back(holder, small),
            Step::ReplaceNeighbour => self.replace_neighbour().await,

            Step::Wake => self.wake_some(holder),
            Step::Stop => {
                self.note(format!("stop m{anyone}, cutting the power: {coin}"));
                self.world.stop(anyone, coin);
            }
            Step::Crash => self.crash_soon(anyone),
            Step::Partition => self.partition(anyone, holder, coin),
            Step::Heal => self.heal(),
            Step::Damage => self.damage(Place::Machine(holder), coin),
            Step::Destroy if is_neighbour => self.replace_neighbour().await,
            Step::Destroy => self.destroy(holder),
            Step::WrongDate => {
                self.set_clock_error(anyone, [0, 7 * YEAR, -30 * YEAR][small as usize - 1])
            }
            Step::FillDisk => self.fill_disk(anyone),

            Step::Recover => self.replace_owner(small > 1, coin).await,
            Step::RecoverHere => self.recover_here().await,
            Step::RollBack => self.take_image_or_roll_back(),
            Step::CopyHome => self.copy_home(),
            Step::ChangeMachine => self.change_machine(),
        }
    }

    /// Starts the user's machine, and `holder` with about half of the others, or alone in its turn.
    fn wake_some(&mut self, holder: usize) {
        let mut awake = vec![holder];
        if !self.plot.in_turn {
            let stays = |index: &usize| self.world.node(*index).is_some();
            let (running, asleep): (Vec<usize>, Vec<usize>) =
                self.holders().into_iter().partition(stays);
            // Now and then all the others go to sleep, which leaves them with different records.
            awake.extend(running.into_iter().filter({
                let others_stay = self.world.rng.random_bool(0.75);
                move |_| others_stay
            }));
            awake.extend(asleep.into_iter().filter(|_| self.world.rng.random()));
        }
        self.note(format!("awake are {awake:?}"));
        self.wake_only(&awake);
        self.world.start(self.world.owner);
    }
}
