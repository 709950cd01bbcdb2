//! Single situations that need virtual time, a faulty friend, or the protocol itself.

mod choosing_k;
mod cloud;
mod copies;
mod disowned;
mod expunging;
mod fresh;
mod histories;
mod history_steps;
mod hostile;
mod in_turn;
mod kept_catalog;
mod lost_packs;
mod moved;
mod noticed;
mod quotas;
mod recovering;
mod risk;
mod settings;
mod silent;
mod spreading;
mod time;
mod truthful;
mod unattended;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use tokio::time::Instant;

use super::faulty::Fault;
use super::machine::HOUR;
use super::model::{Judge, read_back};
use super::network::Socket;
use super::{World, on_virtual_time};
use crate::daemon::api::Request;
use crate::format::fragment::{Fragment, FragmentKey, Key, Maker};
use crate::format::pack::{self, Builder, Kind};
use crate::format::pb::{self, RefusalCode};
use crate::format::record::Record;
use crate::format::signed::{Certificate, issue_grant};
use crate::format::tree::{Entry, EntryKind};
use crate::format::{Installation, SnapshotId, chunk, keys::Keys, phrase::Phrase, seeded_bytes};
use crate::net::{NetError, limit::Limits, link::Link};
use crate::owner::status::{FolderState, FolderStatus};
use crate::owner::{backup::BackupOptions, maintenance::CheckOptions};

const DAY: Duration = Duration::from_secs(86_400);
/// Settings with no scheduled backups and rare probes, so that simulated days pass quickly.
const SLOW_CLOCKS: &str = "backup.interval = 'manual'\nmaintenance.probe_interval = '20m'";

impl World {
    /// An owner with six files, and friends that are machines 1 and up.
    async fn with(friends: usize, settings: &str) -> Self {
        let mut world = Self::new(1, settings).await;
        world.network.lock().latency = Duration::from_millis(5);
        for _ in 0..friends {
            world.add_friend().await.unwrap();
        }
        for number in 0..6 {
            world.folder.set(&format!("f{number}"), Some(seeded_bytes(number, 9000)));
        }
        world
    }

    async fn backup(&mut self) -> serde_json::Value {
        self.ask(self.owner, Request::Backup(BackupOptions::default())).await.unwrap()
    }

    fn status(&self) -> FolderStatus {
        self.node(self.owner).unwrap().owner.reporter.status().folders.remove(0)
    }

    /// Asserts that a restore that starts at machine `from` gives the present folder. Returns its
    /// warnings.
    async fn assert_restores(&mut self, from: usize) -> Vec<String> {
        let reader = self.reader(None);
        let (report, dir) = self.restore(reader, &[from], None).await;
        assert!(report.as_ref().unwrap().is_whole(), "{report:?}");
        let present =
            self.folder.now().into_iter().map(|(path, (bytes, _))| (path, bytes.to_vec()));
        assert!(read_back(&dir.path().join("back")).into_iter().eq(present));
        report.unwrap().warnings
    }

    fn fragments(&self, index: usize) -> Vec<FragmentKey> {
        Judge::default().holding(self, index).fragments.into_iter().collect()
    }

    /// Speaks to `holder` as an installation of `keys`, about the owner's fragments.
    fn link(&self, keys: &Keys, generation: u64, holder: usize) -> Link {
        let me = Installation(seeded_bytes(generation, 32).try_into().unwrap());
        let transport = Arc::new(Socket { network: self.network.clone(), me });
        let certificate = Certificate::issue(keys, me, generation);
        Link {
            transport,
            limits: Limits::unlimited(),
            contact: self.contact(holder),
            certificate,
            owner: Keys::new(&self.phrase).identity(),
            is_restoring: false,
        }
    }

    fn keys(&self, index: usize) -> Arc<Keys> {
        self.node(index).unwrap().home.me.keys.clone()
    }
}

fn fragment(maker: &Maker, seed: u64, length: usize) -> Fragment {
    let pack = Bytes::from(seeded_bytes(seed, length));
    maker.make(&pack, FragmentKey { pack: pack::id_of(&pack), k: 1, row: 0 }).unwrap()
}

fn refusal<T>(result: Result<T, NetError>) -> Option<RefusalCode> {
    result.err().and_then(|error| error.refusal())
}
