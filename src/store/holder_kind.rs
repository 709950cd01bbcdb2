//! The kinds of holder, and every way in which they differ.
//!
//! Decisions ask one of the questions below, and never test for a kind. Each answer is a full
//! `match`, so a new kind does not compile until it has answered them all. Code that has to reach a
//! holder matches on `Friend::location` in the same way.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HolderKind {
    /// Another person's computer, running its own daemon.
    Friend,
    /// A local or removable disk, served from inside this process.
    Disk,
}

impl HolderKind {
    /// The kind is not stored as such: an entry that has a disk's location is a disk.
    pub fn of<T>(disk: Option<&T>) -> Self {
        if disk.is_some() { Self::Disk } else { Self::Friend }
    }

    /// It gets a whole copy of every pack. Other holders get one erasure-coded row of a pack, and
    /// are planned as if there were no such copies.
    pub fn stores_whole_packs(self) -> bool {
        match self {
            Self::Friend => false,
            Self::Disk => true,
        }
    }

    /// It has a peer id and a contact, and transfers to it share our internet line.
    pub fn is_on_network(self) -> bool {
        match self {
            Self::Friend => true,
            Self::Disk => false,
        }
    }

    /// The deal is mutual: it has a quota on this machine, and may call us.
    pub fn stores_data_here(self) -> bool {
        match self {
            Self::Friend => true,
            Self::Disk => false,
        }
    }

    /// Silence past `peer_timeout` means that it is gone. A disk in a drawer is not gone.
    pub fn expires_when_silent(self) -> bool {
        match self {
            Self::Friend => true,
            Self::Disk => false,
        }
    }

    /// It comes online by itself, so deletion waits for its listing, and recipes are kept while
    /// it sleeps. Nobody knows when a disk will be plugged in again.
    pub fn is_waited_for(self) -> bool {
        match self {
            Self::Friend => true,
            Self::Disk => false,
        }
    }

    /// Whoever restores can bring it online at once, so its uptime does not slow a restore.
    pub fn is_available_on_demand(self) -> bool {
        match self {
            Self::Friend => false,
            Self::Disk => true,
        }
    }

    /// The command under which the user lists and removes it.
    pub fn command(self) -> &'static str {
        match self {
            Self::Friend => "friend",
            Self::Disk => "disk",
        }
    }

    /// When the user removes it, it is told to delete our data. A disk is left as it is.
    pub fn is_emptied_on_removal(self) -> bool {
        match self {
            Self::Friend => true,
            Self::Disk => false,
        }
    }

    /// It runs by itself while we are away, so it can repair our backup.
    pub fn can_be_guardian(self) -> bool {
        match self {
            Self::Friend => true,
            Self::Disk => false,
        }
    }
}
