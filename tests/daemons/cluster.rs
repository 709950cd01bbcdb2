//! Starting, pairing and stopping nodes.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

use crate::tree;

pub const BINARY: &str = env!("CARGO_BIN_EXE_p2pbackup");
pub const NOBODY: u32 = 65_534;
/// Only a test that is going to fail waits this long.
const GIVE_UP: Duration = Duration::from_secs(120);

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < GIVE_UP, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(40));
    }
}

/// Below the ports that the kernel hands out, and never the same twice in this process.
fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let is_free = |port: &u16| {
        TcpListener::bind(("127.0.0.1", *port)).is_ok()
            && UdpSocket::bind(("127.0.0.1", *port)).is_ok()
    };
    let next = || {
        10_000 + ((std::process::id() * 613 + NEXT.fetch_add(1, Ordering::Relaxed)) % 10_000) as u16
    };
    std::iter::repeat_with(next).find(is_free).unwrap()
}

/// Runs the calling test again in a mount namespace of its own, and is true only there. Where the
/// system allows none, says so and leaves the test out.
pub fn has_own_mounts() -> bool {
    if std::env::var_os("HAS_OWN_MOUNTS").is_some() {
        return true;
    }
    let unshare = || {
        let mut command = Command::new("unshare");
        command.arg("--mount").args((!is_root()).then_some("--map-root-user"));
        command
    };
    let test = std::thread::current().name().unwrap().to_owned();
    if !unshare().arg("true").status().is_ok_and(|status| status.success()) {
        assert!(std::env::var_os("CI").is_none(), "CI must be able to mount");
        eprintln!("{test} is left out: this system allows no mount namespace");
        return false;
    }
    let output = unshare()
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", &test])
        .env("HAS_OWN_MOUNTS", "1")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains("1 passed"), "{said}");
    false
}

/// Whether a test that needs this program can run. In CI the program must be there.
pub fn can_use(program: &str) -> bool {
    let is_there = Command::new("sh").args(["-c", "command -v $0", program]).output().unwrap();
    assert!(is_there.status.success() || std::env::var_os("CI").is_none(), "no {program}");
    is_there.status.success()
}

/// A small disk in memory. Only with `has_own_mounts`.
pub struct Tmpfs(pub PathBuf);

impl Tmpfs {
    pub fn mount(path: PathBuf, size: &str) -> Self {
        fs::create_dir_all(&path).unwrap();
        assert!(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"])
                .arg(&path)
                .status()
                .unwrap()
                .success()
        );
        Self(path)
    }

    pub fn resize(&self, size: &str) {
        assert!(
            Command::new("mount")
                .args(["-o", &format!("remount,size={size}")])
                .arg(&self.0)
                .status()
                .unwrap()
                .success()
        );
    }

    /// Takes up all the free space, with a file that is returned.
    pub fn fill(&self) -> PathBuf {
        let path = self.0.join("filler");
        std::io::copy(&mut std::io::repeat(1), &mut fs::File::create(&path).unwrap()).unwrap_err();
        path
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.stdin(Stdio::null()).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(
            self.out.contains(words) || self.err.contains(words),
            "no \"{words}\" in:\n{}{}",
            self.out,
            self.err
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out)
            .unwrap_or_else(|_| panic!("not JSON: {}{}", self.out, self.err))
    }
}

/// A command that runs while the test goes on.
pub struct Running {
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let file = || log.as_file().try_clone().unwrap();
        Self {
            child: command.stdin(Stdio::null()).stdout(file()).stderr(file()).spawn().unwrap(),
            log,
        }
    }

    pub fn said(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn finish(mut self) -> Ran {
        wait_until("the command ends", || self.has_ended());
        Ran {
            code: self.child.wait().unwrap().code().unwrap_or(-1),
            out: self.said(),
            err: String::new(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Node {
    pub name: String,
    pub home: PathBuf,
    pub port: u16,
    /// Run as this user, with this copy of the binary.
    pub user: Option<(u32, PathBuf)>,
    pub environment: Vec<(&'static str, String)>,
    log: PathBuf,
    daemon: Option<Child>,
}

impl Node {
    /// A home with settings and no keys.
    pub fn unset(dir: &Path, name: &str, settings: &str) -> Self {
        let node = Self {
            name: name.into(),
            home: dir.join(name),
            port: free_port(),
            user: None,
            environment: Vec::new(),
            log: dir.join(format!("{name}.log")),
            daemon: None,
        };
        node.configure(settings);
        node
    }

    pub fn new(dir: &Path, name: &str, settings: &str) -> Self {
        let node = Self::unset(dir, name, settings);
        node.run(["init", "--name", name]).exits(0);
        node
    }

    /// `settings` are lines of the form `section.key = value`.
    pub fn configure(&self, settings: &str) {
        let port = self.port;
        let usual = format!(
            "network.listen = ['/ip4/127.0.0.1/udp/{port}/quic-v1', '/ip4/127.0.0.1/tcp/{port}']\nnetwork.mdns = false\nnetwork.upnp = false\nbackup.interval = 'manual'"
        );
        let is_overridden = |line: &str| settings.contains(line.split('=').next().unwrap());
        let lines: Vec<&str> =
            usual.lines().filter(|line| !is_overridden(line)).chain(settings.lines()).collect();
        fs::create_dir_all(&self.home).unwrap();
        fs::write(self.home.join("config.new"), lines.join("\n")).unwrap();
        fs::rename(self.home.join("config.new"), self.home.join("config.toml")).unwrap();
    }

    pub fn move_port(&mut self) {
        let (config, old) =
            (self.home.join("config.toml"), std::mem::replace(&mut self.port, free_port()));
        tree::write(
            &config,
            fs::read_to_string(&config).unwrap().replace(&old.to_string(), &self.port.to_string()),
        );
    }

    /// From here on, an ordinary user's node. Without root it is one already.
    pub fn become_ordinary(&mut self, dir: &Path) {
        if is_root() {
            let binary = dir.join("p2pbackup");
            // Through another process, or a child forked meanwhile would hold the copy open for
            // writing.
            assert!(Command::new("cp").arg(BINARY).arg(&binary).status().unwrap().success());
            assert!(
                Command::new("chown")
                    .args(["-R", &format!("{NOBODY}:{NOBODY}")])
                    .arg(&self.home)
                    .status()
                    .unwrap()
                    .success()
            );
            fs::set_permissions(dir, std::os::unix::fs::PermissionsExt::from_mode(0o1777)).unwrap();
            self.user = Some((NOBODY, binary));
        }
    }

    pub fn command<S: AsRef<OsStr>>(&self, arguments: impl IntoIterator<Item = S>) -> Command {
        let mut command =
            Command::new(self.user.as_ref().map_or(Path::new(BINARY), |(_, binary)| binary));
        command
            .arg("--home")
            .arg(&self.home)
            .args(arguments)
            .env_remove("COLUMNS")
            // Tests must not depend on this computer's battery, or show alerts on its desktop.
            .env("DBUS_SYSTEM_BUS_ADDRESS", "unix:path=/nowhere")
            .env("DBUS_SESSION_BUS_ADDRESS", "unix:path=/nowhere")
            .envs(self.environment.clone())
            .current_dir(self.home.parent().unwrap());
        if let Some((user, _)) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub fn run<S: AsRef<OsStr>>(&self, arguments: impl IntoIterator<Item = S>) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    pub fn spawn<S: AsRef<OsStr>>(&self, arguments: impl IntoIterator<Item = S>) -> Running {
        Running::start(&mut self.command(arguments))
    }

    #[track_caller]
    pub fn json<const N: usize>(&self, arguments: [&str; N]) -> Value {
        self.run(arguments.into_iter().chain(["--json"])).exits(0).json()
    }

    pub fn status(&self) -> Value {
        self.json(["status"])
    }

    /// The first folder's status.
    pub fn folder(&self) -> Value {
        self.status()["folders"][0].clone()
    }

    pub fn peer(&self, name: &str) -> Value {
        self.status()["peers"]
            .as_array()
            .unwrap()
            .iter()
            .find(|peer| peer["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    pub fn snapshots(&self) -> Vec<String> {
        self.json(["snapshots"])
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row["id"].as_str().unwrap().to_owned())
            .collect()
    }

    pub fn contact(&self) -> String {
        self.run(["contact"]).exits(0).out.trim().to_owned()
    }

    pub fn start(&mut self) {
        self.start_with(&[]);
    }

    pub fn start_with(&mut self, arguments: &[&str]) {
        assert!(self.daemon.is_none());
        let log = fs::OpenOptions::new().create(true).append(true).open(&self.log).unwrap();
        let mut command = self.command(["--json", "daemon"].iter().chain(arguments));
        let child = command
            .env("P2PBACKUP_LOG", "p2pbackup=debug")
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(log)
            .spawn()
            .unwrap();
        let said = BufReader::new(self.daemon.insert(child).stdout.take().unwrap());
        assert!(
            said.lines().map_while(Result::ok).any(|line| line.contains("\"contact\"")),
            "{}",
            self.log()
        );
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(
            rustix::process::Pid::from_child(self.daemon.as_ref().unwrap()),
            signal,
        )
        .unwrap();
    }

    pub fn stop(&mut self) {
        self.signal(rustix::process::Signal::TERM);
        assert!(self.daemon.take().unwrap().wait().unwrap().success(), "{}", self.log());
    }

    pub fn kill(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.kill().unwrap();
            daemon.wait().unwrap();
        }
    }

    /// The machine is lost.
    pub fn destroy(&mut self) {
        self.kill();
        fs::remove_dir_all(&self.home).unwrap();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn pair_with(&self, host: &Self, quota: &str) {
        self.json([
            "join",
            host.json(["invite", "--quota", quota])["code"].as_str().unwrap(),
            "--quota",
            "1GB",
        ]);
    }

    /// The fragment files that this node keeps, but for deleted ones.
    pub fn fragments(&self) -> Vec<PathBuf> {
        let is_live = |path: &PathBuf| {
            path.parent().and_then(Path::file_name).is_some_and(|folder| folder.len() == 1)
        };
        tree::files(&self.home.join("store")).into_iter().filter(is_live).collect()
    }

    pub fn stored_bytes(&self) -> u64 {
        self.fragments().iter().filter_map(|path| path.metadata().ok()).map(|meta| meta.len()).sum()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- {}\n{}",
                self.name,
                log.lines()
                    .skip(log.lines().count().saturating_sub(12))
                    .collect::<Vec<_>>()
                    .join("\n")
            );
        }
    }
}

/// An owner with one folder, "data", and its friends "h0", "h1" and so on. Commands run in `dir`.
pub struct Cluster {
    pub owner: Node,
    pub holders: Vec<Node>,
    pub data: PathBuf,
    pub dir: Scratch,
    pub holder_settings: String,
}

/// A temporary directory that goes even if it holds read-only ones.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }
}

impl std::ops::Deref for Scratch {
    type Target = Path;

    fn deref(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = Command::new("chmod").args(["-Rf", "u+rwX"]).arg(self.0.path()).status();
    }
}

impl Cluster {
    /// The settings are every node's. The owner's daemon is running.
    pub fn new(holders: usize, settings: &str) -> Self {
        let dir = Scratch::new();
        let mut cluster = Self {
            owner: Node::new(&dir, "owner", settings),
            holders: Vec::new(),
            data: dir.join("data"),
            dir,
            holder_settings: settings.into(),
        };
        fs::create_dir(&cluster.data).unwrap();
        fs::write(cluster.dir.join("phrase"), cluster.owner.run(["phrase"]).out).unwrap();
        cluster.owner.start_with(&["data"]);
        (0..holders).for_each(|_| cluster.add_holder("1GB"));
        cluster
    }

    pub fn add_holder(&mut self, quota: &str) {
        let mut holder =
            Node::new(&self.dir, &format!("h{}", self.holders.len()), &self.holder_settings);
        holder.start();
        self.owner.pair_with(&holder, quota);
        self.holders.push(holder);
    }

    #[track_caller]
    pub fn backup(&self, code: i32) -> Value {
        self.owner.run(["backup", "--json"]).exits(code).json()
    }

    /// A restore of "data" into `target` on a machine with no state.
    pub fn rescue_command(&self, from: usize, target: &str, more: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(&*self.dir).args([
            "--home",
            "nowhere",
            "restore",
            "--phrase-file",
            "phrase",
            "--folder",
            "data",
            "--target",
            target,
        ]);
        command.args(["--from", &self.holders[from].contact()]).args(more);
        command
    }

    pub fn rescue(&self, from: usize, target: &str, more: &[&str]) -> Ran {
        Ran::of(&mut self.rescue_command(from, target, more))
    }

    /// The same with the owner's own home.
    pub fn restore(&self, target: &str, more: &[&str]) -> Ran {
        self.owner.run(["restore", "--folder", "data", "--target", target].iter().chain(more))
    }

    /// A new machine that has taken over, with its daemon not yet started.
    pub fn recover(&self, name: &str, from: usize) -> Node {
        let node = Node::unset(&self.dir, name, &self.holder_settings);
        node.run(["recover", "--phrase-file", "phrase", "--from", &self.holders[from].contact()])
            .exits(0);
        node
    }

    #[track_caller]
    pub fn assert_restored(&self, target: &str, expected: &tree::Description) {
        tree::assert_same(&tree::describe(&self.dir.join(target)), expected);
    }

    /// The paths of the regular files in the newest snapshot.
    pub fn stored_files(&self) -> Vec<String> {
        let rows = self.owner.json(["ls"]);
        let files = rows.as_array().unwrap().iter().filter(|row| row["type"] == "file");
        files.map(|row| row["path"].as_str().unwrap().to_owned()).collect()
    }

    pub fn stored_bytes(&self) -> u64 {
        self.holders.iter().map(Node::stored_bytes).sum()
    }

    /// The holders that have any fragment.
    pub fn holding(&self) -> Vec<usize> {
        (0..self.holders.len())
            .filter(|index| !self.holders[*index].fragments().is_empty())
            .collect()
    }
}
