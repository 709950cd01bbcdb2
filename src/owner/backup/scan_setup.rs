//! Setting up a scan: what to leave out, which snapshot to compare with, and which stored packs the
//! new snapshot may refer to.

use std::io;
use std::sync::Arc;

use super::room::{packs_beyond, room_limit};
use super::scan::{KnownTrees, ScanInput, ScanRules, Scanner, Shortcut, Tally};
use crate::format::escape::shown_path;
use crate::format::tree::Entry;
use crate::owner::error::{Error, Result};
use crate::owner::filter::Excludes;
use crate::owner::ledger::{PackSet, Snapshot, Stage};
use crate::owner::local::catalog::Catalog;
use crate::owner::restore::staging_name;
use crate::owner::state::{SharedState, State};
use crate::store::folders::Folder;
use crate::store::home::Home;
use crate::sys::{self, Source, Stat};

/// The folder's last snapshot, if that is complete and could stand for an unchanged folder.
pub struct Baseline {
    pub root: Entry,
    pub packs: PackSet,
}

/// What is kept of a folder's last scan, so that the next can be short.
pub struct LastScan {
    /// The folder's settings at the time.
    pub folder: Folder,
    pub root: Entry,
    pub known: KnownTrees,
}

#[derive(Default)]
pub struct ScanMode {
    /// A folder that has become empty, and mounts that are missing, are as they should be.
    pub allow_empty: bool,
    /// Nothing will be kept of the scan but its tally.
    pub is_dry: bool,
    /// Set if it is enough to read what change notices have named since that scan.
    pub since: Option<LastScan>,
}

pub struct ScanSetup {
    pub scanner: Box<Scanner>,
    pub source: Arc<dyn Source>,
    pub rules: Arc<ScanRules>,
    pub baseline: Option<Baseline>,
    pub before: Before,
}

/// The folder's last complete snapshot, which a scan's result is compared with.
#[derive(Clone, Copy, Default)]
pub struct Before {
    files: u64,
    /// A part of its catalog is neither on our disk nor with the holders that are online.
    is_unreadable: bool,
}

impl Before {
    /// Says why that snapshot should be pinned after a scan with this tally, if it should.
    pub fn damage(self, tally: &Tally) -> Option<String> {
        if !self.is_unreadable {
            return tally.damage.of(self.files);
        }
        // Files that were out of reach could not keep their previous versions.
        let may_lack_files = tally.files < self.files
            || tally.problem_count() > 0
            || tally.damage.of(self.files).is_some();
        may_lack_files.then(|| "files may have been missed for want of the catalog".into())
    }
}

/// Blocks on the disk.
pub fn set_up(
    home: &Home,
    state: &SharedState,
    folder: &Folder,
    catalog: Arc<Catalog>,
    ScanMode { allow_empty, is_dry, since }: ScanMode,
) -> Result<ScanSetup> {
    let unreadable = |error| Error::FolderUnreadable(shown_path(&folder.path), error);
    let (source, rules) = open_folder(home, folder)?;
    let root_stat = source.stat(b"").map_err(unreadable)?;

    // What a link leads to can change with no notice.
    let uses_notices = !is_dry && folder.follow_links != Some(true);
    let notices = state.read().activity.notices(&folder.name).filter(|_| uses_notices);
    let changed = notices.as_ref().map(|notices| notices.take_changes());
    if !is_dry {
        state.edit_quietly(|state| state.ledger.scan_started(&folder.name));
    }
    let state = state.read();
    let room = room_limit(&state, &folder.name);
    let beyond = room.as_ref().map(|limit| packs_beyond(&state, &folder.name, limit));
    let usable = usable_packs(&state);
    // Not even as a last resort may a snapshot rest on a pack that nobody has any more.
    let last_resort =
        (state.stranded_packs(&state.view()) | beyond.unwrap_or_default()) & &usable[1];
    let unpublished = state.ledger.pack_numbers() - state.ledger.published_packs();
    let usable = usable.map(|packs| packs - &last_resort);
    let repack = state.ledger.replacement().map(|repack| {
        let view = state.view();
        let unusable = view.out_of_reach(&state.ledger) | state.stranded_packs(&view);
        [repack.new.clone(), &repack.old - unusable]
    });
    let repack = repack.unwrap_or_default();
    let history = || state.ledger.history_of(&folder.name);
    let parent = history().find(|snapshot| !snapshot.partial).or_else(|| history().next()).cloned();
    let published = history()
        .find(|snapshot| snapshot.is_published() && !snapshot.partial)
        .map(|snapshot| snapshot.id);
    let changing_files =
        state.ledger.folder(&folder.name).map(|notes| notes.changing_files.clone());
    let before = parent.as_ref().filter(|it| !it.partial).map(|parent| {
        let needed = state.ledger.packs_among(&parent.packs, |pack| pack.is_catalog);
        Before { files: parent.files, is_unreadable: !needed.is_subset(&catalog.pack_numbers()) }
    });
    drop(state);

    let stored_parent = parent.as_ref().and_then(|snapshot| catalog.snapshot(snapshot.id).ok());
    let root_path = sys::path_bytes(&folder.path);
    let previous = stored_parent.map(|snapshot| {
        let root = snapshot.root_entry();
        // A folder that has moved need not be a mount at its new place.
        Entry { is_mount: root.is_mount && snapshot.path == root_path, ..root }
    });
    let had_files = parent.as_ref().is_some_and(|snapshot| snapshot.files > 0);
    if had_files && !allow_empty && is_empty(&*source).map_err(unreadable)? {
        return Err(Error::FolderEmptied(shown_path(&folder.path)));
    }
    let is_complete = |snapshot: &Snapshot| {
        !snapshot.partial && !snapshot.has_gaps && snapshot.stage != Stage::Abandoned
    };
    let shortcut = since
        .filter(|last| last.folder == *folder && previous.as_ref() == Some(&last.root))
        .filter(|_| parent.as_ref().is_some_and(is_complete))
        .zip(changed.filter(|changed| !changed.is_everything()))
        .map(|(last, changed)| {
            let sound_packs = (&usable[0] & catalog.pack_numbers()) - &repack[0];
            (last.known, Shortcut { changed, sound_packs })
        });
    let input = ScanInput {
        shortcut,
        notices,
        env: home.env.clone(),
        keys: home.me.keys.clone(),
        source: source.clone(),
        root_path,
        root_stat,
        rules: rules.clone(),
        usable,
        last_resort,
        repack,
        unpublished,
        room,
        changing_files: changing_files.unwrap_or_default(),
        previous: previous.clone(),
        published: published
            .and_then(|id| catalog.snapshot(id).ok())
            .and_then(|snapshot| snapshot.root),
        previous_packs: parent.as_ref().map(|parent| parent.packs.clone()).unwrap_or_default(),
        accepts_missing: allow_empty,
        lists_changes: is_dry,
        catalog,
    };
    let scanner = Box::new(Scanner::start(input).map_err(unreadable)?);
    let baseline = previous
        .zip(parent.filter(is_complete))
        .map(|(root, parent)| Baseline { root, packs: parent.packs });
    Ok(ScanSetup { scanner, source, rules, baseline, before: before.unwrap_or_default() })
}

/// Opens a folder for reading, with the rules for what is left out of it. Blocks on the disk.
pub fn open_folder(home: &Home, folder: &Folder) -> Result<(Arc<dyn Source>, Arc<ScanRules>)> {
    let unreadable = |error| Error::FolderUnreadable(shown_path(&folder.path), error);
    let source = folder.open(&*home.env.sources).map_err(unreadable)?;
    let rules = scan_rules(home, folder, &source.stat(b"").map_err(unreadable)?)?;
    Ok((source, Arc::new(rules)))
}

fn scan_rules(home: &Home, folder: &Folder, root: &Stat) -> Result<ScanRules> {
    let mut own = vec![home.paths.home.clone(), home.store_path()];
    own.extend(
        home.friends
            .get()
            .friends
            .iter()
            .filter_map(|holder| Some(holder.disk.as_ref()?.path.clone())),
    );
    Ok(ScanRules {
        excludes: Excludes::new(&folder.exclude)?,
        own: own.iter().filter_map(|path| home.env.sources.directory_id(path)).collect(),
        staging: staging_name(home.me.keys.identity()),
        device: folder.one_file_system.then_some(root.id.0),
        keep_caches: folder.keep_caches,
    })
}

/// The packs that a new snapshot may refer to: first those known to be sound, and then all.
fn usable_packs(state: &State) -> [PackSet; 2] {
    let ledger = &state.ledger;
    let view = state.view();
    let mut usable = ledger.packs_where(|pack| view.is_viable(pack));
    if let Some(replacement) = ledger.replacement() {
        usable -= &replacement.old;
    }
    let doubtful =
        ledger.packs_where(|pack| pack.adopted && !view.downloadable(pack).is_restorable());
    [&usable - doubtful, usable]
}

/// Whether the folder looks like the mount point of a missing disk.
fn is_empty(source: &dyn Source) -> io::Result<bool> {
    Ok(source.list(b"")?.iter().all(|name| name == b"lost+found"))
}
