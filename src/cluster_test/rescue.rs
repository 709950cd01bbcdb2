//! What a user does with the phrase: restoring without a home, and recovering one.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use tempfile::TempDir;

use super::folder::Files;
use super::machine::{World, paths};
use super::mounts::{Mounts, WithMounts};
use super::network::Socket;
use crate::daemon::{Failure, setup};
use crate::format::{Installation, keys::Keys, phrase::Phrase};
use crate::net::Transport;
use crate::owner;
use crate::owner::download::{Reader, Remote, Start};
use crate::owner::progress::Progress;
use crate::owner::restore::{self, RestoreOptions, RestoreReport};
use crate::store::disk::OsDisk;
use crate::store::home::Me;

impl World {
    /// A machine with only the owner's phrase. It writes to the real file system.
    pub fn reader(&mut self, transport: Option<Arc<dyn Transport>>) -> Reader {
        self.reader_with(&self.phrase.clone(), transport, Mounts::default())
    }

    /// The same, under an installation that the network can be told about.
    pub fn reader_at(&mut self, me: Installation) -> Reader {
        let transport = Arc::new(Socket { network: self.network.clone(), me });
        let env = self.env(Arc::new(OsDisk), Files::default(), Arc::default());
        Reader::new(env, Arc::new(Keys::new(&self.phrase)), transport, me)
    }

    pub fn reader_with(
        &mut self,
        phrase: &Phrase,
        transport: Option<Arc<dyn Transport>>,
        mounts: Mounts,
    ) -> Reader {
        let me = Installation(self.rng.random());
        let transport =
            transport.unwrap_or_else(|| Arc::new(Socket { network: self.network.clone(), me }));
        let disk = Arc::new(WithMounts { own: Arc::new(OsDisk), mounts });
        let env = self.env(disk, Files::default(), Arc::default());
        Reader::new(env, Arc::new(Keys::new(phrase)), transport, me)
    }

    pub fn starts(&self, from: &[usize]) -> Vec<Start> {
        from.iter().map(|index| Start::Friend(self.contact(*index))).collect()
    }

    /// Restores the folder "data" from the machines in `from`. See [`restore`].
    pub async fn restore(
        &mut self,
        reader: Reader,
        from: &[usize],
        snapshot: Option<String>,
    ) -> (owner::Result<RestoreReport>, TempDir) {
        restore(reader, &self.starts(from), "data", snapshot).await
    }

    /// A new machine takes over, as `recover` would have it.
    pub async fn recover(&mut self, from: &[usize]) -> Result<usize, Failure> {
        let remote = find(self.reader(None), &self.starts(from)).await?;
        self.owner = self.recover_on_new_machine(&self.phrase.clone(), &remote);
        Ok(self.owner)
    }

    pub fn recover_on_new_machine(&mut self, phrase: &Phrase, remote: &Remote) -> usize {
        self.add_machine(|env, _| {
            setup::take_over(env, &paths(), &phrase.clone().into(), remote, 0, 0).unwrap();
        })
    }

    /// Stops the owner's daemon, runs `recover` in its home, and starts it again.
    pub fn recover_in_place(&mut self, remote: &Remote) -> Result<(), Failure> {
        self.stop(self.owner, false);
        let env = self.env_of(&self.machines[self.owner].disk.clone());
        let generation = Me::load(&env, &paths())?.generation;
        let outcome =
            setup::take_over(&env, &paths(), &self.phrase.clone().into(), remote, generation, 0);
        self.start(self.owner);
        outcome.map(drop)
    }
}

/// Finds a backup's records, without waiting for anyone.
pub async fn find(reader: Reader, starts: &[Start]) -> owner::Result<Remote> {
    Remote::find(reader, starts, PathBuf::new(), Some(Duration::ZERO), Progress::default()).await
}

/// Restores a folder without waiting for anyone, into `back` in the returned directory.
pub async fn restore(
    reader: Reader,
    starts: &[Start],
    folder: &str,
    snapshot: Option<String>,
) -> (owner::Result<RestoreReport>, TempDir) {
    // Syncs on a real disk would take most of the time.
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let options = RestoreOptions {
        target: dir.path().join("back"),
        folder: Some(folder.into()),
        snapshot,
        wait: Some(Duration::ZERO),
        ..Default::default()
    };
    (restore::from_phrase(reader, starts, &options, false, &Progress::default()).await, dir)
}
