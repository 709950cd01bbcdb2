//! Adding and removing folders, and holding a recovered one until it is back.

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ledger::Stage;
use super::{Error, Owner, Result};
use crate::format::escape;
use crate::format::escape::{shown, shown_path};
use crate::owner::filter::Excludes;
use crate::store::folders::{self, Folder, MAX_FOLDERS};

const UNREAD: &str =
    "it has not been read at this path yet; run `p2pbackup backup`, or leave the daemon running";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FolderOptions {
    #[serde(with = "crate::store::saved::path")]
    pub path: PathBuf,
    pub name: Option<String>,
    /// Each `None` leaves a known folder's setting as it is.
    pub exclude: Option<Vec<String>>,
    pub one_file_system: Option<bool>,
    pub keep_caches: Option<bool>,
    pub weight: Option<f64>,
}

impl Owner {
    /// Adds a folder, or changes one: its settings, or with its name given, its place.
    pub async fn add_folder(self: &Arc<Self>, options: FolderOptions) -> Result<Folder> {
        let (known, path) = (self.home.folders.get(), shown_path(&options.path));
        self.home
            .env
            .sources
            .folder(&options.path)
            .map_err(|error| Error::CannotAdd(path.clone(), error))?;
        Excludes::new(options.exclude.as_deref().unwrap_or_default())?;
        if options.weight.is_some_and(|weight| !folders::WEIGHTS.contains(&weight)) {
            return Err(Error::Usage(
                "give a weight from 0.000001 to 1000000; the usual one is 1".into(),
            ));
        }
        let (own, there) = (&self.home.paths.home, options.path.canonicalize().unwrap_or_default());
        if own.canonicalize().is_ok_and(|own| there.starts_with(own)) {
            return Err(Error::Usage(format!(
                "{path} is p2pbackup's own home, or inside it; choose another folder"
            )));
        }
        let same_path = known.folders.iter().find(|folder| folder.path == options.path);
        let default = || {
            options.path.file_name().map_or("root".into(), |name| {
                name.to_string_lossy().replace(escape::is_steering, "_")
            })
        };
        let name = options
            .name
            .clone()
            .or(same_path.map(|folder| folder.name.clone()))
            .unwrap_or_else(default);
        if !folders::is_valid_name(&name) {
            return Err(Error::Usage(format!(
                "\"{}\" cannot name a folder; choose a name of up to 255 bytes with no slash",
                shown(&name)
            )));
        }
        if let Some(other) = same_path.filter(|folder| folder.name != name) {
            return Err(Error::Usage(format!(
                "{path} is backed up already, as \"{}\"",
                other.name
            )));
        }
        let may_move = |old: &Folder| {
            old.path == options.path
                || old.held
                || (options.name.is_some() && self.home.env.sources.folder(&old.path).is_err())
        };
        if let Some(old) = known.named(&name).filter(|old| !may_move(old)) {
            return Err(Error::Usage(format!(
                "\"{name}\" already names {}; give this one another with `--name`",
                shown_path(&old.path)
            )));
        }
        if known.named(&name).is_none() && known.folders.len() >= MAX_FOLDERS {
            return Err(Error::Usage(format!(
                "at most {MAX_FOLDERS} folders can be backed up; add a folder that holds several"
            )));
        }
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
        let added = folder.clone();
        self.home
            .edit_folders(move |all| match all.named_mut(&folder.name) {
                Some(old) => *old = folder,
                None => all.folders.push(folder),
            })
            .await?;
        self.edit(|state| {
            // Snapshots under this name are of another place.
            let is_unread = has_moved && state.ledger.newest(&added.name).next().is_some();
            if has_moved {
                state.ledger.notes(&added.name).problem = is_unread.then(|| UNREAD.into());
            }
            state.rescan.extend(is_unread.then(|| added.name.clone()));
            state.unsaved = true;
            state.record_due = true;
        });
        Ok(added)
    }

    /// Stops backing a folder up. Its snapshots stay, and their number is returned.
    pub async fn remove_folder(self: &Arc<Self>, name: String) -> Result<usize> {
        self.home.folders.get().named(&name).ok_or_else(|| Error::no_folder(&name))?;
        let gone = name.clone();
        self.home.edit_folders(move |all| all.folders.retain(|folder| folder.name != gone)).await?;
        let kept = self.edit(|state| {
            state.ledger.notes(&name).loose.clear();
            state
                .ledger
                .snapshots
                .retain(|snap| snap.folder != name || snap.stage != Stage::Abandoned);
            state.touch();
            state.ledger.newest(&name).count()
        });
        Ok(self.save().await.map(|()| kept)?)
    }

    pub(super) async fn release_folder(self: &Arc<Self>, name: String) -> Result<()> {
        self.home
            .edit_folders(move |all| all.named_mut(&name).map(|folder| folder.held = false))
            .await?;
        Ok(())
    }

    /// Whether all that a recovered folder's newest snapshot has is there on the disk.
    pub(super) async fn is_restored(self: &Arc<Self>, folder: &Folder) -> Result<bool> {
        let (newest, is_merged) = {
            let state = self.state.lock();
            (
                state
                    .ledger
                    .newest(&folder.name)
                    .find(|snap| !snap.partial)
                    .or(state.ledger.newest(&folder.name).next())
                    .map(|snap| snap.id),
                state.foreign.is_empty(),
            )
        };
        let Some(source) = self.home.env.sources.folder(&folder.path).ok().filter(|_| is_merged)
        else {
            return Ok(false);
        };
        let Some(id) = newest else { return Ok(self.view(&self.state.lock()).unheard.is_empty()) };
        let catalog = self.catalog().await?;
        let compare = move |_: &Self| {
            let is_there = |path: &[u8], entry: &crate::format::tree::Entry| {
                source.stat(path).is_ok_and(|stat| {
                    stat.entry.kind == entry.kind && (!entry.is_file() || stat.size == entry.size)
                })
            };
            Ok(catalog
                .walk(&catalog.snapshot(id)?.root_entry())
                .all(|(path, entry)| entry.is_ok_and(|entry| is_there(&path, &entry))))
        };
        self.work(compare).await
    }
}
