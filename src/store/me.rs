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
use crate::format::keys::Keys;
use crate::format::phrase::Phrase;
use crate::format::signed::Certificate;
use crate::format::{FormatError, Installation, pb};

#[derive(Serialize, Deserialize)]
struct KeyFile {
    name: String,
    phrase: Zeroizing<String>,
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
    /// The identity's keys, derived from the phrase.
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
        phrase: Phrase,
        mut secret: [u8; 32],
        generation: u64,
        port: u16,
    ) -> io::Result<Self> {
        let secret = ed25519::SecretKey::try_from_bytes(&mut secret).map_err(io::Error::other)?;
        let keypair = ed25519::Keypair::from(secret);
        let installation = Installation(keypair.public().to_bytes());
        let keys = Arc::new(Keys::new(&phrase));
        let certificate = Certificate::issue(&keys, installation, generation);
        Ok(Self { name, phrase, keys, keypair, installation, generation, certificate, port })
    }

    pub fn load(env: &Env, paths: &Paths) -> io::Result<Self> {
        let Some(file) = saved::load::<KeyFile>(&*env.disk, &paths.keys())? else {
            let advice = "run `p2pbackup init`, or `p2pbackup recover` if you have a phrase";
            let message = format!("{} is not set up; {advice}", shown_path(&paths.home));
            return Err(io::Error::new(ErrorKind::NotFound, message));
        };
        let damaged = || unreadable(&paths.keys(), &FormatError::Damaged("this file"));
        let phrase = Phrase::parse(&file.phrase).map_err(|_| damaged())?;
        let secret = HEXLOWER.decode(file.installation_secret.as_bytes()).map_err(|_| damaged())?;
        let secret = secret.try_into().map_err(|_| damaged())?;
        Self::new(file.name, phrase, secret, file.generation, file.port)
    }

    pub fn save(&self, env: &Env, paths: &Paths) -> io::Result<()> {
        let file = KeyFile {
            name: self.name.clone(),
            phrase: self.phrase.words(),
            installation_secret: Zeroizing::new(HEXLOWER.encode(self.keypair.secret().as_ref())),
            generation: self.generation,
            port: self.port,
        };
        env.disk.ensure_dir(&paths.home)?;
        saved::save(&*env.disk, &paths.keys(), &file)
    }
}
