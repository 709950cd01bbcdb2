//! Making a home, for a new identity or a recovered one, and restoring with none.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::lock::Lock;
use super::{Failure, api::Request, control, run};
use crate::format::escape::shown_path;
use crate::format::phrase::Phrase;
use crate::net::handle::{Net, Options, free_port};
use crate::owner::progress::{Progress, Reading};
use crate::owner::remote::{Reader, Remote, Start};
use crate::owner::restore::{self, RestoreOptions, RestoreReport, library::SnapshotReader};
use crate::store::friends::tidy_name;
use crate::store::home::{Home, Me, Paths};
use crate::store::settings::{self, Settings};
use crate::store::{disk::optional, env::Env};
use crate::sys;

/// Writes the example settings, with `extra` switched on, unless there are settings already.
fn write_settings(env: &Env, paths: &Paths, port: u16, extra: &str) -> Result<(), Failure> {
    if optional(env.disk.length(&paths.config))?.is_some() {
        return Ok(Settings::load(&*env.disk, &paths.config).map(drop)?);
    }
    let mut text = settings::EXAMPLE
        .replace("/PORT", &format!("/{port}"))
        .replace("# PORT is picked", "# The port is picked");
    let mut changed = text.clone();
    for (key, value) in extra.lines().filter_map(|line| line.split_once('.')?.1.split_once(" = ")) {
        if let Some(old) = text.lines().find(|line| line.starts_with(&format!("#{key} = "))) {
            changed = changed.replacen(old, &format!("{key} = {value}"), 1);
        }
    }
    if Settings::parse(changed.as_bytes()).is_ok() {
        text = changed;
    }
    env.disk.ensure_dir(paths.config.parent().unwrap_or(&paths.home))?;
    Ok(env.disk.write_durably(&paths.config, &[text.as_bytes()])?)
}

pub fn is_set_up(paths: &Paths) -> bool {
    paths.keys().symlink_metadata().is_ok()
}

fn refuse_to_replace(paths: &Paths) -> Failure {
    Failure::new(format!(
        "{} already has keys, which are never replaced; `p2pbackup phrase` shows them, and `--home` names another home",
        shown_path(&paths.home)
    ))
}

pub async fn init(paths: &Paths, name: Option<String>) -> Result<Me, Failure> {
    if is_set_up(paths) {
        return Err(refuse_to_replace(paths));
    }
    create(paths, name, &run::lock_for_daemon(paths).await?)
}

/// The locks keep two first runs from each making a phrase.
pub fn create(paths: &Paths, name: Option<String>, _locks: &(Lock, Lock)) -> Result<Me, Failure> {
    if is_set_up(paths) {
        return Err(refuse_to_replace(paths));
    }
    let env = Env::real();
    let user =
        || std::env::var("USER").ok().filter(|user| user != "root").unwrap_or_else(sys::host_name);
    let me = Me::new(
        tidy_name(&name.unwrap_or_else(user)),
        Phrase::from_secret(env.random()),
        env.random(),
        1,
        free_port(|| env.random_u64()),
    )?;
    write_settings(&env, paths, me.port, "")?;
    me.save(&env, paths)?;
    Ok(me)
}

/// A reader with a key of its own, so that a live machine's traffic is not disturbed.
pub async fn reader(phrase: &Phrase) -> Result<Reader, Failure> {
    let env = Env::real();
    let me = Me::new(String::new(), phrase.clone(), env.random(), 0, 0)?;
    let (net, _) = Net::start(me.keypair, Options::default()).await?;
    sys::raise_file_limit();
    Ok(Reader::new(env, me.keys, Arc::new(net), me.installation))
}

/// `dir` is scratch space.
pub async fn library(
    phrase: &Phrase,
    starts: &[Start],
    dir: &std::path::Path,
) -> Result<SnapshotReader, Failure> {
    let remote = Remote::find(
        reader(phrase).await?,
        starts,
        dir.join("spool"),
        Some(Duration::ZERO),
        Progress::default(),
    );
    Ok(SnapshotReader::of_holders(remote.await?, dir, Duration::ZERO).await?)
}

pub async fn restore(
    phrase: &Phrase,
    starts: &[Start],
    options: &RestoreOptions,
    show: impl FnMut(Reading),
) -> Result<RestoreReport, Failure> {
    let (reader, progress) = (reader(phrase).await?, Progress::default());
    Ok(control::watched(&progress, restore::from_phrase(reader, starts, options, &progress), show)
        .await?)
}

/// Makes this home the identity's live machine. Its history then returns as any other would.
pub async fn recover(
    paths: &Paths,
    phrase: &Phrase,
    starts: &[Start],
    wait: Duration,
    mut show: impl FnMut(Reading),
) -> Result<Value, Failure> {
    let (reader, progress) = (reader(phrase).await?, Progress::default());
    let env = reader.env.clone();
    let old = is_set_up(paths).then(|| Me::load(&env, paths)).transpose()?;
    if old.as_ref().is_some_and(|old| old.keys.identity() != reader.keys.identity()) {
        return Err(refuse_to_replace(paths));
    }
    // A daemon that starts meanwhile waits for the work lock.
    let (_, work) = run::lock_for_daemon(paths).await?;
    Settings::load(&*env.disk, &paths.config)?;
    let find = Remote::find(reader, starts, paths.cache(), Some(wait), progress.clone());
    let remote = control::watched(&progress, find, &mut show).await?;
    let port = old.as_ref().map_or_else(|| free_port(|| env.random_u64()), |old| old.port);
    // Before the keys, or a kill could leave a working home that prunes by the default rules.
    if let Some((_, newest)) = remote.bodies().first() {
        write_settings(&env, paths, port, &newest.settings)?;
    }
    take_over(&env, paths, phrase, &remote, old.map_or(0, |old| old.generation), port)?;
    run::alone(paths, work, Request::CatchUp, show).await
}

/// Writes the friends and folders that `remote` found, and last the keys, which make it a home.
pub fn take_over(
    env: &Arc<Env>,
    paths: &Paths,
    phrase: &Phrase,
    remote: &Remote,
    old_generation: u64,
    port: u16,
) -> Result<(), Failure> {
    let newest = remote
        .bodies()
        .into_iter()
        .next()
        .map(|(_, body)| body)
        .ok_or_else(|| Failure::new("the recovery record cannot be read"))?;
    let generation = remote.generation().max(old_generation).saturating_add(1);
    let me = Me::new(newest.name.clone(), phrase.clone(), env.random(), generation, port)?;
    let home = Home::open(env.clone(), paths.clone(), me, Settings::default())?;
    home.friends.update(|book| {
        newest.friends.iter().for_each(|entry| book.adopt(entry, home.grace_deadline()));
        for (identity, contact, disk) in remote.reached() {
            let Some(friend) = book.friends.iter_mut().find(|friend| friend.identity == identity)
            else {
                continue;
            };
            match (&mut friend.disk, disk) {
                (Some(place), Some(path)) => path.clone_into(&mut place.path),
                _ => friend.contact = contact.clone(),
            }
        }
    })?;
    home.folders.update(|folders| newest.folders.iter().for_each(|entry| folders.adopt(entry)))?;
    home.groups
        .update(|groups| newest.groups.iter().for_each(|membership| groups.adopt(membership)))?;
    Ok(home.me.save(env, paths)?)
}
