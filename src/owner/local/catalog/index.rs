//! The in-memory index from a chunk's id to its places in packs.

use crate::format::ChunkId;
use crate::format::pack::Item;
use crate::owner::ledger::PackNo;
use crate::owner::search;

/// The first half of a chunk id, used to keep the index small. Ids are keyed hashes, so nobody
/// without the key can construct a collision.
pub type Short = [u32; 4];

pub fn short(id: ChunkId) -> Short {
    let (words, _) = id.0.as_chunks();
    std::array::from_fn(|i| u32::from_be_bytes(words[i]))
}

/// Where the sealed bytes of a chunk are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub pack: PackNo,
    pub offset: u32,
    pub length: u32,
}

impl Place {
    pub(super) fn of(pack: PackNo, item: &Item) -> Self {
        Self { pack, offset: item.offset, length: item.length }
    }
}

/// The places of chunks, sorted by chunk and then by pack. One chunk may be in several packs.
#[derive(Default)]
pub struct Index(Vec<(Short, Place)>);

impl Index {
    /// Adds the chunks of one pack. The index cannot be searched until `finish` has been called.
    pub(super) fn add(&mut self, pack: PackNo, items: &[Item]) {
        self.0.extend(items.iter().map(|item| (short(item.id), Place::of(pack, item))));
    }

    pub(super) fn finish(&mut self) {
        self.0.sort_unstable();
        self.0.shrink_to_fit();
    }

    /// Every place of a chunk, newest pack first, each with its position in the index.
    pub fn places(&self, id: Short) -> impl Iterator<Item = (usize, Place)> + '_ {
        let near = search::near(&self.0, id[0], |(other, _)| other[0]);
        let end = near.start + self.0[near].partition_point(|(other, _)| *other <= id);
        (0..end).rev().take_while(move |i| self.0[*i].0 == id).map(|i| (i, self.0[i].1))
    }

    /// The place of a chunk in the newest pack that `usable` accepts.
    pub fn find(&self, id: ChunkId, usable: impl Fn(PackNo) -> bool) -> Option<Place> {
        self.places(short(id)).map(|(_, place)| place).find(|place| usable(place.pack))
    }

    /// Every place with its position.
    pub fn all(&self) -> impl Iterator<Item = (u32, Place)> + '_ {
        (0..).zip(self.0.iter().map(|(_, place)| *place))
    }

    /// The place at a position that `places` returned.
    pub fn at(&self, position: usize) -> Option<Place> {
        self.0.get(position).map(|(_, place)| *place)
    }
}
