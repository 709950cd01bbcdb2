//! The `folder` commands: adding, changing and removing the folders that are backed up.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::format::escape::{is_unsafe_to_print, shown, shown_path};
use crate::owner::error::{Error, Result};
use crate::owner::filter::Excludes;
use crate::owner::ledger::rules::deletion::Scope;
use crate::owner::state::{SharedState, State};
use crate::store::folders::{self, Folder, Folders, MAX_FOLDERS};
use crate::store::home::Home;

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
}

pub struct FolderSettings {
    home: Arc<Home>,
    state: SharedState,
}

fn usage<T>(message: String) -> Result<T> {
    Err(Error::Usage(message))
}

impl FolderSettings {
    pub fn new(home: Arc<Home>, state: SharedState) -> Self {
        Self { home, state }
    }

    /// Adds a folder, or changes one: its options, or with its name given, its path.
    pub async fn add(&self, options: FolderOptions) -> Result<Folder> {
        let known = self.home.folders.get();
        self.check_options(&options)?;
        let name = self.choose_name(&options, &known)?;
        let old = known.named(&name).cloned().unwrap_or_default();
        let has_moved = old.path != options.path;
        let folder = Folder {
            exclude: options.exclude.unwrap_or(old.exclude),
            one_file_system: options.one_file_system.unwrap_or(old.one_file_system),
            keep_caches: options.keep_caches.unwrap_or(old.keep_caches),
            weight: options.weight.or(old.weight),
            path: options.path,
            name,
            held: old.held && !has_moved,
        };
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

    fn check_options(&self, options: &FolderOptions) -> Result<()> {
        let path = shown_path(&options.path);
        self.home
            .env
            .sources
            .folder(&options.path)
            .map_err(|error| Error::CannotAdd(path.clone(), error))?;
        Excludes::new(options.exclude.as_deref().unwrap_or_default())?;
        if options.weight.is_some_and(|weight| !folders::WEIGHTS.contains(&weight)) {
            return usage("give a weight from 0.000001 to 1000000; the usual one is 1".into());
        }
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
        if let Some(other) = same_path.filter(|folder| folder.name != name) {
            let path = shown_path(&options.path);
            return usage(format!("{path} is backed up already, as \"{}\"", other.name));
        }
        let is_missing = |old: &Folder| self.home.env.sources.folder(&old.path).is_err();
        let may_take_over = |old: &Folder| {
            old.path == options.path || old.held || (options.name.is_some() && is_missing(old))
        };
        match known.named(&name) {
            Some(old) if !may_take_over(old) => usage(format!(
                "\"{name}\" already names {}; give this one another with `--name`",
                shown_path(&old.path)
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
            state.delete(Scope::RemovedFolder { folder: &name });
            state.ledger.newest(&name).count()
        });
        self.state.save().await?;
        Ok(kept)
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
}
