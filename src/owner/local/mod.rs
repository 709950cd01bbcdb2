//! The owner's files on its own disk: the ledger file, the catalog, recipes and cached packs.
//!
//! `store` reads and writes them. The other files here say what is inside them.

pub mod catalog;
pub mod recipe;
pub mod references;
mod store;

pub use store::LocalStore;
