//! The commands that tie p2pbackup into the system: `service`, `web`, `completions` and `manual`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::CommandFactory;

use super::args::{Cli, ServiceCommand};
use super::exit::{Exit, Outcome};
use super::folders;
use super::interrupt::running_daemon;
use super::output::{self, say};
use super::session::Session;
use super::startup;
use crate::daemon::answers::{Completions, Dashboard, Location, ServiceRemoved, ServiceUnit};
use crate::daemon::api::{self, Request};
use crate::daemon::{Failure, FailureKind, control, renewal, run, setup};
use crate::format::escape::shown_path;
use crate::store::home::Paths;
use crate::sys::{self, service};
use crate::words;

/// Less than this may be only the recovery records that friends leave behind.
const NOTABLE_HOSTED_BYTES: u64 = 1 << 20;
/// The launcher waits this long for a daemon that it has started.
const START_TIME: Duration = Duration::from_secs(30);

pub async fn service(session: &Session, command: ServiceCommand) -> Outcome {
    let unit_path = service::path()?;
    match command {
        ServiceCommand::Install { print: true, .. } => {
            let unit = unit_for(&session.paths)?;
            session.print(&ServiceUnit { unit }, |answer| say!("{}", answer.unit.trim_end()))
        }
        ServiceCommand::Install { folders, .. } => install(session, &unit_path, &folders).await,
        ServiceCommand::Uninstall => uninstall(session, &unit_path).await,
    }
}

/// Makes the text of the service's unit. It names the home only if that is not the default one.
fn unit_for(paths: &Paths) -> io::Result<String> {
    Ok(service::unit(&std::env::current_exe()?, (!paths.is_default()).then_some(&paths.home)))
}

fn cannot_change(path: &Path, error: &io::Error) -> Failure {
    Failure::io(format!("cannot change {}", shown_path(path)), error)
}

async fn install(session: &Session, unit_path: &Path, folders: &[PathBuf]) -> Outcome {
    let unit = unit_for(&session.paths)?;
    let installed = std::fs::read_to_string(unit_path).ok();
    if installed.as_ref().is_some_and(|old| !service::is_same_home(old, &unit)) {
        return Err(Failure::of(
            FailureKind::Conflict,
            "the service is installed for another home; run `p2pbackup service uninstall` first",
        ));
    }
    let was_started_by_hand = running_daemon(&session.paths).await.is_some() && installed.is_none();
    prepare_home(session, folders).await?;
    std::fs::create_dir_all(unit_path.parent().unwrap_or(unit_path))
        .and_then(|()| std::fs::write(unit_path, unit))
        .map_err(|error| cannot_change(unit_path, &error))?;
    let path = shown_path(unit_path);
    let warning = service::start().map_err(|error| {
        Failure::new(format!("wrote {path}, but {error}; {}", service::WITHOUT_IT))
    })?;
    if let Some(warning) = warning {
        output::warning(&warning);
    }
    if was_started_by_hand {
        output::warning(
            "a daemon that was started by hand is running; the service takes over once you stop it",
        );
    }
    session.print(&Location { path }, |_| {
        say!(
            "p2pbackup now runs by itself. Next: `p2pbackup invite`, `p2pbackup join CODE` or \
             `p2pbackup web`."
        );
    })
}

/// Makes an identity if the home has none, and adds the folders.
async fn prepare_home(session: &Session, folders: &[PathBuf]) -> Result<(), Failure> {
    let folders = startup::ask_on_first_start(session, folders).await?;
    let folders = startup::checked_folders(session, folders)?;
    if !setup::is_set_up(&session.paths) {
        let me = setup::init(&session.paths, None).await?;
        if startup::can_show_phrase(session) {
            startup::show_phrase(&me);
        } else {
            output::warning(startup::WRITE_PHRASE_DOWN);
        }
    }
    for path in folders {
        folders::add_quietly(session, path).await?;
    }
    Ok(())
}

async fn uninstall(session: &Session, unit_path: &Path) -> Outcome {
    if !unit_path.exists() {
        let answer = ServiceRemoved { removed: false };
        return session.print(&answer, |_| say!("No service is installed."));
    }
    let peers = running_daemon(&session.paths).await.map(|it| it.peers).unwrap_or_default();
    let hosted: u64 = peers.iter().map(|it| it.hosted_bytes - it.hosted_deleted_bytes).sum();
    if hosted > NOTABLE_HOSTED_BYTES {
        output::warning(&format!(
            "friends keep {} here, and cannot reach it without the daemon; to hand it on, install \
             the service again and run `p2pbackup hosting stop`",
            words::size(hosted)
        ));
    }
    if let Err(error) = service::stop() {
        output::warning(&error);
    }
    std::fs::remove_file(unit_path).map_err(|error| cannot_change(unit_path, &error))?;
    let answer = ServiceRemoved { removed: true };
    session.print(&answer, |_| say!("The service is removed. Your keys and backups stay."))
}

/// Only a daemon serves the dashboard, so this command never starts a node of its own.
pub async fn web(session: &Session) -> Outcome {
    let asked = control::ask(&session.paths, &Request::Web, &mut |_| {}).await;
    let answer = asked.unwrap_or_else(|| Err(api::no_dashboard()))?;
    let exit =
        session.print_received(answer, |_| Exit::Done, |it: &Dashboard| say!("{}", it.url))?;
    if io::stdout().is_terminal() && !session.json {
        let _ = open_browser(&session.paths).await;
    }
    Ok(exit)
}

async fn open_browser(paths: &Paths) -> Result<(), Failure> {
    let asked = control::ask(paths, &Request::WebTicket, &mut |_| {}).await;
    let ticket: Dashboard =
        serde_json::from_value(asked.unwrap_or_else(|| Err(api::no_dashboard()))?)?;
    sys::open_on_desktop(&ticket.url).map_err(|error| Failure::io("cannot open a browser", &error))
}

/// What the launcher runs. Nobody sees its output, so a failure is shown on the desktop too.
pub async fn launch(session: &Session) -> Outcome {
    let launching = async {
        if running_daemon(&session.paths).await.is_none() {
            start_daemon(session).await?;
        }
        open_browser(&session.paths).await
    };
    if let Err(failure) = launching.await {
        sys::notify(&failure.message).await;
        return Err(failure);
    }
    session.print(&serde_json::json!({}), |_| {})
}

/// Starts the service, or where that cannot be done, a daemon for as long as the computer is on.
async fn start_daemon(session: &Session) -> Result<(), Failure> {
    let paths = &session.paths;
    if !setup::is_set_up(paths) {
        setup::init(paths, None).await?;
    }
    run::check(paths)?;
    let unit_path = service::path()?;
    // The one service is not given to a trial home unasked.
    let may_install = paths.is_default() || unit_path.exists();
    if !may_install || install(session, &unit_path, &[]).await.is_err() {
        sys::start_detached(&std::env::current_exe()?, renewal::daemon_arguments(paths))?;
        sys::notify("p2pbackup runs, but will not start by itself after a restart.").await;
    }
    let deadline = Instant::now() + START_TIME;
    while running_daemon(paths).await.is_none() {
        if Instant::now() > deadline {
            let message = "the daemon has not started; `p2pbackup daemon` in a terminal says why";
            return Err(Failure::of(FailureKind::NoDaemon, message));
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}

pub fn completions(session: &Session, shell: clap_complete::Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "p2pbackup", &mut script);
    let script = String::from_utf8_lossy(&script).into_owned();
    session.print(&Completions { script }, |answer| say!("{}", answer.script.trim_end()))
}

pub fn manual(session: &Session, dir: &Path) -> Outcome {
    let path = shown_path(dir);
    std::fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(Cli::command().disable_help_subcommand(true), dir))
        .map_err(|error| Failure::io(format!("cannot write into {path}"), &error))?;
    session.print(&Location { path }, |_| {})
}
