//! Makes a home for a new or a recovered identity, and reads a backup without any home.
//!
//! The keys are always written last, because a home counts as set up once it has them. The keys of
//! one identity are never replaced by those of another.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::api::Request;
use super::lock::Lock;
use super::{Failure, FailureKind, control, reach, run};
use crate::format::escape::shown_path;
use crate::format::phrase::Phrase;
use crate::net::StockNodes;
use crate::net::handle::{Net, Options, free_port};
use crate::owner::download::{Reader, Remote, Start};
use crate::owner::progress::{Progress, Reading};
use crate::owner::restore::{self, RestoreOptions, RestoreReport, SnapshotReader};
use crate::store::disk::optional;
use crate::store::env::Env;
use crate::store::friends::FriendList;
use crate::store::home::{Home, Me, Paths};
use crate::store::name::sanitize_name;
use crate::store::settings::{self, RecordAge, Settings};
use crate::sys;

/// Writes the example settings. If there is a settings file already, it is only checked.
fn write_settings(env: &Env, paths: &Paths, port: u16) -> Result<(), Failure> {
    if optional(env.disk.length(&paths.config))?.is_some() {
        Settings::load(&*env.disk, &paths.config)?;
        return Ok(());
    }
    let example = settings::EXAMPLE
        .replace("/PORT", &format!("/{port}"))
        .replace("# PORT is picked", "# The port is picked");
    env.disk.ensure_dir(paths.config.parent().unwrap_or(&paths.home))?;
    Ok(env.disk.write_durably(&paths.config, &[example.as_bytes()])?)
}

/// Returns true if the home has keys.
pub fn is_set_up(paths: &Paths) -> bool {
    paths.keys().symlink_metadata().is_ok()
}

/// Gives a failure the kind `NotSetUp` if it is an I/O error in a home without keys. The store
/// reports missing keys as it does any other missing file.
pub fn recognise_missing_keys(paths: &Paths, failure: Failure) -> Failure {
    let is_missing = |error: io::Error| error.kind() == io::ErrorKind::NotFound;
    if failure.kind == FailureKind::Io && paths.keys().symlink_metadata().is_err_and(is_missing) {
        return Failure::of(FailureKind::NotSetUp, failure.message);
    }
    failure
}

/// Reads the home's name and keys.
pub fn load_identity(paths: &Paths) -> Result<Me, Failure> {
    Me::load(&Env::real(), paths).map_err(|error| recognise_missing_keys(paths, error.into()))
}

fn already_has_keys(paths: &Paths) -> Failure {
    let message = format!(
        "{} already has keys, which are never replaced; `p2pbackup phrase` shows them, and \
         `--home` names another home",
        shown_path(&paths.home)
    );
    Failure::of(FailureKind::Conflict, message)
}

/// Takes the home's locks, and makes a new identity in it.
pub async fn init(paths: &Paths, name: Option<String>) -> Result<Me, Failure> {
    if is_set_up(paths) {
        return Err(already_has_keys(paths));
    }
    create(paths, name, &run::lock_for_daemon(paths).await?)
}

/// Makes a new identity. The caller's locks keep two first runs from each making a phrase.
pub fn create(paths: &Paths, name: Option<String>, _locks: &(Lock, Lock)) -> Result<Me, Failure> {
    if is_set_up(paths) {
        return Err(already_has_keys(paths));
    }
    let env = Env::real();
    let name = sanitize_name(&name.unwrap_or_else(default_name));
    let phrase = Phrase::from_secret(env.random());
    let me = Me::new(name, phrase, env.random(), 1, free_port(|| env.random_u64()))?;
    write_settings(&env, paths, me.port)?;
    me.save(&env, paths)?;
    Ok(me)
}

/// Returns the user's login name, or the computer's name if that would tell friends nothing.
fn default_name() -> String {
    sys::user_name().filter(|user| user != "root").unwrap_or_else(sys::host_name)
}

/// All that it takes to find a backup without a home.
pub struct Clues {
    pub phrase: Phrase,
    pub starts: Vec<Start>,
    /// The user has asked for the public network, whatever the settings say.
    pub is_public: bool,
}

/// Starts a network client that can read the backup. It has a peer id of its own, so that it does
/// not disturb the connections of a live machine with the same identity.
pub async fn start_reader(paths: &Paths, clues: &Clues) -> Result<Reader, Failure> {
    let env = Env::real();
    let me = Me::new(String::new(), clues.phrase.clone(), env.random(), 0, 0)?;
    // A restore must work whatever state the home is in.
    let mut settings = Settings::load(&*env.disk, &paths.config).unwrap_or_default();
    settings.public |= clues.is_public;
    let options = Options { stock: StockNodes::of(&settings), ..Options::default() };
    let (net, _) = Net::start(me.keypair, options).await?;
    sys::raise_file_limit();
    Ok(Reader::new(env, me.keys, Arc::new(net), me.installation))
}

/// Opens the snapshots for reading without a home. Working files go into `scratch`.
pub async fn open_snapshots(
    paths: &Paths,
    clues: &Clues,
    scratch: &Path,
    wait: Duration,
    show: impl FnMut(Reading),
) -> Result<SnapshotReader, Failure> {
    let reader = start_reader(paths, clues).await?;
    let spool = scratch.join("spool");
    let progress = Progress::default();
    let opening = async {
        let remote =
            Remote::find(reader, &clues.starts, spool, Some(wait), progress.clone()).await?;
        SnapshotReader::from_holders(remote, scratch, wait).await
    };
    Ok(control::with_progress(&progress, opening, show).await?)
}

/// Restores files without a home.
pub async fn restore(
    paths: &Paths,
    clues: &Clues,
    options: &RestoreOptions,
    show: impl FnMut(Reading),
) -> Result<RestoreReport, Failure> {
    let reader = start_reader(paths, clues).await?;
    let progress = Progress::default();
    let restoring = restore::from_phrase(reader, &clues.starts, options, &progress);
    Ok(control::with_progress(&progress, restoring, show).await?)
}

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
    let old = if is_set_up(paths) { Some(Me::load(&env, paths)?) } else { None };
    if old.as_ref().is_some_and(|old| old.keys.identity() != reader.keys.identity()) {
        return Err(already_has_keys(paths));
    }
    // The daemon lock is released at once, so a daemon that starts meanwhile waits and does not
    // fail.
    let (_, work_lock) = run::lock_for_daemon(paths).await?;
    Settings::load(&*env.disk, &paths.config)?;
    let progress = Progress::default();
    let finding = Remote::find(reader, &clues.starts, paths.cache(), Some(wait), progress.clone());
    let remote = control::with_progress(&progress, finding, &mut show).await?;
    let port = old.as_ref().map_or_else(|| free_port(|| env.random_u64()), |old| old.port);
    let old_generation = old.map_or(0, |old| old.generation);
    let notes = take_over(&env, paths, &clues.phrase, &remote, old_generation, port)?;
    if clues.is_public {
        reach::write_public_setting(&*env.disk, paths)?;
    }
    show(Reading { notes: notes.into(), ..Reading::default() });
    run::without_daemon(paths, work_lock, Request::CatchUp, show).await
}

/// Writes the settings, friends, folders and groups that `remote` found into the home, and then the
/// keys. Returns a sentence for each recovered setting that is not in force.
pub fn take_over(
    env: &Arc<Env>,
    paths: &Paths,
    phrase: &Phrase,
    remote: &Remote,
    old_generation: u64,
    port: u16,
) -> Result<Vec<String>, Failure> {
    let Some((_, newest)) = remote.bodies().into_iter().next() else {
        return Err(Failure::of(FailureKind::DataLost, "the recovery record cannot be read"));
    };
    write_settings(env, paths, port)?;
    let adoption =
        settings::adopt(&*env.disk, &paths.config, &newest.settings, RecordAge::Recovered)?;
    let generation = remote.generation().max(old_generation).saturating_add(1);
    let me = Me::new(newest.name.clone(), phrase.clone(), env.random(), generation, port)?;
    let settings = Settings::load(&*env.disk, &paths.config)?;
    let home = Home::open(env.clone(), paths.clone(), me, settings)?;
    home.friends.update(|list| {
        for entry in &newest.friends {
            list.adopt(entry, home.grace_deadline());
        }
        update_addresses(list, remote);
    })?;
    home.folders.update(|folders| {
        for entry in &newest.folders {
            folders.adopt(entry);
        }
    })?;
    home.groups.update(|groups| {
        for membership in &newest.groups {
            groups.adopt(membership);
        }
    })?;
    home.me.save(env, paths)?;
    Ok(adoption.notes)
}

/// Records where each holder has just been reached, which is newer than what the record says.
fn update_addresses(list: &mut FriendList, remote: &Remote) {
    for (identity, contact, disk_path) in remote.reached() {
        let Some(friend) = list.friends.iter_mut().find(|friend| friend.identity == identity)
        else {
            continue;
        };
        match (&mut friend.disk, disk_path) {
            (Some(place), Some(path)) => path.clone_into(&mut place.path),
            _ => friend.contact = contact.clone(),
        }
    }
}
