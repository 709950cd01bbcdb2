//! Putting a folder's backups on hold, and letting them go on, as restores into it begin and end.
//!
//! Invariant: a restore never leaves a folder to be backed up with less than it had.

use std::path::Path;
use std::sync::Arc;

use super::options::{RestoreOptions, RestoreReport};
use crate::owner::error::Result;
use crate::owner::state::SharedState;
use crate::store::folders::Folder;
use crate::store::home::Home;
use crate::{sys, words};

/// A folder that is missing or empty is not backed up, as its disk may be unplugged.
async fn is_away(home: &Arc<Home>, folder: &Folder) -> bool {
    let (env, path) = (home.env.clone(), folder.path.clone());
    let list = move || env.sources.folder(&path)?.list(b"");
    !home.env.work(list).await.is_ok_and(|names| !names.is_empty())
}

/// A few files put into a folder that is away would pass for all that is left of it. So this puts
/// those folders on hold, and returns them.
pub async fn before(
    home: &Arc<Home>,
    state: &SharedState,
    options: &RestoreOptions,
) -> Result<Vec<Folder>> {
    let is_all = options.selection.as_ref().is_some_and(|selection| {
        selection.base.is_empty() && selection.paths.iter().any(Vec::is_empty)
    });
    let mut held = Vec::new();
    if options.dry_run || !options.is_partial() || is_all {
        return Ok(held);
    }
    let overlaps =
        |path: &Path| path.starts_with(&options.target) || options.target.starts_with(path);
    for folder in home.folders.get().folders.iter().filter(|it| !it.held && overlaps(&it.path)) {
        let had_files =
            state.read().ledger.newest(&folder.name).next().is_some_and(|it| it.files > 0);
        if had_files && is_away(home, folder).await {
            home.set_held(folder.name.clone(), true).await?;
            held.push(folder.clone());
        }
    }
    Ok(held)
}

/// Lets go of those of the folders from [`before`] that nothing was put into. Returns a warning for
/// each of the others.
pub async fn after_some_paths(home: &Arc<Home>, held: Vec<Folder>) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for folder in held {
        if is_away(home, &folder).await {
            home.release_folder(folder.name).await?;
            continue;
        }
        warnings.push(format!(
            "the rest of {} is missing, so its backups wait; mount its disk, restore all of it, \
             or to back it up as it is, run `p2pbackup backup {}`",
            folder.name,
            words::quoted(&folder.name)
        ));
    }
    Ok(warnings)
}

/// A folder on hold is backed up again once it has been restored, whole, to its own path. For one
/// that was restored elsewhere, the report says what to do.
pub async fn after_whole_folders(
    home: &Arc<Home>,
    state: &SharedState,
    options: &RestoreOptions,
    report: &mut RestoreReport,
) -> Result<()> {
    let is_whole = report.is_whole();
    for restored in &report.folders {
        let held = home.folders.get().named(&restored.name).filter(|folder| folder.held).cloned();
        let Some(Folder { name, path: own_path, .. }) = held else { continue };
        let path = match options.folder {
            Some(_) => options.target.clone(),
            None => sys::below(&options.target, name.as_bytes()),
        };
        let is_in_place = sys::file_id(&path) == sys::file_id(&own_path);
        if is_in_place && is_whole {
            home.release_folder(name).await?;
            state.wake();
        } else if is_in_place && report.failed.count > 0 && options.folder.is_some() {
            home.edit_notes(move |notes| _ = notes.partly_restored.insert(name)).await?;
        } else if is_whole {
            report.warnings.push(format!(
                "to back {name} up from its new place, run `p2pbackup folder add {} --name {}`",
                words::quoted(&path.to_string_lossy()),
                words::quoted(&name)
            ));
        }
    }
    Ok(())
}
