//! Turns each parsed command into a request, and picks the words and exit code for its answer.

use std::path::PathBuf;
use std::time::Duration;

use super::args::{Cli, Command, DiskCommand, FriendCommand, GroupCommand, HostingCommand, Prune};
use super::dates::snapshot_name;
use super::exit::Outcome;
use super::output::{self, say};
use super::session::Session;
use super::{
    answers, dry_run, folders, household, pairing, paths, plan, recovery, removal, report,
    simulate, single_files, startup, status, system,
};
use crate::daemon::api::{DiskOptions, Request};
use crate::daemon::doctor::DoctorReport;
use crate::daemon::{Failure, FailureKind};
use crate::owner::backup::BackupOptions;
use crate::owner::maintenance::CheckOptions;
use crate::owner::maintenance::ExpungeOptions;
use crate::owner::maintenance::PruneOptions;
use crate::owner::status::{Handover, Status};
use crate::policy::retention::Rules;
use crate::store::home::Paths;
use crate::sys;

pub async fn run(cli: Cli) -> Outcome {
    let paths = match cli.home {
        Some(home) => Paths::within(sys::absolute(&home)?),
        None => Paths::usual()
            .ok_or_else(|| Failure::usage("there is no home directory; give `--home DIR`"))?,
    };
    dispatch(&Session { paths, json: cli.json }, cli.command).await
}

async fn dispatch(session: &Session, command: Command) -> Outcome {
    match command {
        Command::Init { name } => startup::init(session, name).await,
        Command::Daemon { check: true, .. } => startup::check(session),
        Command::Daemon { folders, .. } => startup::daemon(session, &folders).await,
        Command::Status => session.ask_and_print(Request::Status, status::status).await,
        Command::History => {
            session.ask_and_print(Request::History, |rows: &Vec<_>| report::history(rows)).await
        }
        Command::Doctor => doctor(session).await,

        Command::Invite { quota, expires: valid_for, group, public } => {
            let request = match group {
                true => Request::GroupInvite { quota },
                false => Request::Invite { quota, valid_for },
            };
            pairing::invite(session, request, public).await
        }
        Command::Join { code, quota, public } => pairing::join(session, &code, quota, public).await,
        Command::Friend(command) => friend(session, command).await,
        Command::Group(command) => group(session, command).await,
        Command::Household(command) => household::run(session, command).await,
        Command::Disk(command) => disk(session, command).await,
        Command::Hosting(command) => hosting(session, command).await,

        Command::Folder(command) => folders::run(session, command).await,
        Command::Backup { name, wait, allow_empty, dry_run } => {
            backup(session, BackupOptions { folder: name, wait, allow_empty }, dry_run).await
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
            let path = paths::pattern(path.unwrap_or_default());
            let at = snapshot_name(snapshot.clone(), None).at;
            entries(session, Request::Ls { snapshot, folder, path, recursive: !shallow, at }).await
        }
        Command::Diff { old, new, folder } => {
            let [old_at, new_at] = [&old, &new].map(|typed| snapshot_name(typed.clone(), None).at);
            entries(session, Request::Diff { old, new, folder, old_at, new_at }).await
        }
        Command::Find { pattern, deleted, snapshot, folder } => {
            let pattern = pattern.map_or(b"*".to_vec(), paths::pattern);
            let name = snapshot_name(snapshot, folder);
            let request = match deleted {
                true => Request::FindDeleted { pattern, snapshot: name },
                false => Request::Find {
                    pattern,
                    snapshot: name.typed,
                    folder: name.folder,
                    at: name.at,
                },
            };
            entries(session, request).await
        }
        Command::Versions { path, folder, rescue } => {
            single_files::versions(session, &path, folder.as_deref(), &rescue).await
        }
        Command::Cat { path, when, wait, rescue } => {
            single_files::cat(session, &path, &when, wait.unwrap_or_default(), &rescue).await
        }
        Command::Restore(flags) if flags.paths.is_empty() => {
            recovery::restore(session, flags).await
        }
        Command::Restore(flags) => single_files::restore(session, flags).await,
        Command::Recover { rescue, wait } => recovery::recover(session, &rescue, wait).await,
        Command::Undelete { rescue, wait } => recovery::undelete(session, &rescue, wait).await,
        #[cfg(target_os = "linux")]
        Command::Mount { dir, rescue } => super::mounting::mount(session, &dir, &rescue).await,
        #[cfg(not(target_os = "linux"))]
        Command::Mount { .. } => Err(Failure::usage(
            "`mount` works only on Linux; use `p2pbackup restore`, or the dashboard",
        )),
        Command::Phrase => recovery::phrase(session),
        Command::Contact { new_pass } => pairing::contact(session, new_pass).await,
        Command::Sheet => session.ask_and_print(Request::Sheet, answers::sheet).await,

        Command::Check { read_data, repair } => {
            check(session, CheckOptions { read_data, repair }).await
        }
        Command::Drill { wait } => {
            let request = Request::Drill { wait: wait.unwrap_or_default() };
            session.ask_and_print(request, answers::drill_passed).await
        }
        Command::Forget { ids, dry_run } => {
            session.ask_and_print(Request::Forget { ids, dry_run }, removal::prune).await
        }
        Command::Prune(flags) => {
            session.ask_and_print(Request::Prune(prune_options(&flags)), removal::prune).await
        }
        Command::Pin { snapshot, note, folder } => pin(session, snapshot, folder, Some(note)).await,
        Command::Unpin { snapshot, folder } => pin(session, snapshot, folder, None).await,
        Command::Expunge { paths, folder, dry_run } => {
            expunge(session, &paths, folder, dry_run).await
        }

        Command::Plan(flags) => plan::run(session, flags).await,
        Command::Simulate(flags) => simulate::run(session, flags).await,
        Command::Web { launch: false } => system::web(session).await,
        Command::Web { launch: true } => system::launch(session).await,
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
        FriendCommand::Rename { name, new_name } => {
            session.ask_and_print(Request::FriendRename { name, new_name }, answers::renamed).await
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
        HostingCommand::Stop { wait } => stop_hosting(session, wait).await,
        HostingCommand::Resume => {
            session.ask(Request::HostingResume).await?;
            session.print(&serde_json::json!({}), |_| say!("Friends can store data here again."))
        }
        HostingCommand::Reset => {
            session.ask_and_print(Request::HostingReset, answers::store_reset).await
        }
    }
}

async fn stop_hosting(session: &Session, waits: bool) -> Outcome {
    let mut handover: Handover = session.ask_for(Request::HostingStop).await?;
    if waits && !handover.is_safe_to_uninstall {
        output::note(&handover.text);
    }
    while waits && !handover.is_safe_to_uninstall {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let status: Status = session.ask_for(Request::Status).await?;
        let resumed = || Failure::of(FailureKind::Interrupted, "hosting has been resumed");
        handover = status.handover.ok_or_else(resumed)?;
        if !status.daemon && !handover.is_safe_to_uninstall {
            return Err(Failure::of(FailureKind::NoDaemon, handover.text));
        }
    }
    session.print(&handover, |handover| output::paragraph(0, &handover.text))
}

async fn backup(session: &Session, options: BackupOptions, is_dry: bool) -> Outcome {
    if is_dry {
        let answer = session.ask(Request::BackupDryRun(options)).await?;
        return session.print_received(answer, dry_run::exit, dry_run::print);
    }
    let answer = session.ask(Request::Backup(options)).await?;
    session.print_received(answer, report::backup_exit, report::backup)
}

async fn pin(
    session: &Session,
    typed: String,
    folder: Option<String>,
    note: Option<String>,
) -> Outcome {
    let snapshot = snapshot_name(Some(typed), folder);
    session.ask_and_print(Request::Pin { snapshot, note }, answers::pin_set).await
}

async fn expunge(
    session: &Session,
    typed: &[PathBuf],
    folder: Option<String>,
    dry_run: bool,
) -> Outcome {
    let paths = typed.iter().map(|path| paths::typed_path(path)).collect::<Result<_, _>>()?;
    let answer = session.ask(Request::Expunge(ExpungeOptions { paths, folder, dry_run })).await?;
    session.print_received(answer, removal::expunge_exit, removal::expunge)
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
