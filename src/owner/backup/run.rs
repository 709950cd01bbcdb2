//! Driving a scan: handing its packs to the uploader, and its snapshots to the ledger.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use super::scan::{Contents, PROVISIONAL, ScanInput, ScanRules, Scanner, Sealed, Tally};
use crate::format::escape::shown_path;
use crate::format::tree::Entry;
use crate::format::{SnapshotId, VERSION, pb};
use crate::owner::catalog::Catalog;
use crate::owner::filter::Excludes;
use crate::owner::ledger::{Pack, PackNo, PackSet, Snap, Stage};
use crate::owner::progress::Progress;
use crate::owner::{Error, Finally, Owner, Result, State, local, restore};
use crate::store::folders::Folder;
use crate::sys::{self, Source};

/// However slow the uplink, a checkpoint is made this often.
const CHECKPOINT_TIME: Duration = Duration::from_secs(30 * 60);
/// Finished snapshots that wait for sleeping friends. Beyond this, recent ones give way.
const MAX_PENDING: usize = 8;

pub struct Scanned {
    pub tally: Tally,
    pub added: u64,
}

/// From a scan's provisional numbers to the ledger's.
type Numbers = BTreeMap<PackNo, PackNo>;

/// A snapshot's root, and the packs that it needs.
type Whole = (Entry, PackSet);

/// The folder and the rules with which its size is measured.
type Measured = (Arc<dyn Source>, Arc<ScanRules>);

impl Owner {
    pub(in crate::owner) async fn scan(
        self: &Arc<Self>,
        folder: &Folder,
        insist: bool,
        allow_empty: bool,
        progress: &Progress,
    ) -> Result<Scanned> {
        let _job = self.job.lock().await;
        self.edit(|state| {
            state.scanning.insert(folder.name.clone());
            state.rescan.remove(&folder.name);
        });
        let _scanning = Finally(|| _ = self.edit(|state| state.scanning.remove(&folder.name)));
        progress.begin(format!("Backing up {}", folder.name), 0);
        let (catalog, copy) = (self.catalog().await?, folder.clone());
        let (scanner, (source, rules), previous) =
            self.work(move |owner| owner.start_scan(&copy, catalog, allow_empty)).await?;
        let measuring = self.measure(source, rules, progress);
        tokio::select! {
            biased;
            scanned = self.drive(folder, Box::new(scanner), previous.filter(|_| !insist), insist, progress) => scanned,
            never = measuring => match never {},
        }
    }

    /// Finds the total for the progress bar, if the scan lasts long enough for that to matter.
    async fn measure(
        self: &Arc<Self>,
        source: Arc<dyn Source>,
        rules: Arc<ScanRules>,
        progress: &Progress,
    ) -> std::convert::Infallible {
        tokio::time::sleep(Duration::from_millis(1500)).await;
        let wanted = Arc::new(AtomicBool::new(true));
        let _stop = Finally(|| wanted.store(false, Ordering::Relaxed));
        let go_on = wanted.clone();
        progress.set_total(
            self.work(move |_| rules.measure(&*source, || go_on.load(Ordering::Relaxed)))
                .await
                .unwrap_or(0),
        );
        std::future::pending().await
    }

    /// Also gives the root of the newest snapshot, if that one is whole and sound.
    fn start_scan(
        &self,
        folder: &Folder,
        catalog: Arc<Catalog>,
        allow_empty: bool,
    ) -> Result<(Scanner, Measured, Option<Whole>)> {
        let (home, env) = (&self.home, &self.home.env);
        let unreadable = |error| Error::FolderUnreadable(shown_path(&folder.path), error);
        let source = env.sources.folder(&folder.path).map_err(unreadable)?;
        let stat = source.stat(b"").map_err(unreadable)?;
        let disks = home
            .friends
            .get()
            .friends
            .iter()
            .filter_map(|friend| Some(friend.disk.as_ref()?.path.clone()))
            .collect::<Vec<_>>();
        let rules = Arc::new(ScanRules {
            excludes: Excludes::new(&folder.exclude)?,
            own: [home.paths.home.clone(), home.store_path()]
                .iter()
                .chain(&disks)
                .chain(&sys::own_mounts_in(&folder.path))
                .filter_map(|path| env.disk.file_id(path))
                .collect(),
            staging: restore::staging_name(home.me.keys.identity()),
            device: folder.one_file_system.then_some(stat.id.0),
            keep_caches: folder.keep_caches,
        });
        let (parent, usable, restless) = {
            let mut state = self.state.lock();
            let restless = state.ledger.notes(&folder.name).restless.clone();
            let (view, ledger) = (self.view(&state), &state.ledger);
            let retiring = ledger
                .replacement
                .as_ref()
                .map(|replacement| replacement.old.clone())
                .unwrap_or_default();
            let usable = ledger
                .packs
                .iter()
                .filter(|(_, pack)| view.is_viable(pack))
                .map(|(no, _)| *no)
                .collect::<PackSet>()
                - retiring;
            let is_doubtful =
                |(_, pack): &(PackNo, &Pack)| pack.adopted && !view.reach(pack).is_restorable();
            let usable = [
                &usable
                    - ledger
                        .packs_in(&usable)
                        .filter(is_doubtful)
                        .map(|(no, _)| no)
                        .collect::<PackSet>(),
                usable,
            ];
            let own = || ledger.snapshots.iter().rev().filter(|snap| snap.folder == folder.name);
            (own().find(|snap| !snap.partial).or_else(|| own().next()).cloned(), usable, restless)
        };
        let previous = parent
            .as_ref()
            .and_then(|snap| catalog.snapshot(snap.id).ok())
            .map(|snapshot| snapshot.root_entry());
        if !allow_empty
            && parent.as_ref().is_some_and(|snap| snap.files > 0)
            && is_bare(&*source).map_err(unreadable)?
        {
            return Err(Error::FolderEmptied(shown_path(&folder.path)));
        }
        let published = self
            .state
            .lock()
            .ledger
            .published()
            .rfind(|snap| snap.folder == folder.name && !snap.partial)
            .map(|snap| snap.id);
        let published =
            published.and_then(|id| catalog.snapshot(id).ok()).and_then(|snapshot| snapshot.root);
        let scanner = Scanner::start(ScanInput {
            env: env.clone(),
            keys: home.me.keys.clone(),
            source: source.clone(),
            root_path: sys::path_bytes(&folder.path),
            root_stat: stat,
            rules: rules.clone(),
            catalog,
            usable,
            changing_files: restless,
            previous: previous.clone(),
            published,
        })
        .map_err(unreadable)?;
        let sound =
            parent.filter(|snap| !snap.partial && !snap.has_gaps && snap.stage != Stage::Abandoned);
        Ok((scanner, (source, rules), previous.zip(sound.map(|snap| snap.needs))))
    }

    /// Makes no snapshot if the folder turns out to be just `unless`.
    async fn drive(
        self: &Arc<Self>,
        folder: &Folder,
        mut scanner: Box<Scanner>,
        unless: Option<Whole>,
        insist: bool,
        progress: &Progress,
    ) -> Result<Scanned> {
        let (mut numbers, mut last_checkpoint) = (Numbers::new(), (0, 0, Instant::now()));
        let time = self.home.env.now();
        while !scanner.is_done() {
            // A command that is under way reads on without sending, so that it can end and say why.
            self.wait_until(|state| (insist || !state.is_paused()).then_some(())).await;
            let sealed = scanner.take_sealed();
            let step = self.home.env.work(move || (scanner.step(), scanner).1);
            let admitted;
            (admitted, scanner) =
                futures::future::join(self.admit_all(&folder.name, sealed, &mut numbers), step)
                    .await;
            admitted?;
            progress.set_done(scanner.position());
            // Steps grow with what is stored, so that a terabyte makes dozens of checkpoints and not thousands.
            let (added, (added_then, files_then, then)) = (scanner.added_bytes(), last_checkpoint);
            let step = self.home.settings().checkpoint_size.max(added_then / 4).max(1);
            let is_due = added - added_then >= step
                || (added > added_then && then.elapsed() >= CHECKPOINT_TIME);
            if is_due && scanner.files() > files_then && !scanner.is_done() {
                scanner = self.record_snapshot(folder, scanner, time, &mut numbers).await?;
                last_checkpoint = (scanner.added_bytes(), scanner.files(), Instant::now());
            }
        }
        let is_same = |(root, needs): Whole| {
            scanner.root() == Some(&root) && scanner.packs().is_subset(&needs)
        };
        if !unless.is_some_and(is_same) {
            scanner = self.record_snapshot(folder, scanner, time, &mut numbers).await?;
        }
        // What an interrupted scan left, and this one has no use for, may go.
        self.edit(|state| {
            if !std::mem::take(&mut state.ledger.notes(&folder.name).loose).is_empty() {
                state.touch();
            }
        });
        Ok(Scanned { added: scanner.added_bytes(), tally: scanner.into_tally() })
    }

    async fn record_snapshot(
        self: &Arc<Self>,
        folder: &Folder,
        mut scanner: Box<Scanner>,
        time: i64,
        numbers: &mut Numbers,
    ) -> Result<Box<Scanner>> {
        let (generation, sequence) =
            (self.home.me.generation, self.edit(|state| state.ledger.next_sequence()));
        let draft = pb::Snapshot {
            version: VERSION,
            folder: folder.name.clone(),
            path: sys::path_bytes(&folder.path),
            time,
            generation,
            sequence,
            ..Default::default()
        };
        let seal = move |owner: &Self| {
            // Packs of an interrupted scan have their manifests only in their recipes so far.
            let unlisted: Vec<_> = {
                let ledger = &owner.state.lock().ledger;
                let is_listed =
                    |no: Option<PackNo>| no.is_some_and(|no| ledger.packs.contains_key(&no));
                ledger
                    .packs_in(scanner.packs())
                    .filter(|(_, pack)| !pack.is_catalog && !is_listed(pack.manifest_in))
                    .map(|(_, pack)| pack.id)
                    .collect()
            };
            for id in unlisted {
                let recipe = local::read_recipe(&owner.home, id).ok_or_else(|| {
                    io::Error::other(format!("the recipe of pack {id} cannot be read"))
                })?;
                scanner.add_manifest(&recipe.manifest()?);
            }
            Result::Ok((scanner.snapshot(draft), scanner))
        };
        let ((id, snapshot, needs), mut scanner) = self.work(seal).await?;
        self.admit_all(&folder.name, scanner.take_sealed(), numbers).await?;
        let needs = needs
            .iter()
            .map(|no| if no < PROVISIONAL { no } else { numbers.get(&no).copied().unwrap_or(no) })
            .collect();
        self.edit(|state| self.add_pending(state, Snap::new(id, &snapshot, Stage::Pending, needs)));
        self.save().await?;
        Ok(scanner)
    }

    fn add_pending(&self, state: &mut State, mut snap: Snap) {
        let (view, ledger) = (self.view(state), &mut state.ledger);
        let manifests: PackSet =
            ledger.packs_in(&snap.needs).filter_map(|(_, pack)| pack.manifest_in).collect();
        snap.needs |= manifests;
        // A pack may have been given up on while the scan went on.
        let is_lost =
            |(no, pack): (PackNo, &_)| state.uploads.is_hopeless(no) && !view.is_viable(pack);
        if ledger.packs_in(&snap.needs).any(is_lost) {
            snap.stage = Stage::Abandoned;
            state.rescan.insert(snap.folder.clone());
        }
        if !snap.partial {
            ledger.notes(&snap.folder).loose.clear();
            ledger
                .snapshots
                .retain(|old| old.folder != snap.folder || old.stage != Stage::Abandoned);
            let waiting: Vec<SnapshotId> = ledger
                .newest(&snap.folder)
                .filter(|old| old.stage == Stage::Pending && !old.partial)
                .map(|old| old.id)
                .collect();
            ledger.snapshots.retain(|old| waiting.len() < MAX_PENDING || old.id != waiting[0]);
            state.uploads.searched.clear();
        }
        ledger.add_snapshot(snap);
        state.touch();
    }

    async fn admit_all(
        self: &Arc<Self>,
        folder: &str,
        sealed: Vec<Sealed>,
        numbers: &mut Numbers,
    ) -> io::Result<()> {
        for mut pack in sealed {
            if let Contents::Data { recipe, .. } = &mut pack.contents {
                folder.clone_into(&mut recipe.folder);
            }
            let provisional = pack.no;
            let pack = self.work(move |owner| owner.journal(&pack).map(|()| pack)).await?;
            self.wait_until(|state| state.uploads.has_room().then_some(())).await;
            numbers.insert(provisional, self.edit(|state| admit(state, folder, pack)));
        }
        Ok(())
    }

    /// Before its first fragment is sent, a pack can be made again after a crash.
    fn journal(&self, pack: &Sealed) -> io::Result<()> {
        match &pack.contents {
            Contents::Data { recipe, .. } => local::write_recipe(&self.home, pack.id, recipe),
            Contents::Catalog(_) => local::write_pack(&self.home, pack.id, true, &pack.bytes),
        }
    }
}

fn admit(state: &mut State, folder: &str, sealed: Sealed) -> PackNo {
    let ledger = &mut state.ledger;
    let (no, pack) = ledger.entry(
        sealed.id,
        sealed.bytes.len() as u32,
        matches!(sealed.contents, Contents::Catalog(_)),
    );
    match sealed.contents {
        Contents::Data { volatile, .. } => (pack.has_recipe, pack.volatile) = (true, volatile),
        Contents::Catalog(manifests) => {
            pack.is_local = true;
            for data in manifests.into_iter().filter_map(|id| ledger.number(id)).collect::<Vec<_>>()
            {
                ledger.packs.entry(data).and_modify(|pack| pack.manifest_in = Some(no));
            }
        }
    }
    // The same pack made afresh is wanted in its own right.
    ledger.replacement.take_if(|replacement| replacement.old.contains(no));
    ledger.notes(folder).loose.insert(no);
    state.uploads.hold(no, sealed.bytes.into());
    state.unsaved = true;
    no
}

/// Whether a folder has no file in it, as the mount point of a missing disk has none.
fn is_bare(source: &dyn Source) -> io::Result<bool> {
    Ok(source.list(b"")?.iter().all(|name| name == b"lost+found"))
}
