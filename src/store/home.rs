//! One node's files, and who it is.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use libp2p::identity::ed25519;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::notes::Notes;
use super::saved::{self, Saved};
use super::{
    clock::Steady, disk, env::Env, folders::Folders, friends::FriendList, groups::Groups,
    settings::Settings,
};
use crate::format::code::Contact;
use crate::format::escape::shown_path;
use crate::format::keys::Keys;
use crate::format::phrase::Phrase;
use crate::format::signed::Certificate;
use crate::format::{FormatError, Installation, pb};
use crate::sys;

#[derive(Debug, Clone)]
pub struct Paths {
    pub home: PathBuf,
    pub config: PathBuf,
}

impl Paths {
    pub fn within(home: PathBuf) -> Self {
        Self { config: home.join("config.toml"), home }
    }

    pub fn xdg() -> Option<Self> {
        let config = sys::xdg("XDG_CONFIG_HOME", ".config")?.join("config.toml");
        Some(Self { home: sys::xdg("XDG_DATA_HOME", ".local/share")?, config })
    }

    pub fn keys(&self) -> PathBuf {
        self.home.join("keys.json")
    }

    /// The owner's ledger, catalog and recipes.
    pub fn state(&self) -> PathBuf {
        self.home.join("state")
    }

    pub fn cache(&self) -> PathBuf {
        self.home.join("cache")
    }

    pub fn sled(&self) -> PathBuf {
        self.home.join("sled")
    }

    /// Locks and the control socket.
    pub fn run(&self) -> PathBuf {
        self.home.join("run")
    }
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    name: String,
    phrase: Zeroizing<String>,
    installation_secret: Zeroizing<String>,
    generation: u64,
    port: u16,
}

/// An installation of an identity.
pub struct Me {
    pub name: String,
    pub phrase: Phrase,
    pub keys: Arc<Keys>,
    pub keypair: ed25519::Keypair,
    pub installation: Installation,
    pub generation: u64,
    pub certificate: pb::Signed,
    /// Where to listen, unless the settings say.
    pub port: u16,
}

impl Me {
    pub fn new(
        name: String,
        phrase: Phrase,
        mut secret: [u8; 32],
        generation: u64,
        port: u16,
    ) -> io::Result<Self> {
        let keypair = ed25519::Keypair::from(
            ed25519::SecretKey::try_from_bytes(&mut secret).map_err(io::Error::other)?,
        );
        let installation = Installation(keypair.public().to_bytes());
        let keys = Arc::new(Keys::new(&phrase));
        let certificate = Certificate::issue(&keys, installation, generation);
        Ok(Self { name, phrase, keys, keypair, installation, generation, certificate, port })
    }

    pub fn contact(&self, addresses: Vec<libp2p::Multiaddr>) -> Contact {
        let pass = blake3::derive_key("p2pbackup v1 relay pass", self.keypair.secret().as_ref())
            [..16]
            .to_vec();
        Contact { installation: self.installation, addresses, pass }
    }

    pub fn load(env: &Env, paths: &Paths) -> io::Result<Self> {
        let Some(file) = saved::load::<KeyFile>(&*env.disk, &paths.keys())? else {
            let advice = "run `p2pbackup init`, or `p2pbackup recover` if you have a phrase";
            return Err(io::Error::new(
                ErrorKind::NotFound,
                format!("{} is not set up; {advice}", shown_path(&paths.home)),
            ));
        };
        let damaged = || disk::unreadable(&paths.keys(), &FormatError::Damaged("this file"));
        let phrase = Phrase::parse(&file.phrase).map_err(|_| damaged())?;
        let secret = data_encoding::HEXLOWER.decode(file.installation_secret.as_bytes()).ok();
        let secret = secret.and_then(|bytes| bytes.try_into().ok()).ok_or_else(damaged)?;
        Self::new(file.name, phrase, secret, file.generation, file.port)
    }

    pub fn save(&self, env: &Env, paths: &Paths) -> io::Result<()> {
        let file = KeyFile {
            name: self.name.clone(),
            phrase: self.phrase.words(),
            installation_secret: Zeroizing::new(
                data_encoding::HEXLOWER.encode(self.keypair.secret().as_ref()),
            ),
            generation: self.generation,
            port: self.port,
        };
        env.disk.ensure_dir(&paths.home)?;
        saved::save(&*env.disk, &paths.keys(), &file)
    }
}

/// What the owner and the holder in a node share.
pub struct Home {
    pub env: Arc<Env>,
    pub paths: Paths,
    pub me: Me,
    pub friends: Saved<FriendList>,
    pub folders: Saved<Folders>,
    pub groups: Saved<Groups>,
    pub notes: Saved<Notes>,
    pub steady: Arc<Steady>,
    settings: Mutex<Arc<Settings>>,
}

impl Home {
    pub fn open(env: Arc<Env>, paths: Paths, me: Me, settings: Settings) -> io::Result<Arc<Self>> {
        env.disk.ensure_dir(&paths.state())?;
        let notes = paths.state().join("notes.json");
        Ok(Arc::new(Self {
            friends: Saved::open(env.disk.clone(), paths.home.join("friends.json"))?,
            folders: Saved::open(env.disk.clone(), paths.home.join("folders.json"))?,
            groups: Saved::open(env.disk.clone(), paths.home.join("groups.json"))?,
            notes: match Saved::open(env.disk.clone(), notes.clone()) {
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    env.disk.remove(&notes).and_then(|()| Saved::open(env.disk.clone(), notes))?
                }
                opened => opened?,
            },
            steady: Arc::new(Steady::open(env.clone(), paths.state().join("clock.json"))),
            settings: Mutex::new(Arc::new(settings)),
            env,
            paths,
            me,
        }))
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.lock().clone()
    }

    pub fn set_settings(&self, settings: Settings) {
        *self.settings.lock() = Arc::new(settings);
    }

    /// When a grace period that starts now ends, on the steady clock.
    pub fn grace_deadline(&self) -> f64 {
        self.steady.now() + self.settings().grace_period.as_secs_f64()
    }

    pub fn store_path(&self) -> PathBuf {
        self.paths.home.join(sys::expand(Path::new(&self.settings().hosting_path)))
    }

    /// Changes the book of friends, off the network's threads.
    pub async fn edit_friends<R: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut FriendList) -> R + Send + 'static,
    ) -> io::Result<R> {
        let home = self.clone();
        self.env.work(move || home.friends.update(change)).await
    }

    pub async fn edit_notes(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Notes) + Send + 'static,
    ) -> io::Result<()> {
        let home = self.clone();
        self.env.work(move || home.notes.update(change)).await
    }

    pub async fn edit_folders<R: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Folders) -> R + Send + 'static,
    ) -> io::Result<R> {
        let home = self.clone();
        self.env.work(move || home.folders.update(change)).await
    }
}
