//! Restoring: the exact bytes, or the names of what could not be had.

pub mod library;
mod plan;
mod write;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::fetch::{DownloadSource, Fetcher, Patience};
use super::ledger::PackSet;
use super::progress::{Problems, Progress};
use super::remote::{Reader, Remote, Start};
use super::{Error, Owner, Result, supply};
use crate::format::escape::{shown, shown_path};
use crate::format::{Identity, PackId, SnapshotId, keys::Keys, pb};
use crate::owner::filter::Globs;
use crate::store::env::Env;
use crate::sys::{self, Dir};
use crate::words;
use plan::Planner;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct RestoreOptions {
    #[serde(with = "crate::store::saved::path")]
    pub target: PathBuf,
    pub folder: Option<String>,
    pub snapshot: Option<String>,
    pub include: Vec<Vec<u8>>,
    /// `None` waits for sleeping holders without end.
    pub wait: Option<Duration>,
    pub dry_run: bool,
    pub overwrite: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct RestoreReport {
    pub folders: Vec<RestoredFolder>,
    pub dry_run: bool,
    /// Entries other than directories that were written, or on a dry run would be.
    pub files: u64,
    pub bytes: u64,
    /// Those that were right already.
    pub unchanged: u64,
    /// The length of the packs that this takes.
    pub download_bytes: u64,
    /// On a dry run, what would be written.
    pub planned: Problems,
    pub failed: Problems,
    /// Newer data exists and could not be had.
    pub fell_back: bool,
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RestoredFolder {
    pub name: String,
    pub snapshot: String,
    pub time: String,
    pub partial: bool,
    pub path: String,
}

impl RestoreReport {
    pub fn is_whole(&self) -> bool {
        self.failed.count == 0
            && !self.fell_back
            && self.folders.iter().all(|folder| !folder.partial)
    }
}

/// The directory in the target where fragments and unfinished files wait.
pub fn staging_name(identity: Identity) -> Vec<u8> {
    format!(".p2pbackup-restore-{identity}").into_bytes()
}

/// Where one restore keeps its pieces.
struct Staging {
    path: PathBuf,
    /// For a dry run, which must not touch the target.
    _scratch: Option<tempfile::TempDir>,
    /// Two restores into one target would write the same files.
    _lock: Option<std::fs::File>,
    made_target: bool,
}

impl Staging {
    fn open(options: &RestoreOptions, identity: Identity) -> Result<Self> {
        if options.dry_run {
            let scratch = tempfile::tempdir()?;
            return Ok(Self {
                path: scratch.path().to_owned(),
                _scratch: Some(scratch),
                _lock: None,
                made_target: false,
            });
        }
        let (target, name, made_target) =
            (&options.target, staging_name(identity), !options.target.exists());
        let open = || {
            std::fs::create_dir_all(target)?;
            let root = Dir::root(target)?;
            root.unlock()?;
            let dir = root
                .make_dir(&name)
                .or_else(|_| root.child(&name))
                .or_else(|_| root.make_dir(&name))?;
            // They are reached by path later, so they must be real directories now.
            for part in [&b"spool"[..], b"catalog", b"parts"] {
                dir.make_dir(part).or_else(|error| dir.child(part).map_err(|_| error))?;
            }
            dir.lock()
        };
        let lock = open().map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot restore into {}: {error}", shown_path(target)),
            )
        })?;
        Ok(Self {
            path: target.join(sys::path_from(&name)),
            _scratch: None,
            _lock: Some(lock),
            made_target,
        })
    }

    /// Leaves nothing behind if there is nothing to go on from.
    fn abandon(&self) {
        ["spool", "parts"].iter().for_each(|part| _ = std::fs::remove_dir(self.path.join(part)));
        if ["spool", "parts"].iter().all(|part| !self.path.join(part).exists()) {
            let _ = std::fs::remove_dir_all(&self.path);
        }
        if let Some(target) = self.path.parent().filter(|_| self.made_target) {
            let _ = std::fs::remove_dir(target);
        }
    }
}

/// What a restore reads from.
struct Backup {
    env: Arc<Env>,
    keys: Arc<Keys>,
    catalog: Arc<Catalog>,
    snapshots: Vec<SnapshotId>,
    /// Packs to pass over where a chunk is in another too.
    avoid: PackSet,
    fetcher: Fetcher,
    /// Holders that are away have more of the catalog.
    is_waiting: bool,
    report: RestoreReport,
}

/// Restores on a machine with no state. Nothing is written to any holder.
pub async fn from_phrase(
    reader: Reader,
    starts: &[Start],
    options: &RestoreOptions,
    progress: &Progress,
) -> Result<RestoreReport> {
    let (staging, patience) =
        (Staging::open(options, reader.keys.identity())?, Patience::of(options.wait));
    let restore = async {
        let remote = Remote::find(
            reader,
            starts,
            staging.path.join("spool"),
            options.wait,
            progress.clone(),
        )
        .await?;
        open_remote(remote, &staging.path, options, patience)
            .await?
            .restore(&staging.path, options, patience, progress)
            .await
    };
    restore.await.inspect_err(|_| staging.abandon())
}

async fn open_remote(
    mut remote: Remote,
    staging: &Path,
    options: &RestoreOptions,
    patience: Patience,
) -> Result<Backup> {
    let dir = staging.join("catalog");
    let is_all = options.folder.is_none()
        || remote.bodies().first().is_some_and(|(_, body)| body.folders.len() == 1);
    remote.fetcher.hoards = is_all && options.include.is_empty() && !options.dry_run;
    let (found, snapshots) = loop {
        let found = remote.catalog(&dir, patience, |_| true).await?;
        let bodies =
            found.records.iter().filter_map(|record| record.body(&remote.reader.keys).ok());
        let snapshots: Vec<SnapshotId> =
            bodies.flat_map(|body| body.snapshots).map(SnapshotId).collect();
        let absent = remote.fetcher.absent();
        if !snapshots.is_empty() || !remote.fetcher.has_unheard() || patience.is_over() {
            break (found, snapshots);
        }
        remote.fetcher.tell(format!(
            "Waiting for {absent} to come online: no friend who is online knows of a snapshot."
        ));
        remote.fetcher.wait_for_records(patience).await?;
    };
    remote.fetcher.hoards = false;
    let catalog = remote.open_catalog(&dir, found.packs).await?;
    let readable: Vec<SnapshotId> =
        snapshots.iter().copied().filter(|id| catalog.snapshots.contains_key(id)).collect();
    let mut report = RestoreReport::default();
    let why = match found.is_waiting {
        true => format!(
            "too few of its holders are online; try again when {} can be reached",
            remote.fetcher.absent()
        ),
        false => "too many of its holders have lost their part".into(),
    };
    if readable.is_empty() && !snapshots.is_empty() {
        return Err(Error::NoCatalog { why, is_waiting: found.is_waiting });
    } else if found.fell_back && readable.len() < snapshots.len() {
        report.fell_back = options.snapshot.is_none();
        report
            .warnings
            .push(format!("some snapshots, perhaps the newest, cannot be listed: {why}"));
    }
    let Reader { env, keys, .. } = remote.reader;
    Ok(Backup {
        env,
        keys,
        catalog,
        snapshots: readable,
        avoid: PackSet::new(),
        fetcher: remote.fetcher,
        is_waiting: found.is_waiting,
        report,
    })
}

impl Owner {
    pub async fn restore(
        self: &Arc<Self>,
        options: &RestoreOptions,
        progress: &Progress,
    ) -> Result<RestoreReport> {
        let (staging, patience) =
            (Staging::open(options, self.home.me.keys.identity())?, Patience::of(options.wait));
        let restore = async {
            self.open_backup(&staging.path, options, patience, progress)
                .await?
                .restore(&staging.path, options, patience, progress)
                .await
        };
        let mut report = restore.await.inspect_err(|_| staging.abandon())?;
        if report.is_whole() && !options.dry_run && options.include.is_empty() {
            for restored in &report.folders {
                let Some(folder) = self
                    .home
                    .folders
                    .get()
                    .named(&restored.name)
                    .filter(|folder| folder.held)
                    .cloned()
                else {
                    continue;
                };
                let place = if options.folder.is_some() {
                    options.target.clone()
                } else {
                    options.target.join(&folder.name)
                };
                if sys::file_id(&place) == sys::file_id(&folder.path) {
                    self.release_folder(folder.name).await?;
                } else {
                    let (name, place) =
                        (words::quoted(&folder.name), words::quoted(&place.to_string_lossy()));
                    report.warnings.push(format!(
                        "to back {} up from its new place, run `p2pbackup folder add {place} --name {name}`",
                        folder.name
                    ));
                }
            }
        }
        Ok(report)
    }

    async fn open_backup(
        self: &Arc<Self>,
        staging: &Path,
        options: &RestoreOptions,
        patience: Patience,
        progress: &Progress,
    ) -> Result<Backup> {
        let mut remote = self.remote(staging.join("spool"), progress.clone());
        let is_current = {
            let state = self.state.lock();
            state.foreign.is_empty()
                && !state.ledger.superseded
                && state.ledger.published().next().is_some()
        };
        let local = if is_current {
            Some(self.work(|owner| owner.read_catalog(false)).await?)
        } else {
            None
        };
        let Some((catalog, _)) = local.filter(|(_, missing)| missing.is_empty()) else {
            return open_remote(remote, staging, options, patience).await;
        };
        let state = self.state.lock();
        let (view, ledger) = (self.view(&state), &state.ledger);
        remote.fetcher.sources.clear();
        for friend in &view.book.friends {
            let source = DownloadSource::new(friend, self.link_in(&state, friend));
            let expected = || {
                ledger.packs.values().flat_map(|pack| supply::keys_on(pack, friend.slot)).collect()
            };
            remote.fetcher.add(if ledger.peers.get(&friend.slot).is_some_and(|peer| peer.listed) {
                source.expecting(expected())
            } else {
                source
            });
        }
        let (env, keys, snapshots) = (
            self.home.env.clone(),
            self.home.me.keys.clone(),
            ledger.published().map(|snap| snap.id).collect(),
        );
        Ok(Backup {
            env,
            keys,
            catalog,
            snapshots,
            avoid: view.out_of_reach(ledger),
            fetcher: remote.fetcher,
            is_waiting: false,
            report: RestoreReport::default(),
        })
    }
}

/// The one of `ids` that begins as `typed` does.
pub(super) fn resolve(ids: impl Iterator<Item = SnapshotId>, typed: &str) -> Result<SnapshotId> {
    let mut matching: Vec<SnapshotId> = ids
        .filter(|id| !typed.is_empty() && id.to_string().starts_with(&typed.to_lowercase()))
        .collect();
    matching.sort_unstable();
    matching.dedup();
    match matching[..] {
        [id] => Ok(id),
        [] => Err(Error::NotFound { kind: "snapshot", name: shown(typed), list: "snapshots" }),
        _ => Err(Error::Usage(format!(
            "several snapshots begin with \"{}\"; give more of the id",
            shown(typed)
        ))),
    }
}

/// The snapshot that was named, or for each folder its newest complete one, or else its largest checkpoint.
fn choose(
    catalog: &Catalog,
    ids: &[SnapshotId],
    options: &RestoreOptions,
) -> Result<Vec<(SnapshotId, pb::Snapshot)>> {
    let named = options
        .snapshot
        .as_ref()
        .filter(|typed| *typed != "latest")
        .map(|typed| resolve(ids.iter().copied(), typed))
        .transpose()?;
    let mut all = ids
        .iter()
        .filter(|id| named.is_none_or(|named| named == **id))
        .map(|id| Ok((*id, catalog.snapshot(*id)?)))
        .collect::<Result<Vec<_>>>()?;
    if all.is_empty() {
        return Err(Error::NoSnapshots(
            "; if they were deleted, `p2pbackup undelete` may bring them back",
        ));
    }
    let names: std::collections::BTreeSet<String> =
        all.iter().map(|(_, snapshot)| shown(&snapshot.folder)).collect();
    all.retain(|(_, snapshot)| options.folder.as_ref().is_none_or(|name| *name == snapshot.folder));
    if let (Some(name), true) = (&options.folder, all.is_empty()) {
        return Err(Error::NotInBackup(shown(name), words::list(&Vec::from_iter(names))));
    }
    all.sort_by_key(|(_, s)| {
        (
            s.folder.clone(),
            std::cmp::Reverse((!s.partial, if s.partial { s.bytes } else { 0 }, s.order())),
        )
    });
    all.dedup_by_key(|(_, snapshot)| snapshot.folder.clone());
    Ok(all)
}

impl Backup {
    async fn restore(
        mut self,
        staging: &Path,
        options: &RestoreOptions,
        patience: Patience,
        progress: &Progress,
    ) -> Result<RestoreReport> {
        progress.begin("Preparing the restore", 0);
        let include = (!options.include.is_empty())
            .then(|| Globs::new(&options.include, false))
            .transpose()?;
        let (catalog, keys, avoid) = (self.catalog.clone(), self.keys.clone(), self.avoid.clone());
        let (ids, copy, parts, mut report) =
            (self.snapshots, options.clone(), staging.join("parts"), self.report);
        let prepare = move || {
            let chosen = choose(&catalog, &ids, &copy)?;
            for (id, snapshot) in &chosen {
                let path = if copy.folder.is_some() {
                    copy.target.clone()
                } else {
                    copy.target.join(&snapshot.folder)
                };
                let (name, time) = (shown(&snapshot.folder), words::timestamp(snapshot.time));
                report.folders.push(RestoredFolder {
                    name,
                    snapshot: id.to_string(),
                    time,
                    partial: snapshot.partial,
                    path: shown_path(&path),
                });
                let flaws = [
                    (snapshot.skipped, "could not be read"),
                    (snapshot.unsettled, "kept changing"),
                ];
                for (files, flaw) in flaws.into_iter().filter(|(files, _)| *files > 0) {
                    report
                        .warnings
                        .push(format!("{} {flaw} when {id} was made", words::count(files, "file")));
                }
            }
            let mut planner = Planner::new(catalog, keys, &copy, &parts, include, avoid, report)?;
            chosen.iter().try_for_each(|(_, snapshot)| planner.add_folder(snapshot))?;
            planner.finish()
        };
        let (writer, mut pieces, mut report) = self.env.work(prepare).await?;
        let length = |no: &u32| self.catalog.packs.get(no).map_or(0, |pack| u64::from(pack.length));
        report.download_bytes = pieces.keys().map(length).sum();
        let Some(writer) = writer.map(Arc::new) else { return Ok(report) };

        let mut is_waiting = false;
        while !pieces.is_empty() {
            progress.begin("Restoring", pieces.keys().map(length).sum());
            let (numbers, work): (Vec<u32>, Vec<_>) = pieces.into_iter().unzip();
            let ids: Vec<PackId> = numbers
                .iter()
                .map(|no| self.catalog.packs.get(no).map(|pack| pack.id).unwrap_or_default())
                .collect();
            let (work, sink) = (Arc::new(work), writer.clone());
            let shared = work.clone();
            let outcome = self
                .fetcher
                .fetch(&ids, patience, move |index, pack| sink.write_pack(pack, &shared[index]))
                .await?;
            self.avoid
                .extend(outcome.lost.iter().chain(&outcome.unreached).map(|index| numbers[*index]));
            is_waiting |= !outcome.unreached.is_empty();
            // A chunk may be in a second pack.
            pieces = plan::Pieces::new();
            let waiting = format!(
                "its holders are away; run the restore again when {} can be reached",
                self.fetcher.absent()
            );
            for (indexes, why) in [
                (outcome.lost, "too few of its fragments are left"),
                (outcome.unreached, &waiting[..]),
            ] {
                for piece in indexes.into_iter().flat_map(|index| &work[index]) {
                    match self
                        .catalog
                        .data
                        .places(piece.id)
                        .map(|(_, place)| place)
                        .find(|place| !self.avoid.contains(place.pack))
                    {
                        Some(place) => pieces.entry(place.pack).or_default().push(piece.at(place)),
                        None => writer.fail(piece.file, why),
                    }
                }
            }
        }
        report.warnings.extend(self.fetcher.complaints().map(|(_, complaint)| complaint));
        let staging = staging.to_owned();
        // With holders away, what has come is kept for the next run.
        self.env
            .work(move || {
                writer.finish(report, Some(&staging).filter(|_| !is_waiting).map(PathBuf::as_path))
            })
            .await
    }
}
