//! The simulated machines, and the `World` through which tests start, stop and command them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;
use serde_json::Value;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::disk::{DiskState, MemoryDisk};
use super::folder::{Files, Folder, Tree};
use super::host::{HookLog, SimulatedHost};
use super::mounts::{Drive, Mounts, WithMounts};
use super::network::{Network, Socket};
use crate::daemon::{Failure, Node, api::Request};
use crate::format::code::Contact;
use crate::format::{Identity, Installation, phrase::Phrase};
use crate::net::{Transport, handle::Event};
use crate::owner::backup::FolderOptions;
use crate::owner::progress::Progress;
use crate::store::disk::Disk;
use crate::store::env::{Env, Sizes};
use crate::store::home::{Home, Me, Paths};
use crate::store::settings::Settings;
use crate::store::stats::{PeerStats, StatsDb};
use crate::store::store_move;

/// Small, so that a few kilobytes make many packs.
const SIZES: Sizes =
    Sizes { chunk: 1024, directory_chunk: 256, pack: 8192, known_directory: 1, ..Sizes::STANDARD };
/// Stories last for weeks, so polling every few seconds would take most of their real time.
const POLL_INTERVAL: Duration = Duration::from_secs(600);
pub const HOUR: Duration = Duration::from_secs(3600);

pub struct Machine {
    pub disk: Arc<Mutex<DiskState>>,
    pub mounts: Mounts,
    pub files: Files,
    pub identity: Identity,
    pub installation: Installation,
    /// Seconds by which its date is wrong.
    pub clock_error: Arc<AtomicI64>,
    /// The node and its tasks, while the daemon runs.
    pub running: Option<(Arc<Node>, JoinSet<()>)>,
    /// Where its calls go. A copy of its home has the same installation, and may take them instead.
    listener: Option<tokio::sync::mpsc::Sender<Event>>,
    /// A dead machine never starts again, and its disk counts as lost.
    pub is_dead: bool,
    /// The statistics that it starts with, since it has no database to keep them in.
    pub stats: BTreeMap<Identity, PeerStats>,
}

/// All the machines, the network between them, and the folder that is backed up.
pub struct World {
    pub rng: ChaCha20Rng,
    pub network: Arc<Mutex<Network>>,
    pub machines: Vec<Machine>,
    /// The machine that owns the folder now.
    pub owner: usize,
    /// What a machine has at every path, unless it is given `files` of its own.
    pub folder: Folder,
    /// Every folder that there has ever been, by id.
    pub folders: Vec<Folder>,
    pub drives: Vec<Drive>,
    pub hooks: HookLog,
    pub phrase: Phrase,
    /// The settings and the files that a new machine starts with.
    pub settings: String,
    pub files: Files,
    pub began: Instant,
    pub sizes: Sizes,
}

/// The paths of the home, which are the same on every machine.
pub fn paths() -> Paths {
    Paths::within("/home".into())
}

impl World {
    /// An owner with a folder, and no friends yet. `settings` are every machine's.
    pub async fn new(seed: u64, settings: &str) -> Self {
        Self::with_sizes(seed, settings, SIZES).await
    }

    pub async fn with_sizes(seed: u64, settings: &str, sizes: Sizes) -> Self {
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        let network = Arc::new(Mutex::new(Network {
            latency: Duration::from_millis(rng.random_range(1..200)),
            ..Network::default()
        }));
        let phrase = Phrase::from_secret(rng.random());
        let settings = settings.to_owned();
        let folder = Folder::default();
        let mut world = Self {
            rng,
            network,
            machines: Vec::new(),
            owner: 0,
            files: Files { elsewhere: Some(folder.clone()), ..Files::default() },
            folders: vec![folder.clone()],
            folder,
            drives: Vec::new(),
            hooks: HookLog::default(),
            phrase: phrase.clone(),
            settings,
            began: Instant::now(),
            sizes,
        };
        world.install(phrase);
        let folder = FolderOptions { path: "/data".into(), ..FolderOptions::default() };
        world.ask(0, Request::FolderAdd(folder)).await.unwrap();
        world
    }

    pub fn env(
        &mut self,
        disk: Arc<dyn Disk>,
        files: Files,
        clock_error: Arc<AtomicI64>,
    ) -> Arc<Env> {
        let began = self.began;
        Arc::new(Env {
            host: Arc::new(SimulatedHost::new(disk.clone(), files.clone(), self.hooks.clone())),
            poll_interval: POLL_INTERVAL,
            disk,
            sources: Arc::new(files),
            wall_clock: Box::new(move || {
                1_800_000_000
                    + began.elapsed().as_secs() as i64
                    + clock_error.load(Ordering::Relaxed)
            }),
            single_threaded: true,
            sizes: self.sizes,
            rng: Mutex::new(ChaCha20Rng::seed_from_u64(self.rng.random())),
        })
    }

    /// An environment over `disk`, with a correct clock.
    pub fn env_of(&mut self, disk: &Arc<Mutex<DiskState>>) -> Arc<Env> {
        self.env(Arc::new(MemoryDisk::new(disk)), Files::default(), Arc::default())
    }

    /// Starts a new machine, once `set_up` has made its home. Returns its index.
    pub fn add_machine(&mut self, set_up: impl FnOnce(&Arc<Env>, &str)) -> usize {
        let disk = DiskState::new();
        let env = self.env_of(&disk);
        env.disk.ensure_dir(&paths().home).unwrap();
        env.disk.write_durably(&paths().config, &[self.settings.as_bytes()]).unwrap();
        set_up(&env, &format!("m{}", self.machines.len()));
        let files = Files { folders: Arc::default(), elsewhere: self.files.elsewhere.clone() };
        self.add_machine_with(disk, files)
    }

    /// Starts a new machine from a disk that has a home on it. Returns its index.
    pub fn add_machine_with(&mut self, disk: Arc<Mutex<DiskState>>, files: Files) -> usize {
        let index = self.machines.len();
        self.machines.push(Machine {
            disk,
            mounts: Mounts::default(),
            files,
            identity: Identity::default(),
            installation: Installation::default(),
            clock_error: Arc::default(),
            running: None,
            listener: None,
            is_dead: false,
            stats: BTreeMap::new(),
        });
        self.start(index);
        index
    }

    /// Makes a folder with these files. `origin` is that of the folder which it is a copy of.
    pub fn new_folder(&mut self, origin: Option<usize>, tree: Tree) -> Folder {
        let id = self.folders.len();
        self.folders.push(Folder::with(id, origin.unwrap_or(id), tree));
        self.folders[id].clone()
    }

    /// The machine that a drive is plugged into.
    pub fn plugged_into(&self, drive: usize) -> Option<usize> {
        let is_it = |disk: &Arc<Mutex<DiskState>>| Arc::ptr_eq(disk, &self.drives[drive].disk);
        self.machines.iter().position(|machine| machine.mounts.lock().values().any(&is_it))
    }

    /// Pulls a drive out without warning.
    pub fn unplug(&mut self, drive: usize) {
        if let Some(index) = self.plugged_into(drive) {
            self.machines[index].mounts.lock().remove(&self.drives[drive].mount_point);
            self.drives[drive].disk.lock().cut_power(&mut self.rng);
        }
    }

    /// Plugs a drive in, in place of any other at its mount point.
    pub fn plug(&mut self, drive: usize, index: usize) {
        if self.plugged_into(drive) == Some(index) {
            return;
        }
        let mount_point = self.drives[drive].mount_point.clone();
        for other in 0..self.drives.len() {
            if self.drives[other].mount_point == mount_point {
                self.unplug(other);
            }
        }
        self.machines[index].mounts.lock().insert(mount_point, self.drives[drive].disk.clone());
    }

    /// Sets up and starts a machine with this phrase. Returns its index.
    pub fn install(&mut self, phrase: Phrase) -> usize {
        self.add_machine(|env, name| {
            Me::new(name.into(), phrase, env.random(), 1, 0).unwrap().save(env, &paths()).unwrap()
        })
    }

    /// Makes two machines friends. `host` invites `guest` and offers it `quota` bytes.
    pub async fn pair(&mut self, guest: usize, host: usize, quota: u64) -> Result<Value, Failure> {
        let invite =
            self.ask(host, Request::Invite { quota: Some(quota), valid_for: HOUR }).await?;
        self.ask(
            guest,
            Request::Join { code: invite["code"].as_str().unwrap().into(), quota: Some(1 << 30) },
        )
        .await
    }

    pub async fn add_friend(&mut self) -> Result<usize, Failure> {
        let phrase = Phrase::from_secret(self.rng.random());
        let friend = self.install(phrase);
        self.pair(self.owner, friend, 1 << 30).await.map(|_| friend)
    }

    pub fn start(&mut self, index: usize) {
        self.start_as(index, true);
    }

    /// A node that is no daemon serves its friends, and does nothing unasked.
    pub fn start_as(&mut self, index: usize, is_daemon: bool) {
        if self.machines[index].running.is_some() || self.machines[index].is_dead {
            return;
        }
        let machine = &self.machines[index];
        let own = Arc::new(MemoryDisk::new(&machine.disk));
        let disk = Arc::new(WithMounts { own, mounts: machine.mounts.clone() });
        let env = self.env(disk, machine.files.clone(), machine.clock_error.clone());
        let me = Me::load(&env, &paths()).unwrap();
        let settings = Settings::load(&*env.disk, &paths().config).unwrap();
        let socket = Socket { network: self.network.clone(), me: me.installation };
        let (listener, events) = tokio::sync::mpsc::channel(512);
        self.network.lock().listeners.insert(me.installation, listener.clone());
        let machine = &mut self.machines[index];
        machine.listener = Some(listener);
        machine.identity = me.keys.identity();
        machine.installation = me.installation;
        let node = Node::assemble(
            Home::open(env, paths(), me, settings).unwrap(),
            Arc::new(socket),
            (StatsDb::default(), std::mem::take(&mut machine.stats)),
            is_daemon,
        )
        .unwrap();
        let mut tasks = JoinSet::new();
        tasks.spawn(node.clone().run(events));
        self.machines[index].running = Some((node, tasks));
    }

    /// Stops a daemon. With `cut_power`, writes that were not synced may be lost.
    pub fn stop(&mut self, index: usize, cut_power: bool) {
        let machine = &mut self.machines[index];
        machine.running = None;
        machine.listener = None;
        for disk in machine.mounts.lock().values().chain([&machine.disk]) {
            if cut_power { disk.lock().cut_power(&mut self.rng) } else { disk.lock().stop() }
        }
        let installation = machine.installation;
        let copies = self.machines.iter().filter(|other| other.installation == installation);
        let listeners = &mut self.network.lock().listeners;
        listeners.remove(&installation);
        listeners.extend(copies.filter_map(|copy| Some((installation, copy.listener.clone()?))));
    }

    /// Where a stopped machine would find its store after the worst power cut.
    pub fn store_after_restart(&mut self, index: usize) -> PathBuf {
        let copy = self.machines[index].disk.lock().worst_case();
        let env = self.env_of(&copy);
        let me = Me::load(&env, &paths()).unwrap();
        let settings = Settings::load(&*env.disk, &paths().config).unwrap();
        store_move::open(&Home::open(env, paths(), me, settings).unwrap()).unwrap().root()
    }

    /// A machine's node, unless it is stopped or has crashed.
    pub fn node(&self, index: usize) -> Option<Arc<Node>> {
        let machine = &self.machines[index];
        machine
            .running
            .as_ref()
            .filter(|_| !machine.disk.lock().has_crashed())
            .map(|(node, _)| node.clone())
    }

    /// Stops the machines that have crashed, and passes on any panic of a task.
    pub fn stop_crashed(&mut self) {
        for index in 0..self.machines.len() {
            while let Some(ended) =
                self.machines[index].running.as_mut().and_then(|(_, tasks)| tasks.try_join_next())
            {
                ended.unwrap();
            }
            if self.machines[index].disk.lock().has_crashed() {
                let cut_power = self.rng.random();
                self.stop(index, cut_power);
            }
        }
    }

    /// Lets virtual time pass.
    pub async fn pass(&mut self, time: Duration) {
        let until = Instant::now() + time;
        while Instant::now() < until {
            sleep((until - Instant::now()).min(Duration::from_secs(20))).await;
            self.stop_crashed();
        }
    }

    /// Runs a command until it ends or its machine crashes.
    pub async fn ask(&mut self, index: usize, request: Request) -> Result<Value, Failure> {
        let node = self.node(index).ok_or(Failure::new("it is off"))?;
        let started = Instant::now();
        let progress = Progress::default();
        let mut command = Box::pin(node.handle(request.clone(), &progress));
        while self.node(index).is_some() {
            if let Ok(answer) = timeout(Duration::from_secs(20), &mut command).await {
                return answer;
            }
            self.stop_crashed();
            assert!(started.elapsed() < 6 * HOUR, "invariant: {request:?} does not end");
        }
        Err(Failure::new("it died"))
    }

    /// Starts a command in the background, and ignores its result.
    pub fn begin(&mut self, index: usize, request: Request) {
        if let Some((node, tasks)) = &mut self.machines[index].running {
            let node = node.clone();
            tasks.spawn(async move {
                let _ = node.handle(request, &Progress::default()).await;
            });
        }
    }

    pub fn contact(&self, index: usize) -> Contact {
        let installation = self.machines[index].installation;
        Contact {
            installation,
            addresses: Socket { network: self.network.clone(), me: installation }.addresses(),
            pass: Vec::new(),
        }
    }
}
