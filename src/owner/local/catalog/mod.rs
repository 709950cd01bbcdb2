//! Reading the catalog: the snapshots, their directories, and the place of every chunk.
//!
//! The catalog is stored as catalog packs. They hold snapshot chunks, directory chunks, and for
//! each data pack a manifest that lists its chunks. Only the indexes are kept in memory.

mod index;
mod pack_file;
mod reader;

pub use index::{Index, Place, Short, short};
pub use pack_file::{read_pack, table_of};
pub use reader::{Catalog, Entries};
