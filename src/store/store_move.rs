//! Moving the store that a node keeps for its friends, while it goes on serving them.
//!
//! Within one file system the store is renamed. Otherwise it is copied while in use, and requests
//! wait only for a last pass over what has changed. `state/hosting-move.json` exists for as long as
//! a move is unfinished, and one write of it switches from the old place to the new.
//!
//! Invariants:
//! - At every instant the store is whole in one place, and the journal says in which.
//! - A partial copy never has a marker, so it cannot be taken for the store.
//! - The old files are removed only after the switch, and only while the new store is there.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::disk::{Disk, TEMPORARY_SUFFIX, optional};
use super::fragment_store::{FragmentStore, MARKER_FILE, Marker, last_known_root};
use super::home::Home;
use super::saved;
use super::settings::{Settings, SettingsFile};
use super::store_copy::{self, CopyPass};
use crate::format::Identity;
use crate::format::escape::shown_path;
use crate::words::{quoted, size};

/// The marker's name in a copy that is not the store yet, or is not the store any more.
const COPY_MARKER_FILE: &str = "store.moving";

/// The record of an unfinished move.
#[derive(Serialize, Deserialize)]
struct Journal {
    id: Identity,
    #[serde(with = "saved::path")]
    from: PathBuf,
    /// The value that `hosting.path` is to have.
    setting: String,
    /// The new place has the whole store, and is the one that counts.
    switched: bool,
}

impl Journal {
    fn path(home: &Home) -> PathBuf {
        home.paths.state().join("hosting-move.json")
    }

    /// A damaged journal is ignored, because the home still remembers a place with the whole store.
    fn load(home: &Home) -> io::Result<Option<Self>> {
        match saved::load(&*home.env.disk, &Self::path(home)) {
            Err(error) if error.kind() == ErrorKind::InvalidData => Ok(None),
            loaded => loaded,
        }
    }

    fn save(&self, home: &Home) -> io::Result<()> {
        saved::save(&*home.env.disk, &Self::path(home), self)
    }

    fn remove(home: &Home) -> io::Result<()> {
        home.env.disk.discard(&Self::path(home))?;
        home.env.disk.sync_dir(&home.paths.state())
    }

    fn target(&self, home: &Home) -> PathBuf {
        home.store_path_for(&self.setting)
    }

    /// Whether the new place counts. A rename switches by itself, before the journal can say so.
    fn has_switched(&self, home: &Home) -> bool {
        let is_at = |root: &Path| FragmentStore::is_at(&home.env, root, self.id);
        self.switched || (is_at(&self.target(home)) && !is_at(&self.from))
    }
}

/// Opens the home's store, after finishing a move that was interrupted past its switch.
pub fn open(home: &Home) -> io::Result<FragmentStore> {
    if let Some(journal) = Journal::load(home)?.filter(|journal| journal.has_switched(home))
        && let Err(error) = finish(home, &journal)
    {
        tracing::warn!("the move of the store cannot be finished: {error}");
        let root = journal.target(home);
        home.set_store_in_use(root.clone());
        return Ok(FragmentStore::expected(home.env.clone(), root, journal.id));
    }
    FragmentStore::of_home(home)
}

/// Starts an empty store if the store is missing, and returns whether it was. That ends any move,
/// which could otherwise remove the old files in favour of the empty store.
pub fn reset(home: &Home, store: &FragmentStore) -> io::Result<bool> {
    if optional(store.check())?.is_some() {
        return Ok(false);
    }
    Journal::remove(home)?;
    let was_missing = store.reset()?;
    let setting = home.settings().hosting_path.clone();
    if home.store_path_for(&setting) == store.root() {
        FragmentStore::remember(home, store.id, &setting)?;
    }
    Ok(was_missing)
}

/// What the user should know about where the store is. Blocks on the disk.
pub fn warning(home: &Home, store: &FragmentStore) -> Option<String> {
    if let Ok(Some(journal)) = Journal::load(home) {
        let target = shown_path(&journal.target(home));
        return Some(format!(
            "the move of the store to {target} is not finished; unless it is still running, run \
             `p2pbackup hosting move {}` again",
            quoted(&target)
        ));
    }
    let named = home.store_path_for(&home.settings().hosting_path);
    if named == store.root() {
        if let Some(old) = last_known_root(home).filter(|old| *old != named) {
            return Some(format!(
                "`[hosting] path` has changed, and the store was last seen at {}; put it back \
                 there or at {}, and restart the daemon",
                shown_path(&old),
                shown_path(&named)
            ));
        }
        return store.left_behind.as_ref().map(|old| {
            format!(
                "friends' data in the store at {} is no longer served, because `[hosting] path` \
                 names another store; change it back to serve that data",
                shown_path(old)
            )
        });
    }
    let next = if matches!(FragmentStore::id_at(&home.env, &named), Ok(Some(_))) {
        "restart the daemon".to_owned()
    } else {
        format!("run `p2pbackup hosting move {}`", quoted(&shown_path(&named)))
    };
    Some(format!(
        "`[hosting] path` names {}, but the store with your friends' data is at {}; {next}, or \
         change the setting back",
        shown_path(&named),
        shown_path(&store.root())
    ))
}

/// Moves the store to `to`, which is absolute, and makes `hosting.path` name it. `begin` is told
/// the bytes to copy, and `advance` those that are done. Blocks on the disk.
pub fn move_store(
    home: &Home,
    store: &FragmentStore,
    to: &Path,
    begin: &dyn Fn(u64),
    advance: &dyn Fn(u64),
) -> io::Result<()> {
    let Some(_only_move) = store.moving.try_lock() else {
        return Err(refusal("the store is being moved already; wait for that to end".into()));
    };
    let disk = &*home.env.disk;
    let setting = setting_for(home, to)?;
    let earlier = Journal::load(home)?;
    if let Some(journal) = earlier.as_ref().filter(|journal| journal.has_switched(home)) {
        store.relocate(|place| {
            *place = Some(journal.target(home));
            take_into_use(home, journal)
        })?;
        finish(home, journal)?;
    }
    store.check()?;
    let from = store.root();
    let is_there = from == to || disk.file_id(to).is_some_and(|id| Some(id) == disk.file_id(&from));
    if !is_there {
        check_target(home, store, to)?;
    }
    if let Some(abandoned) = earlier.map(|journal| journal.target(home)).filter(|old| old != to) {
        remove_copy(disk, &abandoned, store.id)?;
    }
    let mut journal = Journal { id: store.id, from, setting, switched: false };
    if is_there {
        store.relocate(|place| {
            FragmentStore::remember(home, store.id, &journal.setting)?;
            *place = Some(to.to_owned()).filter(|to| *to != journal.from);
            Ok(())
        })?;
        home.set_store_in_use(to.to_owned());
        Journal::remove(home)?;
        return write_setting(home, &journal.setting);
    }
    journal.save(home)?;
    disk.ensure_dir(to)?;
    if !store.relocate(|place| rename(home, &mut journal, place))? {
        begin(prepare_copy(home, &journal)?);
        CopyPass { disk, is_last: false, advance }.run(&journal.from, to)?;
        store.relocate(|place| switch_to_copy(home, &mut journal, place))?;
    }
    finish(home, &journal)
}

fn refusal(message: String) -> io::Error {
    io::Error::new(ErrorKind::AlreadyExists, message)
}

/// How `to` is written in the settings. A path inside the home stays relative, to move with it.
fn setting_for(home: &Home, to: &Path) -> io::Result<String> {
    let current = home.settings().hosting_path.clone();
    if home.store_path_for(&current) == to {
        return Ok(current);
    }
    let relative = to.strip_prefix(&home.paths.home).ok();
    let written =
        relative.filter(|rest| home.paths.home.join(rest) == to && !rest.starts_with("~"));
    written.unwrap_or(to).to_str().map(str::to_owned).ok_or_else(|| {
        let message = "the settings cannot hold a path that is not Unicode; choose another";
        io::Error::new(ErrorKind::InvalidInput, message)
    })
}

/// The path with its links followed, as far as it exists.
fn resolved(path: &Path) -> PathBuf {
    let through =
        |above: &Path| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?));
    path.ancestors().find_map(through).unwrap_or_else(|| path.to_owned())
}

/// Refuses a place that has other files, or from which the store's files would later be removed.
fn check_target(home: &Home, store: &FragmentStore, to: &Path) -> io::Result<()> {
    let disk = &*home.env.disk;
    let shown = shown_path(to);
    let paths = &home.paths;
    for taken in [store.root(), paths.state(), paths.cache(), paths.sled(), paths.run()] {
        if resolved(to).starts_with(resolved(&taken)) {
            let taken = shown_path(&taken);
            return Err(refusal(format!("{shown} is inside {taken}; name a folder outside it")));
        }
    }
    let entries = optional(disk.list(to))?.unwrap_or_default();
    let is_spare = |name: &str| {
        name == "lost+found" || name.strip_suffix(TEMPORARY_SUFFIX) == Some(COPY_MARKER_FILE)
    };
    if entries.iter().all(|(name, _)| is_spare(name)) || is_copy(disk, to, store.id)? {
        return Ok(());
    }
    Err(refusal(format!("{shown} is not empty; name a new or empty folder, such as one inside it")))
}

/// Whether `root` has a copy of the store that a move has made or left.
fn is_copy(disk: &dyn Disk, root: &Path, id: Identity) -> io::Result<bool> {
    let marker = saved::load::<Marker>(disk, &root.join(COPY_MARKER_FILE))?;
    let is_store = optional(disk.length(&root.join(MARKER_FILE)))?.is_some();
    Ok(!is_store && marker.is_some_and(|marker| marker.id == id))
}

/// Removes the copy at `root`, if there is one.
fn remove_copy(disk: &dyn Disk, root: &Path, id: Identity) -> io::Result<()> {
    if !is_copy(disk, root, id)? {
        return Ok(());
    }
    store_copy::remove_owners(disk, root)?;
    disk.remove(&root.join(COPY_MARKER_FILE))?;
    disk.sync_dir(root)?;
    if !root.is_symlink() && disk.list(root)?.is_empty() {
        // This fails for a mount point, which does no harm.
        let _ = disk.remove_tree(root);
    }
    Ok(())
}

/// Tries to move the store in one step. Returns false if it has to be copied.
fn rename(home: &Home, journal: &mut Journal, place: &mut Option<PathBuf>) -> io::Result<bool> {
    let disk = &*home.env.disk;
    let to = journal.target(home);
    // Files of the user's own that lie beside the store must stay where they are.
    let is_ours = |name: &str| name == MARKER_FILE || store_copy::is_owner_dir(name);
    let is_alone = disk.list(&journal.from)?.iter().all(|(name, _)| is_ours(name));
    if !is_alone || journal.from.is_symlink() || disk.rename(&journal.from, &to).is_err() {
        return Ok(false);
    }
    *place = Some(to.clone());
    for parent in [&to, &journal.from].into_iter().filter_map(|path| path.parent()) {
        disk.sync_dir(parent)?;
    }
    journal.switched = true;
    journal.save(home)?;
    take_into_use(home, journal)?;
    Ok(true)
}

/// Marks the new place as a copy, if the store fits there. Returns the bytes of the store.
fn prepare_copy(home: &Home, journal: &Journal) -> io::Result<u64> {
    let disk = &*home.env.disk;
    let to = journal.target(home);
    let needed = store_copy::stored_bytes(disk, &journal.from)?;
    let room = disk.free_space(&to)?.saturating_add(store_copy::stored_bytes(disk, &to)?);
    if needed > room {
        remove_copy(disk, &to, journal.id)?;
        Journal::remove(home)?;
        let message = format!(
            "the store takes {}, but {} has room for {}; free some space, or name another disk",
            size(needed),
            shown_path(&to),
            size(room)
        );
        return Err(io::Error::new(ErrorKind::StorageFull, message));
    }
    disk.sync_dir(to.parent().unwrap_or(&to))?;
    saved::save(disk, &to.join(COPY_MARKER_FILE), &Marker { id: journal.id })?;
    Ok(needed)
}

/// Copies what has changed since the first pass, and switches. No request may run meanwhile.
fn switch_to_copy(
    home: &Home,
    journal: &mut Journal,
    place: &mut Option<PathBuf>,
) -> io::Result<()> {
    let disk = &*home.env.disk;
    let to = journal.target(home);
    // A disk that has been unmounted looks like a store whose files have all been deleted.
    let check_both = || {
        if FragmentStore::is_at(&home.env, &journal.from, journal.id)
            && is_copy(disk, &to, journal.id)?
        {
            return Ok(());
        }
        let message = "a disk went away during the move; mount it, and run the command again";
        Err(io::Error::new(ErrorKind::NotFound, message))
    };
    check_both()?;
    CopyPass { disk, is_last: true, advance: &|_| {} }.run(&journal.from, &to)?;
    check_both()?;
    journal.switched = true;
    let saved = journal.save(home);
    // A write that reports failure may still have happened. The old place then must not be used.
    if saved.is_ok() || !matches!(Journal::load(home), Ok(Some(Journal { switched: false, .. }))) {
        *place = Some(to);
    }
    saved?;
    take_into_use(home, journal)
}

/// Gives the new place its marker, and has the home expect the store there.
fn take_into_use(home: &Home, journal: &Journal) -> io::Result<()> {
    let disk = &*home.env.disk;
    let to = journal.target(home);
    home.set_store_in_use(to.clone());
    if is_copy(disk, &to, journal.id)? {
        // After a kill, the switch may be in a journal that has not reached the disk.
        disk.sync_dir(&home.paths.state())?;
        disk.rename(&to.join(COPY_MARKER_FILE), &to.join(MARKER_FILE))?;
    }
    if !FragmentStore::is_at(&home.env, &to, journal.id) {
        let message = format!("the store at {} is missing; mount its disk", shown_path(&to));
        return Err(io::Error::new(ErrorKind::NotFound, message));
    }
    disk.sync_dir(&to)?;
    disk.sync_dir(to.parent().unwrap_or(&to))?;
    FragmentStore::remember(home, journal.id, &journal.setting)
}

/// Does all that follows the switch. Each step can be repeated.
fn finish(home: &Home, journal: &Journal) -> io::Result<()> {
    let disk = &*home.env.disk;
    let from = &journal.from;
    take_into_use(home, journal)?;
    // The user may have put a link to the new place where the store used to be.
    let leads_to_target = resolved(from) == resolved(&journal.target(home));
    if FragmentStore::is_at(&home.env, from, journal.id) && !leads_to_target {
        disk.rename_durably(&from.join(MARKER_FILE), &from.join(COPY_MARKER_FILE))?;
    }
    // Settings that cannot be written do not stop the move. Status then says where the store is.
    let written = write_setting(home, &journal.setting);
    remove_copy(disk, from, journal.id)?;
    Journal::remove(home)?;
    written
}

fn write_setting(home: &Home, setting: &str) -> io::Result<()> {
    let disk = &*home.env.disk;
    let edit = || {
        let mut file = SettingsFile::read(disk, &home.paths.config)?;
        if file.settings()?.hosting_path == setting {
            return Ok(());
        }
        file.set("hosting", "path", setting.into(), None);
        file.write(disk)
    };
    edit().map_err(|error| {
        let next = format!("the store has moved, so set `path = {setting:?}` under [hosting]");
        io::Error::new(error.kind(), format!("{error}; {next}"))
    })?;
    home.set_settings(Settings {
        hosting_path: setting.into(),
        ..Settings::clone(&home.settings())
    });
    Ok(())
}
