//! Machines that start, die and start again, and the world that they are in.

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

use super::disk::{MemoryDisk, Platter};
use super::folder::Folder;
use super::host::{HookLog, SimulatedHost};
use super::network::{Socket, Wires};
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
    pub platter: Arc<Mutex<Platter>>,
    pub installation: Installation,
    /// Seconds by which its date is wrong.
    pub clock_error: Arc<AtomicI64>,
    pub running: Option<(Arc<Node>, JoinSet<()>)>,
    pub is_dead: bool,
}

pub struct World {
    pub rng: ChaCha20Rng,
    pub wires: Arc<Mutex<Wires>>,
    pub machines: Vec<Machine>,
    /// The machine that owns the folder now.
    pub owner: usize,
    pub folder: Folder,
    pub hooks: HookLog,
    pub phrase: Phrase,
    settings: String,
    pub began: Instant,
}

pub fn paths() -> Paths {
    Paths::within("/home".into())
}

impl World {
    /// An owner with a folder, and no friends yet. `settings` are every machine's.
    pub async fn new(seed: u64, settings: &str) -> Self {
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        let wires = Arc::new(Mutex::new(Wires {
            latency: Duration::from_millis(rng.random_range(1..200)),
            ..Wires::default()
        }));
        let (phrase, settings) = (Phrase::from_secret(rng.random()), settings.to_owned());
        let mut world = Self {
            rng,
            wires,
            machines: Vec::new(),
            owner: 0,
            folder: Folder::default(),
            hooks: HookLog::default(),
            phrase: phrase.clone(),
            settings,
            began: Instant::now(),
        };
        world.install(phrase);
        world
            .ask(
                0,
                Request::FolderAdd(FolderOptions {
                    path: "/data".into(),
                    ..FolderOptions::default()
                }),
            )
            .await
            .unwrap();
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

    pub fn env_of(&mut self, platter: &Arc<Mutex<Platter>>) -> Arc<Env> {
        self.env(Arc::new(MemoryDisk::new(platter)), Arc::default())
    }

    fn add_machine(&mut self, set_up: impl FnOnce(&Arc<Env>, &str)) -> usize {
        let (platter, name) = (Platter::new(), format!("m{}", self.machines.len()));
        let env = self.env_of(&platter);
        set_up(&env, &name);
        env.disk.write_durably(&paths().config, &[self.settings.as_bytes()]).unwrap();
        let installation = Me::load(&env, &paths()).unwrap().installation;
        self.machines.push(Machine {
            name,
            platter,
            installation,
            clock_error: Arc::default(),
            running: None,
            is_dead: false,
        });
        self.start(self.machines.len() - 1);
        self.machines.len() - 1
    }

    pub fn install(&mut self, phrase: Phrase) -> usize {
        self.add_machine(|env, name| {
            Me::new(name.into(), phrase, env.random(), 1, 0).unwrap().save(env, &paths()).unwrap()
        })
    }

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
            Arc::new(MemoryDisk::new(&self.machines[index].platter)),
            self.machines[index].clock_error.clone(),
        );
        let (me, settings) = (
            Me::load(&env, &paths()).unwrap(),
            Settings::load(&*env.disk, &paths().config).unwrap(),
        );
        let socket = Socket { wires: self.wires.clone(), me: me.installation };
        let (listener, events) = tokio::sync::mpsc::channel(512);
        self.wires.lock().listeners.insert(me.installation, listener);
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

    pub fn stop(&mut self, index: usize, cut_power: bool) {
        let machine = &mut self.machines[index];
        machine.running = None;
        self.wires.lock().listeners.remove(&machine.installation);
        if cut_power {
            machine.platter.lock().cut_power(&mut self.rng)
        } else {
            machine.platter.lock().stop()
        }
    }

    pub fn node(&self, index: usize) -> Option<Arc<Node>> {
        let machine = &self.machines[index];
        machine
            .running
            .as_ref()
            .filter(|_| !machine.platter.lock().has_blown())
            .map(|(node, _)| node.clone())
    }

    /// Ends the processes whose fuses have blown, and passes on any panic.
    pub fn reap(&mut self) {
        for index in 0..self.machines.len() {
            while let Some(ended) =
                self.machines[index].running.as_mut().and_then(|(_, tasks)| tasks.try_join_next())
            {
                ended.unwrap();
            }
            if self.machines[index].platter.lock().has_blown() {
                let cut_power = self.rng.random();
                self.stop(index, cut_power);
            }
        }
    }

    pub async fn pass(&mut self, time: Duration) {
        let until = Instant::now() + time;
        while Instant::now() < until {
            sleep((until - Instant::now()).min(Duration::from_secs(20))).await;
            self.reap();
        }
    }

    /// Runs a command to its end, or to its machine's.
    pub async fn ask(&mut self, index: usize, request: Request) -> Result<Value, Failure> {
        let (node, started, progress) = (
            self.node(index).ok_or(Failure::new("it is off"))?,
            Instant::now(),
            Progress::default(),
        );
        let mut command = Box::pin(node.handle(request.clone(), &progress));
        while self.node(index).is_some() {
            if let Ok(answer) = timeout(Duration::from_secs(20), &mut command).await {
                return answer;
            }
            self.reap();
            assert!(started.elapsed() < 6 * HOUR, "invariant: {request:?} does not end");
        }
        Err(Failure::new("it died"))
    }

    /// Starts a command, which runs while the story goes on.
    pub fn begin(&mut self, index: usize, request: Request) {
        if let Some((node, tasks)) = &mut self.machines[index].running {
            let node = node.clone();
            tasks.spawn(async move { drop(node.handle(request, &Progress::default()).await) });
        }
    }

    pub fn contact(&self, index: usize) -> Contact {
        let installation = self.machines[index].installation;
        Contact {
            installation,
            addresses: Socket { wires: self.wires.clone(), me: installation }.addresses(),
            pass: Vec::new(),
        }
    }

    /// A machine with only the phrase. It writes to the real file system.
    pub fn reader(&mut self, transport: Option<Arc<dyn Transport>>) -> Reader {
        let me = Installation(self.rng.random());
        let transport =
            transport.unwrap_or_else(|| Arc::new(Socket { wires: self.wires.clone(), me }));
        Reader::new(
            self.env(Arc::new(OsDisk), Arc::default()),
            Arc::new(Keys::new(&self.phrase)),
            transport,
            me,
        )
    }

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
