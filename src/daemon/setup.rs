//! Writes a home: for a new identity, a recovered one, or another computer of a household.
//!
//! The keys are always written last, because a home counts as set up once it has them.

use std::io;
use std::sync::Arc;

use super::lock::Lock;
use super::{Failure, FailureKind, run};
use crate::format::Identity;
use crate::format::escape::{shown, shown_path};
use crate::format::household::{Computer, MAX_COMPUTERS};
use crate::format::phrase::Phrase;
use crate::net::handle::free_port;
use crate::owner::download::{Household, Remote};
use crate::store::disk::{OsDisk, optional};
use crate::store::env::Env;
use crate::store::friends::{Friend, FriendList};
use crate::store::home::{Home, Me, Paths};
use crate::store::name::sanitize_name;
use crate::store::saved;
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

/// The home's friends and disks, or none if they cannot be read.
pub fn holders(paths: &Paths) -> FriendList {
    saved::load(&OsDisk, &paths.home.join("friends.json")).ok().flatten().unwrap_or_default()
}

fn already_has_keys(paths: &Paths) -> Failure {
    let message = format!(
        "{} already has keys, which are never replaced by new ones; `p2pbackup phrase` shows them, \
         and `--home` names another home",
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

/// Writes the settings, friends, folders and groups that `remote` found into the home, and then the
/// keys. Returns a sentence for each recovered setting that is not in force.
pub fn take_over(
    env: &Arc<Env>,
    paths: &Paths,
    computer: &Computer,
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
    let me = Me::new(newest.name.clone(), computer.clone(), env.random(), generation, port)?;
    let settings = Settings::load(&*env.disk, &paths.config)?;
    let home = Home::open(env.clone(), paths.clone(), me, settings)?;
    home.friends.update(|list| {
        for entry in &newest.friends {
            list.adopt(entry, home.grace_deadline());
        }
        list.friends.iter_mut().for_each(|friend| remote.update_address(friend));
        for removed in Identity::each(&newest.removed) {
            if !list.removed.contains(&removed) {
                list.removed.push(removed);
            }
        }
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
    home.siblings.update(|siblings| siblings.adopt(&newest.siblings, computer.number))?;
    home.me.save(env, paths)?;
    Ok(adoption.notes)
}

/// Writes the home of another computer for the phrase, with the friends of those that were found,
/// and with those of their disks that are plugged in here.
pub fn add_computer(
    env: &Arc<Env>,
    paths: &Paths,
    (phrase, household): (&Phrase, &Household),
    name: &str,
    port: u16,
) -> Result<(), Failure> {
    let name = sanitize_name(name);
    let known = household.computers.values().map(|found| found.name.clone());
    if known
        .chain(household.out_of_reach())
        .any(|other| other.to_lowercase() == name.to_lowercase())
    {
        return Err(Failure::usage(format!(
            "a computer called \"{}\" has this phrase already; give this one another name, or if \
             it is to take that one's place, recover it",
            shown(&name)
        )));
    }
    // It is drawn at random, so that two computers which cannot know of each other seldom meet.
    let free: Vec<u8> = (1..MAX_COMPUTERS).filter(|it| !household.taken.contains(it)).collect();
    let Some(number) = free.get(env.random_u64() as usize % free.len().max(1)) else {
        let message = format!("one phrase serves at most {MAX_COMPUTERS} computers");
        return Err(Failure::of(FailureKind::Conflict, message));
    };
    write_settings(env, paths, port)?;
    let computer = Computer { phrase: phrase.clone(), number: *number };
    let me = Me::new(name, computer, env.random(), 1, port)?;
    let settings = Settings::load(&*env.disk, &paths.config)?;
    let home = Home::open(env.clone(), paths.clone(), me, settings)?;
    for (number, found) in &household.computers {
        home.adopt_sibling(*number, &found.record)?;
        for disk in found.disks.iter().filter(|disk| !disk.leaving) {
            // If there is no room for it in the list, `status` asks for a holder.
            let _ = home.friends.update(|list| list.add(Friend { slot: 0, ..disk.clone() }))?;
        }
    }
    Ok(home.me.save(env, paths)?)
}
