//! Driving one scan: handing its packs to the uploader, and its snapshots to the ledger.
//!
//! Invariant: a pack can be made again after a crash before its first fragment is sent. So its
//! recipe is written first, or for a catalog pack the pack itself.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::room::early_warning;
use super::scan::{Contents, PROVISIONAL, ScanRules, Scanner, SealedPack, Survey, Tally};
use super::scan_setup::{Before, LastScan, ScanMode, ScanSetup, open_folder, set_up};
use crate::format::escape::shown_path;
use crate::format::{VERSION, pb};
use crate::owner::error::{Error, Result};
use crate::owner::ledger::rules::deletion::Scope;
use crate::owner::ledger::rules::fresh::scan_budget;
use crate::owner::ledger::{NewPack, PackContents, PackNo, PackSet, Snapshot, Stage};
use crate::owner::load::CatalogLoader;
use crate::owner::local::LocalStore;
use crate::owner::local::catalog::Catalog;
use crate::owner::progress::Progress;
use crate::owner::state::{LargestFiles, SharedState, State};
use crate::owner::task::Finally;
use crate::store::folders::Folder;
use crate::store::history::EventKind;
use crate::store::home::Home;
use crate::sys::{self, Source};
use crate::words::{count, size};

/// However slow the uplink, a checkpoint is made this often.
const CHECKPOINT_TIME: Duration = Duration::from_secs(30 * 60);
/// A scan that ends sooner than this is not worth measuring for its progress bar.
const MEASURE_AFTER: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trigger {
    /// Makes a snapshot even if nothing has changed. During a pause it reads on without sending, so
    /// that the command can end and say why.
    Command { allow_empty: bool },
    /// Makes no snapshot of an unchanged folder, and waits out a pause.
    Interval,
    /// The same before the interval is over. If change notices are the only reason, it reads just
    /// the directories that they name.
    Request,
}

impl Trigger {
    fn is_command(self) -> bool {
        matches!(self, Self::Command { .. })
    }
}

pub struct Scanned {
    pub tally: Tally,
    pub added_bytes: u64,
    /// The folder's excludes that left nothing out.
    pub unmatched: Vec<String>,
    /// What has happened to most of the files since the last snapshot, if anything has.
    pub damage: Option<String>,
    /// It passed no directory over.
    pub is_whole: bool,
}

impl Scanned {
    fn new(scanner: Scanner, rules: &ScanRules, before: Before) -> Self {
        Self {
            added_bytes: scanner.added_bytes(),
            unmatched: rules.excludes.unmatched(),
            damage: before.damage(scanner.tally()),
            is_whole: !scanner.has_shortcut(),
            tally: scanner.into_tally(),
        }
    }
}

/// What a scan keeps between its steps, beside the scanner.
struct Run<'a> {
    folder: &'a Folder,
    /// The date at which it began, which all its snapshots carry.
    time: i64,
    /// From the scanner's provisional pack numbers to the ledger's.
    numbers: BTreeMap<PackNo, PackNo>,
    /// The length of its packs so far.
    packed_bytes: u64,
    /// Its packs are fresh until they are longer than this in all.
    fresh_budget: Option<u64>,
    before: Before,
}

/// How far a scan had come at its last checkpoint.
struct Checkpoint {
    added_bytes: u64,
    files: u64,
    at: Instant,
}

impl Checkpoint {
    fn of(scanner: &Scanner) -> Self {
        Self { added_bytes: scanner.added_bytes(), files: scanner.files(), at: Instant::now() }
    }

    /// The steps grow with what is stored, so a terabyte makes dozens of checkpoints, not
    /// thousands.
    fn is_next_due(&self, scanner: &Scanner, min_step: u64) -> bool {
        let added = scanner.added_bytes() - self.added_bytes;
        let step = min_step.max(self.added_bytes / 4).max(1);
        let is_due = added >= step || (added > 0 && self.at.elapsed() >= CHECKPOINT_TIME);
        is_due && scanner.files() > self.files && !scanner.is_done()
    }
}

impl From<&SealedPack> for NewPack {
    fn from(sealed: &SealedPack) -> Self {
        let contents = match &sealed.contents {
            Contents::Data { volatile, .. } => PackContents::Data { volatile: *volatile },
            Contents::Catalog(manifests) => PackContents::Catalog { manifests: manifests.clone() },
        };
        Self { id: sealed.id, length: sealed.bytes.len() as u32, contents }
    }
}

#[derive(Clone)]
pub struct ScanRunner {
    home: Arc<Home>,
    state: SharedState,
    local: LocalStore,
    catalogs: CatalogLoader,
    /// By folder. One is here only if every change since it began is still to be read.
    last_scans: Arc<Mutex<BTreeMap<String, LastScan>>>,
}

impl ScanRunner {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        local: LocalStore,
        catalogs: CatalogLoader,
    ) -> Self {
        Self { home, state, local, catalogs, last_scans: Arc::default() }
    }

    /// Has the folder's next scan read all of it.
    pub(super) fn forget_last_scan(&self, folder: &str) {
        self.last_scans.lock().remove(folder);
    }

    pub(super) async fn scan(
        &self,
        folder: &Folder,
        trigger: Trigger,
        progress: &Progress,
    ) -> Result<Scanned> {
        let _job = self.state.locks().job.lock().await;
        let is_noticed = self.state.edit(|state| state.activity.scan_started(&folder.name));
        let last_scan = self.last_scans.lock().remove(&folder.name);
        // What a hook has just written has not been noticed yet.
        let has_hook = self.home.settings().hooks.before_backup.is_some();
        let since = last_scan.filter(|_| trigger == Trigger::Request && is_noticed && !has_hook);
        let _scanning =
            Finally(|| self.state.edit(|state| state.activity.scan_ended(&folder.name)));
        progress.begin(format!("Backing up {}", folder.name), 0);
        let allow_empty = trigger == Trigger::Command { allow_empty: true };
        let mode = |since| ScanMode { allow_empty, is_dry: false, since };
        let kept = self.catalogs.kept().await;
        let mut is_checked = kept.is_none();
        let mut setup = self.set_up(folder, kept, mode(since)).await?;
        loop {
            let measuring =
                self.measure(&folder.name, setup.source.clone(), setup.rules.clone(), progress);
            let scanned = tokio::select! {
                biased;
                scanned = self.drive(folder, setup, is_checked, trigger, progress) => scanned?,
                never = measuring => match never {},
            };
            if let Some(scanned) = scanned {
                return Ok(scanned);
            }
            // Loading the catalog anew fetches what is damaged from the holders.
            setup = self.set_up(folder, None, mode(None)).await?;
            is_checked = true;
        }
    }

    /// Reads what a backup would read, and throws the packs away.
    pub(super) async fn scan_dry(
        &self,
        folder: &Folder,
        allow_empty: bool,
        progress: &Progress,
    ) -> Result<Scanned> {
        let _job = self.state.locks().job.lock().await;
        progress.begin(format!("Reading {}", folder.name), 0);
        let ScanSetup { mut scanner, rules, before, .. } =
            self.set_up(folder, None, ScanMode { allow_empty, is_dry: true, since: None }).await?;
        while !scanner.is_done() {
            let step = move || {
                scanner.step();
                scanner.take_sealed();
                scanner
            };
            scanner = self.home.env.work(step).await;
            progress.set_done(scanner.position());
        }
        Ok(Scanned::new(*scanner, &rules, before))
    }

    async fn set_up(
        &self,
        folder: &Folder,
        kept: Option<Arc<Catalog>>,
        mode: ScanMode,
    ) -> Result<ScanSetup> {
        let catalog = match kept {
            Some(catalog) => catalog,
            None => self.catalogs.load().await?,
        };
        let this = self.clone();
        let folder = folder.clone();
        self.home.env.work(move || set_up(&this.home, &this.state, &folder, catalog, mode)).await
    }

    /// Finds the folder's size for the progress bar, and warns if that is beyond the holders'
    /// room. It stops when it is dropped.
    async fn measure(
        &self,
        folder: &str,
        source: Arc<dyn Source>,
        rules: Arc<ScanRules>,
        progress: &Progress,
    ) -> Infallible {
        tokio::time::sleep(MEASURE_AFTER).await;
        let (bytes, largest) = self.survey(source, rules).await.unwrap_or_default();
        progress.set_total(bytes);
        self.state.edit_quietly(|state| {
            state.activity.scan_advanced(folder, |scan| scan.total = Some(bytes));
        });
        let warning = early_warning(&self.state.read(), folder, bytes, &largest);
        if let Some(warning) = warning {
            tracing::warn!("{warning}");
            progress.note(warning);
        }
        self.measure_waiting(folder).await;
        std::future::pending().await
    }

    /// Measures the folders whose first backup comes after this one, as they are left to send too.
    async fn measure_waiting(&self, current: &str) {
        let folders = self.home.folders.get();
        for folder in folders.folders.iter().filter(|it| it.name != current && !it.held) {
            let is_known = {
                let state = self.state.read();
                state.ledger.history_of(&folder.name).next().is_some()
                    || state.activity.waiting_size(&folder.name).is_some()
            };
            if is_known {
                continue;
            }
            let (home, to_open) = (self.home.clone(), folder.clone());
            let opened = self.home.env.work(move || open_folder(&home, &to_open)).await;
            if let Ok((source, rules)) = opened
                && let Some((bytes, _)) = self.survey(source, rules).await
            {
                self.state
                    .edit_quietly(|it| it.activity.waiting_folder_measured(&folder.name, bytes));
            }
        }
    }

    /// The size of a folder, and its largest files. It stops when it is dropped.
    async fn survey(
        &self,
        source: Arc<dyn Source>,
        rules: Arc<ScanRules>,
    ) -> Option<(u64, LargestFiles)> {
        let is_wanted = Arc::new(AtomicBool::new(true));
        let _stop = Finally(|| is_wanted.store(false, Ordering::Relaxed));
        let go_on = is_wanted.clone();
        let measure = move || {
            Survey { rules: &rules, source: &*source }.measure(|| go_on.load(Ordering::Relaxed))
        };
        self.home.env.work(measure).await
    }

    /// On the schedule, it makes no snapshot if the folder turns out to be unchanged.
    ///
    /// Unless the catalog `is_checked`, it gives up with `None` when a part of that cannot be read.
    /// Going on would drop the files that are only kept from the previous snapshot.
    async fn drive(
        &self,
        folder: &Folder,
        ScanSetup { mut scanner, baseline, rules, before, .. }: ScanSetup,
        is_checked: bool,
        trigger: Trigger,
        progress: &Progress,
    ) -> Result<Option<Scanned>> {
        let mut run = Run {
            folder,
            time: self.home.env.now(),
            numbers: BTreeMap::new(),
            packed_bytes: 0,
            fresh_budget: None,
            before,
        };
        let mut checkpoint = Checkpoint::of(&scanner);
        while !scanner.is_done() {
            self.state.wait_until(|state| trigger.is_command() || state.may_scan_unasked()).await;
            // The last step's packs are handed over while the next step runs.
            let handing_over = self.hand_over(&mut run, scanner.take_sealed());
            let stepping = self.home.env.work(move || {
                scanner.step();
                scanner
            });
            let (handed_over, stepped) = futures::future::join(handing_over, stepping).await;
            handed_over?;
            scanner = stepped;
            if !is_checked && scanner.has_catalog_failed() {
                return Ok(None);
            }
            self.report_progress(&run, &scanner, progress);
            if checkpoint.is_next_due(&scanner, self.home.settings().checkpoint_size) {
                scanner = self.make_snapshot(&mut run, scanner).await?;
                checkpoint = Checkpoint::of(&scanner);
            }
        }
        if let Some(mount) = &scanner.tally().lost_mount {
            let mount = shown_path(&sys::below(&folder.path, mount));
            let why = io::Error::other(format!("{mount} was unmounted while it was being read"));
            return Err(Error::FolderUnreadable(shown_path(&folder.path), why));
        }
        let is_same = baseline.is_some_and(|baseline| {
            scanner.root() == Some(&baseline.root) && scanner.packs().is_subset(&baseline.packs)
        });
        if !is_same || trigger.is_command() {
            scanner = self.make_snapshot(&mut run, scanner).await?;
            self.home.history.note(EventKind::Backup, describe(folder, &scanner));
        }
        self.state.edit(|state| state.ledger.scan_completed(&folder.name));
        self.remember(&run, &mut scanner);
        Ok(Some(Scanned::new(*scanner, &rules, before)))
    }

    fn remember(&self, run: &Run, scanner: &mut Scanner) {
        let Some(root) = scanner.root().cloned() else { return };
        let mut known = scanner.take_known();
        known.renumber(&run.numbers);
        let folders = self.home.folders.get();
        let mut last_scans = self.last_scans.lock();
        last_scans.retain(|name, _| folders.named(name).is_some());
        let last = LastScan { folder: run.folder.clone(), root, known };
        last_scans.insert(run.folder.name.clone(), last);
    }

    fn report_progress(&self, run: &Run, scanner: &Scanner, progress: &Progress) {
        progress.set_done(scanner.position());
        self.state.edit_quietly(|state| {
            state.activity.scan_advanced(&run.folder.name, |scan| {
                scan.position = scanner.position();
                scan.added = scanner.added_bytes();
            });
        });
    }

    /// Makes a snapshot of all that has been read so far, which is a checkpoint if more is to come.
    async fn make_snapshot(
        &self,
        run: &mut Run<'_>,
        mut scanner: Box<Scanner>,
    ) -> Result<Box<Scanner>> {
        let Folder { name, .. } = run.folder;
        let new_series = run.folder.new_series();
        let draft = pb::Snapshot {
            series: self.state.edit(|state| state.ledger.continue_series(name, new_series)),
            version: VERSION,
            folder: name.clone(),
            path: sys::path_bytes(&run.folder.path),
            time: run.time,
            generation: self.home.me.generation,
            sequence: self.state.edit(|state| state.records.next_sequence()),
            ..Default::default()
        };
        let this = self.clone();
        let seal = move || {
            this.add_missing_manifests(&mut scanner)?;
            Result::Ok((scanner.snapshot(draft), scanner))
        };
        let ((id, stored, packs), mut scanner) = self.home.env.work(seal).await?;
        self.hand_over(run, scanner.take_sealed()).await?;
        let in_ledger =
            |no| if no < PROVISIONAL { no } else { run.numbers.get(&no).copied().unwrap_or(no) };
        let packs: PackSet = packs.iter().map(in_ledger).collect();
        let damage = run.before.damage(scanner.tally()).filter(|_| scanner.is_done());
        self.state.edit(|state| {
            if let Some(damage) = damage {
                tracing::warn!("{name}: {damage}, so the snapshot before is pinned");
                state.ledger.pin_before_damage(name, &damage);
            }
            let packs = state.ledger.with_manifests(packs);
            add_snapshot(state, Snapshot::pending(id, &stored, packs));
        });
        self.state.save().await?;
        Ok(scanner)
    }

    /// The packs of an interrupted scan have their manifests only in their recipes so far, and so
    /// do those whose catalog pack was lost. Blocks on the disk.
    fn add_missing_manifests(&self, scanner: &mut Scanner) -> Result<()> {
        let unlisted = self.state.edit_quietly(|state| {
            let view = state.view();
            state.ledger.forget_lost_manifests(scanner.packs(), |pack| !view.is_viable(pack));
            state.ledger.lacking_manifests(scanner.packs())
        });
        for id in unlisted {
            let unreadable = || io::Error::other(format!("the recipe of pack {id} cannot be read"));
            scanner.add_manifest(&self.local.read_recipe(id).ok_or_else(unreadable)?.manifest()?);
        }
        Ok(())
    }

    /// Journals each pack, waits until the uploader has room for it, and enters it in the ledger.
    async fn hand_over(&self, run: &mut Run<'_>, packs: Vec<SealedPack>) -> io::Result<()> {
        let folder = &run.folder.name;
        for mut pack in packs {
            if let Contents::Data { recipe, .. } = &mut pack.contents {
                recipe.folder.clone_from(folder);
            }
            let local = self.local.clone();
            let env = self.home.env.clone();
            let prepare = move || {
                let is_memory_tight = env.keep_memory_low();
                journal(&local, &pack).map(|()| (pack, is_memory_tight))
            };
            let (pack, is_memory_tight) = self.home.env.work(prepare).await?;
            self.state.wait_until(|state| state.uploads.has_room(is_memory_tight)).await;
            self.state.edit(|state| {
                let no = state.ledger.add_scanned_pack(folder, &NewPack::from(&pack));
                run.numbers.insert(pack.no, no);
                run.packed_bytes += pack.bytes.len() as u64;
                state.activity.scan_advanced(folder, |scan| scan.packed = run.packed_bytes);
                let budget = || scan_budget(&state.ledger, &state.view(), &self.home.env.sizes);
                if run.packed_bytes <= *run.fresh_budget.get_or_insert_with(budget) {
                    state.ledger.mark_fresh(no);
                }
                state.uploads.add_pack(no, pack.bytes.into());
            });
        }
        Ok(())
    }
}

/// A finished scan's line in the history.
fn describe(folder: &Folder, scanner: &Scanner) -> String {
    let tally = scanner.tally();
    let skipped = match tally.skipped.count {
        0 => String::new(),
        files => format!(" {} could not be backed up.", count(files, "file")),
    };
    format!(
        "{}: a snapshot of {}, which added {}.{skipped}",
        folder.name,
        count(tally.files, "file"),
        size(scanner.added_bytes())
    )
}

fn journal(local: &LocalStore, pack: &SealedPack) -> io::Result<()> {
    match &pack.contents {
        Contents::Data { recipe, .. } => local.write_recipe(pack.id, recipe),
        Contents::Catalog(_) => local.write_pack(pack.id, true, &pack.bytes),
    }
}

fn add_snapshot(state: &mut State, mut snapshot: Snapshot) {
    // One of its packs may have been lost while the scan went on.
    let view = state.view();
    let doomed = state.ledger.packs_among(&snapshot.packs, |pack| !view.is_viable(pack));
    if doomed.iter().any(|no| state.uploads.is_lost(no)) {
        snapshot.stage = Stage::Abandoned;
        state.activity.request_rescan(&snapshot.folder);
    }
    if !snapshot.partial {
        state.decide_and_apply(Scope::UnfinishedSnapshots { folder: &snapshot.folder });
        state.activity.forget_searches();
    }
    state.ledger.add_scanned_snapshot(snapshot);
    state.decide_and_apply(Scope::OversizedSnapshots);
}
