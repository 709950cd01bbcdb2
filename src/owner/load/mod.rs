//! Getting hold of a pack's bytes, or of the whole catalog, in the cheapest way.

mod catalog_loader;
mod kept_catalog;
mod local_catalog;
mod pack_loader;

pub use catalog_loader::CatalogLoader;
pub use local_catalog::{LocalCatalog, UnknownPacks};
pub use pack_loader::{LoadError, PackLoader};
