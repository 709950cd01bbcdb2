//! From a parsed command to a request, and from its answer to output and an exit code.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::answers::{
    bytes, disk_added, drilled, folder_table, friend_removed, group_table, invited, joined,
    quota_set, recovered, show_phrase, store_reset, text, undeleted,
};
use super::args::{
    self, Cli, Command, DiskCommand, FolderCommand, FriendCommand, GroupCommand, HostingCommand,
};
use super::output::{self, Meter, paragraph, say};
use super::{Exit, input, report, status, what_if};
use crate::daemon::api::{DiskOptions, Request};
use crate::daemon::{Failure, doctor, run, setup};
use crate::owner::backup::BackupOptions;
use crate::owner::folders::FolderOptions;
use crate::owner::prune::PruneOptions;
use crate::owner::restore::RestoreOptions;
use crate::owner::status::Status;
use crate::owner::{CheckOptions, CheckReport};
use crate::policy::retention::Rules;
use crate::store::home::{Me, Paths};
use crate::store::{env::Env, settings::Settings};
use crate::sys;
use crate::words::{count, span};

pub(super) type Outcome = Result<Exit, Failure>;

pub(super) struct Session {
    pub paths: Paths,
    pub json: bool,
}

pub async fn run(cli: Cli) -> Outcome {
    let paths = match cli.home {
        Some(home) => Paths::within(sys::absolute(&home)?),
        None => Paths::xdg()
            .ok_or_else(|| Failure::usage("there is no home directory; give `--home DIR`"))?,
    };
    let session = Session { paths, json: cli.json };
    match cli.command {
        Command::Init { name } => session.init(name).await,
        Command::Daemon { folders } => session.daemon(folders).await,
        Command::Invite { quota, group: true, .. } => session.plain(Request::GroupInvite { quota }, invited).await,
        Command::Group(GroupCommand::List) => {
            session.plain(Request::GroupList, |groups: &Vec<Value>| group_table(groups)).await
        }
        Command::Group(GroupCommand::Retire) => {
            session
                .plain(Request::GroupRetire, |_: &Value| {
                    say!("The code is retired, at each member as soon as it hears. `p2pbackup invite --group` makes a new one.")
                })
                .await
        }
        Command::Group(GroupCommand::Leave { founder }) => {
            let words = |answer: &Value| {
                paragraph(
                    0,
                    &format!(
                        "Leaving the group of {}. Keep the daemon running while data on both sides moves elsewhere.",
                        text(answer, "founder")
                    ),
                )
            };
            session.plain(Request::GroupLeave { founder }, words).await
        }
        Command::Pause { duration } => {
            let until =
                duration.map_or("until `p2pbackup resume`".into(), |time| format!("for {}", span(time.as_secs_f64())));
            session.plain(Request::Pause { time: duration }, |_: &Value| say!("Backups are paused {until}.")).await
        }
        Command::Plan(plan) => {
            let status = match setup::is_set_up(&session.paths) {
                true => serde_json::from_value(session.ask(Request::Status).await?)?,
                false => Status::default(),
            };
            let settings = Settings::load(&*Env::real().disk, &session.paths.config)?;
            what_if::show(plan.answer(&status, &settings)?, session.json);
            Ok(Exit::Done)
        }
        Command::Simulate(simulate) => {
            let recorded = match simulate.recorded {
                true => Some(serde_json::from_value(session.ask(Request::RecordedUptime).await?)?),
                false => None,
            };
            let report = simulate.run(recorded).map_err(Failure::usage)?;
            simulate.plots.iter().try_for_each(|dir| what_if::write_plots(&report, dir))?;
            what_if::show(report, session.json);
            Ok(Exit::Done)
        }
        Command::Web => session.web().await,
        Command::Mount { dir, rescue } => session.mount(dir, rescue).await,
        Command::Service(command) => session.service(command).await,
        Command::Completions { shell } => session.completions(shell),
        Command::Manual { dir } => session.manual(&dir),
        Command::Sheet => session.plain(Request::Sheet, |answer: &Value| say!("{}", text(answer, "text").trim_end())).await,
        Command::Drill { wait } => session.plain(Request::Drill { wait: wait.unwrap_or_default() }, drilled).await,
        Command::Resume => session.plain(Request::Resume, |_: &Value| say!("Backups go on.")).await,
        Command::Doctor => {
            let answer = session
                .ask(Request::Doctor)
                .await
                .unwrap_or_else(|failure| json!({"checks": [doctor::Check::of_failure(&failure)]}));
            session.finish(answer, report::doctor_exit, report::doctor)
        }
        Command::Invite { quota, expires, .. } => {
            session.plain(Request::Invite { quota, valid_for: expires }, invited).await
        }
        Command::Join { code, quota } => {
            let code = if code == ["-"] { input::read_text(Path::new("-"))?.to_string() } else { code.concat() };
            session.plain(Request::Join { code, quota }, joined).await
        }
        Command::Friend(command) => session.friend(command).await,
        Command::Disk(DiskCommand::Add { path, name, quota, off_site }) => {
            session
                .plain(Request::DiskAdd(DiskOptions { path: sys::absolute(&path)?, name, quota, off_site }), disk_added)
                .await
        }
        Command::Folder(command) => session.folder(command).await,
        Command::Backup { name, wait, allow_empty } => {
            let answer = session.ask(Request::Backup(BackupOptions { folder: name, wait, allow_empty })).await?;
            session.finish(answer, report::backup_exit, report::backup)
        }
        Command::Status => session.plain(Request::Status, status::status).await,
        Command::Snapshots { all } => {
            session.plain(Request::Snapshots { all }, |rows: &Vec<_>| report::snapshots(rows)).await
        }
        Command::Ls { snapshot, path, folder, shallow } => {
            session
                .entries(Request::Ls {
                    snapshot,
                    folder,
                    path: path.unwrap_or_default().into_encoded_bytes(),
                    recursive: !shallow,
                })
                .await
        }
        Command::Diff { old, new, folder } => session.entries(Request::Diff { old, new, folder }).await,
        Command::Find { pattern, snapshot, folder } => {
            session.entries(Request::Find { pattern: pattern.into_encoded_bytes(), snapshot, folder }).await
        }
        Command::Restore(restore) => session.restore(restore).await,
        Command::Recover { rescue, wait } => {
            session.finish(session.recover(&rescue, wait).await?, |_| Exit::Done, recovered)
        }
        Command::Phrase => {
            let me = Me::load(&Env::real(), &session.paths)?;
            session.finish(
                json!({"phrase": *me.phrase.words()}),
                |_| Exit::Done,
                |_: &Value| say!("{}", *me.phrase.words()),
            )
        }
        Command::Contact => session.plain(Request::Contact, |answer: &Value| say!("{}", text(answer, "contact"))).await,
        Command::Check { read_data, repair } => {
            let answer = session.ask(Request::Check(CheckOptions { read_data, repair })).await?;
            let exit = |report: &CheckReport| if report.unrepaired { Exit::Incomplete } else { Exit::Done };
            session.finish(answer, exit, |answer| report::check(answer, repair))
        }
        Command::Forget { ids, dry_run } => session.plain(Request::Forget { ids, dry_run }, report::prune).await,
        Command::Prune(prune) => session.plain(Request::Prune(prune_options(&prune)), report::prune).await,
        Command::Undelete { rescue, wait } => {
            if rescue.is_given() || !setup::is_set_up(&session.paths) {
                session.recover(&rescue, wait).await?;
            }
            session.plain(Request::Undelete { wait }, undeleted).await
        }
        Command::Hosting(HostingCommand::Purge { name }) => {
            session
                .plain(Request::HostingPurge { name }, |answer: &Value| say!("Freed {}.", bytes(answer, "freed_bytes")))
                .await
        }
        Command::Hosting(HostingCommand::Reset) => session.plain(Request::HostingReset, store_reset).await,
    }
}

impl Session {
    pub(super) async fn ask(&self, request: Request) -> Result<Value, Failure> {
        let mut meter = Meter::default();
        run::command(&self.paths, request, |reading| meter.show(reading)).await
    }

    pub(super) fn finish<T: DeserializeOwned>(
        &self,
        answer: Value,
        exit: impl FnOnce(&T) -> Exit,
        words: impl FnOnce(&T),
    ) -> Outcome {
        let typed = T::deserialize(&answer)?;
        let exit = exit(&typed);
        if self.json {
            output::json(&answer)
        } else {
            words(&typed)
        }
        Ok(exit)
    }

    async fn plain<T: DeserializeOwned>(
        &self,
        request: Request,
        words: impl FnOnce(&T),
    ) -> Outcome {
        self.finish(self.ask(request).await?, |_| Exit::Done, words)
    }

    async fn entries(&self, request: Request) -> Outcome {
        self.plain(request, |rows: &Vec<_>| report::entries(rows)).await
    }

    async fn init(&self, name: Option<String>) -> Outcome {
        let me = setup::init(&self.paths, name).await?;
        let answer = json!({"phrase": *me.phrase.words(), "peer_id": me.installation.peer_id_text(), "name": me.name});
        self.finish(
            answer,
            |_| Exit::Done,
            |_: &Value| {
                show_phrase(&me);
                say!(
                    "Next: `p2pbackup daemon FOLDER` starts backing up, and `p2pbackup invite` pairs you with a friend."
                );
            },
        )
    }

    /// Before a first run makes keys, so that a typing slip leaves nothing behind.
    pub(super) fn checked_folders(&self, folders: Vec<PathBuf>) -> Result<Vec<PathBuf>, Failure> {
        let folders =
            folders.iter().map(|path| sys::absolute(path)).collect::<Result<Vec<_>, _>>()?;
        if let Some((path, error)) = folders
            .iter()
            .find_map(|path| Some((path, path.read_dir().err()?)))
            .filter(|_| !setup::is_set_up(&self.paths))
        {
            return Err(crate::owner::Error::CannotAdd(
                crate::format::escape::shown_path(path),
                error,
            )
            .into());
        }
        Ok(folders)
    }

    async fn daemon(&self, folders: Vec<PathBuf>) -> Outcome {
        let folders = self.checked_folders(folders)?;
        let locks = run::lock_for_daemon(&self.paths).await?;
        if !setup::is_set_up(&self.paths) {
            let me = setup::create(&self.paths, None, &locks)?;
            // Anything but a terminal may be a log.
            match std::io::stdout().is_terminal() && !self.json {
                true => show_phrase(&me),
                false => tracing::warn!(
                    "made a new identity; run `p2pbackup phrase` and write the 24 words down"
                ),
            }
        }
        run::daemon(&self.paths, locks, async |node| {
            crate::web::start(node.clone()).await;
            let is_new = |path: &PathBuf| node.home.folders.get().folders.iter().all(|folder| folder.path != *path);
            for path in folders.into_iter().filter(is_new) {
                node.owner.add_folder(FolderOptions { path, ..FolderOptions::default() }).await?;
            }
            let (contact, name) = (node.owner.contact(), &node.home.me.name);
            let addresses: Vec<String> = contact.addresses.iter().map(ToString::to_string).collect();
            tracing::info!("{name} is running, at {}", addresses.join(" "));
            if node.home.friends.get().friends.is_empty() {
                tracing::info!("no friends yet: in another terminal, run `p2pbackup invite`, or `p2pbackup join CODE`");
            }
            if self.json {
                output::json(
                    &json!({"name": name, "peer_id": contact.installation.peer_id_text(), "contact": contact.code()}),
                );
            }
            Ok(())
        })
        .await?;
        Ok(Exit::Done)
    }

    async fn friend(&self, command: FriendCommand) -> Outcome {
        match command {
            FriendCommand::List => {
                let answer = self.ask(Request::Status).await?;
                self.finish(
                    answer["peers"].clone(),
                    |_| Exit::Done,
                    |peers: &Vec<_>| status::peers(peers, answer["daemon"] == true),
                )
            }
            FriendCommand::Quota { name, size } => {
                self.plain(Request::FriendQuota { name, quota: size }, quota_set).await
            }
            FriendCommand::Remove { name, now } => {
                self.plain(Request::FriendRemove { name, now }, friend_removed).await
            }
            FriendCommand::Guardian { name, off } => {
                let words = |answer: &Value| match off {
                    true => say!("{} is no longer your guardian.", text(answer, "name")),
                    false => paragraph(
                        0,
                        &format!(
                            "{} will repair your backup while you are away. It can neither read nor delete it.",
                            text(answer, "name")
                        ),
                    ),
                };
                self.plain(Request::FriendGuardian { name, guardian: !off }, words).await
            }
        }
    }

    async fn folder(&self, command: FolderCommand) -> Outcome {
        match command {
            FolderCommand::Add { path, name, exclude, one_file_system, keep_caches, weight } => {
                let exclude = (!exclude.is_empty())
                    .then(|| exclude.into_iter().filter(|pattern| !pattern.is_empty()).collect());
                let options = FolderOptions {
                    path: sys::absolute(&path)?,
                    name,
                    exclude,
                    one_file_system,
                    keep_caches,
                    weight,
                };
                self.plain(Request::FolderAdd(options), |answer: &Value| {
                    say!("{} is backed up as \"{}\".", text(answer, "path"), text(answer, "name"))
                })
                .await
            }
            FolderCommand::List => {
                self.plain(Request::FolderList, |folders: &Vec<Value>| folder_table(folders)).await
            }
            FolderCommand::Remove { name } => {
                let words = |answer: &Value| {
                    let kept = count(answer["snapshot_count"].as_u64().unwrap_or(0), "snapshot");
                    say!(
                        "{} is no longer backed up. It keeps {kept}; `p2pbackup forget` drops any.",
                        text(answer, "name")
                    );
                };
                self.plain(Request::FolderRemove { name }, words).await
            }
        }
    }

    async fn restore(&self, restore: args::Restore) -> Outcome {
        let args::Restore { target, folder, snapshot, include, wait, dry_run, overwrite, rescue } =
            restore;
        let include = include.into_iter().map(std::ffi::OsString::into_encoded_bytes).collect();
        let options = RestoreOptions {
            target: sys::absolute(&target)?,
            folder,
            snapshot,
            include,
            wait,
            dry_run,
            overwrite,
        };
        let answer = if rescue.is_given() || !setup::is_set_up(&self.paths) {
            let ((phrase, starts), mut meter) = (rescue.read(&self.paths)?, Meter::default());
            serde_json::to_value(
                setup::restore(&phrase, &starts, &options, |reading| meter.show(reading)).await?,
            )?
        } else {
            self.ask(Request::Restore(options)).await?
        };
        self.finish(answer, report::restore_exit, report::restore)
    }

    async fn recover(
        &self,
        rescue: &args::Rescue,
        wait: Option<std::time::Duration>,
    ) -> Result<Value, Failure> {
        let ((phrase, starts), mut meter) = (rescue.read(&self.paths)?, Meter::default());
        setup::recover(&self.paths, &phrase, &starts, wait.unwrap_or_default(), |reading| {
            meter.show(reading)
        })
        .await
    }
}

fn prune_options(prune: &args::Prune) -> PruneOptions {
    let flags = [
        prune.keep_last,
        prune.keep_hourly,
        prune.keep_daily,
        prune.keep_weekly,
        prune.keep_monthly,
        prune.keep_yearly,
    ];
    let [last, hourly, daily, weekly, monthly, yearly] = flags.map(Option::unwrap_or_default);
    PruneOptions {
        rules: flags.iter().any(Option::is_some).then_some(Rules {
            last,
            hourly,
            daily,
            weekly,
            monthly,
            yearly,
        }),
        dry_run: prune.dry_run,
    }
}
