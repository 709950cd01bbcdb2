//! The commands that get data back: `restore`, `recover`, `undelete`, `mount` and `phrase`.
//!
//! All but `phrase` also work on a machine with no state, given the phrase and one contact.

use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use super::args::{Rescue, Restore};
use super::exit::{Exit, Outcome};
use super::output::{self, Meter, note, say};
use super::session::Session;
use super::{answers, input, paths, report};
use crate::daemon::answers::{Location, OwnPhrase};
use crate::daemon::api::Request;
use crate::daemon::setup::{self, Clues};
use crate::daemon::{Failure, FailureKind};
use crate::format::escape::shown_path;
use crate::owner::restore::{RestoreOptions, SnapshotReader};
use crate::store::scratch::Scratch;
use crate::sys;

/// Returns true if the backup is to be found from the phrase, and not through this home's node.
fn starts_from_phrase(session: &Session, rescue: &Rescue) -> bool {
    let has_rescue_flag = rescue.phrase_file.is_some() || !rescue.from.is_empty() || rescue.public;
    has_rescue_flag || !setup::is_set_up(&session.paths)
}

pub fn phrase(session: &Session) -> Outcome {
    let phrase = setup::load_identity(&session.paths)?.phrase.words();
    session.print(&OwnPhrase { phrase }, |answer| say!("{}", *answer.phrase))
}

/// Where a command finds the backup.
pub enum Origin {
    Home,
    Phrase(Clues),
}

impl Origin {
    pub fn of(session: &Session, rescue: &Rescue) -> Result<Self, Failure> {
        if !starts_from_phrase(session, rescue) {
            return Ok(Self::Home);
        }
        Ok(Self::Phrase(input::clues(rescue, &session.paths)?))
    }

    pub async fn restore(
        &self,
        session: &Session,
        options: RestoreOptions,
    ) -> Result<Value, Failure> {
        let Self::Phrase(clues) = self else {
            let request = match options.selection {
                Some(_) => Request::RestorePaths(options),
                None => Request::Restore(options),
            };
            return session.ask(request).await;
        };
        let mut meter = Meter::default();
        let show = |reading| meter.show(reading);
        Ok(serde_json::to_value(setup::restore(&session.paths, clues, &options, show).await?)?)
    }

    /// Opens the snapshots for reading in this process. The reader keeps its working files in the
    /// scratch folder, which must outlive it. It waits up to `wait` for holders.
    pub async fn open(
        &self,
        session: &Session,
        wait: Duration,
    ) -> Result<(Scratch, SnapshotReader), Failure> {
        if let Self::Phrase(clues) = self {
            let scratch = Scratch::within(&std::env::temp_dir())?;
            let mut meter = Meter::default();
            let show = |reading| meter.show(reading);
            let reader =
                setup::open_snapshots(&session.paths, clues, scratch.path(), wait, show).await?;
            return Ok((scratch, reader));
        }
        let phrase = setup::load_identity(&session.paths)?.phrase;
        let clues = Clues { phrase, starts: Vec::new(), is_public: false };
        let reader = setup::start_reader(&session.paths, &clues).await?;
        let scratch = session.paths.scratch()?;
        let export =
            session.ask_for(Request::Lend { dir: sys::path_bytes(scratch.path()) }).await?;
        let reader = SnapshotReader::from_export(reader, export, scratch.path(), wait).await?;
        Ok((scratch, reader))
    }
}

/// A restore with no paths, which always has a target.
pub async fn restore(session: &Session, flags: Restore) -> Outcome {
    let name = flags.when.name()?;
    let options = RestoreOptions {
        target: sys::absolute(&flags.target.unwrap_or_default())?,
        folder: name.folder,
        snapshot: name.typed,
        at: name.at,
        include: flags.include.into_iter().map(paths::pattern).collect(),
        wait: flags.wait,
        dry_run: flags.dry_run,
        overwrite: flags.overwrite,
        ..RestoreOptions::default()
    };
    let answer = Origin::of(session, &flags.rescue)?.restore(session, options).await?;
    session.print_received(answer, report::restore_exit, report::restore)
}

pub async fn recover(session: &Session, rescue: &Rescue, wait: Option<Duration>) -> Outcome {
    let answer = take_over(session, rescue, wait).await?;
    session.print_received(answer, |_| Exit::Done, answers::recovered)
}

pub async fn undelete(session: &Session, rescue: &Rescue, wait: Option<Duration>) -> Outcome {
    if starts_from_phrase(session, rescue) {
        take_over(session, rescue, wait).await?;
    }
    session.ask_and_print(Request::Undelete { wait }, answers::undeleted).await
}

/// Makes this home the identity's live machine, and returns the answer to `recover`.
async fn take_over(
    session: &Session,
    rescue: &Rescue,
    wait: Option<Duration>,
) -> Result<Value, Failure> {
    let clues = input::clues(rescue, &session.paths)?;
    let mut meter = Meter::default();
    let show = |reading| meter.show(reading);
    setup::recover(&session.paths, &clues, wait.unwrap_or_default(), show).await
}

pub async fn mount(session: &Session, dir: &Path, rescue: &Rescue) -> Outcome {
    let (_scratch, snapshots) = Origin::of(session, rescue)?.open(session, Duration::ZERO).await?;
    if snapshots.snapshots().is_empty() {
        let message = "there is no snapshot to mount; run `p2pbackup backup`";
        return Err(Failure::of(FailureKind::NotFound, message));
    }
    let dir = sys::absolute(dir)?;
    let stop =
        futures::future::select(Box::pin(sys::stop_signal()?), Box::pin(sys::hangup_signal()?));
    let shown = shown_path(&dir);
    let announce = || {
        if session.json {
            output::json(&Location { path: shown.clone() });
        } else {
            note(&format!("Your snapshots are at {shown}. Ctrl-C unmounts them."));
        }
    };
    let serving = async {
        sys::detach_if_dead(&dir);
        std::fs::create_dir_all(&dir)?;
        crate::mount::serve(snapshots, &dir, announce, stop).await
    };
    serving.await.map_err(|error| {
        let next = "check that fuse3 is installed, or use `p2pbackup restore`";
        let message = format!("cannot mount at {shown}: {error}; {next}");
        Failure::of(FailureKind::of_io(&error), message)
    })?;
    Ok(Exit::Done)
}
