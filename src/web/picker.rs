//! The route behind the folder picker, which shows this computer's folders and their sizes.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::input::{Place, PostedPath};
use super::reply::{Reply, done, reply};
use crate::daemon::Failure;
use crate::format::escape::{shown, shown_path};
use crate::format::tree::EntryKind;
use crate::owner::backup::measure;
use crate::store::folders::Folder;
use crate::sys::{self, Sources};
use crate::words::size;

/// Any further folder must be typed.
const MAX_LISTED: usize = 2000;

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    /// Lists the nearest folder at or above the path that is there. The default is the user's home.
    List { path: Option<PostedPath> },
    /// Says how much a backup of the folder would read.
    Measure { path: PostedPath },
}

#[derive(Serialize)]
struct Listing {
    here: Place,
    above: Option<Place>,
    folders: Vec<Named>,
    /// Some folders were left out.
    has_more: bool,
    free: Option<String>,
    shortcuts: Vec<Named>,
}

#[derive(Serialize)]
struct Named {
    name: String,
    #[serde(flatten)]
    place: Place,
}

pub async fn act(State(context): State<Arc<Context>>, Json(action): Json<Action>) -> Reply {
    let home = context.node.home.clone();
    let env = home.env.clone();
    match action {
        Action::List { path } => {
            let path = path.and_then(|path| path.parse().ok()).unwrap_or_else(users_home);
            let cannot = format!("cannot open {}", shown_path(&path));
            let listing = env.work(move || list(&*home.env.sources, &path)).await;
            reply(listing.map_err(|error| Failure::io(cannot, &error))?)
        }
        Action::Measure { path } => {
            let folder = Folder { path: path.parse()?, ..Folder::default() };
            let _turn = context.turn().await;
            let (bytes, is_whole) = env.work(move || measure(&home, &folder)).await?;
            done([format!("{}{}", if is_whole { "" } else { "over " }, size(bytes))])
        }
    }
}

fn users_home() -> PathBuf {
    std::env::home_dir().unwrap_or_else(|| "/".into())
}

/// Blocks on the disk.
fn list(sources: &dyn Sources, wanted: &Path) -> io::Result<Listing> {
    let is_missing = |path: &&Path| {
        sources.folder(path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    };
    let here = wanted.ancestors().find(|path| !is_missing(path)).unwrap_or(wanted);
    let source = sources.folder(here)?;
    let is_folder = |name: &Vec<u8>| match source.mount_at(name) {
        // What is mounted may be hung, so it is not touched.
        Some(mount) => mount.is_dir,
        None => source.stat(name).is_ok_and(|stat| match stat.entry.kind() {
            EntryKind::Symlink => sources.folder(&sys::below(here, name)).is_ok(),
            kind => kind == EntryKind::Directory,
        }),
    };
    let mut names = source.list(b"")?;
    names.sort_by_cached_key(|name| (name.starts_with(b"."), shown(name).to_lowercase()));
    let named =
        |name: Vec<u8>| Named { place: Place::of(&sys::below(here, &name)), name: shown(name) };
    let mut folders = names.into_iter().filter(is_folder).map(named);
    Ok(Listing {
        here: Place::of(here),
        above: here.parent().map(Place::of),
        folders: folders.by_ref().take(MAX_LISTED).collect(),
        has_more: folders.next().is_some(),
        free: sys::free_space(here).ok().map(|free| format!("{} free", size(free))),
        shortcuts: shortcuts(sources),
    })
}

fn shortcuts(sources: &dyn Sources) -> Vec<Named> {
    let has_any = |(_, path): &(String, PathBuf)| {
        let names = sources.folder(path).and_then(|source| source.list(b""));
        names.is_ok_and(|names| !names.is_empty())
    };
    let disks = sys::disk_places().into_iter().filter(has_any);
    let disks = disks.map(|(name, path)| Named { name, place: Place::of(&path) });
    [Named { name: "Home".into(), place: Place::of(&users_home()) }]
        .into_iter()
        .chain(disks)
        .collect()
}
