//! Checks the optimal schedules against brute force and each other, and runs the whole experiment.

use std::collections::BTreeSet;

use clap::Parser;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

use super::experiment::run;
use super::group::Group;
use super::optimum;
use super::options::Options;
use super::transfer::{FRAGMENT, OnlineHours, Peer, Transfer};
use crate::policy::schedule::Policy;
use crate::sim::links::Links;
use crate::sim::report::Report;
use crate::sim::trace::Trace;

const HALF: u64 = FRAGMENT / 2;

/// Makes a transfer over hours 1 to 7, from each peer's online hours and rate.
fn transfer<'a>(
    peers: impl Iterator<Item = (&'a OnlineHours, u64)>,
    size: u64,
    rate: u64,
) -> Transfer<'a> {
    let peers = peers.map(|(hours, rate)| Peer { hours, rate, speed: rate as f64 }).collect();
    Transfer { owner: None, peers, size, rate, start: 1, end: 8, window: 4, seed: 1 }
}

/// Makes nodes that are online in each of 8 hours with the given chance.
fn random_nodes(count: usize, chance: f64, rng: &mut ChaCha20Rng) -> Vec<OnlineHours> {
    (0..count).map(|_| OnlineHours::new((0..8).map(|_| rng.random_bool(chance)))).collect()
}

/// Finds the best time by following every way of moving half fragments, hour by hour.
fn brute_force(transfer: &Transfer) -> Option<usize> {
    // A state says how much each peer holds.
    let mut states = BTreeSet::from([vec![0; transfer.peers.len()]]);
    for hour in transfer.start..transfer.end {
        // Each way is a state, with how much the owner has sent in this hour to reach it.
        let mut ways: Vec<(Vec<u64>, u64)> = states.into_iter().map(|held| (held, 0)).collect();
        for (index, peer) in transfer.peers.iter().enumerate() {
            if !peer.hours.is_online(hour) {
                continue;
            }
            for (held, sent) in ways.clone() {
                let limit = peer.rate.min(FRAGMENT - held[index]).min(transfer.rate - sent);
                for amount in [HALF, FRAGMENT].into_iter().filter(|amount| *amount <= limit) {
                    let mut held = held.clone();
                    held[index] += amount;
                    ways.push((held, sent + amount));
                }
            }
        }
        states = ways.into_iter().map(|(held, _)| held).collect();
        if states.iter().any(|held| held.iter().sum::<u64>() >= transfer.size) {
            return Some(hour + 1 - transfer.start);
        }
    }
    None
}

#[test]
fn the_optimum_matches_brute_force_and_no_policy_beats_it() {
    let mut rng = ChaCha20Rng::seed_from_u64(1);
    let mut losses = 0;
    for case in 0..500 {
        let nodes = random_nodes(5, 0.4, &mut rng);
        let size = rng.random_range(2..=5) * FRAGMENT;
        let rate = rng.random_range(1..=3) * HALF;
        let peers = nodes.iter().map(|node| (node, rng.random_range(1..=2) * HALF));
        let transfer = transfer(peers, size, rate);
        let best = optimum::time(&transfer);
        assert_eq!(best, brute_force(&transfer), "case {case}");
        for (_, policy) in Policy::NAMES {
            assert!(transfer.time(policy).unwrap_or(99) >= best.unwrap_or(99), "case {case}");
            losses += usize::from(transfer.time(policy) != best);
        }
    }
    assert!(losses > 50, "the cases are too easy: {losses}");
}

/// Makes a group whose members all upload `size` units and have the same link.
fn group(nodes: &[OnlineHours], size: u64, uplink: u64, downlink: u64) -> Group<'_> {
    let member = |owner: usize| {
        let others = (0..nodes.len()).filter(|index| *index != owner);
        let peers = others.map(|index| (&nodes[index], downlink));
        Transfer { owner: Some(&nodes[owner]), ..transfer(peers, size, uplink) }
    };
    Group { transfers: (0..nodes.len()).map(member).collect() }
}

#[test]
fn with_wide_downlinks_the_programme_agrees_with_the_flows() {
    let mut rng = ChaCha20Rng::seed_from_u64(2);
    for _ in 0..20 {
        let nodes = random_nodes(4, 0.7, &mut rng);
        let group = group(&nodes, 2 * FRAGMENT, HALF, 9 * FRAGMENT);
        for hours in 1..=7 {
            let alone = group
                .transfers
                .iter()
                .all(|transfer| optimum::time(transfer).is_some_and(|time| time <= hours));
            assert_eq!(group.fits(hours), Ok(alone));
        }
    }
}

#[test]
fn narrow_downlinks_are_shared() {
    let always_online = || OnlineHours::new([true; 8].into_iter());
    let nodes = [always_online(), always_online(), always_online()];
    let group = group(&nodes, 2 * FRAGMENT, 2 * FRAGMENT, HALF);
    assert_eq!((optimum::time(&group.transfers[0]), group.best_time(7)), (Some(2), Ok(4)));
    assert_eq!(group.times(Policy::Random).into_iter().max(), Some(Some(4)));
}

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    options: Options,
}

/// Runs the experiment with command-line `flags`, on a generated trace of 60 nodes.
fn simulate(flags: &str, weeks: u32) -> Result<Report, String> {
    let arguments = ["schedule"].into_iter().chain(flags.split(' '));
    let command = Command::try_parse_from(arguments).map_err(|error| error.to_string())?;
    let trace = Trace::cut(&Trace::generate(60, weeks, 1), None, None)?;
    run(&command.options, &trace, &Links::default(), 1)
}

#[test]
fn every_experiment_replays_from_its_seed() {
    let flags =
        "--needed 20 --peers 22 --rate 1 --runs 30 --sweep --forecast --congestion --group 4";
    let report = simulate(flags, 3).unwrap();
    assert_eq!(report.json, simulate(flags, 3).unwrap().json);
    let overhead = |policy| report.json["overhead"][policy].as_f64().unwrap();
    assert!(overhead("least-available-first") < overhead("random"));
    assert_eq!((report.tables.len(), report.plots.len()), (5, 1));
    assert!(
        report
            .tables
            .iter()
            .all(|table| table.rows.iter().all(|row| row.len() == table.headings.len()))
    );
}

#[test]
fn impossible_settings_are_explained() {
    for (flags, weeks, words) in [
        ("--needed 9 --peers 8", 2, "more than"),
        ("--peers 300", 2, "usable nodes"),
        ("--needed 2 --peers 3", 1, "8 days"),
        ("--needed 20 --peers 30 --rate 0.01 --runs 2", 2, "no upload ended"),
        ("--rate nan", 2, "from 0.01"),
    ] {
        assert!(simulate(flags, weeks).unwrap_err().contains(words), "{flags}");
    }
}
