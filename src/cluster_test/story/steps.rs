//! Running a story: choosing its settings, and then each of its steps, from the seed.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::state::Story;
use crate::cluster_test::checks::Judge;
use crate::cluster_test::disk::PlantedBug;
use crate::cluster_test::machine::{HOUR, World};
use crate::daemon::api::Request;
use crate::format::seeded_bytes;
use crate::owner::backup::BackupOptions;
use crate::owner::maintenance::{CheckOptions, PruneOptions};

const STEPS: usize = 90;
const YEAR: i64 = 365 * 86_400;

/// Runs the story of `seed` and returns its log. Panics if an invariant is broken.
pub async fn run(seed: u64, planted_bug: Option<PlantedBug>) -> Vec<String> {
    let pick = |choices: &[&'static str], salt: u64| {
        choices[seeded_bytes(seed * 16 + salt, 1)[0] as usize % choices.len()]
    };
    let settings = format!(
        "backup.interval = '{}'\n\
         backup.cache_size = '{}'\n\
         backup.checkpoint_size = '20kB'\n\
         redundancy.k = {}\n\
         hosting.delete_delay = '{}'\n\
         hosting.grace_period = '3h'\n\
         retention.last = 100000\n\
         maintenance.probe_interval = '2m'\n\
         maintenance.audit_interval = '30m'\n\
         maintenance.peer_timeout = '1h'",
        pick(&["manual", "10m"], 0),
        pick(&["0", "30kB", "1GB"], 1),
        pick(&["'auto'", "'auto'", "2"], 2),
        pick(&["0", "2h"], 3),
    );
    let mut story = Story {
        world: World::new(seed, &settings).await,
        judge: Judge::default(),
        log: Vec::new(),
        owners: vec![0],
        planted_bug,
    };
    story.note(settings);
    for _ in 0..8 {
        story.edit();
    }
    for _ in 0..story.world.rng.random_range(2..7) {
        story.add_friend().await;
    }
    for _ in 0..STEPS {
        story.step().await;
        // Most pauses are short, so that faults interrupt work in progress.
        let most = *[0.5, 0.5, 3.0, 3.0, 60.0, 1800.0].choose(&mut story.world.rng).unwrap();
        let time = Duration::from_secs_f64(story.world.rng.random_range(0.0..most));
        story.world.pass(time).await;
        story.judge.check_status(&story.world, false);
    }
    story.settle().await;
    story.log
}

impl Story {
    /// Does one thing at random. `coin` and `small` choose among its variants.
    async fn step(&mut self) {
        let owner = self.world.owner;
        let holders = self.holders();
        let holder = *holders.choose(&mut self.world.rng).unwrap();
        let anyone = if self.world.rng.random_bool(0.4) { owner } else { holder };
        let name = self.world.machines[holder].name.clone();
        let roll = self.world.rng.random_range(0..100);
        let coin = self.world.rng.random::<bool>();
        let small = self.world.rng.random_range(1..4);
        match roll {
            0..18 => {
                for _ in 0..small {
                    self.edit();
                }
                self.note(format!("edit, to state {}", self.world.folder.version()));
            }
            18..34 => self.command(
                owner,
                Request::Backup(BackupOptions {
                    wait: coin.then_some(HOUR),
                    ..BackupOptions::default()
                }),
            ),
            34..48 => {
                let started: Vec<usize> = holders
                    .into_iter()
                    .chain([owner])
                    .filter(|index| *index == owner || self.world.rng.random())
                    .collect();
                self.note(format!("start {started:?}"));
                for index in started {
                    self.world.start(index);
                }
            }
            48..53 => {
                self.note(format!("stop m{anyone}, cutting the power: {coin}"));
                self.world.stop(anyone, coin);
            }
            53..60 => self.crash_soon(anyone),
            60..64 => self.partition(anyone, holder, coin),
            64..70 => self.heal(),
            70..73 => self.damage(holder, coin),
            73 if holders.len() > 2 => self.destroy(holder),
            74..77 if holders.len() < 9 => self.add_friend().await,
            77..80 => self.forget_some(),
            80..83 => self.command(owner, Request::Prune(PruneOptions::default())),
            83 => self.prune_to(small).await,
            84..86 => self.command(
                owner,
                Request::Check(CheckOptions { read_data: coin, repair: small > 1 }),
            ),
            86 => self.command(owner, Request::Undelete { wait: None }),
            87 => self.command(owner, Request::FriendGuardian { name, guardian: small > 1 }),
            88 => self.part_with(holder, small),
            89 => self.set_clock_error(anyone, [0, 7 * YEAR, -30 * YEAR][small as usize - 1]),
            90 => self.fill_disk(anyone),
            91 => self.replace_owner(coin).await,
            92 if self.owners.len() > 1 => self.revive_old_owner(),
            _ => self.drill_one().await,
        }
    }
}
