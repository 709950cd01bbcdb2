//! Commands that tie p2pbackup into the system: `service`, `mount`, `web`, `completions` and `manual`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use clap::CommandFactory;
use serde_json::{Value, json};

use super::Exit;
use super::answers::{show_phrase, text};
use super::args::{Cli, Rescue, ServiceCommand};
use super::commands::{Outcome, Session};
use super::output::{self, note, say};
use crate::daemon::{Failure, api::Request, control, setup};
use crate::format::escape::shown_path;
use crate::owner::folders::FolderOptions;
use crate::owner::restore::library::SnapshotReader;
use crate::store::{env::Env, home::Me, home::Paths};
use crate::sys::{self, service};

impl Session {
    pub(super) async fn service(&self, command: ServiceCommand) -> Outcome {
        let path = service::path()?;
        let cannot = |error: std::io::Error| {
            Failure::new(format!("cannot change {}: {error}", shown_path(&path)))
        };
        let ServiceCommand::Install { folders, print } = command else {
            let was_there = path.exists();
            if was_there {
                service::stop().err().iter().for_each(|error| output::warning(error));
                std::fs::remove_file(&path).map_err(cannot)?;
            }
            let words = if was_there {
                "The service is removed. Your keys and backups stay."
            } else {
                "No service is installed."
            };
            return self.finish(
                json!({"removed": was_there}),
                |_| Exit::Done,
                |_: &Value| say!("{words}"),
            );
        };
        let is_usual = Paths::xdg().is_some_and(|usual| usual.config == self.paths.config);
        let unit =
            service::unit(&std::env::current_exe()?, (!is_usual).then_some(&self.paths.home));
        if print {
            return self.finish(
                json!({"unit": unit}),
                |_| Exit::Done,
                |_: &Value| say!("{}", unit.trim_end()),
            );
        }
        let installed = std::fs::read_to_string(&path).ok();
        if installed.as_ref().is_some_and(|old| !service::is_same_home(old, &unit)) {
            return Err(Failure::new(
                "the service is installed for another home; run `p2pbackup service uninstall` first",
            ));
        }
        let answer = control::ask(&self.paths, &Request::Status, &mut drop).await;
        let is_by_hand = installed.is_none()
            && answer.is_some_and(|status| status.is_ok_and(|status| status["daemon"] == true));
        let folders = self.checked_folders(folders)?;
        if !setup::is_set_up(&self.paths) {
            let me = setup::init(&self.paths, None).await?;
            match std::io::stdout().is_terminal() && !self.json {
                true => show_phrase(&me),
                false => output::warning(
                    "made a new identity; run `p2pbackup phrase` and write the 24 words down",
                ),
            }
        }
        for path in folders {
            self.ask(Request::FolderAdd(FolderOptions { path, ..FolderOptions::default() }))
                .await?;
        }
        std::fs::create_dir_all(path.parent().unwrap_or(&path))
            .and_then(|()| std::fs::write(&path, unit))
            .map_err(cannot)?;
        let not_started = |error| {
            Failure::new(format!(
                "wrote {}, but {error}; without systemd, run `p2pbackup daemon` at start-up",
                shown_path(&path)
            ))
        };
        service::start().map_err(not_started)?.iter().for_each(|warning| output::warning(warning));
        if is_by_hand {
            output::warning(
                "a daemon that was started by hand is running; the service takes over once you stop it",
            );
        }
        let words = |_: &Value| {
            say!(
                "p2pbackup now runs by itself. Next: `p2pbackup invite`, `p2pbackup join CODE` or `p2pbackup web`."
            )
        };
        self.finish(json!({"path": shown_path(&path)}), |_| Exit::Done, words)
    }

    pub(super) async fn web(&self) -> Outcome {
        let asked = control::ask(&self.paths, &Request::Web, &mut drop).await;
        let answer = asked.unwrap_or_else(|| Err(crate::daemon::api::no_dashboard()))?;
        let words = |answer: &Value| {
            say!("{}", text(answer, "url"));
            if std::io::stdout().is_terminal() {
                let _ = open_privately(&self.paths, text(answer, "url"));
            }
        };
        self.finish(answer, |_| Exit::Done, words)
    }

    pub(super) async fn mount(&self, place: PathBuf, rescue: Rescue) -> Outcome {
        let scratch;
        let library = if rescue.is_given() || !setup::is_set_up(&self.paths) {
            let (phrase, starts) = rescue.read(&self.paths)?;
            scratch = crate::store::scratch::Scratch::within(&std::env::temp_dir())?;
            setup::library(&phrase, &starts, scratch.path()).await?
        } else {
            let reader = setup::reader(&Me::load(&Env::real(), &self.paths)?.phrase).await?;
            scratch = self.paths.scratch()?;
            let loan = self.ask(Request::Lend { dir: sys::path_bytes(scratch.path()) }).await?;
            SnapshotReader::borrow(reader, serde_json::from_value(loan)?, scratch.path()).await?
        };
        if library.snapshots().is_empty() {
            return Err(Failure::new("there is no snapshot to mount; run `p2pbackup backup`"));
        }
        let dir = sys::absolute(&place)?;
        let stop =
            futures::future::select(Box::pin(sys::stop_signal()?), Box::pin(sys::hang_up()?));
        let shown = shown_path(&dir);
        let ready = || match self.json {
            true => output::json(&json!({"path": shown})),
            false => note(&format!("Your snapshots are at {shown}. Ctrl-C unmounts them.")),
        };
        let serving = async {
            std::fs::create_dir_all(&dir)?;
            crate::mount::serve(library, &dir, ready, stop).await
        };
        let next = "check that fuse3 is installed, or use `p2pbackup restore`";
        serving
            .await
            .map_err(|error| Failure::new(format!("cannot mount at {shown}: {error}; {next}")))?;
        Ok(Exit::Done)
    }

    pub(super) fn completions(&self, shell: clap_complete::Shell) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "p2pbackup", &mut script);
        let script = String::from_utf8_lossy(&script);
        self.finish(
            json!({"script": script}),
            |_| Exit::Done,
            |_: &Value| say!("{}", script.trim_end()),
        )
    }

    pub(super) fn manual(&self, dir: &Path) -> Outcome {
        let written = std::fs::create_dir_all(dir).and_then(|()| {
            clap_mangen::generate_to(Cli::command().disable_help_subcommand(true), dir)
        });
        written.map_err(|error| {
            Failure::new(format!("cannot write into {}: {error}", shown_path(dir)))
        })?;
        self.finish(json!({"path": shown_path(dir)}), |_| Exit::Done, |_: &Value| {})
    }
}

/// Other users can see a browser's arguments, so it is given a private page that leads on.
fn open_privately(paths: &Paths, url: &str) -> std::io::Result<()> {
    use std::io::Write;
    let page = paths.run().join("dashboard.html");
    let mut file = sys::private_file().truncate(true).open(&page)?;
    write!(
        file,
        "<!doctype html><meta http-equiv=refresh content=\"0;url={url}\"><a href=\"{url}\">p2pbackup</a>"
    )?;
    sys::open_on_desktop(&page)
}
