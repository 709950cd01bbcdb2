//! Availability traces, which say when each node (computer) was online. They are read from `.avt`
//! files or generated.
//!
//! All times are in seconds from the start of the trace.

use std::io::Read;
use std::path::Path;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

use crate::policy::DAY;

pub const HOUR: f64 = 3600.0;
pub const WEEK: f64 = 7.0 * DAY;
/// As in the papers, only nodes that are online for at least 4 hours a day are used.
const MIN_AVAILABILITY: f64 = 4.0 / 24.0;
const MAX_FILE_BYTES: u64 = 256 << 20;
/// The length of a trace is limited because experiments keep a value for each node and hour.
const MAX_LENGTH: f64 = 3.0 * 365.0 * DAY;

/// When one node was online.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Presence {
    /// The start and end of each period online. Periods are sorted, and no two of them touch.
    pub periods: Vec<(f64, f64)>,
}

impl Presence {
    /// Takes periods in any order, drops empty ones, and joins those that touch or overlap.
    pub fn new(mut periods: Vec<(f64, f64)>) -> Self {
        periods.retain(|(start, end)| end > start);
        periods.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        periods.dedup_by(|(next_start, next_end), (_, end)| {
            let touches = *next_start <= *end;
            if touches {
                *end = end.max(*next_end);
            }
            touches
        });
        Self { periods }
    }

    pub fn is_online(&self, time: f64) -> bool {
        self.periods_ending_after(time).first().is_some_and(|(start, _)| *start <= time)
    }

    pub fn seconds_online(&self, from: f64, to: f64) -> f64 {
        let within = self.periods_ending_after(from).iter().take_while(|(start, _)| *start < to);
        within.map(|(start, end)| end.min(to) - start.max(from)).sum()
    }

    fn periods_ending_after(&self, time: f64) -> &[(f64, f64)] {
        let first = self.periods.partition_point(|(_, end)| *end <= time);
        &self.periods[first..]
    }

    /// Returns the `length` seconds from `begin` on, with times counted from `begin`.
    fn cut(&self, begin: f64, length: f64) -> Self {
        let shift =
            |(start, end): &(f64, f64)| ((start - begin).max(0.0), (end - begin).min(length));
        Self::new(self.periods.iter().map(shift).collect())
    }
}

/// When each of many nodes was online, over the same span of time.
#[derive(Debug, Clone, Default)]
pub struct Trace {
    pub nodes: Vec<Presence>,
    /// The length of the span, in seconds.
    pub length: f64,
}

impl Trace {
    /// Parses an `.avt` file, in which each line is `id count start end start end ...`. Empty lines
    /// and lines that start with `#` are skipped.
    pub fn parse(text: &str) -> Result<Vec<Presence>, String> {
        let lines = text.trim_start_matches('\u{feff}').lines().zip(1..);
        lines
            .filter(|(line, _)| !line.trim().is_empty() && !line.trim_start().starts_with('#'))
            .map(|(line, line_number)| parse_node(line, line_number))
            .collect()
    }

    /// Makes a trace of the time from `begin` to `end`, which default to the first and last moments
    /// that any node is online. Nodes online for less than 4 hours a day in that time are dropped.
    pub fn cut(nodes: &[Presence], begin: Option<f64>, end: Option<f64>) -> Result<Self, String> {
        let periods = || nodes.iter().flat_map(|node| &node.periods);
        let last = periods().map(|(_, end)| *end).fold(0.0, f64::max);
        let first = || periods().map(|(start, _)| *start).fold(last, f64::min);
        let begin = begin.unwrap_or_else(first);
        let length = end.unwrap_or(last).min(last) - begin;
        if !(HOUR..=MAX_LENGTH).contains(&length) {
            return Err(
                "the trace must span from an hour to three years; check `--begin` and `--end`"
                    .into(),
            );
        }
        let nodes: Vec<Presence> = nodes
            .iter()
            .map(|node| node.cut(begin, length))
            .filter(|node| node.seconds_online(0.0, length) >= MIN_AVAILABILITY * length)
            .collect();
        if nodes.is_empty() {
            return Err(
                "no node of the trace is online 4 hours a day; check `--begin` and `--end`".into(),
            );
        }
        Ok(Self { nodes, length })
    }

    /// Generates office, evening, all-day and always-on computers in a few time zones. Time 0 is
    /// Monday 00:00.
    pub fn generate(nodes: usize, weeks: u32, seed: u64) -> Vec<Presence> {
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        (0..nodes).map(|_| generate_node(weeks, &mut rng)).collect()
    }
}

/// Reads an input file of the simulator, and refuses one that is too large to hold in memory.
pub fn read_text(path: &Path) -> Result<String, String> {
    let mut text = String::new();
    let bytes = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_string(&mut text))
        .map_err(|error| format!("cannot read {path:?}: {error}"))?;
    if bytes as u64 > MAX_FILE_BYTES {
        return Err(format!("{path:?} is larger than 256 MiB; use a part of it"));
    }
    Ok(text)
}

/// Parses one line of an `.avt` file.
fn parse_node(line: &str, line_number: usize) -> Result<Presence, String> {
    let malformed =
        || format!("line {line_number} of the trace is not `id count start end start end ...`");
    let parse_number = |word: &str| word.parse::<f64>().ok().filter(|number| number.is_finite());
    let numbers: Option<Vec<f64>> = line.split_whitespace().skip(1).map(parse_number).collect();
    let Some([count, times @ ..]) = numbers.as_deref() else {
        return Err(malformed());
    };
    if 2.0 * count != times.len() as f64 || times.len() % 2 != 0 {
        return Err(malformed());
    }
    let periods: Vec<_> = times.chunks(2).map(|pair| (pair[0], pair[1])).collect();
    if periods.iter().any(|(start, end)| end < start) {
        return Err(format!(
            "line {line_number} of the trace has a period that ends before it starts"
        ));
    }
    Ok(Presence::new(periods))
}

/// The usual day of a generated computer.
struct Routine {
    /// The local hour at which it is switched on.
    start_hour: f64,
    /// How many hours it then stays on.
    hours: f64,
    /// The chance that it is switched on at all, on a weekday and at the weekend.
    weekday: f64,
    weekend: f64,
}

const OFFICE: Routine = Routine { start_hour: 8.5, hours: 9.5, weekday: 0.92, weekend: 0.12 };
const EVENING: Routine = Routine { start_hour: 17.5, hours: 6.5, weekday: 0.8, weekend: 0.9 };
const ALL_DAY: Routine = Routine { start_hour: 9.0, hours: 14.0, weekday: 0.8, weekend: 0.7 };
const ALWAYS_ON: Routine = Routine { start_hour: 0.0, hours: 26.0, weekday: 0.96, weekend: 0.96 };

fn generate_node(weeks: u32, rng: &mut ChaCha20Rng) -> Presence {
    let routine = match rng.random_range(0..10) {
        0..4 => OFFICE,
        4..7 => EVENING,
        7..9 => ALL_DAY,
        _ => ALWAYS_ON,
    };
    let time_zone: f64 = rng.random_range(-3.0..3.0);
    let mut periods = Vec::new();
    for day in 0..7 * weeks {
        let start_hour = routine.start_hour + time_zone + rng.random_range(-1.0..1.0);
        let start = f64::from(day) * DAY + start_hour * HOUR;
        let end = start + routine.hours * rng.random_range(0.75..1.25) * HOUR;
        let chance = if day % 7 < 5 { routine.weekday } else { routine.weekend };
        if rng.random_bool(chance) {
            periods.push((start.max(0.0), end.min(f64::from(weeks) * WEEK)));
        }
    }
    Presence::new(periods)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_is_cut_and_its_rare_nodes_are_left_out() {
        let nodes =
            Trace::parse("# two nodes\na 3 0 5000\t9000 20000 4000 6000\r\n\nb 1 1000 1500\n")
                .unwrap();
        let trace = Trace::cut(&nodes, Some(1000.0), Some(11_000.0)).unwrap();
        assert_eq!(trace.nodes, [Presence { periods: vec![(0.0, 5000.0), (8000.0, 10_000.0)] }]);
        assert_eq!(trace.nodes[0].seconds_online(4000.0, 9000.0), 2000.0);
        assert!(trace.nodes[0].is_online(8000.0) && !trace.nodes[0].is_online(5000.0));
    }

    #[test]
    fn a_wrong_line_is_named() {
        for line in ["b 2 1 2", "b 1 1 x", "b 1 5 2", "b 1 nan 2", "b", "b 0.5 1"] {
            assert!(
                Trace::parse(&format!("a 1 0 9\n{line}")).unwrap_err().starts_with("line 2"),
                "{line}"
            );
        }
    }

    #[test]
    fn generated_nodes_keep_days_and_weeks() {
        let nodes = Trace::generate(300, 2, 1);
        assert_eq!(nodes, Trace::generate(300, 2, 1));
        let online = |day: f64, hour: f64| {
            nodes.iter().filter(|node| node.is_online(day * DAY + hour * HOUR)).count()
        };
        assert!(
            online(2.0, 14.0) > 2 * online(2.0, 4.0) && online(2.0, 14.0) > online(6.0, 14.0) + 40
        );
    }
}
