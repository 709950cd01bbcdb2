//! One seed's story: edits, backups, maintenance and faults at random, and then calm.

use std::sync::atomic::Ordering;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::checks::{Judge, read_back};
use super::disk::Lie;
use super::machine::{HOUR, World, paths};
use crate::daemon::api::Request;
use crate::format::seeded_bytes;
use crate::owner::backup::BackupOptions;
use crate::owner::maintenance::CheckOptions;
use crate::owner::maintenance::PruneOptions;
use crate::owner::status::FolderState;
use crate::policy::retention::Rules;

const STEPS: usize = 90;
const YEAR: i64 = 365 * 86_400;

struct Story {
    world: World,
    judge: Judge,
    log: Vec<String>,
    /// Machines that have had the owner's phrase.
    owners: Vec<usize>,
    lie: Option<Lie>,
}

pub async fn tell(seed: u64, lie: Option<Lie>) -> Vec<String> {
    let pick = |choices: &[&'static str], salt: u64| {
        choices[seeded_bytes(seed * 16 + salt, 1)[0] as usize % choices.len()]
    };
    let settings = format!(
        "backup.interval = '{}'\nbackup.cache_size = '{}'\nbackup.checkpoint_size = '20kB'\nredundancy.k = {}\nhosting.delete_delay = '{}'\n\
         hosting.grace_period = '3h'\nretention.last = 100000\nmaintenance.probe_interval = '2m'\nmaintenance.audit_interval = '30m'\nmaintenance.peer_timeout = '1h'",
        pick(&["manual", "10m"], 0),
        pick(&["0", "30kB", "1GB"], 1),
        pick(&["'auto'", "'auto'", "2"], 2),
        pick(&["0", "2h"], 3),
    );
    let mut story = Story {
        world: World::new(seed, &settings).await,
        judge: Judge::default(),
        log: Vec::new(),
        owners: vec![0],
        lie,
    };
    story.note(settings);
    (0..8).for_each(|_| story.edit());
    for _ in 0..story.world.rng.random_range(2..7) {
        story.add_friend().await;
    }
    for _ in 0..STEPS {
        story.step().await;
        // Mostly moments, so that faults land in the middle of things.
        let most = *[0.5, 0.5, 3.0, 3.0, 60.0, 1800.0].choose(&mut story.world.rng).unwrap();
        let time = Duration::from_secs_f64(story.world.rng.random_range(0.0..most));
        story.world.pass(time).await;
        story.judge.check_status(&story.world, false);
    }
    story.calm().await;
    story.log
}

impl Story {
    fn note(&mut self, what: String) {
        let line = format!("{:9.3} {what}", self.world.began.elapsed().as_secs_f64());
        tracing::info!("=== {line}");
        self.log.push(line);
    }

    fn holders(&self) -> Vec<usize> {
        (0..self.world.machines.len())
            .filter(|index| !self.owners.contains(index) && !self.world.machines[*index].is_dead)
            .collect()
    }

    async fn add_friend(&mut self) {
        let added = self.world.add_friend().await;
        self.world.machines.last().unwrap().platter.lock().lie = self.lie;
        self.note(format!("add a friend: {added:?}"));
    }

    fn edit(&mut self) {
        let (rng, folder) = (&mut self.world.rng, &self.world.folder);
        let path =
            format!("{}f{}", ["", "a/", "a/b/", "c/"].choose(rng).unwrap(), rng.random_range(0..5));
        let (tree, fresh) = (
            folder.now(),
            seeded_bytes(rng.random(), *[0, 40, 900, 5000, 20_000].choose(rng).unwrap()),
        );
        let other = tree
            .values()
            .nth(rng.random_range(0..tree.len().max(1)))
            .map(|(bytes, _)| bytes.to_vec());
        let past = folder
            .at(rng.random_range(0..=folder.version()))
            .get(&path)
            .map(|(bytes, _)| bytes.to_vec());
        let bytes = match (rng.random_range(0..6), tree.get(&path)) {
            (0, _) if tree.len() > 3 => None,
            (1, Some((old, _))) => Some(
                [&old[..old.len() / 2], &fresh[..fresh.len().min(50)], &old[old.len() / 2..]]
                    .concat(),
            ),
            (2, _) => other.or(Some(fresh)),
            // Bytes that a prune may have taken for dead.
            (3, _) => past.or(Some(fresh)),
            _ => Some(fresh),
        };
        folder.set(&path, bytes);
    }

    fn command(&mut self, index: usize, request: Request) {
        self.note(format!("m{index}: {request:?}"));
        self.world.begin(index, request);
    }

    async fn step(&mut self) {
        let (owner, holders) = (self.world.owner, self.holders());
        let holder = *holders.choose(&mut self.world.rng).unwrap();
        let anyone = if self.world.rng.random_bool(0.4) { owner } else { holder };
        let (installation, name) =
            (self.world.machines[anyone].installation, self.world.machines[holder].name.clone());
        let (roll, coin, small) = (
            self.world.rng.random_range(0..100),
            self.world.rng.random::<bool>(),
            self.world.rng.random_range(1..4),
        );
        match roll {
            0..18 => {
                (0..small).for_each(|_| self.edit());
                self.note(format!("edit, to state {}", self.world.folder.version()));
            }
            18..34 => self.command(
                owner,
                Request::Backup(BackupOptions {
                    wait: coin.then_some(HOUR),
                    ..BackupOptions::default()
                }),
            ),
            34..48 => {
                let stopped: Vec<usize> = holders
                    .into_iter()
                    .chain([owner])
                    .filter(|index| *index == owner || self.world.rng.random())
                    .collect();
                self.note(format!("start {stopped:?}"));
                stopped.into_iter().for_each(|index| self.world.start(index));
            }
            48..53 => {
                self.note(format!("stop m{anyone}, cutting the power: {coin}"));
                self.world.stop(anyone, coin);
            }
            53..60 => {
                let fuse = self.world.rng.random_range(1..60);
                self.note(format!("m{anyone} dies after {fuse} writes"));
                self.world.start(anyone);
                self.world.machines[anyone].platter.lock().fuse.get_or_insert(fuse);
            }
            60..64 => {
                self.note(format!(
                    "partition: m{anyone} from all: {coin}, or else the owner from m{holder}"
                ));
                let (pair, mut wires) = (
                    (
                        self.world.machines[owner].installation,
                        self.world.machines[holder].installation,
                    ),
                    self.world.wires.lock(),
                );
                if coin {
                    wires.isolated.insert(installation)
                } else {
                    wires.severed.insert(pair)
                };
            }
            64..70 => self.heal(),
            70..73 => self.damage(holder, coin),
            73 if holders.len() > 2 => {
                self.note(format!("m{holder} dies for good"));
                self.world.stop(holder, true);
                self.judge
                    .excuse(&mut self.world, holder, |world| world.machines[holder].is_dead = true);
            }
            74..77 if holders.len() < 9 => self.add_friend().await,
            77..80 => {
                let ids: Vec<String> = self
                    .judge
                    .binding()
                    .map(|(id, _)| id.clone())
                    .filter(|_| self.world.rng.random_bool(0.4))
                    .collect();
                self.judge.released.extend(ids.clone());
                self.command(owner, Request::Forget { ids, dry_run: false });
            }
            80..83 => self.command(owner, Request::Prune(PruneOptions::default())),
            83 => self.prune_to(small).await,
            84..86 => self.command(
                owner,
                Request::Check(CheckOptions { read_data: coin, repair: small > 1 }),
            ),
            86 => self.command(owner, Request::Undelete { wait: None }),
            87 => self.command(owner, Request::FriendGuardian { name, guardian: small > 1 }),
            88 => self.part_with(holder, small),
            89 => {
                self.note(format!("the date on m{anyone} jumps"));
                self.world.machines[anyone]
                    .clock_error
                    .store([0, 7 * YEAR, -30 * YEAR][small as usize - 1], Ordering::Relaxed);
            }
            90 => {
                self.note(format!("the disk of m{anyone} fills"));
                self.world.machines[anyone].platter.lock().is_full = true;
            }
            91 => self.replace_owner(coin).await,
            92 if self.owners.len() > 1 => {
                let old =
                    *self.owners[..self.owners.len() - 1].choose(&mut self.world.rng).unwrap();
                self.world.start(old);
                self.command(old, Request::Backup(BackupOptions::default()));
            }
            _ => self.drill_one().await,
        }
    }

    fn heal(&mut self) {
        self.note("partitions heal, and disks have room".into());
        self.world.machines.iter().for_each(|machine| machine.platter.lock().is_full = false);
        let mut wires = self.world.wires.lock();
        wires.isolated.clear();
        wires.severed.clear();
    }

    fn damage(&mut self, holder: usize, rots: bool) {
        let platter = self.world.machines[holder].platter.clone();
        let is_stored = |path: &std::path::Path| {
            path.starts_with(paths().home.join("store")) && path.components().count() > 5
        };
        let victims: Vec<_> = platter
            .lock()
            .files()
            .map(|(path, _)| path.to_owned())
            .filter(|path| is_stored(path) && self.world.rng.random_bool(0.2))
            .collect();
        self.note(format!("{} files on m{holder} rot ({rots}) or vanish", victims.len()));
        self.judge.excuse(&mut self.world, holder, |world| {
            victims.iter().for_each(|path| {
                if rots {
                    platter.lock().corrupt(path, &mut world.rng)
                } else {
                    platter.lock().lose(path)
                }
            });
        });
        // One that is under the deletion delay, or not synced yet, may be counted on later.
        self.judge
            .destroyed
            .entry(holder)
            .or_default()
            .fragments
            .extend(victims.iter().filter_map(|path| super::checks::fragment_key(path)));
    }

    async fn prune_to(&mut self, last: u32) {
        self.note(format!("prune to the last {last}"));
        let Some(node) = self.world.node(self.world.owner) else { return };
        let _ = self
            .world
            .ask(
                self.world.owner,
                Request::Prune(PruneOptions {
                    rules: Some(Rules { last, ..Rules::NONE }),
                    dry_run: false,
                }),
            )
            .await;
        let left = node.owner.reporter.snapshots(true);
        let removed = self.judge.promises.keys().filter(|id| left.iter().all(|row| row.id != **id));
        assert!(
            left.len()
                >= self
                    .judge
                    .binding()
                    .filter(|(id, _)| node.owner.reporter.packs_by_snapshot().contains_key(*id))
                    .count()
                    .min(last as usize)
        );
        self.judge.released.extend(removed.cloned().collect::<Vec<_>>());
    }

    /// What a holder drops when the grace period ends is its user's doing, and so is excused.
    fn part_with(&mut self, holder: usize, how: u32) {
        let (owner, name) = (self.world.owner, self.world.machines[holder].name.clone());
        let holding = self.judge.holding(&self.world, holder);
        let destroyed = self.judge.destroyed.entry(holder).or_default();
        destroyed.fragments.extend(holding.fragments);
        destroyed.named.extend(holding.named);
        match how {
            1 => self.command(owner, Request::FriendRemove { name, now: false }),
            2 => self.command(holder, Request::FriendRemove { name: "m0".into(), now: false }),
            _ => self.command(holder, Request::FriendQuota { name: "m0".into(), quota: 30_000 }),
        }
    }

    async fn replace_owner(&mut self, old_may_return: bool) {
        let old = self.world.owner;
        let from: Vec<usize> =
            self.holders().into_iter().filter(|index| self.world.node(*index).is_some()).collect();
        if from.is_empty() {
            return;
        }
        self.world.stop(old, true);
        let recovered = self.world.recover(&from).await;
        self.note(format!("recover from {from:?}: {recovered:?}"));
        if let Ok(new) = recovered {
            self.world.machines[old].is_dead = !old_may_return;
            self.owners.push(new);
        }
    }

    async fn drill_one(&mut self) {
        let ids: Vec<String> = self.judge.binding().map(|(id, _)| id.clone()).collect();
        if let Some(id) = ids.choose(&mut self.world.rng) {
            self.note(format!("drill {id}"));
            self.judge.drill(&mut self.world, id).await;
        }
    }

    /// Once faults stop, work completes: the folder becomes safe, and every promise has been kept.
    async fn calm(&mut self) {
        self.heal();
        self.world.pass(Duration::from_secs(1)).await;
        self.world.machines.iter().for_each(|machine| machine.platter.lock().fuse = None);
        let owner = self.world.owner;
        self.owners
            .iter()
            .filter(|index| **index != owner)
            .for_each(|old| self.world.stop(*old, false));
        self.holders().into_iter().chain([owner]).for_each(|index| self.world.start(index));
        self.world.pass(HOUR / 6).await;
        let usable = |world: &World| {
            world
                .node(owner)
                .unwrap()
                .owner
                .reporter
                .status()
                .peers
                .iter()
                .filter(|peer| peer.online && !peer.leaving && peer.offers_bytes > 1 << 20)
                .count()
        };
        for _ in usable(&self.world)..5 {
            self.add_friend().await;
        }
        self.world.pass(4 * HOUR).await;
        // Only the user can say that a silent friend with part of the history will not come back.
        let warnings = self.world.node(owner).unwrap().owner.reporter.status().warnings.concat();
        let dead = self
            .world
            .machines
            .iter()
            .filter(|machine| machine.is_dead)
            .map(|machine| machine.name.clone());
        for name in dead
            .filter(|name| warnings.contains(&format!("friend remove {name} --now")))
            .collect::<Vec<_>>()
        {
            self.world.ask(owner, Request::FriendRemove { name, now: true }).await.unwrap();
            self.world.pass(HOUR).await;
        }
        let folder =
            crate::owner::backup::FolderOptions { path: "/data".into(), ..Default::default() };
        let check = Request::Check(CheckOptions { read_data: true, repair: true });
        for request in [
            Request::FolderAdd(folder),
            check.clone(),
            // By name, which is the user's word for a recovered folder.
            Request::Backup(BackupOptions {
                folder: Some("data".into()),
                ..BackupOptions::default()
            }),
            Request::Prune(PruneOptions::default()),
            check,
        ] {
            let answer = self.world.ask(owner, request.clone()).await;
            assert!(
                answer.is_ok(),
                "invariant: {request:?} fails after the faults have stopped: {answer:?}"
            );
        }
        let node = self.world.node(owner).unwrap();
        let folder = node.owner.reporter.status().folders.remove(0);
        self.note(format!("in the end: {folder:?}"));
        assert_eq!(
            folder.state,
            FolderState::Safe,
            "invariant: work does not complete: {folder:?}"
        );
        self.judge.check_status(&self.world, true);

        let (listed, reader) = (node.owner.reporter.snapshots(false), self.world.reader(None));
        let from = *self
            .holders()
            .iter()
            .rfind(|index| {
                self.judge
                    .holding(&self.world, **index)
                    .named
                    .contains(folder.snapshot.as_ref().unwrap())
            })
            .unwrap();
        let (report, dir) = self.world.restore(reader, &[from], None).await;
        assert!(
            report.as_ref().is_ok_and(|report| report.is_whole()),
            "invariant: the newest snapshot does not restore: {report:?}"
        );
        let present =
            self.world.folder.now().into_iter().map(|(path, (bytes, _))| (path, bytes.to_vec()));
        assert!(
            read_back(&dir.path().join("back")).into_iter().eq(present),
            "invariant: the newest snapshot is not the folder"
        );
        for id in self.judge.binding().map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            let is_listed = listed.iter().any(|row| row.id == id);
            assert!(
                is_listed || self.judge.is_beyond_saving(&self.world, &id),
                "invariant: snapshot {id} has gone from the list"
            );
            self.judge.drill(&mut self.world, &id).await;
        }
    }
}
