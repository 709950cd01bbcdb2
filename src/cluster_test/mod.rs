//! A whole cluster in one process, on virtual time: the real owner and holder code, with only the
//! network and the disks replaced. A seed decides everything, so a failure replays.
//!
//! `SEEDS=0..5000 cargo test --lib many_seeds` runs more, and `SEEDS=17 TRACE=1` shows one.

mod circles;
mod disk;
mod faulty;
mod folder;
mod host;
mod machine;
mod model;
mod mounts;
mod network;
mod rescue;
mod scenes;
mod story;

use std::panic::{AssertUnwindSafe, catch_unwind};

use disk::PlantedBug;
use machine::World;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Runs on a clock that jumps ahead whenever every task is waiting.
fn on_virtual_time<T>(test: impl Future<Output = T>) -> T {
    if std::env::var_os("TRACE").is_some() {
        let ours = Targets::new().with_target("p2pbackup", tracing::Level::DEBUG);
        let log = tracing_subscriber::fmt::layer().without_time().with_test_writer();
        let _ = tracing_subscriber::registry().with(ours).with(log).try_init();
    }
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(test)
}

/// Runs the story of one seed. Returns its log, or the message of the check that failed.
fn run(seed: u64, planted_bug: Option<PlantedBug>) -> Result<Vec<String>, String> {
    catch_unwind(AssertUnwindSafe(|| on_virtual_time(story::run(seed, planted_bug)))).map_err(
        |panic| panic.downcast_ref::<String>().cloned().unwrap_or_else(|| "a panic".into()),
    )
}

#[test]
fn many_seeds_lose_nothing_and_overstate_nothing() {
    let seeds = std::env::var("SEEDS").unwrap_or("0..24".into());
    let seeds = match seeds.split_once("..") {
        Some((from, to)) => from.parse().unwrap()..to.parse().unwrap(),
        None => seeds.parse::<u64>().map(|seed| seed..seed + 1).unwrap(),
    };
    let failed: Vec<String> = seeds
        .filter_map(|seed| run(seed, None).err().map(|why| format!("seed {seed}: {why}")))
        .collect();
    assert!(
        failed.is_empty(),
        "{}\nreplay one with SEEDS=N TRACE=1 cargo test --lib many_seeds",
        failed.join("\n")
    );
}

/// Each of these has found a fault that the first seeds do not.
#[test]
fn rare_stories_hold() {
    for seed in [
        42, 88, 107, 195, 249, 307, 362, 534, 590, 639, 679, 712, 724, 957, 987, 1207, 1217, 1381,
        1388, 1504, 1700, 1781, 1968, 2578,
    ] {
        run(seed, None).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(1000, None).unwrap(), run(1000, None).unwrap());
}

#[test]
fn planted_bugs_are_caught() {
    for planted_bug in [
        PlantedBug::FragmentsUnsynced,
        PlantedBug::DirectoriesUnsynced,
        PlantedBug::RecordsUnsynced,
        PlantedBug::DeletesAtRandom,
    ] {
        let caught = (0..10).find_map(|seed| run(seed, Some(planted_bug)).err());
        assert!(
            caught.as_ref().is_some_and(|why| why.starts_with("invariant")),
            "{planted_bug:?}: {caught:?}"
        );
    }
}
