//! The `expunge` command: taking paths out of every snapshot, and freeing their room.
//!
//! It only adds: a successor for each snapshot, and a mark on the packs to repack. The deletion
//! rules and the repacker do the rest, now or whenever friends wake.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::expunge_plan::{Affected, ExpungePlan};
use super::pruner::Pruner;
use super::room::FreedRoom;
use crate::format::SnapshotId;
use crate::format::escape::{shown, shown_path};
use crate::owner::backup::{self, scan::Rewriter};
use crate::owner::error::{Error, Result};
use crate::owner::ledger::rules::deletion::Scope;
use crate::owner::ledger::{NewPack, Rewritten, Stage, Successors};
use crate::owner::load::CatalogLoader;
use crate::owner::local::LocalStore;
use crate::owner::local::catalog::Catalog;
use crate::owner::local::references::ReferenceCounter;
use crate::owner::progress::Progress;
use crate::owner::restore::{History, Location, TypedPath};
use crate::owner::state::SharedState;
use crate::owner::status::{SnapshotRow, snapshot_rows};
use crate::store::home::Home;
use crate::sys;
use crate::words::quoted;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ExpungeOptions {
    pub paths: Vec<TypedPath>,
    pub folder: Option<String>,
    pub dry_run: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ExpungeReport {
    pub dry_run: bool,
    /// What is taken out, each after the name of its folder.
    pub paths: Vec<String>,
    /// The snapshots that had it.
    pub snapshots: Vec<ExpungedSnapshot>,
    /// How many of those stay until friends who are away have their replacements.
    pub waiting_snapshots: usize,
    /// The ids of damaged snapshots that may have it. They cannot be made again.
    pub damaged: Vec<String>,
    /// Stored bytes that stay, because files at other paths have the same contents.
    pub shared_bytes: u64,
    #[serde(flatten)]
    pub room: FreedRoom,
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ExpungedSnapshot {
    #[serde(flatten)]
    pub snapshot: SnapshotRow,
    /// The id that it goes on under. A dry run has none.
    pub new_id: Option<String>,
}

#[derive(Clone)]
pub struct Expunger {
    home: Arc<Home>,
    state: SharedState,
    local: LocalStore,
    catalogs: CatalogLoader,
    pruner: Pruner,
}

impl Expunger {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        local: LocalStore,
        catalogs: CatalogLoader,
        pruner: Pruner,
    ) -> Self {
        Self { home, state, local, catalogs, pruner }
    }

    pub async fn run(&self, options: ExpungeOptions, progress: &Progress) -> Result<ExpungeReport> {
        if options.dry_run {
            return self.start(options).await;
        }
        let before = self.pruner.catch_up().await?;
        progress.begin("Expunging", 0);
        let mut report = self.start(options).await?;
        self.pruner.free_room().await?;
        report.room = self.pruner.freed_since(&before);
        let state = self.state.read();
        let waiting = state.ledger.published().filter(|snapshot| snapshot.successor.is_some());
        report.waiting_snapshots = waiting.count();
        Ok(report)
    }

    /// Makes the plan, and unless it is a dry run, the successors.
    async fn start(&self, options: ExpungeOptions) -> Result<ExpungeReport> {
        let _job = self.state.locks().job.lock().await;
        if self.state.read().records.has_unmerged() {
            return Err(Error::NoCatalog {
                why: "part of your history is with holders who are offline".into(),
                is_waiting: true,
            });
        }
        let counter = self.catalogs.counter().await?;
        let catalog = counter.catalog.clone();
        let this = self.clone();
        let (plan, mut report) = self.home.env.work(move || this.plan(counter, &options)).await?;
        if report.dry_run || plan.affected.is_empty() {
            return Ok(report);
        }
        let this = self.clone();
        let successors = self.home.env.work(move || this.rewrite(catalog, plan)).await?;
        for row in &mut report.snapshots {
            let own = successors.all.iter().find(|pair| pair.old.to_string() == row.snapshot.id);
            row.new_id = own.map(|pair| pair.new.to_string());
        }
        self.state.edit(|state| {
            state.ledger.add_successors(&successors);
            let abandoned =
                state.ledger.snapshots().iter().filter(|it| it.stage == Stage::Abandoned);
            let abandoned = abandoned.map(|snapshot| snapshot.id).collect();
            state.decide_and_apply(Scope::Forget(&abandoned));
        });
        self.catalogs.recount().await?;
        self.state.edit(|state| state.decide_and_apply(Scope::Expunged));
        self.state.save().await?;
        Ok(report)
    }

    /// The snapshots that are or may become restorable, and those of them that are damaged.
    fn candidates(&self) -> (Vec<SnapshotId>, Vec<SnapshotId>) {
        let state = self.state.read();
        let ledger = &state.ledger;
        let out_of_reach = state.view().out_of_reach(ledger);
        let all = ledger.snapshots().iter().filter(|snapshot| snapshot.stage != Stage::Abandoned);
        let damaged = ledger.published().filter(|snapshot| !snapshot.is_intact(&out_of_reach));
        (all.map(|it| it.id).collect(), damaged.map(|it| it.id).collect())
    }

    /// Blocks on the disk.
    fn plan(
        &self,
        counter: ReferenceCounter,
        options: &ExpungeOptions,
    ) -> Result<(ExpungePlan, ExpungeReport)> {
        let (ids, damaged) = self.candidates();
        let folders = self.home.folders.get();
        let only = options.folder.as_deref();
        let history = History::new(counter.catalog.clone(), &ids, &folders.folders, only)?;
        let mut locations = Vec::new();
        for typed in &options.paths {
            locations.extend(history.locate(typed)?);
        }
        if let Some(whole) = locations.iter().find(|location| location.path.is_empty()) {
            return Err(Error::Usage(format!(
                "that is all of {}; to drop its snapshots, run `p2pbackup forget`",
                shown(&whole.folder)
            )));
        }
        let may_have_it = |id: &&SnapshotId| {
            let Ok(snapshot) = counter.catalog.snapshot(**id) else { return true };
            let has =
                |path| !matches!(counter.catalog.lookup(snapshot.root_entry(), path), Ok(None));
            locations.iter().any(|location| location.is_in(&snapshot) && has(&location.path))
        };
        let mut report = ExpungeReport {
            dry_run: options.dry_run,
            paths: locations.iter().map(Location::shown).collect(),
            damaged: damaged.iter().filter(may_have_it).map(ToString::to_string).collect(),
            warnings: locations.iter().filter_map(|it| self.comes_back_warning(it)).collect(),
            ..ExpungeReport::default()
        };
        let read = |id: &SnapshotId| Some((*id, counter.catalog.snapshot(*id).ok()?));
        let snapshots = ids.iter().filter_map(read).collect();
        let mut plan = ExpungePlan::new(counter, snapshots, &locations, &damaged)?;

        let state = self.state.read();
        // One that is waiting to go is not made again. Its successor is, if need be.
        let is_waiting =
            |id| state.ledger.snapshot(id).and_then(|it| state.ledger.successor_of(it));
        let affected: Vec<String> = plan.affected.iter().map(|it| it.id.to_string()).collect();
        plan.affected.retain(|affected| is_waiting(affected.id).is_none());
        let rows = snapshot_rows(&state).into_iter().filter(|row| affected.contains(&row.id));
        report.snapshots =
            rows.map(|snapshot| ExpungedSnapshot { snapshot, new_id: None }).collect();
        report.shared_bytes = plan.shared_bytes;
        report.room = FreedRoom::expected(&state.ledger, plan.in_use.clone(), &plan.repacked);
        Ok((plan, report))
    }

    /// Blocks on the disk.
    fn comes_back_warning(&self, location: &Location) -> Option<String> {
        let folder = self.home.folders.get().named(&location.folder)?.clone();
        if !backup::would_include(&self.home, &folder, &location.path) {
            return None;
        }
        let path = shown_path(&sys::below(&folder.path, &location.path));
        Some(format!(
            "{path} is still on your disk, so the next backup takes it in again; delete it, or run \
             `p2pbackup folder edit {} --exclude {}`",
            quoted(&folder.name),
            quoted(&path)
        ))
    }

    /// Makes the successors, and writes their catalog packs to our disk. Blocks on the disk.
    fn rewrite(&self, catalog: Arc<Catalog>, plan: ExpungePlan) -> Result<Successors> {
        let usable = {
            let state = self.state.read();
            state.ledger.published_packs() - state.view().out_of_reach(&state.ledger)
        };
        let keys = self.home.me.keys.clone();
        let mut rewriter = Rewriter::new(keys, catalog, usable, &self.home.env.sizes);
        let mut successors = Successors { to_purge: plan.to_purge, ..Successors::default() };
        for Affected { id, stored, paths, amount } in &plan.affected {
            let (new, stored) = rewriter.rewrite(stored, paths, *amount)?;
            successors.all.push(Rewritten { old: *id, new, stored });
            for sealed in rewriter.take_sealed(successors.all.len() == plan.affected.len()) {
                self.local.write_pack(sealed.id, true, &sealed.bytes)?;
                successors.made.push(NewPack::from(&sealed));
            }
        }
        Ok(Successors { reused: rewriter.reused(), ..successors })
    }
}
