//! Tests of the strategies for choosing holders, and of the whole placement experiment.

use rand::SeedableRng;
use rand_chacha::ChaCha20Rng;

use super::coverage::{Strategy, criticality, cumulative_coverage};
use super::experiment::{Options, run};
use super::owner::{Outcome, Owner};
use super::summary::Score;
use crate::sim::trace::{Presence, Trace, WEEK};

fn options() -> Options {
    Options { owners: 30, most_friends: 6, caps: vec![1] }
}

#[test]
fn critical_friends_come_first_even_if_they_cover_little() {
    let weeks = [
        vec![1., 1., 0., 0., 0.],
        vec![0., 0., 0., 1., 0.],
        vec![1., 1., 1., 0., 0.],
        vec![0., 0., 1., 0., 0.],
    ];
    assert_eq!(criticality(&weeks), 0.2);
    assert_eq!(Strategy::CriticalFirst.order(&weeks)[..2], [1, 2]);
    assert_eq!(Strategy::MaximumCoverage.order(&weeks)[..2], [2, 1]);
    let training_week = cumulative_coverage(&Strategy::Random.order(&weeks), &weeks);
    let outcome = Outcome { training_week, next_week: vec![] };
    assert_eq!(outcome.training_week, [0.4, 0.6, 0.8, 0.8]);
    assert_eq!([None, Some(2), Some(9)].map(|cap| outcome.holders(cap)), [3, 2, 4]);
}

#[test]
fn the_choice_does_not_see_the_week_it_is_scored_on() {
    let nodes = vec![Presence::new(vec![(0.0, WEEK)]), Presence::new(vec![(WEEK, 2.0 * WEEK)])];
    let trace = Trace { nodes, length: 2.0 * WEEK };
    let mut rng = ChaCha20Rng::seed_from_u64(1);
    let owner = std::iter::repeat_with(|| Owner::draw(&trace, 2, 0, &mut rng))
        .find(|owner| owner.friends == 2)
        .unwrap();
    let score = Score::new(&[owner], Strategy::MaximumCoverage, Some(1));
    assert_eq!((score.training_week, score.next_week), (1.0, 0.0));
}

#[test]
fn a_seed_replays_and_regular_hours_reward_choosing() {
    let trace = Trace::cut(&Trace::generate(40, 3, 1), None, None).unwrap();
    let json = || run(&options(), &trace, 1).unwrap().json;
    assert_eq!(json(), json());
    let next_week = |row: usize| json()["choices"][row]["next_week"].as_f64().unwrap();
    assert!(next_week(1) > next_week(2));
}

#[test]
fn too_short_or_too_small_a_trace_is_refused() {
    let error = |nodes, length| {
        let trace = Trace { nodes: vec![Presence::default(); nodes], length };
        run(&options(), &trace, 1).unwrap_err()
    };
    assert!(error(9, WEEK).contains("two weeks"));
    assert!(error(2, 2.0 * WEEK).contains("--most-friends"));
}
