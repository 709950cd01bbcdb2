//! The pack of each chunk that a scan has added.

use std::collections::HashMap;

use crate::format::ChunkId;
use crate::owner::ledger::PackNo;
use crate::owner::local::catalog::{Short, short};

const TABLES: usize = 64;

/// A table that grows is in memory twice for a moment, so there are many small ones.
pub struct NewChunks(Vec<HashMap<Short, PackNo>>);

impl Default for NewChunks {
    fn default() -> Self {
        Self(vec![HashMap::new(); TABLES])
    }
}

fn table_of(id: ChunkId) -> usize {
    usize::from(id.0[0]) % TABLES
}

impl NewChunks {
    pub fn pack_of(&self, id: ChunkId) -> Option<PackNo> {
        self.0[table_of(id)].get(&short(id)).copied()
    }

    pub fn insert(&mut self, id: ChunkId, pack: PackNo) {
        self.0[table_of(id)].insert(short(id), pack);
    }
}
