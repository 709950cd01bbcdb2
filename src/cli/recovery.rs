//! The commands that get data back: `restore`, `recover`, `undelete` and `phrase`.
//!
//! All but `phrase` also work on a machine with no state, given the phrase and one contact.

use std::time::Duration;

use serde_json::Value;

use super::args::{Rescue, Restore};
use super::exit::{Exit, Outcome};
use super::finding::{self, OwnPhrase};
use super::interrupt::running_daemon;
use super::output::{Meter, say};
use super::session::Session;
use super::{answers, homecoming, input, paths, report};
use crate::daemon::answers::Homecoming;
use crate::daemon::api::Request;
use crate::daemon::rescue::{self, Clues};
use crate::daemon::{self, Failure, setup, takeover};
use crate::owner::restore::{RestoreOptions, SnapshotReader};
use crate::store::scratch::Scratch;
use crate::sys;

/// A home with no holders has no backup, so a person who wants one back means another phrase.
fn own_phrase(session: &Session) -> OwnPhrase {
    let is_blank = can_ask(session) && setup::holders(&session.paths).friends.is_empty();
    if is_blank { OwnPhrase::Ignore } else { OwnPhrase::Use }
}

fn can_ask(session: &Session) -> bool {
    input::can_ask() && !session.json
}

/// Returns true if the backup is to be found from the phrase, and not through this home's node.
fn starts_from_phrase(session: &Session, rescue: &Rescue) -> bool {
    rescue.has_any_flag()
        || !setup::is_set_up(&session.paths)
        || own_phrase(session) == OwnPhrase::Ignore
}

pub fn phrase(session: &Session) -> Outcome {
    let phrase = setup::load_identity(&session.paths)?.phrase.words();
    session.print(&daemon::answers::OwnPhrase { phrase }, |answer| say!("{}", *answer.phrase))
}

/// Where a command finds the backup.
pub enum Origin {
    Home,
    Phrase(Clues),
}

impl Origin {
    /// `wait` is for holders that do not answer, and `None` waits without end.
    pub async fn of(
        session: &Session,
        rescue: &Rescue,
        wait: Option<Duration>,
    ) -> Result<Self, Failure> {
        if !starts_from_phrase(session, rescue) {
            return Ok(Self::Home);
        }
        Ok(Self::Phrase(finding::clues(session, rescue, own_phrase(session), wait).await?.clues))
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
        Ok(serde_json::to_value(rescue::restore(&session.paths, clues, &options, show).await?)?)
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
                rescue::open_snapshots(&session.paths, clues, scratch.path(), wait, show).await?;
            return Ok((scratch, reader));
        }
        let computer = setup::load_identity(&session.paths)?.computer();
        let clues = Clues { computer, is_assumed: false, starts: Vec::new(), is_public: false };
        let reader = rescue::start_reader(&session.paths, &clues).await?;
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
    let origin = Origin::of(session, &flags.rescue, flags.wait).await?;
    let answer = origin.restore(session, options).await?;
    session.print_received(answer, report::restore_exit, report::restore)
}

pub async fn recover(session: &Session, rescue: &Rescue, wait: Option<Duration>) -> Outcome {
    if !is_half_recovered(session, rescue).await {
        let (answer, is_guided) = take_over(session, rescue, wait).await?;
        if !is_guided || session.json {
            return session.print_received(answer, |_| Exit::Done, answers::recovered);
        }
        answers::taken_over(&serde_json::from_value(answer)?);
    }
    if !homecoming::ask_for_places(session).await? {
        return Ok(Exit::Done);
    }
    homecoming::follow(session, running_daemon(&session.paths).await.is_some()).await
}

/// Whether an earlier `recover` has made this the live machine, and has left folders to restore.
async fn is_half_recovered(session: &Session, rescue: &Rescue) -> bool {
    if !can_ask(session) || rescue.has_any_flag() || !setup::is_set_up(&session.paths) {
        return false;
    }
    let homecoming = session.ask_for::<Homecoming>(Request::Homecoming).await;
    homecoming.is_ok_and(|homecoming| homecoming.is_live && !homecoming.waiting.is_empty())
}

pub async fn undelete(session: &Session, rescue: &Rescue, wait: Option<Duration>) -> Outcome {
    if starts_from_phrase(session, rescue) {
        take_over(session, rescue, wait).await?;
    }
    session.ask_and_print(Request::Undelete { wait }, answers::undeleted).await
}

/// Makes this home the identity's live machine. Returns the answer to `recover`, and whether a
/// person has been answering questions.
pub async fn take_over(
    session: &Session,
    rescue: &Rescue,
    wait: Option<Duration>,
) -> Result<(Value, bool), Failure> {
    let paths = &session.paths;
    let may_type = input::can_ask() && rescue.phrase_file.is_none() && setup::is_set_up(paths);
    let is_unused = may_type && takeover::check_unused(paths).await.is_ok();
    let own = if is_unused { OwnPhrase::Ignore } else { OwnPhrase::Use };
    // A person can see what is going on, and give up when they like.
    let is_watched = input::can_ask() && rescue.from.is_empty();
    let first_wait = wait.or((!is_watched).then_some(Duration::ZERO));
    let given = finding::clues(session, rescue, own, first_wait).await?;
    let mut meter = Meter::default();
    let show = |reading| meter.show(reading);
    let answer = takeover::recover(paths, &given.clues, wait.unwrap_or_default(), show).await?;
    Ok((answer, given.is_guided))
}
