//! Uptime and measured speeds, in sled. Losing them loses nothing else.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::format::Identity;
use crate::policy::uptime::Uptime;

const VERSION: u8 = 1;

/// Speeds are in bytes a second. Under the node's own identity they are those of its own line.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PeerStats {
    pub uptime: Uptime,
    /// How fast it sends.
    pub uplink: Option<f64>,
    /// How fast it receives.
    pub downlink: Option<f64>,
}

/// Folds a new measurement into a running figure.
pub fn blend(figure: &mut Option<f64>, measured: f64) {
    if measured.is_finite() && measured > 0.0 {
        *figure = Some(figure.map_or(measured, |old| 0.7 * old + 0.3 * measured));
    }
}

#[derive(Clone, Default)]
pub struct StatsDb(Option<sled::Db>);

impl StatsDb {
    /// Opens and reads the database, starting it again if it is damaged. If even that fails, as on
    /// a full disk, statistics live in memory alone.
    pub fn open(path: &Path) -> (Self, BTreeMap<Identity, PeerStats>) {
        // sled panics on some kinds of damage.
        let attempt = || {
            std::panic::catch_unwind(|| read(path))
                .unwrap_or_else(|_| Err(sled::Error::ReportableBug("it is damaged".into())))
        };
        let opened = attempt().or_else(|error| {
            if matches!(&error, sled::Error::Io(error) if super::disk::is_full(error)) {
                return Err(error);
            }
            tracing::warn!("starting the uptime statistics again, as they cannot be read: {error}");
            let _ = std::fs::remove_dir_all(path).or_else(|_| std::fs::remove_file(path));
            attempt()
        });
        opened.unwrap_or_else(|error| {
            tracing::warn!("uptime statistics will not be saved: {error}");
            Default::default()
        })
    }

    pub fn save(&self, all: &BTreeMap<Identity, PeerStats>) {
        let Some(db) = &self.0 else { return };
        let write = || -> sled::Result<usize> {
            for (identity, stats) in all {
                db.insert(
                    identity.0,
                    [vec![VERSION], rmp_serde::to_vec(stats).unwrap_or_default()].concat(),
                )?;
            }
            db.flush()
        };
        if let Err(error) = write() {
            tracing::debug!("cannot save uptime statistics: {error}");
        }
    }
}

fn read(path: &Path) -> sled::Result<(StatsDb, BTreeMap<Identity, PeerStats>)> {
    let db = sled::Config::new()
        .path(path)
        .cache_capacity(1 << 20)
        .segment_size(64 << 10)
        .flush_every_ms(None)
        .open()?;
    let mut all = BTreeMap::new();
    for pair in db.iter() {
        let (key, value) = pair?;
        if let (Ok(identity), [VERSION, rest @ ..]) = (Identity::parse(&key), &value[..])
            && let Ok(stats) = rmp_serde::from_slice(rest)
        {
            all.insert(identity, stats);
        }
    }
    Ok((StatsDb(Some(db)), all))
}
