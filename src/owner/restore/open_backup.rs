//! Opening a backup from its holders, and running a restore from start to end.
//!
//! A restore chooses the snapshots, plans what the target lacks, downloads those packs and writes
//! their chunks. Every file ends up with exactly its stored bytes, or is named in the report.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::choose::choose;
use super::fallback::older_whole_snapshots;
use super::options::{RestoreOptions, RestoreReport, RestoredFolder};
use super::piece::{Piece, Pieces};
use super::plan::{Plan, Planner};
use super::staging::note_snapshots;
use super::write::Writer;
use crate::format::escape::{shown, shown_path};
use crate::format::{PackId, SnapshotId, history, keys::Keys, pb};
use crate::owner::download::{Fetcher, Found, Outcome, Patience, Remote};
use crate::owner::error::{Error, Result};
use crate::owner::ledger::{PackNo, PackSet};
use crate::owner::local::catalog::Catalog;
use crate::owner::progress::Progress;
use crate::store::env::Env;
use crate::words;

/// The part of the catalog that is away may belong only to old snapshots.
const GO_ON_WITH_PART: &str = "`--wait 0s` goes on with the snapshots that can be listed now";

/// A backup whose catalog is loaded, so that files can be read from it.
pub struct OpenBackup {
    pub env: Arc<Env>,
    pub keys: Arc<Keys>,
    pub catalog: Arc<Catalog>,
    /// The snapshots that can be chosen from.
    pub snapshots: Vec<SnapshotId>,
    /// Those of them that the newest were made without knowing of.
    pub divergent: Vec<SnapshotId>,
    /// Packs that are probably unavailable. A chunk is read from another pack if one has it.
    pub avoid: PackSet,
    pub fetcher: Fetcher,
    /// Holders that are offline may have more of the catalog.
    pub is_waiting: bool,
    /// The report so far, with any warnings from opening the backup.
    pub report: RestoreReport,
}

/// Opens a backup by downloading its catalog from the holders into `staging`.
pub async fn open_remote(
    mut remote: Remote,
    staging: &Path,
    options: &RestoreOptions,
    patience: Patience,
) -> Result<OpenBackup> {
    let dir = staging.join("catalog");
    // Until the catalog is here, nobody knows which packs hold which files. So prefetching is only
    // worthwhile if the whole backup is wanted.
    let wants_all_folders = options.folder.is_none()
        || remote.bodies().first().is_some_and(|(_, newest)| newest.folders.len() == 1);
    remote.fetcher.prefetches = wants_all_folders && !options.is_partial() && !options.dry_run;
    remote.fetcher.adviser = Some(Arc::new(|_| vec![GO_ON_WITH_PART.into()]));
    let (found, listed) = wait_for_snapshots(&mut remote, &dir, patience).await?;
    remote.fetcher.adviser = None;
    remote.fetcher.prefetches = false;

    let divergent = divergent_snapshots(&found, &remote.reader.keys);
    let is_waiting = !found.awaited.is_empty();
    let catalog = remote.open_catalog(&dir, found.packs, is_waiting).await?;
    let readable: Vec<SnapshotId> =
        listed.iter().copied().filter(|id| catalog.snapshots.contains_key(id)).collect();
    let why = if is_waiting {
        let offline = remote.fetcher.offline_names();
        format!("too few of its holders are online; try again when {offline} can be reached")
    } else {
        "too many of its holders have lost their part".into()
    };
    if readable.is_empty() && !listed.is_empty() {
        return Err(Error::NoCatalog { why, is_waiting });
    }
    let mut report = RestoreReport::default();
    if found.fell_back && readable.len() < listed.len() {
        report.fell_back = options.snapshot.is_none();
        let warning = format!("some snapshots, perhaps the newest, cannot be listed: {why}");
        report.warnings.push(warning);
    }
    Ok(OpenBackup {
        env: remote.reader.env,
        keys: remote.reader.keys,
        catalog,
        snapshots: readable,
        divergent,
        avoid: PackSet::new(),
        fetcher: remote.fetcher,
        is_waiting,
        report,
    })
}

/// Those that a merge has marked, and those of histories that the newest record has not merged.
fn divergent_snapshots(found: &Found, keys: &Keys) -> Vec<SnapshotId> {
    let (heads, _) = history::heads(found.records.clone());
    let mut bodies = heads.iter().filter_map(|record| record.body(keys).ok());
    let Some(newest) = bodies.next() else { return Vec::new() };
    let named: BTreeSet<u64> = newest.snapshots.into_iter().collect();
    let unmerged = bodies.flat_map(|body| body.snapshots).filter(|id| !named.contains(id));
    unmerged.chain(newest.divergent).map(SnapshotId).collect()
}

/// Downloads the catalog into `dir`, and returns it with the snapshots that its records list. While
/// they list none, it waits for holders that have not answered yet.
async fn wait_for_snapshots(
    remote: &mut Remote,
    dir: &Path,
    patience: Patience,
) -> Result<(Found, Vec<SnapshotId>)> {
    loop {
        let found = remote.catalog(dir, patience, |_| true).await?;
        let bodies =
            found.records.iter().filter_map(|record| record.body(&remote.reader.keys).ok());
        let snapshots: Vec<SnapshotId> =
            bodies.flat_map(|body| body.snapshots).map(SnapshotId).collect();
        if !snapshots.is_empty() || !remote.fetcher.has_unlisted_source() || patience.is_over() {
            return Ok((found, snapshots));
        }
        let offline = remote.fetcher.offline_names();
        remote.fetcher.tell(format!(
            "Waiting for {offline} to come online: no friend who is online knows of a snapshot."
        ));
        remote.fetcher.wait_for_records(patience).await?;
    }
}

impl OpenBackup {
    /// New snapshots go to whoever is awake, so those who are awake now may know of none.
    pub fn unheard_warning(&self) -> Option<String> {
        let names = self.fetcher.unheard_friends()?;
        Some(format!(
            "{names} did not answer, and may know of a newer snapshot; if the one restored is \
             older than you expect, restore again once they are online"
        ))
    }

    /// Restores what `options` ask for. `staging` is the path of an open staging directory.
    pub async fn restore(
        mut self,
        staging: &Path,
        options: &RestoreOptions,
        patience: Patience,
        progress: &Progress,
    ) -> Result<RestoreReport> {
        let written = self.write(staging, options, patience, progress).await?;
        if options.dry_run {
            return Ok(written.report);
        }
        self.finish(staging, written).await
    }

    /// Plans the restore and writes its files. It stops early if the fetcher becomes outdated.
    pub(super) async fn write(
        &mut self,
        staging: &Path,
        options: &RestoreOptions,
        patience: Patience,
        progress: &Progress,
    ) -> Result<Written> {
        progress.begin("Preparing the restore", 0);
        let Plan { writer, mut pieces, mut report } = self.plan(staging, options).await?;
        report.download_bytes = self.download_size(&pieces);
        let writer = Arc::new(writer);
        let mut has_unreached_packs = false;
        while !pieces.is_empty() && !options.dry_run && !self.fetcher.is_outdated() {
            progress.begin("Restoring", self.download_size(&pieces));
            let pass = self.download_pass(pieces, &writer, patience).await?;
            has_unreached_packs |= pass.has_unreached_packs;
            pieces = pass.retry;
        }
        Ok(Written { writer, report, has_unreached_packs })
    }

    pub(super) async fn finish(
        mut self,
        staging: &Path,
        written: Written,
    ) -> Result<RestoreReport> {
        let Written { writer, mut report, has_unreached_packs } = written;
        report.warnings.extend(self.fetcher.complaints().map(|(_, complaint)| complaint));
        report.awaits_holders = has_unreached_packs || self.is_waiting;
        // If holders were offline, what has arrived is kept for the next run.
        let to_remove: Option<PathBuf> = (!has_unreached_packs).then(|| staging.to_owned());
        // What failed for a reason in the target would fail with any snapshot. The advice comes
        // from the catalog, which goes with the staging directory.
        let lacks_packs = self.is_waiting || report.fell_back || !self.avoid.is_empty();
        let advice = if lacks_packs { self.fetcher.advice().await } else { Vec::new() };
        let mut report = self.env.work(move || writer.finish(report, to_remove.as_deref())).await?;
        if report.failed.count > 0 {
            if self.is_waiting {
                report.warnings.push(format!(
                    "part of the catalog is with holders who are offline; run the restore again \
                     when {} can be reached",
                    self.fetcher.offline_names()
                ));
            }
            report.warnings.extend(advice);
        }
        Ok(report)
    }

    /// Chooses the snapshots and compares them with the target. The plan takes over the report.
    async fn plan(&mut self, staging: &Path, options: &RestoreOptions) -> Result<Plan> {
        let catalog = self.catalog.clone();
        let keys = self.keys.clone();
        // Rotated disks can each have their own pack of a chunk.
        self.fetcher.look_for_disks().await;
        let mut avoid = self.avoid.clone();
        let absent =
            catalog.packs.iter().filter(|(_, pack)| self.fetcher.may_need_absent_disk(pack.id));
        avoid.extend(absent.map(|(no, _)| *no));
        let ids = self.snapshots.clone();
        let divergent = std::mem::take(&mut self.divergent);
        let mut report = std::mem::take(&mut self.report);
        let options = options.clone();
        let staging = staging.to_owned();
        let plan = move || {
            let chosen = choose(&catalog, &ids, &divergent, &options)?;
            for (id, snapshot) in &chosen {
                report_snapshot(&mut report, *id, snapshot, &options);
            }
            if !options.dry_run && !options.is_partial() {
                report.warnings.extend(note_snapshots(&staging, &report.folders));
            }
            let parts = staging.join("parts");
            let mut planner = Planner::new(catalog, keys, &options, &parts, avoid, report)?;
            for (_, snapshot) in &chosen {
                planner.add_folder(snapshot)?;
            }
            let chosen: Vec<_> = chosen.into_iter().map(|(_, snapshot)| snapshot).collect();
            planner.finish().map(|plan| (plan, chosen))
        };
        let (plan, chosen) = self.env.work(plan).await.map_err(|it| self.catalog.explain(it))?;
        let catalog = self.catalog.clone();
        let ids = std::mem::take(&mut self.snapshots);
        self.fetcher.adviser =
            Some(Arc::new(move |at_hand| older_whole_snapshots(&catalog, &ids, &chosen, at_hand)));
        Ok(plan)
    }

    /// The total length of the packs that hold `pieces`.
    fn download_size(&self, pieces: &Pieces) -> u64 {
        let packs = pieces.keys().filter_map(|no| self.catalog.packs.get(no));
        packs.map(|pack| u64::from(pack.length)).sum()
    }

    /// Downloads the packs that hold `pieces`, and writes each one's pieces as it arrives.
    async fn download_pass(
        &mut self,
        pieces: Pieces,
        writer: &Arc<Writer>,
        patience: Patience,
    ) -> io::Result<Pass> {
        let (packs, pieces_by_pack): (Vec<PackNo>, Vec<Vec<Piece>>) = pieces.into_iter().unzip();
        let pieces_by_pack = Arc::new(pieces_by_pack);
        let ids: Vec<PackId> = packs
            .iter()
            .map(|no| self.catalog.packs.get(no).map(|pack| pack.id).unwrap_or_default())
            .collect();
        let sink = {
            let writer = writer.clone();
            let pieces_by_pack = pieces_by_pack.clone();
            move |index: usize, pack| writer.write_pack(pack, &pieces_by_pack[index])
        };
        let outcome = self.fetcher.fetch(&ids, patience, sink).await?;
        let missing = || outcome.lost.iter().chain(&outcome.unreached).copied();
        self.avoid.extend(missing().map(|index| packs[index]));

        let mut retry = Pieces::new();
        for index in missing() {
            let why = self.why_missing(&outcome, index);
            self.retry_or_fail(&pieces_by_pack[index], &why, writer, &mut retry);
        }
        Ok(Pass { retry, has_unreached_packs: !outcome.prospects.is_empty() })
    }

    /// Why the files of an undelivered pack are not restored. They are called lost only if no
    /// holder that has not answered could have them.
    fn why_missing(&self, outcome: &Outcome, index: usize) -> String {
        let Some(prospect) = outcome.prospects.get(&index) else {
            return "too few of its fragments are left".into();
        };
        let names = self.fetcher.names_in(prospect);
        if prospect.awaited.is_some() {
            format!("its holders are away; run the restore again when {names} can be reached")
        } else {
            format!(
                "too few of its fragments are left with the holders that answered, so it is \
                 probably lost; to be sure, run the restore again when {names} can be reached"
            )
        }
    }

    /// Handles the pieces of a pack that could not be downloaded. A piece whose chunk is also in
    /// another pack is added to `retry`. For any other, its file fails with the reason `why`.
    fn retry_or_fail(&self, pieces: &[Piece], why: &str, writer: &Writer, retry: &mut Pieces) {
        for piece in pieces {
            let mut places = self.catalog.data.places(piece.id).map(|(_, place)| place);
            match places.find(|place| !self.avoid.contains(place.pack)) {
                Some(place) => retry.entry(place.pack).or_default().push(piece.moved_to(place)),
                None => writer.fail(piece.file, why),
            }
        }
    }
}

/// A restore whose files have been written, and that has yet to be finished.
pub(super) struct Written {
    pub writer: Arc<Writer>,
    pub report: RestoreReport,
    has_unreached_packs: bool,
}

/// The result of one pass of downloading.
struct Pass {
    /// The pieces to try again from other packs.
    retry: Pieces,
    /// Some pack could not be downloaded, and holders that did not answer may have it.
    has_unreached_packs: bool,
}

/// Adds a chosen snapshot to the report, with a warning if its backup had problems with files.
fn report_snapshot(
    report: &mut RestoreReport,
    id: SnapshotId,
    snapshot: &pb::Snapshot,
    options: &RestoreOptions,
) {
    let path = match options.folder {
        Some(_) => options.target.clone(),
        None => options.target.join(&snapshot.folder),
    };
    report.folders.push(RestoredFolder {
        name: shown(&snapshot.folder),
        snapshot: id.to_string(),
        time: words::timestamp(snapshot.time),
        partial: snapshot.partial,
        path: shown_path(&path),
    });
    let problems = [
        (snapshot.skipped, "could not be read or did not fit"),
        (snapshot.unsettled, "kept changing"),
    ];
    for (count, problem) in problems {
        if count > 0 {
            let files = words::count(count, "file");
            report.warnings.push(format!("{files} {problem} when {id} was made"));
        }
    }
}
