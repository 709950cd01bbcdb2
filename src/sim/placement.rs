//! Choosing friends by their hours (Sharma, Datta, Dell'Amico and Michiardi).
//!
//! Each owner picks holders from one week and is scored on the next. A moment is covered if any holder is online.

use rand::seq::index;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;
use serde::Serialize;
use serde_json::json;

use super::report::{Plot, Report, Table, mean};
use super::trace::{Presence, Trace, WEEK};
use crate::policy::coverage::best_next;

/// Presence is sampled every ten minutes.
const SLOTS: usize = 7 * 24 * 6;

#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// How many owners to draw, each with friends of their own
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=20_000))]
    pub owners: u32,
    /// The most friends an owner has; d friends are drawn with a chance in proportion to 1/d
    #[arg(long, default_value_t = 18, value_parser = clap::value_parser!(u8).range(1..=64))]
    pub most_friends: u8,
    /// The limits on the number of holders to compare
    #[arg(long, default_value = "3,6", value_delimiter = ',', value_parser = clap::value_parser!(u8).range(1..=64))]
    pub caps: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Choice {
    CriticalFirst,
    MaximumCoverage,
    Random,
}

const CHOICES: [(Choice, &str); 3] = [
    (Choice::CriticalFirst, "critical first"),
    (Choice::MaximumCoverage, "maximum coverage"),
    (Choice::Random, "random"),
];

fn week(node: &Presence, number: usize) -> Vec<f32> {
    let time = |slot: usize| WEEK * (number as f64 + (slot as f64 + 0.5) / SLOTS as f64);
    (0..SLOTS).map(|slot| f32::from(node.is_online(time(slot)))).collect()
}

/// How many are online in each slot.
fn online(weeks: &[Vec<f32>]) -> Vec<f32> {
    (0..weeks.first().map_or(0, Vec::len))
        .map(|slot| weeks.iter().map(|week| week[slot]).sum())
        .collect()
}

/// The share of the time with exactly one friend online.
fn criticality(weeks: &[Vec<f32>]) -> f64 {
    mean(online(weeks).iter().map(|count| f64::from(*count == 1.0)))
}

/// All the friends, in the order that `choice` takes them. They are given in random order.
fn order(choice: Choice, weeks: &[Vec<f32>]) -> Vec<usize> {
    let online = online(weeks);
    let (mut chosen, mut others): (Vec<usize>, Vec<usize>) =
        (0..weeks.len()).partition(|friend| match choice {
            Choice::CriticalFirst => {
                weeks[*friend].iter().zip(&online).any(|(own, all)| *own == 1.0 && *all == 1.0)
            }
            Choice::MaximumCoverage => false,
            Choice::Random => true,
        });
    let of = |friends: &[usize]| -> Vec<&[f32]> {
        friends.iter().map(|friend| &weeks[*friend][..]).collect()
    };
    while let Some(place) = best_next(1, &of(&chosen), &of(&others)) {
        chosen.push(others.remove(place));
    }
    chosen
}

/// The coverage of the first holder, of the first two, and so on.
fn growth(order: &[usize], weeks: &[Vec<f32>]) -> Vec<f64> {
    let mut covered = vec![0f32; weeks.first().map_or(0, Vec::len)];
    let add = |friend: &usize| {
        covered
            .iter_mut()
            .zip(&weeks[*friend])
            .for_each(|(slot, online)| *slot = slot.max(*online));
        mean(covered.iter().map(|slot| f64::from(*slot)))
    };
    order.iter().map(add).collect()
}

/// One owner's coverage under one choice, as holders are added. Neither list is empty.
struct Outcome {
    trained: Vec<f64>,
    scored: Vec<f64>,
}

impl Outcome {
    /// A cap is filled, so that the choices compare at equal storage. With none, holders are
    /// added until the training week is covered as well as all friends cover it.
    fn holders(&self, cap: Option<u8>) -> usize {
        let best = self.trained[self.trained.len() - 1];
        let enough = || self.trained.partition_point(|coverage| *coverage < best) + 1;
        cap.map_or_else(enough, usize::from).clamp(1, self.trained.len())
    }
}

struct Owner {
    friends: usize,
    /// This and the criticality are of both weeks together.
    achievable: f64,
    criticality: f64,
    outcomes: [Outcome; CHOICES.len()],
}

impl Owner {
    /// Traces name no friendships, so friends are drawn regardless of their hours.
    fn draw(trace: &Trace, most_friends: usize, first_week: usize, rng: &mut impl Rng) -> Self {
        let friends = loop {
            let friends = rng.random_range(1..=most_friends);
            if rng.random_range(0..friends) == 0 {
                break friends;
            }
        };
        let nodes = index::sample(rng, trace.nodes.len(), friends);
        let weeks = |number| -> Vec<_> {
            nodes.iter().map(|node| week(&trace.nodes[node], number)).collect()
        };
        let (training, scoring) = (weeks(first_week), weeks(first_week + 1));
        let outcomes = CHOICES.map(|(choice, _)| {
            let order = order(choice, &training);
            Outcome { trained: growth(&order, &training), scored: growth(&order, &scoring) }
        });
        Self {
            friends,
            achievable: (outcomes[0].trained[friends - 1] + outcomes[0].scored[friends - 1]) / 2.0,
            criticality: (criticality(&training) + criticality(&scoring)) / 2.0,
            outcomes,
        }
    }
}

/// Means over all owners.
#[derive(Serialize)]
struct Score {
    choice: &'static str,
    cap: Option<u8>,
    holders: f64,
    training_week: f64,
    next_week: f64,
}

fn score(owners: &[Owner], choice: usize, cap: Option<u8>) -> Score {
    let over = |value: fn(&Outcome, usize) -> f64| {
        mean(
            owners
                .iter()
                .map(|owner| &owner.outcomes[choice])
                .map(|outcome| value(outcome, outcome.holders(cap))),
        )
    };
    Score {
        choice: CHOICES[choice].1,
        cap,
        holders: over(|_, holders| holders as f64),
        training_week: over(|outcome, holders| outcome.trained[holders - 1]),
        next_week: over(|outcome, holders| outcome.scored[holders - 1]),
    }
}

/// The owners whose number of friends is in one range.
#[derive(Serialize)]
struct Group {
    friends: (usize, usize),
    owners: usize,
    achievable: f64,
    criticality: f64,
    share_achieving_90_percent: f64,
    share_critical_over_90_percent: f64,
}

fn group(owners: &[Owner], friends: (usize, usize)) -> Group {
    let members = || owners.iter().filter(|owner| (friends.0..=friends.1).contains(&owner.friends));
    Group {
        friends,
        owners: members().count(),
        achievable: mean(members().map(|owner| owner.achievable)),
        criticality: mean(members().map(|owner| owner.criticality)),
        share_achieving_90_percent: mean(members().map(|owner| f64::from(owner.achievable >= 0.9))),
        share_critical_over_90_percent: mean(
            members().map(|owner| f64::from(owner.criticality > 0.9)),
        ),
    }
}

fn tables(groups: &[Group], scores: &[Score]) -> Vec<Table> {
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    let group = |g: &Group| {
        let shares = [
            g.achievable,
            g.criticality,
            g.share_achieving_90_percent,
            g.share_critical_over_90_percent,
        ];
        let names = [format!("{} to {}", g.friends.0, g.friends.1), g.owners.to_string()];
        names.into_iter().chain(shares.map(percent)).collect()
    };
    let score = |s: &Score| {
        let cap = s.cap.map_or("none".into(), |cap| cap.to_string());
        vec![
            s.choice.into(),
            cap,
            format!("{:.2}", s.holders),
            percent(s.training_week),
            percent(s.next_week),
        ]
    };
    vec![
        Table {
            title: "Coverage with a copy at every friend".into(),
            headings: vec![
                "friends",
                ">owners",
                ">achievable",
                ">criticality",
                ">90% covered",
                ">90% critical",
            ],
            rows: groups.iter().map(group).collect(),
        },
        Table {
            title: "Mean coverage of the chosen holders".into(),
            headings: vec!["choice", ">cap", ">holders", ">training week", ">next week"],
            rows: scores.iter().map(score).collect(),
        },
    ]
}

fn plot(owners: &[Owner], most_friends: u8) -> Plot {
    let line = |(choice, (_, name)): (usize, &(Choice, &str))| {
        let point = |cap| (f64::from(cap), 100.0 * score(owners, choice, Some(cap)).next_week);
        (name.to_string(), (1..=most_friends.min(10)).map(point).collect())
    };
    Plot {
        name: "placement",
        title: "Coverage in the week after choosing".into(),
        x: "most holders",
        y: "mean coverage, %",
        is_log_x: false,
        lines: CHOICES.iter().enumerate().map(line).collect(),
    }
}

pub fn run(options: &Options, trace: &Trace, seed: u64) -> Result<Report, String> {
    let (weeks, most) = ((trace.length / WEEK) as usize, usize::from(options.most_friends.max(1)));
    if weeks < 2 {
        let days = 7.0 * trace.length / WEEK;
        return Err(format!(
            "placement needs two weeks, one to train and one to score; the trace has {days:.1} days"
        ));
    }
    if trace.nodes.len() < most {
        return Err(format!(
            "`--most-friends` is {most}, but the trace's usable nodes number {}",
            trace.nodes.len()
        ));
    }
    let mut rng = ChaCha20Rng::seed_from_u64(seed);
    // Owners take turns over the pairs of weeks, so that all of the trace counts.
    let owners: Vec<Owner> = (0..options.owners as usize)
        .map(|owner| Owner::draw(trace, most, owner % (weeks - 1), &mut rng))
        .collect();
    let mut ranges = [(1, 2), (3, 5), (6, 9), (10, most), (1, most)]
        .map(|(low, high)| (low, high.min(most)))
        .to_vec();
    ranges.retain(|(low, high)| low <= high);
    ranges.dedup();
    let groups: Vec<Group> =
        ranges.iter().map(|range| group(&owners, *range)).filter(|g| g.owners > 0).collect();
    let caps = options.caps.iter().copied().map(Some).chain([None]);
    let scores: Vec<Score> =
        caps.flat_map(|cap| [0, 1, 2].map(|choice| score(&owners, choice, cap))).collect();
    let everyone = score(&owners, 0, Some(u8::MAX));
    let scores: Vec<Score> = scores
        .into_iter()
        .chain([Score { choice: "all friends", cap: None, ..everyone }])
        .collect();
    Ok(Report {
        json: json!({ "nodes": trace.nodes.len(), "weeks": weeks, "groups": groups, "choices": scores }),
        tables: tables(&groups, &scores),
        plots: vec![plot(&owners, options.most_friends)],
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options() -> Options {
        Options { owners: 30, most_friends: 6, caps: vec![1] }
    }

    #[test]
    fn critical_friends_come_first_even_if_they_cover_little() {
        let weeks = [
            [1., 1., 0., 0., 0.],
            [0., 0., 0., 1., 0.],
            [1., 1., 1., 0., 0.],
            [0., 0., 1., 0., 0.],
        ]
        .map(Vec::from);
        assert_eq!(criticality(&weeks), 0.2);
        assert_eq!(order(Choice::CriticalFirst, &weeks)[..2], [1, 2]);
        assert_eq!(order(Choice::MaximumCoverage, &weeks)[..2], [2, 1]);
        let outcome =
            Outcome { trained: growth(&order(Choice::Random, &weeks), &weeks), scored: vec![] };
        assert_eq!(outcome.trained, [0.4, 0.6, 0.8, 0.8]);
        assert_eq!([None, Some(2), Some(9)].map(|cap| outcome.holders(cap)), [3, 2, 4]);
    }

    #[test]
    fn the_choice_does_not_see_the_week_it_is_scored_on() {
        let nodes = vec![Presence::new(vec![(0.0, WEEK)]), Presence::new(vec![(WEEK, 2.0 * WEEK)])];
        let (trace, mut rng) = (Trace { nodes, length: 2.0 * WEEK }, ChaCha20Rng::seed_from_u64(1));
        let owner = std::iter::repeat_with(|| Owner::draw(&trace, 2, 0, &mut rng))
            .find(|o| o.friends == 2)
            .unwrap();
        let score = score(&[owner], 1, Some(1));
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
            run(&options(), &Trace { nodes: vec![Presence::default(); nodes], length }, 1)
                .unwrap_err()
        };
        assert!(error(9, WEEK).contains("two weeks"));
        assert!(error(2, 2.0 * WEEK).contains("--most-friends"));
    }
}
