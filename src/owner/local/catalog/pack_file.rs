//! Reading a pack from a local file, and the table of contents of a catalog pack.

use std::io;
use std::path::Path;

use crate::format::pack::{self, Item, Kind};
use crate::format::{FormatError, PackId, keys::Keys};
use crate::owner::error::{Error, Result};
use crate::store::{disk::unreadable, env::Env};

/// Reads a whole pack, and fails if its bytes do not match `id`.
pub fn read_pack(env: &Env, path: &Path, id: PackId) -> io::Result<Vec<u8>> {
    let bytes = env.disk.read(path, pack::MAX_LENGTH)?;
    if pack::id_of(&bytes) != id {
        return Err(unreadable(path, &FormatError::Damaged("this pack")));
    }
    Ok(bytes)
}

/// Lists the chunks of a catalog pack, all of which lie within `bytes`. The pack's head and table
/// are decrypted in place.
pub fn table_of(keys: &Keys, bytes: &mut [u8]) -> Result<Vec<(Kind, Item)>> {
    let damaged = || Error::from(FormatError::Damaged("a catalog pack"));
    let pack_length = bytes.len();
    let (head, rest) = bytes.split_at_mut_checked(pack::CATALOG_HEAD).ok_or_else(damaged)?;
    let table_length = pack::catalog_table_length(keys, head)?;
    let table = rest.get_mut(..table_length).ok_or_else(damaged)?;
    let items = pack::catalog_items(keys, table)?;
    if items.last().is_some_and(|(_, item)| item.range().end > pack_length) {
        return Err(damaged());
    }
    Ok(items)
}
