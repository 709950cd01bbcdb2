//! Each peer's uptime and measured speeds, kept in a sled database.
//!
//! The figures can be measured again, so trouble with the database is logged and is never an error.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::disk::is_full;
use crate::format::Identity;
use crate::policy::absences::Absences;
use crate::policy::uptime::Uptime;

/// The first byte of each value. The rest is [`PeerStats`] in MessagePack.
const VERSION: u8 = 1;
const LOCK_TRIES: usize = 100;
const LOCK_RETRY: Duration = Duration::from_millis(20);

/// What has been measured of one peer. Speeds are in bytes a second. The entry under this node's
/// own identity describes its own internet connection, and its friends as a whole.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PeerStats {
    pub uptime: Uptime,
    /// How fast it sends.
    pub uplink: Option<f64>,
    /// How fast it receives.
    pub downlink: Option<f64>,
    /// Used only in this node's own entry. It came with version 2.
    #[serde(default)]
    pub absences: Absences,
}

/// Updates a moving average with a new measurement, unless that is not a positive number.
pub fn update_average(average: &mut Option<f64>, measured: f64) {
    if measured.is_finite() && measured > 0.0 {
        *average = Some(average.map_or(measured, |old| 0.7 * old + 0.3 * measured));
    }
}

/// The database. The default value has none behind it, and saves nothing.
#[derive(Default)]
pub struct StatsDb(Mutex<Option<sled::Db>>);

type StatsByPeer = BTreeMap<Identity, PeerStats>;

impl StatsDb {
    /// Opens and reads the database, starting it again if it is damaged. If even that fails, as on
    /// a full disk, statistics are kept only in memory.
    pub fn open(path: &Path) -> (Self, StatsByPeer) {
        open_or_recreate(path).unwrap_or_else(|error| {
            tracing::warn!("uptime statistics will not be saved: {error}");
            Default::default()
        })
    }

    pub fn save(&self, all: &StatsByPeer) {
        if let Some(db) = &*self.0.lock()
            && let Err(error) = write(db, all)
        {
            tracing::debug!("cannot save uptime statistics: {error}");
        }
    }

    /// Lets go of sled's own lock, which the next command in this home needs.
    pub fn close(&self) {
        self.0.lock().take();
    }
}

fn open_or_recreate(path: &Path) -> sled::Result<(StatsDb, StatsByPeer)> {
    match read_once_unlocked(path) {
        Ok(opened) => Ok(opened),
        // These are not damage, so the database is left for later.
        Err(sled::Error::Io(error)) if is_full(&error) || is_locked(&error) => Err(error.into()),
        Err(error) => {
            tracing::warn!("starting the uptime statistics again, as they cannot be read: {error}");
            let _ = std::fs::remove_dir_all(path).or_else(|_| std::fs::remove_file(path));
            read_catching_panics(path)
        }
    }
}

/// sled reports its lock as a plain I/O error, which only its text tells from others.
fn is_locked(error: &io::Error) -> bool {
    error.to_string().contains("could not acquire lock")
}

/// The last command's threads may keep sled's lock for a moment after that has left the home.
fn read_once_unlocked(path: &Path) -> sled::Result<(StatsDb, StatsByPeer)> {
    for _ in 0..LOCK_TRIES {
        match read_catching_panics(path) {
            Err(sled::Error::Io(error)) if is_locked(&error) => std::thread::sleep(LOCK_RETRY),
            outcome => return outcome,
        }
    }
    read_catching_panics(path)
}

/// sled panics on some kinds of damage. This turns such a panic into an error.
fn read_catching_panics(path: &Path) -> sled::Result<(StatsDb, StatsByPeer)> {
    std::panic::catch_unwind(|| read(path))
        .unwrap_or_else(|_| Err(sled::Error::ReportableBug("it is damaged".into())))
}

/// Opens the database and reads every entry, skipping those that cannot be decoded.
fn read(path: &Path) -> sled::Result<(StatsDb, StatsByPeer)> {
    let db = sled::Config::new()
        .path(path)
        .cache_capacity(1 << 20)
        .segment_size(64 << 10)
        .flush_every_ms(None)
        .open()?;
    let mut all = BTreeMap::new();
    for entry in db.iter() {
        let (key, value) = entry?;
        if let Ok(identity) = Identity::parse(&key)
            && let [VERSION, encoded @ ..] = &value[..]
            && let Ok(stats) = rmp_serde::from_slice(encoded)
        {
            all.insert(identity, stats);
        }
    }
    Ok((StatsDb(Mutex::new(Some(db))), all))
}

fn write(db: &sled::Db, all: &StatsByPeer) -> sled::Result<()> {
    for (identity, stats) in all {
        let encoded = rmp_serde::to_vec(stats).unwrap_or_default();
        db.insert(identity.0, [vec![VERSION], encoded].concat())?;
    }
    db.flush()?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_that_is_still_open_elsewhere_is_not_taken_for_damaged() {
        let dir = tempfile::tempdir().unwrap();
        let stats = PeerStats { uplink: Some(5.0), ..PeerStats::default() };
        let all = StatsByPeer::from([(Identity([1; 32]), stats)]);
        let (first, _) = StatsDb::open(dir.path());
        first.save(&all);
        assert!(StatsDb::open(dir.path()).1.is_empty());
        first.close();
        assert_eq!(StatsDb::open(dir.path()).1, all);
    }
}
