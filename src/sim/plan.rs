//! What-if answers for one user, from the rules that the daemon follows.

use serde_json::json;

use super::report::{Report, Table};
use crate::policy::flow::{self, Pipe};
use crate::policy::placement::{self, Candidate, Group, LANES, Placement};
use crate::policy::uptime::HOURS_IN_WEEK;
use crate::policy::{Habits, Holder, Slot, Spread, World, coding, coverage, health};
use crate::words::{size, span};

/// An hour counts as one for restoring at once if enough holders are online with this chance.
const LIKELY: f64 = 0.9;

#[derive(Debug, Clone)]
pub struct Friend {
    pub name: String,
    pub holder: Holder,
    pub habits: Habits,
    pub room: u64,
}

pub struct Question {
    pub bytes: u64,
    pub friends: Vec<Friend>,
    /// What one more friend would be like.
    pub newcomer: Friend,
    /// With no holders.
    pub world: World,
    pub uplink: f64,
    pub k: Option<u8>,
    /// How many hours the user's clock is ahead of UTC.
    pub zone: i64,
}

#[derive(Debug, serde::Serialize)]
struct Outlook {
    friends: usize,
    k: u8,
    n: usize,
    stored_bytes: u64,
    loss_probability: f64,
    backup_seconds: Option<f64>,
    restore_seconds: Option<f64>,
    safe: bool,
    holders: Vec<String>,
    /// For each hour from Monday 00:00 UTC, the chance that enough holders are online.
    restorable_at_once: Vec<f64>,
}

fn outlook(question: &Question, friends: &[Friend]) -> Outlook {
    let mut world = question.world.clone();
    for (slot, friend) in (0..).zip(friends) {
        world.holders.insert(slot, friend.holder);
        world.habits.insert(slot, friend.habits.clone());
    }
    let exposure = world.thresholds.planned_exposure();
    let k =
        question.k.unwrap_or_else(|| coding::choose_k(friends.len(), exposure, &world.thresholds));
    let candidates: Vec<Candidate> = (0..)
        .zip(friends)
        .map(|(slot, friend)| Candidate { slot, room: friend.room, reserved: 0, holds: 0 })
        .collect();
    let lanes = if world.placement == Placement::Fastest { LANES } else { 1 };
    let bytes = question.bytes.div_ceil(lanes.into());
    let group = |lane| Group {
        spread: Spread { k, ..Spread::default() },
        bytes,
        shortest: question.bytes,
        newest: [(0, bytes)].into(),
        lane,
        ..Group::default()
    };
    let mut layout = health::Layout::new();
    for spread in placement::plan(&(0..lanes).map(group).collect::<Vec<_>>(), &candidates, &world) {
        *layout.entry(spread).or_default() += bytes;
    }
    let health = health::health(&layout, &world);
    let load = |slot: Slot| -> u64 {
        layout
            .iter()
            .filter(|(spread, _)| spread.holders.contains(&slot))
            .map(|(_, bytes)| bytes / u64::from(k))
            .sum()
    };
    let holders = || (0..).zip(friends).filter(|(slot, _)| load(*slot) > 0);
    let stored_bytes = holders().map(|(slot, _)| load(slot)).fold(0, u64::saturating_add);
    let to_take = |(slot, friend): (Slot, &Friend)| {
        load(slot) as f64
            / (friend.habits.intake.min(question.uplink) * friend.holder.availability.max(0.01))
    };
    let backup_seconds =
        holders().map(to_take).fold(stored_bytes as f64 / question.uplink, f64::max);
    let mut restorable_at_once = vec![1.0_f64; HOURS_IN_WEEK];
    for spread in layout.keys() {
        let weeks: Vec<Vec<f32>> = spread.holders.iter().map(|slot| world.week(*slot)).collect();
        let chances = coverage::at_least(
            k,
            &weeks.iter().map(Vec::as_slice).collect::<Vec<_>>(),
            HOURS_IN_WEEK,
        );
        restorable_at_once
            .iter_mut()
            .zip(chances)
            .for_each(|(least, chance)| *least = least.min(chance));
    }
    Outlook {
        friends: friends.len(),
        k,
        n: health.weakest.holders.len(),
        stored_bytes,
        loss_probability: if health.restorable { health.loss } else { 1.0 },
        backup_seconds: health.restorable.then_some(backup_seconds),
        restore_seconds: health.restorable.then_some(health.restore_seconds),
        safe: health.meets_thresholds,
        holders: holders().map(|(_, friend)| friend.name.clone()).collect(),
        restorable_at_once,
    }
}

fn hours_table(chances: &[f64], zone: i64) -> Table {
    let row = |(day, name): (i64, &str)| {
        let chance =
            |hour: i64| chances[(24 * day + hour - zone).rem_euclid(HOURS_IN_WEEK as i64) as usize];
        let hours: Vec<i64> = (0..24).filter(|hour| chance(*hour) >= LIKELY).collect();
        let runs: Vec<String> = hours
            .chunk_by(|a, b| a + 1 == *b)
            .map(|run| format!("{:02}-{:02}", run[0], run[run.len() - 1] + 1))
            .collect();
        let best = (0..24).map(chance).fold(0.0, f64::max);
        vec![
            name.into(),
            format!("{:.0}%", 100.0 * best),
            if runs.is_empty() { "none".into() } else { runs.join(", ") },
        ]
    };
    Table {
        title: "When enough holders are online to restore at once, in local time".into(),
        headings: vec!["DAY", ">BEST CHANCE", "HOURS WITH 90% OR MORE"],
        rows: (0..).zip(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]).map(row).collect(),
    }
}

pub fn backup(question: &Question) -> Report {
    let now = outlook(question, &question.friends);
    let more = outlook(
        question,
        &[&question.friends[..], std::slice::from_ref(&question.newcomer)].concat(),
    );
    let row = |outlook: &Outlook| {
        vec![
            outlook.friends.to_string(),
            match outlook.backup_seconds {
                Some(_) => format!("{} of {}", outlook.k, outlook.n),
                None if outlook.friends < outlook.k.into() => "too few friends".into(),
                None => "no room".into(),
            },
            if outlook.safe { "yes" } else { "no" }.into(),
            size(outlook.stored_bytes),
            format!("{:.1e}", outlook.loss_probability),
            outlook.backup_seconds.map_or("never".into(), span),
            outlook.restore_seconds.map_or("never".into(), span),
        ]
    };
    let figures = Table {
        title: format!(
            "{} that does not compress, with this computer left on; then with one more friend",
            size(question.bytes)
        ),
        headings: vec![">FRIENDS", "CODING", "SAFE", ">STORED", ">RISK", ">BACKUP", ">RESTORE"],
        rows: vec![row(&now), row(&more)],
    };
    let tables = vec![figures, hours_table(&now.restorable_at_once, question.zone)];
    let mut json = json!(now);
    (json["data_bytes"], json["with_one_more_friend"]) = (json!(question.bytes), json!(more));
    Report { json, tables, plots: Vec::new() }
}

pub fn split(bytes: f64, links: &[(String, Pipe)], downloads: f64) -> Report {
    let pipes: Vec<Pipe> = links.iter().map(|(_, pipe)| *pipe).collect();
    let flow::Split { shares, time } = flow::split(&pipes, downloads);
    let row = |((name, _), share): (&(String, Pipe), &f64)| {
        vec![name.clone(), format!("{:.1}%", 100.0 * share), size((share * bytes) as u64)]
    };
    let table = Table {
        title: format!("One upload and {downloads} download(s) take {} in all", span(time * bytes)),
        headings: vec!["LINK", ">SHARE", ">SIZE"],
        rows: links.iter().zip(&shares).map(row).collect(),
    };
    let names: Vec<&String> = links.iter().map(|(name, _)| name).collect();
    Report {
        json: json!({"seconds": time * bytes, "links": names, "shares": shares}),
        tables: vec![table],
        plots: Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn question(friends: usize, room: u64) -> Question {
        let holder = Holder { availability: 0.9, ..Holder::default() };
        let newcomer = Friend { name: "ben".into(), holder, habits: Habits::default(), room };
        let friends = vec![newcomer.clone(); friends];
        Question {
            bytes: 3_000_000_000,
            friends,
            newcomer,
            world: World::default(),
            uplink: 1e6,
            k: None,
            zone: 0,
        }
    }

    #[test]
    fn a_plan_follows_the_stop_rule() {
        let five = backup(&question(5, u64::MAX)).json;
        assert_eq!([&five["k"], &five["n"], &five["stored_bytes"]], [3_u64, 5, 5_000_000_000]);
        assert_eq!(five["backup_seconds"], 5000.0);
        assert!((five["restorable_at_once"][0].as_f64().unwrap() - 0.99144).abs() < 1e-5);
        let two = backup(&question(2, u64::MAX)).json;
        assert_eq!([&two["safe"], &two["with_one_more_friend"]["safe"]], [false, true]);
        assert_eq!(backup(&question(5, 1000)).json["loss_probability"], 1.0);
    }
}
