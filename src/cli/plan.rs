//! The `plan` command, which predicts how a backup would turn out.
//!
//! clap shows the doc comments on the flags as the help text.

use clap::{Args, Subcommand};

use super::exit::{Exit, Outcome};
use super::session::Session;
use crate::daemon::api::Request;
use crate::daemon::{Failure, setup};
use crate::format::erasure::MAX_K;
use crate::owner::status::{PeerStatus, Status};
use crate::policy::{
    ASSUMED_AVAILABILITY, ASSUMED_DOWNLINK, ASSUMED_UPLINK, Holder, HolderProfile, World,
    flow::Pipe,
};
use crate::sim::plan::{self, Friend, Question};
use crate::sim::report::Report;
use crate::store::{env::Env, place::PlaceName, settings::Settings, units};

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Plan {
    #[command(subcommand)]
    split: Option<SplitCommand>,
    /// How much to back up [default: what your folders hold]
    #[arg(long, value_parser = super::sizes::size)]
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
    #[command(after_help = "Example:\n  \
            p2pbackup plan split --size 1GB --up 10MB/s,2MB/s,5MB/s --down 1MB/s,8MB/s,5MB/s")]
    Split {
        /// How much to share
        #[arg(long, value_parser = super::sizes::size, default_value = "1GB")]
        size: u64,
        /// How fast each link takes data [default: your friends', as measured]
        #[arg(long, requires = "down")]
        #[arg(value_name = "RATE,...", value_parser = rate, value_delimiter = ',')]
        up: Vec<f64>,
        /// How fast each gives it back
        #[arg(long, requires = "up")]
        #[arg(value_name = "RATE,...", value_parser = rate, value_delimiter = ',')]
        down: Vec<f64>,
        /// How often the data is fetched
        #[arg(long, value_name = "N", default_value_t = 1)]
        #[arg(value_parser = clap::value_parser!(u32).range(1..))]
        downloads: u32,
    },
}

fn rate(text: &str) -> Result<f64, String> {
    units::rate(text)?
        .filter(|rate| *rate > 0.0)
        .ok_or_else(|| "write a rate such as \"10Mbit/s\"".into())
}

/// Parses a share that is written as "0.4" or "40%".
fn share(text: &str) -> Result<f64, String> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };
    share
        .ok()
        .filter(|share| (0.01..=1.0).contains(share))
        .ok_or_else(|| "write a share from 1% to 100%".into())
}

pub async fn run(session: &Session, plan: Plan) -> Outcome {
    let status = if setup::is_set_up(&session.paths) {
        session.ask_for(Request::Status).await?
    } else {
        Status::default()
    };
    let settings = Settings::load(&*Env::real().disk, &session.paths.config)?;
    let friends = measured_friends(&status);
    let report = match &plan.split {
        Some(command) => plan_split(command, friends)?,
        None => plan_backup(&plan, friends, &status, &settings)?,
    };
    session.print_report(report);
    Ok(Exit::Done)
}

/// Describes the friends that a backup could use now, as this node has measured them.
fn measured_friends(status: &Status) -> Vec<Friend> {
    let is_usable = |peer: &&PeerStatus| {
        let is_out_of_use = peer.gone || peer.leaving || peer.dormant;
        !peer.kind().stores_whole_packs() && !is_out_of_use
    };
    status.peers.iter().filter(is_usable).map(|peer| measured_friend(peer, status)).collect()
}

fn measured_friend(peer: &PeerStatus, status: &Status) -> Friend {
    let is_named = matches!(peer.place.clone().map(PlaceName::from), Some(PlaceName::Named(_)));
    let first_there = status.peers.iter().position(|other| is_named && other.place == peer.place);
    let holder = Holder {
        place: first_there.and_then(|position| position.try_into().ok()),
        on_site: !peer.off_site,
        availability: peer.availability,
        uplink: peer.uplink.unwrap_or(ASSUMED_UPLINK),
        ..Holder::default()
    };
    let profiles = HolderProfile {
        receive_rate: peer.downlink.unwrap_or(ASSUMED_DOWNLINK),
        week: peer.week.clone(),
    };
    Friend { name: peer.name.clone(), holder, profiles, room: peer.offers_bytes }
}

fn plan_split(command: &SplitCommand, friends: Vec<Friend>) -> Result<Report, Failure> {
    let SplitCommand::Split { size, up, down, downloads } = command;
    let mut links = Vec::new();
    if up.is_empty() {
        for Friend { name, holder, profiles, .. } in friends {
            links.push((name, Pipe { up: profiles.receive_rate, down: holder.uplink }));
        }
    } else {
        for (index, (&up, &down)) in up.iter().zip(down).enumerate() {
            links.push(((index + 1).to_string(), Pipe { up, down }));
        }
    }
    if links.is_empty() || up.len() != down.len() {
        return Err(Failure::usage(
            "give one rate for each link to `--up`, and as many to `--down`",
        ));
    }
    Ok(plan::split(*size as f64, &links, (*downloads).into()))
}

fn plan_backup(
    flags: &Plan,
    own_friends: Vec<Friend>,
    status: &Status,
    settings: &Settings,
) -> Result<Report, Failure> {
    let backed_up = || status.folders.iter().map(|folder| folder.data_bytes).sum();
    let bytes = flags.size.unwrap_or_else(backed_up);
    if bytes == 0 || (own_friends.is_empty() && flags.friends.is_none()) {
        return Err(Failure::usage(
            "there is nothing to plan from yet; try `p2pbackup plan --size 300GB --friends 5`",
        ));
    }
    let holder = Holder {
        availability: flags.availability,
        uplink: flags.friend_uplink,
        ..Holder::default()
    };
    let newcomer = Friend {
        name: "new friend".into(),
        holder,
        profiles: HolderProfile::default(),
        room: u64::MAX,
    };
    let numbered = |n| Friend { name: format!("friend {n}"), ..newcomer.clone() };
    let friends = match flags.friends {
        Some(count) => (1..=count).map(numbered).collect(),
        None => own_friends,
    };
    let now = jiff::Timestamp::now();
    let downlink = limited(
        status.downlink.unwrap_or(ASSUMED_DOWNLINK),
        settings.download_limit.at(now.as_second()),
    );
    let uplink =
        limited(status.uplink.unwrap_or(ASSUMED_UPLINK), settings.upload_limit.at(now.as_second()));
    let utc_offset_seconds = jiff::tz::TimeZone::system().to_offset(now).seconds();
    Ok(plan::backup(&Question {
        bytes,
        friends,
        newcomer,
        world: World {
            thresholds: settings.thresholds,
            placement: settings.placement,
            wait: status.wake_seconds,
            unnoticed: settings.peer_timeout.as_secs_f64(),
            downlink: flags.downlink.unwrap_or(downlink),
            ..World::default()
        },
        uplink: flags.uplink.unwrap_or(uplink),
        k: flags.k.or(settings.k),
        zone: (f64::from(utc_offset_seconds) / 3600.0).round() as i64,
    }))
}

fn limited(rate: f64, limit: Option<f64>) -> f64 {
    limit.map_or(rate, |limit| rate.min(limit))
}
