//! This node's own keys, as they are kept in `keys.json`.
//!
//! An *identity* comes from the recovery phrase and outlives any computer. An *installation* is
//! one computer's own key pair, which the identity certifies.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use data_encoding::HEXLOWER;
use libp2p::identity::ed25519;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::disk::unreadable;
use super::env::Env;
use super::paths::Paths;
use super::saved;
use crate::format::escape::shown_path;
use crate::format::household::Computer;
use crate::format::keys::Keys;
use crate::format::phrase::Phrase;
use crate::format::signed::Certificate;
use crate::format::{FormatError, Installation, pb};

#[derive(Serialize, Deserialize)]
struct KeyFile {
    name: String,
    /// The secret of this computer's own keys. A release that knows no households reads only this,
    /// and so never takes one computer for another.
    phrase: Zeroizing<String>,
    /// The shared phrase and this computer's number, unless that is 0. It came with version 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    household: Option<(Zeroizing<String>, u8)>,
    /// In hex.
    installation_secret: Zeroizing<String>,
    generation: u64,
    port: u16,
}

/// This installation and the identity that it belongs to.
pub struct Me {
    /// The name that friends are told.
    pub name: String,
    pub phrase: Phrase,
    /// Which of the phrase's computers this is.
    pub number: u8,
    /// The identity's keys, derived from those two.
    pub keys: Arc<Keys>,
    /// The installation's key pair, which authenticates its connections.
    pub keypair: ed25519::Keypair,
    /// The public half of `keypair`.
    pub installation: Installation,
    /// Holders let only the installation with the highest generation write. 0 may only read.
    pub generation: u64,
    /// The identity's signature over `installation` and `generation`.
    pub certificate: pb::Signed,
    /// The port to listen on, unless the settings give addresses.
    pub port: u16,
}

impl Me {
    /// `secret` is the installation's secret key.
    pub fn new(
        name: String,
        computer: impl Into<Computer>,
        mut secret: [u8; 32],
        generation: u64,
        port: u16,
    ) -> io::Result<Self> {
        let secret = ed25519::SecretKey::try_from_bytes(&mut secret).map_err(io::Error::other)?;
        let keypair = ed25519::Keypair::from(secret);
        let installation = Installation(keypair.public().to_bytes());
        let computer = computer.into();
        let keys = Arc::new(computer.keys());
        let Computer { phrase, number } = computer;
        let certificate = Certificate::issue(&keys, installation, generation);
        Ok(Self {
            name,
            phrase,
            number,
            keys,
            keypair,
            installation,
            generation,
            certificate,
            port,
        })
    }

    pub fn computer(&self) -> Computer {
        Computer { phrase: self.phrase.clone(), number: self.number }
    }

    pub fn load(env: &Env, paths: &Paths) -> io::Result<Self> {
        let Some(file) = saved::load::<KeyFile>(&*env.disk, &paths.keys())? else {
            let advice = "run `p2pbackup init`, or `p2pbackup recover` if you have a phrase";
            let message = format!("{} is not set up; {advice}", shown_path(&paths.home));
            return Err(io::Error::new(ErrorKind::NotFound, message));
        };
        let damaged = || unreadable(&paths.keys(), &FormatError::Damaged("this file"));
        let own_secret = Phrase::parse(&file.phrase).map_err(|_| damaged())?;
        let (words, number) = file.household.unwrap_or((file.phrase, 0));
        let computer = Computer { phrase: Phrase::parse(&words).map_err(|_| damaged())?, number };
        if computer.own_secret().secret() != own_secret.secret() {
            return Err(damaged());
        }
        let secret = HEXLOWER.decode(file.installation_secret.as_bytes()).map_err(|_| damaged())?;
        let secret = secret.try_into().map_err(|_| damaged())?;
        Self::new(file.name, computer, secret, file.generation, file.port)
    }

    pub fn save(&self, env: &Env, paths: &Paths) -> io::Result<()> {
        let file = KeyFile {
            name: self.name.clone(),
            phrase: self.computer().own_secret().words(),
            household: (self.number > 0).then(|| (self.phrase.words(), self.number)),
            installation_secret: Zeroizing::new(HEXLOWER.encode(self.keypair.secret().as_ref())),
            generation: self.generation,
            port: self.port,
        };
        env.disk.ensure_dir(&paths.home)?;
        saved::save(&*env.disk, &paths.keys(), &file)
    }
}
