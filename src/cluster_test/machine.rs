//! The simulated machines, and the `World` through which tests start, stop and command them.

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
use super::folder::Folder;
use super::host::{HookLog, SimulatedHost};
use super::network::{Network, Socket};
use crate::daemon::{Failure, Node, api::Request, setup};
use crate::format::code::Contact;
use crate::format::{Installation, keys::Keys, phrase::Phrase};
use crate::net::Transport;
use crate::owner::backup::FolderOptions;
use crate::owner::download::{Reader, Remote, Start};
use crate::owner::progress::Progress;
use crate::owner::restore::{self, RestoreOptions, RestoreReport};
use crate::store::disk::{Disk, OsDisk};
use crate::store::env::{Env, Sizes};
use crate::store::home::{Home, Me, Paths};
use crate::store::settings::Settings;

/// Small, so that a few kilobytes make many packs.
const SIZES: Sizes = Sizes { chunk: 1024, directory_chunk: 256, pack: 8192 };
/// Stories last for weeks, so polling every few seconds would take most of their real time.
const POLL_INTERVAL: Duration = Duration::from_secs(600);
pub const HOUR: Duration = Duration::from_secs(3600);

pub struct Machine {
    pub name: String,
    pub disk: Arc<Mutex<DiskState>>,
    pub installation: Installation,
    /// Seconds by which its date is wrong.
    pub clock_error: Arc<AtomicI64>,
    /// The node and its tasks, while the daemon runs.
    pub running: Option<(Arc<Node>, JoinSet<()>)>,
    /// A dead machine never starts again, and its disk counts as lost.
    pub is_dead: bool,
}

/// All the machines, the network between them, and the folder that is backed up.
pub struct World {
    pub rng: ChaCha20Rng,
    pub network: Arc<Mutex<Network>>,
    pub machines: Vec<Machine>,
    /// The machine that owns the folder now.
    pub owner: usize,
    pub folder: Folder,
    pub hooks: HookLog,
    pub phrase: Phrase,
    settings: String,
    pub began: Instant,
}

/// The paths of the home, which are the same on every machine.
pub fn paths() -> Paths {
    Paths::within("/home".into())
}

impl World {
    /// An owner with a folder, and no friends yet. `settings` are every machine's.
    pub async fn new(seed: u64, settings: &str) -> Self {
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        let network = Arc::new(Mutex::new(Network {
            latency: Duration::from_millis(rng.random_range(1..200)),
            ..Network::default()
        }));
        let phrase = Phrase::from_secret(rng.random());
        let settings = settings.to_owned();
        let mut world = Self {
            rng,
            network,
            machines: Vec::new(),
            owner: 0,
            folder: Folder::default(),
            hooks: HookLog::default(),
            phrase: phrase.clone(),
            settings,
            began: Instant::now(),
        };
        world.install(phrase);
        let folder = FolderOptions { path: "/data".into(), ..FolderOptions::default() };
        world.ask(0, Request::FolderAdd(folder)).await.unwrap();
        world
    }

    fn env(&mut self, disk: Arc<dyn Disk>, clock_error: Arc<AtomicI64>) -> Arc<Env> {
        let began = self.began;
        Arc::new(Env {
            host: Arc::new(SimulatedHost::new(
                disk.clone(),
                self.folder.clone(),
                self.hooks.clone(),
            )),
            poll_interval: POLL_INTERVAL,
            disk,
            sources: Arc::new(self.folder.clone()),
            wall_clock: Box::new(move || {
                1_800_000_000
                    + began.elapsed().as_secs() as i64
                    + clock_error.load(Ordering::Relaxed)
            }),
            single_threaded: true,
            sizes: SIZES,
            rng: Mutex::new(ChaCha20Rng::seed_from_u64(self.rng.random())),
        })
    }

    /// An environment over `disk`, with a correct clock.
    pub fn env_of(&mut self, disk: &Arc<Mutex<DiskState>>) -> Arc<Env> {
        self.env(Arc::new(MemoryDisk::new(disk)), Arc::default())
    }

    fn add_machine(&mut self, set_up: impl FnOnce(&Arc<Env>, &str)) -> usize {
        let disk = DiskState::new();
        let name = format!("m{}", self.machines.len());
        let env = self.env_of(&disk);
        set_up(&env, &name);
        env.disk.write_durably(&paths().config, &[self.settings.as_bytes()]).unwrap();
        let installation = Me::load(&env, &paths()).unwrap().installation;
        self.machines.push(Machine {
            name,
            disk,
            installation,
            clock_error: Arc::default(),
            running: None,
            is_dead: false,
        });
        self.start(self.machines.len() - 1);
        self.machines.len() - 1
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
        if self.machines[index].running.is_some() || self.machines[index].is_dead {
            return;
        }
        let env = self.env(
            Arc::new(MemoryDisk::new(&self.machines[index].disk)),
            self.machines[index].clock_error.clone(),
        );
        let me = Me::load(&env, &paths()).unwrap();
        let settings = Settings::load(&*env.disk, &paths().config).unwrap();
        let socket = Socket { network: self.network.clone(), me: me.installation };
        let (listener, events) = tokio::sync::mpsc::channel(512);
        self.network.lock().listeners.insert(me.installation, listener);
        let node = Node::assemble(
            Home::open(env, paths(), me, settings).unwrap(),
            Arc::new(socket),
            Default::default(),
            true,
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
        self.network.lock().listeners.remove(&machine.installation);
        if cut_power {
            machine.disk.lock().cut_power(&mut self.rng)
        } else {
            machine.disk.lock().stop()
        }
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

    /// A machine with only the phrase. It writes to the real file system.
    pub fn reader(&mut self, transport: Option<Arc<dyn Transport>>) -> Reader {
        let me = Installation(self.rng.random());
        let transport =
            transport.unwrap_or_else(|| Arc::new(Socket { network: self.network.clone(), me }));
        Reader::new(
            self.env(Arc::new(OsDisk), Arc::default()),
            Arc::new(Keys::new(&self.phrase)),
            transport,
            me,
        )
    }

    /// Restores from the machines in `from`, into the folder `back` of the returned directory.
    pub async fn restore(
        &mut self,
        reader: Reader,
        from: &[usize],
        snapshot: Option<String>,
    ) -> (crate::owner::Result<RestoreReport>, tempfile::TempDir) {
        // Syncs on a real disk would take most of the time.
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let options = RestoreOptions {
            target: dir.path().join("back"),
            folder: Some("data".into()),
            snapshot,
            wait: Some(Duration::ZERO),
            ..Default::default()
        };
        let starts: Vec<Start> =
            from.iter().map(|index| Start::Friend(self.contact(*index))).collect();
        (restore::from_phrase(reader, &starts, &options, &Progress::default()).await, dir)
    }

    /// A new machine takes over, as `recover` would have it.
    pub async fn recover(&mut self, from: &[usize]) -> Result<usize, Failure> {
        let starts: Vec<Start> =
            from.iter().map(|index| Start::Friend(self.contact(*index))).collect();
        let remote = Remote::find(
            self.reader(None),
            &starts,
            PathBuf::new(),
            Some(Duration::ZERO),
            Progress::default(),
        )
        .await?;
        let phrase = self.phrase.clone();
        self.owner = self
            .add_machine(|env, _| setup::take_over(env, &paths(), &phrase, &remote, 0, 0).unwrap());
        Ok(self.owner)
    }
}
