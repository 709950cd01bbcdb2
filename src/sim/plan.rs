//! Answers `p2pbackup plan`: what a backup would cost and how safe it would be, by the rules that
//! the daemon follows.

use serde::Serialize;

use super::report::{Report, Table, percent};
use crate::policy::flow::{self, Pipe};
use crate::policy::health::{self, Layout};
use crate::policy::placement::{self, Candidate, Group, LANES, Placement};
use crate::policy::uptime::HOURS_IN_WEEK;
use crate::policy::{Holder, HolderProfile, Slot, Spread, World, coding, coverage};
use crate::words::{size, span};

/// An hour is listed as good for restoring if enough holders are online with at least this chance.
const LIKELY: f64 = 0.9;
const DAY_NAMES: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

/// A real or imagined friend who could hold fragments.
#[derive(Debug, Clone)]
pub struct Friend {
    pub name: String,
    pub holder: Holder,
    pub profiles: HolderProfile,
    /// How many bytes the friend offers.
    pub room: u64,
}

/// The backup to plan.
#[derive(Clone)]
pub struct Question {
    /// How much data there is to back up.
    pub bytes: u64,
    pub friends: Vec<Friend>,
    /// What one more friend would be like.
    pub newcomer: Friend,
    /// The user's thresholds, placement and downlink. Its holders are filled in from `friends`.
    pub world: World,
    /// How fast the user sends, in bytes a second.
    pub uplink: f64,
    /// How many fragments rebuild a pack. If `None`, it is chosen as the daemon would choose it.
    pub k: Option<u8>,
    /// How many hours the user's clock is ahead of UTC.
    pub zone: i64,
}

/// The JSON answer of `plan`.
#[derive(Serialize)]
struct BackupAnswer {
    data_bytes: u64,
    #[serde(flatten)]
    current: Outlook,
    with_one_more_friend: Outlook,
    /// What `stored_bytes` would be if deaths were known at once, and friends never slept.
    stored_bytes_without_margin: u64,
}

/// How the backup would turn out with one set of friends.
#[derive(Debug, Serialize)]
struct Outlook {
    friends: usize,
    k: u8,
    /// The number of holders of the packs that are least safe.
    n: usize,
    stored_bytes: u64,
    loss_probability: f64,
    /// The two times are `None` if the backup could never become restorable.
    backup_seconds: Option<f64>,
    restore_seconds: Option<f64>,
    safe: bool,
    /// The names of the friends who would hold fragments.
    holders: Vec<String>,
    /// For each hour from Monday 00:00 UTC, the chance that enough holders are online.
    restorable_at_once: Vec<f64>,
}

/// The JSON answer of `plan split`.
#[derive(Serialize)]
struct SplitAnswer<'a> {
    seconds: f64,
    links: Vec<&'a str>,
    /// Each link's share of the data, in the order of `links`.
    shares: Vec<f64>,
}

/// Plans the backup with the user's friends, and again with one more friend.
pub fn backup(question: &Question) -> Report {
    let mut more_friends = question.friends.clone();
    more_friends.push(question.newcomer.clone());
    let mut carefree = question.clone();
    carefree.world.wait = 0.0;
    carefree.world.unnoticed = 0.0;
    let answer = BackupAnswer {
        stored_bytes_without_margin: outlook(&carefree, &question.friends).stored_bytes,
        data_bytes: question.bytes,
        current: outlook(question, &question.friends),
        with_one_more_friend: outlook(question, &more_friends),
    };
    let hours = hours_table(&answer.current.restorable_at_once, question.zone);
    Report::new(
        &answer,
        vec![outlooks_table(&answer), room_table(&answer, &question.world), hours],
        Vec::new(),
    )
}

/// Divides `bytes` between named links so that one upload and `downloads` downloads end soonest.
pub fn split(bytes: f64, links: &[(String, Pipe)], downloads: f64) -> Report {
    let pipes: Vec<Pipe> = links.iter().map(|(_, pipe)| *pipe).collect();
    let flow::Split { shares, time: seconds_per_byte } = flow::split(&pipes, downloads);
    let answer = SplitAnswer {
        seconds: seconds_per_byte * bytes,
        links: links.iter().map(|(name, _)| name.as_str()).collect(),
        shares,
    };
    let mut rows = Vec::new();
    for (name, share) in answer.links.iter().zip(&answer.shares) {
        rows.push(vec![name.to_string(), percent(*share), size((share * bytes) as u64)]);
    }
    let time = span(answer.seconds);
    let table = Table {
        title: format!("One upload and {downloads} download(s) take {time} in all"),
        headings: vec!["LINK", ">SHARE", ">SIZE"],
        rows,
    };
    Report::new(&answer, vec![table], Vec::new())
}

/// Works out the backup for `friends`. Each friend's slot is its index in that list.
fn outlook(question: &Question, friends: &[Friend]) -> Outlook {
    let mut world = question.world.clone();
    for (slot, friend) in (0..).zip(friends) {
        world.holders.insert(slot, friend.holder);
        world.profiles.insert(slot, friend.profiles.clone());
    }
    let places = world.places(world.holders.keys().copied());
    let best_k = || coding::choose_k(places, world.planned_exposure(), &world.thresholds);
    let k = question.k.unwrap_or_else(best_k);
    let layout = place(question.bytes, k, friends, &world);
    let health = health::health(&layout, &world);

    let mut holders = Vec::new();
    let mut stored_bytes: u64 = 0;
    let mut holder_seconds = Vec::new();
    for (slot, friend) in (0..).zip(friends) {
        let bytes = bytes_held(&layout, slot, k);
        if bytes == 0 {
            continue;
        }
        holders.push(friend.name.clone());
        stored_bytes = stored_bytes.saturating_add(bytes);
        let rate = friend.profiles.receive_rate.min(question.uplink)
            * friend.holder.availability.max(0.01);
        holder_seconds.push(bytes as f64 / rate);
    }
    // Either the user's uplink or the slowest holder sets the pace of the backup.
    let uplink_seconds = stored_bytes as f64 / question.uplink;
    let backup_seconds = holder_seconds.into_iter().fold(uplink_seconds, f64::max);

    Outlook {
        friends: friends.len(),
        k,
        n: health.weakest.holders.len(),
        stored_bytes,
        loss_probability: if health.restorable { health.loss } else { 1.0 },
        backup_seconds: health.restorable.then_some(backup_seconds),
        restore_seconds: health.restorable.then_some(health.restore_seconds),
        safe: health.meets_thresholds,
        holders,
        restorable_at_once: hourly_restore_chances(&layout, k, &world),
    }
}

/// Asks the placement policy where a new backup of `total_bytes` would go.
fn place(total_bytes: u64, k: u8, friends: &[Friend], world: &World) -> Layout {
    let candidates: Vec<Candidate> = (0..)
        .zip(friends)
        .map(|(slot, friend)| Candidate { slot, room: friend.room, reserved: 0, holds: 0 })
        .collect();
    let lanes = if world.placement == Placement::Fastest { LANES } else { 1 };
    let lane_bytes = total_bytes.div_ceil(lanes.into());
    let group = |lane| Group {
        spread: Spread { k, ..Spread::default() },
        bytes: lane_bytes,
        shortest: total_bytes,
        newest: [(0, lane_bytes)].into(),
        lane,
        ..Group::default()
    };
    let groups: Vec<Group> = (0..lanes).map(group).collect();
    let mut layout = Layout::new();
    for spread in placement::plan(&groups, &candidates, world) {
        *layout.entry(spread).or_default() += lane_bytes;
    }
    layout
}

/// Returns the size of the fragments that one holder stores.
fn bytes_held(layout: &Layout, slot: Slot, k: u8) -> u64 {
    let held = layout.iter().filter(|(spread, _)| spread.holders.contains(&slot));
    held.map(|(_, bytes)| bytes / u64::from(k)).sum()
}

/// Returns, for each hour of the week, the lowest chance of any pack to have `k` holders online.
fn hourly_restore_chances(layout: &Layout, k: u8, world: &World) -> Vec<f64> {
    let mut lowest_chances = vec![1.0_f64; HOURS_IN_WEEK];
    for spread in layout.keys() {
        let weeks: Vec<Vec<f32>> = spread.holders.iter().map(|slot| world.week(*slot)).collect();
        let weeks: Vec<&[f32]> = weeks.iter().map(Vec::as_slice).collect();
        let chances = coverage::at_least(k, &weeks, HOURS_IN_WEEK);
        for (lowest, chance) in lowest_chances.iter_mut().zip(chances) {
            *lowest = lowest.min(chance);
        }
    }
    lowest_chances
}

fn outlooks_table(answer: &BackupAnswer) -> Table {
    Table {
        title: format!(
            "{} that does not compress, with this computer left on; then with one more friend",
            size(answer.data_bytes)
        ),
        headings: vec![">FRIENDS", "CODING", "SAFE", ">STORED", ">RISK", ">BACKUP", ">RESTORE"],
        rows: vec![outlook_row(&answer.current), outlook_row(&answer.with_one_more_friend)],
    }
}

/// Says what the allowance for unnoticed deaths and for sleepers costs.
fn room_table(answer: &BackupAnswer, world: &World) -> Table {
    let least = answer.stored_bytes_without_margin.min(answer.current.stored_bytes);
    let margin = format!(
        "to stay safe while a dead computer goes unnoticed for {}, and friends sleep",
        span(world.unnoticed)
    );
    Table {
        title: "What the room is for; recent changes take more for a few weeks".into(),
        headings: vec![">STORED", "WHY"],
        rows: vec![
            vec![size(least), "to be safe while every friend answers".into()],
            vec![size(answer.current.stored_bytes - least), margin],
        ],
    }
}

fn outlook_row(outlook: &Outlook) -> Vec<String> {
    let coding = if outlook.backup_seconds.is_some() {
        format!("{} of {}", outlook.k, outlook.n)
    } else if outlook.friends < outlook.k.into() {
        "too few friends".into()
    } else {
        "no room".into()
    };
    let safe = if outlook.safe { "yes" } else { "no" };
    vec![
        outlook.friends.to_string(),
        coding,
        safe.into(),
        size(outlook.stored_bytes),
        format!("{:.1e}", outlook.loss_probability),
        outlook.backup_seconds.map_or("never".into(), span),
        outlook.restore_seconds.map_or("never".into(), span),
    ]
}

/// Lists the good hours for a restore on each day. `chances` is in UTC, and the table is in local
/// time, `zone` hours ahead.
fn hours_table(chances: &[f64], zone: i64) -> Table {
    let mut rows = Vec::new();
    for (day, name) in (0..).zip(DAY_NAMES) {
        let chance = |local_hour: i64| {
            let utc_hour = (24 * day + local_hour - zone).rem_euclid(HOURS_IN_WEEK as i64);
            chances[utc_hour as usize]
        };
        let best_chance = (0..24).map(chance).fold(0.0, f64::max);
        let good_hours: Vec<i64> = (0..24).filter(|hour| chance(*hour) >= LIKELY).collect();
        let best_chance = format!("{:.0}%", 100.0 * best_chance);
        rows.push(vec![name.into(), best_chance, hour_ranges(&good_hours)]);
    }
    Table {
        title: "When enough holders are online to restore at once, in local time".into(),
        headings: vec!["DAY", ">BEST CHANCE", "HOURS WITH 90% OR MORE"],
        rows,
    }
}

/// Formats ascending hours as ranges, such as `08-12, 18-24`.
fn hour_ranges(hours: &[i64]) -> String {
    if hours.is_empty() {
        return "none".into();
    }
    let ranges: Vec<String> = hours
        .chunk_by(|hour, next| hour + 1 == *next)
        .map(|range| format!("{:02}-{:02}", range[0], range[range.len() - 1] + 1))
        .collect();
    ranges.join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn question(friends: usize, room: u64) -> Question {
        let holder = Holder { availability: 0.9, ..Holder::default() };
        let newcomer =
            Friend { name: "ben".into(), holder, profiles: HolderProfile::default(), room };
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
