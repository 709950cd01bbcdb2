//! The commands that give a home an identity which the phrase has already: `recover`, and
//! `household join`.
//!
//! The home may be empty, or have an identity that has stored nothing, also under a running daemon.
//! `recover` also works on a home that has that very identity.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::answers::Unused;
use super::api::Request;
use super::rescue::{Clues, start_reader};
use super::{Failure, FailureKind, control, lock, reach, run, setup};
use crate::net::handle::free_port;
use crate::owner::download::{Household, Reader, Remote};
use crate::owner::progress::{Progress, Reading};
use crate::store::env::Env;
use crate::store::home::{Me, Paths};
use crate::store::settings::Settings;
use crate::store::succession;
use crate::{sys, words};

const RETRY: Duration = Duration::from_millis(50);
/// If the daemon is not back with its new identity by then, the command goes on without it.
const RESTART_TIME: Duration = Duration::from_secs(20);

/// Makes this home the identity's live machine, and fetches its history from the holders. Returns
/// the answer to [`Request::CatchUp`].
pub async fn recover(
    paths: &Paths,
    clues: &Clues,
    wait: Duration,
    mut show: impl FnMut(Reading),
) -> Result<Value, Failure> {
    let reader = start_reader(paths, clues).await?;
    let env = reader.env.clone();
    let old = present_identity(&env, paths)?;
    if let Some(old) = old.as_ref().filter(|old| old.keys.identity() != reader.keys.identity()) {
        check_unused(paths).await?;
        let remote = find(paths, reader, clues, wait, &mut show).await?;
        let write =
            |staged: &Paths| setup::take_over(&env, staged, &clues.computer, &remote, 0, old.port);
        let (mut notes, unused) = replace_identity(&env, paths, clues, write).await?;
        notes.extend(unused.dropped_folders_note());
        notes.extend(unused.dropped_friends_note());
        show(Reading { notes: notes.into(), ..Reading::default() });
        return run::command(paths, Request::CatchUp, show).await;
    }
    // The daemon lock is released at once, so a daemon that starts meanwhile waits and does not
    // fail.
    let (_, work_lock) = run::lock_for_daemon(paths).await?;
    Settings::load(&*env.disk, &paths.config)?;
    let remote = find(paths, reader, clues, wait, &mut show).await?;
    let port = old.as_ref().map_or_else(|| free_port(|| env.random_u64()), |old| old.port);
    let old_generation = old.as_ref().map_or(0, |old| old.generation);
    let notes = setup::take_over(&env, paths, &clues.computer, &remote, old_generation, port)?;
    if old.is_none() {
        succession::note_typed_phrase(&env, paths);
    }
    keep_public(&env, paths, clues)?;
    show(Reading { notes: notes.into(), ..Reading::default() });
    run::without_daemon(paths, work_lock, Request::CatchUp, show).await
}

/// Makes this home another computer of the household, and lets its friends know. Returns the answer
/// to [`Request::CatchUp`].
pub async fn join_household(
    paths: &Paths,
    clues: &Clues,
    household: &Household,
    name: &str,
    mut show: impl FnMut(Reading),
) -> Result<Value, Failure> {
    let env = Env::real();
    let found = (&clues.computer.phrase, household);
    if let Some(old) = present_identity(&env, paths)? {
        let write = |staged: &Paths| {
            setup::add_computer(&env, staged, found, name, old.port)?;
            Ok(succession::keep_folders(&*env.disk, paths, staged)?)
        };
        let ((), unused) = replace_identity(&env, paths, clues, write).await?;
        show(Reading {
            notes: unused.dropped_friends_note().into_iter().collect(),
            ..Reading::default()
        });
        return run::command(paths, Request::CatchUp, show).await;
    }
    let (_, work_lock) = run::lock_for_daemon(paths).await?;
    if setup::is_set_up(paths) {
        return Err(Failure::of(FailureKind::Conflict, "the home has just been set up; try again"));
    }
    setup::add_computer(&env, paths, found, name, free_port(|| env.random_u64()))?;
    succession::note_typed_phrase(&env, paths);
    keep_public(&env, paths, clues)?;
    run::without_daemon(paths, work_lock, Request::CatchUp, show).await
}

/// Fails, with the reason, unless the home's identity may be replaced.
pub async fn check_unused(paths: &Paths) -> Result<Unused, Failure> {
    Ok(serde_json::from_value(run::command(paths, Request::CheckUnused, |_| {}).await?)?)
}

fn present_identity(env: &Arc<Env>, paths: &Paths) -> Result<Option<Me>, Failure> {
    finish_succession(env, paths)?;
    Ok(if setup::is_set_up(paths) { Some(Me::load(env, paths)?) } else { None })
}

/// Does nothing while another process works in the home.
fn finish_succession(env: &Arc<Env>, paths: &Paths) -> Result<(), Failure> {
    if succession::is_pending(&*env.disk, paths)
        && let Some(_work) = lock::to_work(paths)?
    {
        succession::finish(env, paths)?;
    }
    Ok(())
}

/// Taking over stops a computer from backing up, so with several it must not be a guess which.
async fn find(
    paths: &Paths,
    reader: Reader,
    clues: &Clues,
    wait: Duration,
    show: impl FnMut(Reading),
) -> Result<Remote, Failure> {
    let progress = Progress::default();
    let finding = Remote::find(reader, &clues.starts, paths.cache(), Some(wait), progress.clone());
    let remote = control::with_progress(&progress, finding, show).await?;
    let phrase = &clues.computer.phrase;
    if clues.is_assumed
        && (remote.has_siblings().await
            || Household::is_several(&remote.reader, phrase, &remote.starts()).await)
    {
        let first = remote.bodies().first().map(|(_, body)| body.name.clone()).unwrap_or_default();
        return Err(Failure::usage(format!(
            "several computers have this phrase; say which one this replaces, as with `--computer \
             {}`, or see them all with `p2pbackup household list`",
            words::quoted(&first)
        )));
    }
    Ok(remote)
}

fn keep_public(env: &Env, paths: &Paths, clues: &Clues) -> Result<(), Failure> {
    if clues.is_public {
        reach::write_public_setting(&*env.disk, paths)?;
    }
    Ok(())
}

/// Has `write` make a new home beside the present one, and returns once that has taken its place.
async fn replace_identity<T>(
    env: &Arc<Env>,
    paths: &Paths,
    clues: &Clues,
    write: impl FnOnce(&Paths) -> Result<T, Failure>,
) -> Result<(T, Unused), Failure> {
    // The search may have taken hours, and `write` changes the settings, which both homes share.
    let unused = check_unused(paths).await?;
    let scratch = paths.scratch()?;
    let staged = succession::staging(paths, scratch.path());
    let written = write(&staged)?;
    let installation = Me::load(env, &staged)?.installation;
    keep_public(env, paths, clues)?;

    let request = Request::ReplaceIdentity { dir: sys::path_bytes(scratch.path()) };
    let answer = run::command(paths, request, |_| {}).await;
    // A daemon may restart before its answer is out.
    let is_in_place = || Me::load(env, paths).is_ok_and(|me| me.installation == installation);
    if !succession::is_pending(&*env.disk, paths) && !is_in_place() {
        answer?;
    }
    let deadline = Instant::now() + if unused.daemon { RESTART_TIME } else { Duration::ZERO };
    while Instant::now() < deadline {
        if is_in_place() && control::ask(paths, &Request::Contact, &mut |_| {}).await.is_some() {
            break;
        }
        sleep(RETRY).await;
    }
    while succession::is_pending(&*env.disk, paths) {
        finish_succession(env, paths)?;
        sleep(RETRY).await;
    }
    Ok((written, unused))
}
