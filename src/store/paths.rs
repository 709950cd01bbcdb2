//! Where a node's files are.

use std::path::PathBuf;

use crate::sys;

#[derive(Debug, Clone)]
pub struct Paths {
    /// The directory that holds all of the node's state.
    pub home: PathBuf,
    /// The settings file, which need not be inside the home.
    pub config: PathBuf,
}

impl Paths {
    /// The paths of a node that keeps everything, settings included, in one directory.
    pub fn within(home: PathBuf) -> Self {
        Self { config: home.join("config.toml"), home }
    }

    /// The default paths, in the folders that the system has for them.
    pub fn usual() -> Option<Self> {
        Some(Self { home: sys::data_dir()?, config: sys::config_dir()?.join("config.toml") })
    }

    /// Whether these are the folders that are used without `--home`.
    pub fn is_default(&self) -> bool {
        Self::usual().is_some_and(|default| default.config == self.config)
    }

    pub fn keys(&self) -> PathBuf {
        self.home.join("keys.json")
    }

    /// The directory for the owner's ledger, catalog and recipes, and for small state files.
    pub fn state(&self) -> PathBuf {
        self.home.join("state")
    }

    pub fn notes(&self) -> PathBuf {
        self.state().join("notes.json")
    }

    /// The phrase and the contacts with which the daemon is looking for an earlier backup.
    pub fn search(&self) -> PathBuf {
        self.home.join("search.json")
    }

    pub fn cache(&self) -> PathBuf {
        self.home.join("cache")
    }

    /// The database of uptime and speed statistics.
    pub fn sled(&self) -> PathBuf {
        self.home.join("sled")
    }

    /// The directory for locks and the control socket.
    pub fn run(&self) -> PathBuf {
        self.home.join("run")
    }
}
