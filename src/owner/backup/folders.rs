//! The `folder` commands: adding, changing, moving and removing the folders that are backed up.
//!
//! Invariant: users choose snapshots by their folder's name, so a name that has any passes to
//! another path only when the user gives that name. Otherwise a namesake would become what
//! `restore` gives. If the first folder is not known here yet, their series keep the two apart in
//! retention.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::first_look::{FirstLook, first_look};
use super::runner::BackupRunner;
use crate::format::escape::{is_unsafe_to_print, shown, shown_path};
use crate::owner::error::{Error, Result};
use crate::owner::filter::Excludes;
use crate::owner::ledger::rules::deletion::Scope;
use crate::owner::load::CatalogLoader;
use crate::owner::state::{SharedState, State};
use crate::store::folders::{self, Folder, Folders, MAX_FOLDERS};
use crate::store::home::Home;
use crate::sys;
use crate::words::quoted;

const UNREAD: &str =
    "it has not been read at this path yet; run `p2pbackup backup`, or leave the daemon running";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FolderOptions {
    #[serde(with = "crate::store::saved::path")]
    pub path: PathBuf,
    pub name: Option<String>,
    /// From here on, `None` leaves a known folder's option as it is.
    pub exclude: Option<Vec<String>>,
    pub one_file_system: Option<bool>,
    pub keep_caches: Option<bool>,
    pub weight: Option<f64>,
    #[serde(default)]
    pub follow_links: Option<bool>,
}

pub struct FolderSettings {
    home: Arc<Home>,
    state: SharedState,
    catalogs: CatalogLoader,
    runner: BackupRunner,
}

fn usage<T>(message: String) -> Result<T> {
    Err(Error::Usage(message))
}

impl FolderSettings {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        catalogs: CatalogLoader,
        runner: BackupRunner,
    ) -> Self {
        Self { home, state, catalogs, runner }
    }

    /// Adds a folder, or changes one: its options, or with its name given, its path.
    pub async fn add(&self, options: FolderOptions) -> Result<Folder> {
        let known = self.home.folders.get();
        self.check_options(&options)?;
        let asked = self.choose_name(&options, &known)?;
        let is_new = options.name.is_none() && known.named(&asked).is_none();
        let name = if is_new {
            self.name_apart(&asked, &options.path, &known).await?
        } else {
            asked.clone()
        };
        let is_kept_apart = name != asked;
        let old = known.named(&name).cloned().unwrap_or_default();
        let has_moved = old.path != options.path;
        let held = if has_moved && options.name.is_none() {
            self.was_last_read_before_recover(&name)
        } else {
            old.held && !has_moved
        };
        let placed = Folder { path: options.path.clone(), name, held, ..old };
        let folder = with_options(placed, options);
        let folder = self.store(folder, has_moved).await?;
        if is_kept_apart {
            // The user may take the snapshots under the usual name for this folder's.
            self.state.edit(|state| state.ledger.folder_placed(&folder.name, Some(UNREAD.into())));
        }
        Ok(folder)
    }

    /// Changes a folder's options, also while the folder is away. The path in them is not used.
    pub async fn edit(&self, options: FolderOptions) -> Result<Folder> {
        let name = options.name.as_deref().unwrap_or_default();
        let known = self.home.folders.get();
        let old = known.named(name).ok_or_else(|| Error::no_folder(name))?.clone();
        check_values(&options)?;
        let folder = self.store(with_options(old, options), false).await?;
        self.state.edit(|state| state.activity.request_rescan(&folder.name));
        Ok(folder)
    }

    pub async fn first_look(&self, name: &str) -> Result<FirstLook> {
        let folder = self.home.folders.get().named(name).cloned();
        let folder = folder.ok_or_else(|| Error::no_folder(name))?;
        let home = self.home.clone();
        self.home.env.work(move || first_look(&home, &folder)).await
    }

    /// Follows a folder to its new path, with its history and options. A recovered folder stays on
    /// hold until its files are there.
    pub async fn move_to(&self, name: &str, path: PathBuf) -> Result<Folder> {
        let (mut folder, has_moved) = self.at_new_path(name, path)?;
        // If that cannot be told now, the next backup looks again.
        folder.held = folder.held && !self.runner.is_restored(&folder).await.unwrap_or(false);
        self.store(folder, has_moved).await
    }

    /// The same for a recovered folder that is about to be restored there.
    pub async fn move_on_hold(&self, name: &str, path: PathBuf) -> Result<Folder> {
        let (folder, has_moved) = self.at_new_path(name, path)?;
        self.store(folder, has_moved).await
    }

    /// Checks the path, and returns the folder as it would be there, and whether that is a move.
    fn at_new_path(&self, name: &str, path: PathBuf) -> Result<(Folder, bool)> {
        let known = self.home.folders.get();
        let old = known.named(name).ok_or_else(|| Error::no_folder(name))?;
        self.check_options(&FolderOptions { path: path.clone(), ..FolderOptions::default() })?;
        check_path_is_free(&known, name, &path)?;
        let has_moved = old.path != path;
        Ok((Folder { path, ..old.clone() }, has_moved))
    }

    async fn store(&self, folder: Folder, has_moved: bool) -> Result<Folder> {
        // This is saved first, or a crash could leave the folder without a series of its own.
        if self.home.folders.get().named(&folder.name).is_none() {
            self.state.edit(|state| state.ledger.folder_added(&folder.name, folder.new_series()));
            self.state.save().await?;
        }
        let stored = folder.clone();
        let store = move |all: &mut Folders| match all.named_mut(&stored.name) {
            Some(old) => *old = stored,
            None => all.folders.push(stored),
        };
        self.home.edit_folders(store).await?;
        self.state.edit(|state| {
            if has_moved {
                note_new_path(state, &folder.name);
            } else {
                state.ledger.folder_options_changed();
            }
        });
        Ok(folder)
    }

    /// A removed folder keeps its name for its snapshots, so another path that would take the name
    /// gets a number after it.
    async fn name_apart(&self, usual: &str, path: &Path, known: &Folders) -> Result<String> {
        let numbered = (2..=MAX_FOLDERS).map(|number| format!("{usual}-{number}"));
        for name in std::iter::once(usual.to_owned()).chain(numbered) {
            let is_free = known.named(&name).is_none() && folders::is_valid_name(&name);
            if is_free && self.has_no_other_history(&name, path).await? {
                return Ok(name);
            }
        }
        usage(format!("\"{usual}\" names the snapshots of another folder; give this one `--name`"))
    }

    /// Whether the name has no snapshots, or its newest was made from `path`.
    async fn has_no_other_history(&self, name: &str, path: &Path) -> Result<bool> {
        let newest = self.state.read().ledger.newest(name).next().map(|snapshot| snapshot.id);
        let Some(id) = newest else { return Ok(true) };
        let catalog = self.catalogs.load().await?;
        let stored = self.home.env.work(move || catalog.snapshot(id)).await;
        Ok(stored.is_ok_and(|snapshot| sys::path_from(&snapshot.path) == path))
    }

    /// The same path on another computer need not be the same folder.
    fn was_last_read_before_recover(&self, name: &str) -> bool {
        let state = self.state.read();
        let generation = state.ledger.newest(name).next().map(|snapshot| snapshot.order.0);
        generation.is_some_and(|generation| generation < self.home.me.generation)
    }

    fn check_options(&self, options: &FolderOptions) -> Result<()> {
        let path = shown_path(&options.path);
        self.home
            .env
            .sources
            .folder(&options.path)
            .map_err(|error| Error::CannotAdd(path.clone(), error))?;
        check_values(options)?;
        let real_path = options.path.canonicalize().unwrap_or_default();
        if self.home.paths.home.canonicalize().is_ok_and(|home| real_path.starts_with(home)) {
            return usage(format!(
                "{path} is p2pbackup's own home, or inside it; choose another folder"
            ));
        }
        Ok(())
    }

    fn choose_name(&self, options: &FolderOptions, known: &Folders) -> Result<String> {
        let same_path = known.folders.iter().find(|folder| folder.path == options.path);
        let name = (options.name.clone())
            .or_else(|| same_path.map(|folder| folder.name.clone()))
            .unwrap_or_else(|| default_name(&options.path));
        if !folders::is_valid_name(&name) {
            return usage(format!(
                "\"{}\" cannot name a folder; choose a name of up to 255 bytes with no slash",
                shown(&name)
            ));
        }
        check_path_is_free(known, &name, &options.path)?;
        let is_missing = |old: &Folder| self.home.env.sources.folder(&old.path).is_err();
        let may_take_over = |old: &Folder| {
            old.path == options.path || (options.name.is_some() && (old.held || is_missing(old)))
        };
        match known.named(&name) {
            Some(old) if !may_take_over(old) => usage(format!(
                "\"{name}\" already names {}; if that folder has moved here, run `p2pbackup folder \
                 move {} {path}`, and if not, run `p2pbackup folder add {path} --name OTHER`",
                shown_path(&old.path),
                quoted(&name),
                path = quoted(&shown_path(&options.path)),
            )),
            None if known.folders.len() >= MAX_FOLDERS => usage(format!(
                "at most {MAX_FOLDERS} folders can be backed up; add a folder that holds several"
            )),
            _ => Ok(name),
        }
    }

    /// Stops backing a folder up. Its snapshots stay, and their number is returned.
    pub async fn remove(&self, name: String) -> Result<usize> {
        self.home.folders.get().named(&name).ok_or_else(|| Error::no_folder(&name))?;
        let removed = name.clone();
        self.home
            .edit_folders(move |all| all.folders.retain(|folder| folder.name != removed))
            .await?;
        let kept = self.state.edit(|state| {
            state.ledger.folder_removed(&name);
            // Packs that were waiting for the folder to come back need wait no longer.
            state.uploads.retry_stuck();
            state.decide_and_apply(Scope::RemovedFolders);
            state.ledger.newest(&name).count()
        });
        self.state.save().await?;
        Ok(kept)
    }
}

fn check_values(options: &FolderOptions) -> Result<()> {
    Excludes::new(options.exclude.as_deref().unwrap_or_default())?;
    if options.follow_links == Some(true) && !sys::CAN_FOLLOW_LINKS {
        return usage("links are never followed here; add what they lead to as a folder".into());
    }
    if options.weight.is_some_and(|weight| !folders::WEIGHTS.contains(&weight)) {
        return usage("give a weight from 0.000001 to 1000000; the usual one is 1".into());
    }
    Ok(())
}

fn with_options(old: Folder, options: FolderOptions) -> Folder {
    Folder {
        exclude: options.exclude.unwrap_or(old.exclude),
        one_file_system: options.one_file_system.unwrap_or(old.one_file_system),
        keep_caches: options.keep_caches.unwrap_or(old.keep_caches),
        weight: options.weight.or(old.weight),
        follow_links: options.follow_links.or(old.follow_links),
        ..old
    }
}

/// Fails if a folder other than `name` has this path.
fn check_path_is_free(known: &Folders, name: &str, path: &Path) -> Result<()> {
    match known.folders.iter().find(|folder| folder.path == path && folder.name != name) {
        Some(other) => {
            usage(format!("{} is backed up already, as \"{}\"", shown_path(path), other.name))
        }
        None => Ok(()),
    }
}

fn default_name(path: &Path) -> String {
    path.file_name()
        .map_or("root".into(), |name| name.to_string_lossy().replace(is_unsafe_to_print, "_"))
}

/// Any snapshots under this name are of another path, so they do not show that this one is safe.
fn note_new_path(state: &mut State, name: &str) {
    let has_snapshots = state.ledger.newest(name).next().is_some();
    state.ledger.folder_placed(name, has_snapshots.then(|| UNREAD.into()));
    if has_snapshots {
        state.activity.request_rescan(name);
    }
    // The files of packs that could not be made may be at the new path.
    state.activity.forget_searches();
    state.uploads.retry_stuck();
}
