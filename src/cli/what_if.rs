//! `plan` and `simulate`: their flags, their inputs, and their tables.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::output::{self, paragraph, say};
use crate::daemon::Failure;
use crate::format::erasure::MAX_K;
use crate::format::escape::shown_path;
use crate::owner::status::{PeerStatus, Status};
use crate::policy::{
    ASSUMED_AVAILABILITY, ASSUMED_DOWNLINK, ASSUMED_UPLINK, Habits, Holder, World, flow::Pipe,
};
use crate::sim::plan::{self, Friend, Question};
use crate::sim::trace::{Presence, Trace, read_text};
use crate::sim::{self, links::Links, report::Report};
use crate::store::{settings::Settings, units};

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Plan {
    #[command(subcommand)]
    split: Option<SplitCommand>,
    /// How much to back up [default: what your folders hold]
    #[arg(long, value_parser = units::size)]
    size: Option<u64>,
    /// This many friends, all alike [default: your own, as measured]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8))]
    friends: Option<u8>,
    /// The share of the time that each such friend is online
    #[arg(long, value_name = "SHARE", value_parser = share, default_value_t = ASSUMED_AVAILABILITY)]
    availability: f64,
    /// How fast each such friend sends
    #[arg(long, value_name = "RATE", value_parser = rate, default_value = "10Mbit/s")]
    friend_uplink: f64,
    /// How fast you send [default: as measured, or 10Mbit/s]
    #[arg(long, value_name = "RATE", value_parser = rate)]
    uplink: Option<f64>,
    /// How fast you receive [default: as measured, or 50Mbit/s]
    #[arg(long, value_name = "RATE", value_parser = rate)]
    downlink: Option<f64>,
    /// How many friends a restore takes [default: as in config.toml]
    #[arg(long, short, value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_K)))]
    k: Option<u8>,
}

#[derive(Subcommand)]
enum SplitCommand {
    /// The fastest way to share data between unequal links
    #[command(
        after_help = "Example:\n  p2pbackup plan split --size 1GB --up 10MB/s,2MB/s,5MB/s --down 1MB/s,8MB/s,5MB/s"
    )]
    Split {
        /// How much to share
        #[arg(long, value_parser = units::size, default_value = "1GB")]
        size: u64,
        /// How fast each link takes data [default: your friends', as measured]
        #[arg(long, value_name = "RATE,...", value_parser = rate, value_delimiter = ',', requires = "down")]
        up: Vec<f64>,
        /// How fast each gives it back
        #[arg(long, value_name = "RATE,...", value_parser = rate, value_delimiter = ',', requires = "up")]
        down: Vec<f64>,
        /// How often the data is fetched
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..), default_value_t = 1)]
        downloads: u32,
    },
}

fn rate(text: &str) -> Result<f64, String> {
    units::rate(text)?
        .filter(|rate| *rate > 0.0)
        .ok_or_else(|| "write a rate such as \"10Mbit/s\"".into())
}

fn share(text: &str) -> Result<f64, String> {
    let read = text
        .strip_suffix('%')
        .map_or(text.parse(), |percent| percent.parse().map(|x: f64| x / 100.0));
    read.ok()
        .filter(|share| (0.01..=1.0).contains(share))
        .ok_or_else(|| "write a share from 1% to 100%".into())
}

fn measured(peer: &PeerStatus) -> Friend {
    let holder = Holder {
        availability: peer.availability,
        uplink: peer.uplink.unwrap_or(ASSUMED_UPLINK),
        ..Holder::default()
    };
    let habits =
        Habits { intake: peer.downlink.unwrap_or(ASSUMED_DOWNLINK), week: peer.week.clone() };
    Friend { name: peer.name.clone(), holder, habits, room: peer.offers_bytes }
}

impl Plan {
    pub fn answer(self, status: &Status, settings: &Settings) -> Result<Report, Failure> {
        let is_holder = |peer: &&PeerStatus| {
            peer.disk.is_none() && !(peer.gone || peer.leaving || peer.dormant)
        };
        let own: Vec<Friend> = status.peers.iter().filter(is_holder).map(measured).collect();
        if let Some(SplitCommand::Split { size, up, down, downloads }) = self.split {
            let pipe = |friend: Friend| {
                (friend.name, Pipe { up: friend.habits.intake, down: friend.holder.uplink })
            };
            let links: Vec<(String, Pipe)> = match up.is_empty() {
                true => own.into_iter().map(pipe).collect(),
                false => (1..)
                    .zip(up.iter().zip(&down))
                    .map(|(n, (&up, &down))| (format!("{n}"), Pipe { up, down }))
                    .collect(),
            };
            if links.is_empty() || up.len() != down.len() {
                return Err(Failure::usage(
                    "give one rate for each link to `--up`, and as many to `--down`",
                ));
            }
            return Ok(plan::split(size as f64, &links, downloads.into()));
        }
        let bytes = self
            .size
            .unwrap_or_else(|| status.folders.iter().map(|folder| folder.data_bytes).sum());
        if bytes == 0 || (own.is_empty() && self.friends.is_none()) {
            return Err(Failure::usage(
                "there is nothing to plan from yet; try `p2pbackup plan --size 300GB --friends 5`",
            ));
        }
        let holder = Holder {
            availability: self.availability,
            uplink: self.friend_uplink,
            ..Holder::default()
        };
        let newcomer =
            Friend { name: "new friend".into(), holder, habits: Habits::default(), room: u64::MAX };
        let numbered = |n| Friend { name: format!("friend {n}"), ..newcomer.clone() };
        let now = jiff::Timestamp::now();
        let within = |rate: f64, limit: Option<f64>| limit.map_or(rate, |limit| rate.min(limit));
        let downlink = within(
            status.downlink.unwrap_or(ASSUMED_DOWNLINK),
            settings.download_limit.at(now.as_second()),
        );
        let uplink = within(
            status.uplink.unwrap_or(ASSUMED_UPLINK),
            settings.upload_limit.at(now.as_second()),
        );
        let (thresholds, placement) = (settings.thresholds, settings.placement);
        Ok(plan::backup(&Question {
            bytes,
            friends: self.friends.map_or(own, |friends| (1..=friends).map(numbered).collect()),
            newcomer,
            world: World {
                thresholds,
                placement,
                downlink: self.downlink.unwrap_or(downlink),
                ..World::default()
            },
            uplink: self.uplink.unwrap_or(uplink),
            k: self.k.or(settings.k),
            zone: (f64::from(jiff::tz::TimeZone::system().to_offset(now).seconds()) / 3600.0)
                .round() as i64,
        }))
    }
}

#[derive(Args)]
pub struct Simulate {
    #[command(subcommand)]
    experiment: Experiment,
    /// An .avt file of when nodes were online [default: generated, with daily and weekly cycles]
    #[arg(long, global = true, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Use what this node has recorded of its friends instead
    #[arg(long, global = true, conflicts_with = "trace")]
    pub recorded: bool,
    /// Leave out the trace before this second
    #[arg(long, global = true, value_name = "SECONDS")]
    begin: Option<f64>,
    /// Leave out the trace after this second
    #[arg(long, global = true, value_name = "SECONDS")]
    end: Option<f64>,
    /// A CSV file of homes' upload_mbps and download_mbps, for `schedule` and `system` [default: generated]
    #[arg(long, global = true, value_name = "FILE")]
    bandwidth: Option<PathBuf>,
    /// The same seed gives the same result
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    /// Write SVG plots into this folder
    #[arg(long, global = true, value_name = "DIR")]
    pub plots: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Experiment {
    /// The scheduling policies against the best possible schedule
    Schedule(sim::schedule::Options),
    /// Whole populations with churn, crashes, repair and restore
    System(sim::system::Options),
    /// Choosing friends by their hours
    Placement(sim::placement::Options),
    /// Dividing scarce space between files
    Replication(sim::replication::Options),
}

impl Simulate {
    pub fn run(&self, recorded: Option<Vec<Vec<(f64, f64)>>>) -> Result<Report, String> {
        let nodes = match (&self.trace, recorded) {
            (Some(path), _) => Trace::parse(&read_text(path)?)?,
            (None, Some(friends)) => friends.into_iter().map(Presence::new).collect(),
            (None, None) => Trace::generate(1000, 12, self.seed),
        };
        let (trace, seed) = (Trace::cut(&nodes, self.begin, self.end)?, self.seed);
        let links = self
            .bandwidth
            .as_ref()
            .map_or(Ok(Links::default()), |path| Links::parse(&read_text(path)?))?;
        match &self.experiment {
            Experiment::Schedule(options) => sim::schedule::run(options, &trace, &links, seed),
            Experiment::System(options) => sim::system::run(options, &trace, &links, seed),
            Experiment::Placement(options) => sim::placement::run(options, &trace, seed),
            Experiment::Replication(options) => sim::replication::run(options, &trace, seed),
        }
    }
}

pub fn write_plots(report: &Report, dir: &Path) -> Result<(), Failure> {
    if report.plots.is_empty() {
        output::warning("this experiment makes no plot; for `schedule`, add `--sweep`");
    }
    report.plots.iter().try_for_each(|plot| {
        let path = dir.join(format!("{}.svg", plot.name));
        let written = std::fs::create_dir_all(dir).and_then(|()| std::fs::write(&path, plot.svg()));
        written
            .map_err(|error| Failure::new(format!("cannot write {}: {error}", shown_path(&path))))
    })
}

pub fn show(report: Report, json: bool) {
    if json {
        return output::json(&report.json);
    }
    for (number, table) in report.tables.into_iter().enumerate() {
        if number > 0 {
            say!("");
        }
        paragraph(0, &table.title);
        output::table(&table.headings, table.headings.len(), table.rows);
    }
}
