//! Turns each parsed command into a request, and picks the words and exit code for its answer.

use std::path::Path;

use super::args::{
    Cli, Command, DiskCommand, FolderCommand, FriendCommand, GroupCommand, HostingCommand, Prune,
};
use super::exit::Outcome;
use super::session::Session;
use super::{answers, input, plan, recovery, report, simulate, startup, status, system};
use crate::daemon::Failure;
use crate::daemon::api::{DiskOptions, Request};
use crate::daemon::doctor::DoctorReport;
use crate::owner::backup::BackupOptions;
use crate::owner::backup::FolderOptions;
use crate::owner::maintenance::CheckOptions;
use crate::owner::maintenance::PruneOptions;
use crate::owner::status::Status;
use crate::policy::retention::Rules;
use crate::store::home::Paths;
use crate::sys;

pub async fn run(cli: Cli) -> Outcome {
    let paths = match cli.home {
        Some(home) => Paths::within(sys::absolute(&home)?),
        None => Paths::xdg()
            .ok_or_else(|| Failure::usage("there is no home directory; give `--home DIR`"))?,
    };
    dispatch(&Session { paths, json: cli.json }, cli.command).await
}

async fn dispatch(session: &Session, command: Command) -> Outcome {
    match command {
        Command::Init { name } => startup::init(session, name).await,
        Command::Daemon { folders } => startup::daemon(session, &folders).await,
        Command::Status => session.ask_and_print(Request::Status, status::status).await,
        Command::Doctor => doctor(session).await,

        Command::Invite { quota, group: true, .. } => {
            session.ask_and_print(Request::GroupInvite { quota }, answers::invited).await
        }
        Command::Invite { quota, expires: valid_for, group: false } => {
            session.ask_and_print(Request::Invite { quota, valid_for }, answers::invited).await
        }
        Command::Join { code, quota } => join(session, &code, quota).await,
        Command::Friend(command) => friend(session, command).await,
        Command::Group(command) => group(session, command).await,
        Command::Disk(command) => disk(session, command).await,
        Command::Hosting(command) => hosting(session, command).await,

        Command::Folder(command) => folder(session, command).await,
        Command::Backup { name, wait, allow_empty } => {
            backup(session, BackupOptions { folder: name, wait, allow_empty }).await
        }
        Command::Pause { duration } => {
            session.ask_and_print(Request::Pause { time: duration }, answers::paused).await
        }
        Command::Resume => session.ask_and_print(Request::Resume, answers::resumed).await,

        Command::Snapshots { all } => {
            let request = Request::Snapshots { all };
            session.ask_and_print(request, |rows: &Vec<_>| report::snapshots(rows)).await
        }
        Command::Ls { snapshot, path, folder, shallow } => {
            let path = path.unwrap_or_default().into_encoded_bytes();
            entries(session, Request::Ls { snapshot, folder, path, recursive: !shallow }).await
        }
        Command::Diff { old, new, folder } => {
            entries(session, Request::Diff { old, new, folder }).await
        }
        Command::Find { pattern, snapshot, folder } => {
            let pattern = pattern.into_encoded_bytes();
            entries(session, Request::Find { pattern, snapshot, folder }).await
        }
        Command::Restore(flags) => recovery::restore(session, flags).await,
        Command::Recover { rescue, wait } => recovery::recover(session, &rescue, wait).await,
        Command::Undelete { rescue, wait } => recovery::undelete(session, &rescue, wait).await,
        Command::Mount { dir, rescue } => recovery::mount(session, &dir, &rescue).await,
        Command::Phrase => recovery::phrase(session),
        Command::Contact => session.ask_and_print(Request::Contact, answers::contact).await,
        Command::Sheet => session.ask_and_print(Request::Sheet, answers::sheet).await,

        Command::Check { read_data, repair } => {
            check(session, CheckOptions { read_data, repair }).await
        }
        Command::Drill { wait } => {
            let request = Request::Drill { wait: wait.unwrap_or_default() };
            session.ask_and_print(request, answers::drill_passed).await
        }
        Command::Forget { ids, dry_run } => {
            session.ask_and_print(Request::Forget { ids, dry_run }, report::prune).await
        }
        Command::Prune(flags) => {
            session.ask_and_print(Request::Prune(prune_options(&flags)), report::prune).await
        }

        Command::Plan(flags) => plan::run(session, flags).await,
        Command::Simulate(flags) => simulate::run(session, flags).await,
        Command::Web => system::web(session).await,
        Command::Service(command) => system::service(session, command).await,
        Command::Completions { shell } => system::completions(session, shell),
        Command::Manual { dir } => system::manual(session, &dir),
    }
}

/// A failure to start the node is itself a finding, so it is reported as one.
async fn doctor(session: &Session) -> Outcome {
    let answer = match session.ask(Request::Doctor).await {
        Ok(answer) => answer,
        Err(failure) => serde_json::to_value(DoctorReport::of_failure(&failure))?,
    };
    session.print_received(answer, report::doctor_exit, report::doctor)
}

async fn join(session: &Session, pieces: &[String], quota: Option<u64>) -> Outcome {
    let code = if pieces == ["-"] {
        input::read_text(Path::new("-"))?.to_string()
    } else {
        pieces.concat()
    };
    session.ask_and_print(Request::Join { code, quota }, answers::joined).await
}

async fn friend(session: &Session, command: FriendCommand) -> Outcome {
    match command {
        FriendCommand::List => {
            let Status { peers, daemon, .. } = session.ask_for(Request::Status).await?;
            session.print(&peers, |peers| status::holders(peers, daemon))
        }
        FriendCommand::Quota { name, size } => {
            let request = Request::FriendQuota { name, quota: size };
            session.ask_and_print(request, answers::quota_set).await
        }
        FriendCommand::Remove { name, now } => {
            let request = Request::FriendRemove { name, now };
            session.ask_and_print(request, answers::friend_removed).await
        }
        FriendCommand::Contact { name, contact } => {
            let request = Request::FriendContact { name, contact: contact.concat() };
            session.ask_and_print(request, answers::contact_set).await
        }
        FriendCommand::Place { names, place } => {
            session.ask_and_print(Request::FriendPlace { names, place }, answers::place_set).await
        }
        FriendCommand::Guardian { name, off } => {
            let request = Request::FriendGuardian { name, guardian: !off };
            session.ask_and_print(request, answers::guardian_set).await
        }
    }
}

async fn group(session: &Session, command: GroupCommand) -> Outcome {
    match command {
        GroupCommand::List => {
            session.ask_and_print(Request::GroupList, |rows: &Vec<_>| answers::groups(rows)).await
        }
        GroupCommand::Retire => {
            session.ask_and_print(Request::GroupRetire, answers::code_retired).await
        }
        GroupCommand::Leave { founder } => {
            session.ask_and_print(Request::GroupLeave { founder }, answers::group_left).await
        }
    }
}

async fn disk(session: &Session, command: DiskCommand) -> Outcome {
    match command {
        DiskCommand::Add { path, name, quota, off_site } => {
            let options = DiskOptions { path: sys::absolute(&path)?, name, quota, off_site };
            session.ask_and_print(Request::DiskAdd(options), answers::disk_added).await
        }
        DiskCommand::List => {
            let Status { mut peers, daemon, .. } = session.ask_for(Request::Status).await?;
            peers.retain(|peer| !peer.kind().is_on_network());
            session.print(&peers, |disks| status::disks(disks, daemon))
        }
        DiskCommand::Remove { name, now } => {
            session.ask_and_print(Request::DiskRemove { name, now }, answers::disk_removed).await
        }
    }
}

async fn hosting(session: &Session, command: HostingCommand) -> Outcome {
    match command {
        HostingCommand::Purge { name } => {
            session.ask_and_print(Request::HostingPurge { name }, answers::purged).await
        }
        HostingCommand::Move { path } => {
            let request = Request::HostingMove { path: sys::path_bytes(&sys::absolute(&path)?) };
            session.ask_and_print(request, answers::store_moved).await
        }
        HostingCommand::Reset => {
            session.ask_and_print(Request::HostingReset, answers::store_reset).await
        }
    }
}

async fn folder(session: &Session, command: FolderCommand) -> Outcome {
    match command {
        FolderCommand::Add { path, name, exclude, one_file_system, keep_caches, weight } => {
            // Without `--exclude` the old patterns stay, and `--exclude ''` clears them.
            let exclude = (!exclude.is_empty())
                .then(|| exclude.into_iter().filter(|pattern| !pattern.is_empty()).collect());
            let path = sys::absolute(&path)?;
            let options =
                FolderOptions { path, name, exclude, one_file_system, keep_caches, weight };
            session.ask_and_print(Request::FolderAdd(options), answers::folder_added).await
        }
        FolderCommand::Move { name, path } => {
            let request = Request::FolderMove { name, path: sys::absolute(&path)? };
            session.ask_and_print(request, answers::folder_added).await
        }
        FolderCommand::List => {
            session.ask_and_print(Request::FolderList, |rows: &Vec<_>| answers::folders(rows)).await
        }
        FolderCommand::Remove { name } => {
            session.ask_and_print(Request::FolderRemove { name }, answers::folder_removed).await
        }
    }
}

async fn backup(session: &Session, options: BackupOptions) -> Outcome {
    let answer = session.ask(Request::Backup(options)).await?;
    session.print_received(answer, report::backup_exit, report::backup)
}

/// Runs a request that is answered with a list of files.
async fn entries(session: &Session, request: Request) -> Outcome {
    session.ask_and_print(request, |rows: &Vec<_>| report::entries(rows)).await
}

async fn check(session: &Session, options: CheckOptions) -> Outcome {
    let answer = session.ask(Request::Check(options.clone())).await?;
    session.print_received(answer, report::check_exit, |answer| report::check(answer, &options))
}

/// Any `--keep` flag replaces all the rules in the settings, so the flags not given count as zero.
fn prune_options(flags: &Prune) -> PruneOptions {
    let counts = [
        flags.keep_last,
        flags.keep_hourly,
        flags.keep_daily,
        flags.keep_weekly,
        flags.keep_monthly,
        flags.keep_yearly,
    ];
    let [last, hourly, daily, weekly, monthly, yearly] = counts.map(Option::unwrap_or_default);
    let rules = Rules { last, hourly, daily, weekly, monthly, yearly };
    let has_keep_flag = counts.iter().any(Option::is_some);
    PruneOptions { rules: has_keep_flag.then_some(rules), dry_run: flags.dry_run }
}
