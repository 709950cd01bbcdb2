//! The in-memory index from a chunk's id to its places in packs.

use smallvec::SmallVec;

use crate::format::ChunkId;
use crate::format::pack::Item;
use crate::owner::ledger::PackNo;

/// How many places are in a bucket on average.
const PLACES_PER_BUCKET: usize = 4;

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
pub struct Index {
    places: Vec<(Short, Place)>,
    /// Where each bucket ends. Ids are evenly spread, so the start of one names its bucket. Among
    /// millions, a search would spend its time on missing the processor's cache.
    bucket_ends: Vec<u32>,
    /// How many of the places there were at the last `finish`.
    sorted: usize,
}

impl Index {
    /// Adds the chunks of one pack. The index cannot be searched until `finish` has been called.
    pub(super) fn add(&mut self, pack: PackNo, items: &[Item]) {
        // A large index that gains a few places must not double its memory for them.
        if self.sorted > 0 && self.places.capacity() < self.places.len() + items.len() {
            self.places.reserve_exact(items.len().max(self.places.len() / 16));
        }
        self.places.extend(items.iter().map(|item| (short(item.id), Place::of(pack, item))));
    }

    pub(super) fn finish(&mut self) {
        let added = self.places.len() - self.sorted;
        if added == 0 {
            return;
        } else if added < self.sorted / 16 {
            self.merge_added();
        } else {
            self.places.sort_unstable();
            self.places.shrink_to_fit();
        }
        self.sorted = self.places.len();
        self.bucket_ends = vec![0; self.places.len().div_ceil(PLACES_PER_BUCKET)];
        for (id, _) in &self.places {
            let bucket = self.bucket_of(*id);
            self.bucket_ends[bucket] += 1;
        }
        let mut end = 0;
        for count in &mut self.bucket_ends {
            end += *count;
            *count = end;
        }
    }

    /// Moves a few new places in among the sorted ones, from the last to the first.
    fn merge_added(&mut self) {
        let mut added = self.places[self.sorted..].to_vec();
        added.sort_unstable();
        let mut end = self.sorted;
        while let Some(place) = added.pop() {
            let start = self.places[..end].partition_point(|other| *other < place);
            self.places.copy_within(start..end, start + added.len() + 1);
            self.places[start + added.len()] = place;
            end = start;
        }
    }

    /// Brings the places of these chunks into the processor's cache. It fetches many at once here,
    /// where a search would wait for each.
    pub fn warm_up(&self, ids: impl Iterator<Item = ChunkId>) {
        let ends: SmallVec<[u32; 32]> =
            ids.filter_map(|id| self.bucket_ends.get(self.bucket_of(short(id))).copied()).collect();
        let word_at = |position: u32| self.places.get(position as usize).map_or(0, |it| it.0[0]);
        let near = |end: &u32| word_at(end.saturating_sub(1)) ^ word_at(end.saturating_sub(3));
        std::hint::black_box(ends.iter().fold(0, |all, end| all ^ near(end)));
    }

    fn bucket_of(&self, id: Short) -> usize {
        ((u64::from(id[0]) * self.bucket_ends.len() as u64) >> 32) as usize
    }

    /// Every place of a chunk, newest pack first, each with its position in the index.
    pub fn places(&self, id: Short) -> impl Iterator<Item = (usize, Place)> + '_ {
        let bucket = self.bucket_of(id);
        let end_of = |bucket: usize| self.bucket_ends.get(bucket).map_or(0, |end| *end as usize);
        let start = bucket.checked_sub(1).map_or(0, end_of);
        let found = (start..end_of(bucket)).rev().filter(move |i| self.places[*i].0 == id);
        found.map(|i| (i, self.places[i].1))
    }

    /// The place of a chunk in the newest pack that `usable` accepts.
    pub fn find(&self, id: ChunkId, usable: impl Fn(PackNo) -> bool) -> Option<Place> {
        self.places(short(id)).map(|(_, place)| place).find(|place| usable(place.pack))
    }

    /// Every place with its position.
    pub fn all(&self) -> impl Iterator<Item = (u32, Place)> + '_ {
        (0..).zip(self.places.iter().map(|(_, place)| *place))
    }

    /// The place at a position that `places` returned.
    pub fn at(&self, position: usize) -> Option<Place> {
        self.places.get(position).map(|(_, place)| *place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::seeded_bytes;

    #[test]
    fn places_added_later_end_up_as_if_they_had_come_at_once() {
        let item = |seed| Item {
            id: ChunkId(seeded_bytes(seed, 32).try_into().unwrap()),
            offset: 0,
            length: 1,
        };
        let (mut grown, mut at_once) = (Index::default(), Index::default());
        for (pack, seeds) in [(5, 0..900), (7, 890..920), (1, 0..1), (8, 0..0), (9, 800..1500)] {
            let items: Vec<Item> = seeds.map(item).collect();
            grown.add(pack, &items);
            grown.finish();
            assert!(grown.places.is_sorted());
            at_once.add(pack, &items);
        }
        at_once.finish();
        assert_eq!((grown.places, grown.bucket_ends), (at_once.places, at_once.bucket_ends));
    }

    #[test]
    fn every_place_is_found_with_the_newest_pack_first() {
        let id = |seed| ChunkId(seeded_bytes(seed, 32).try_into().unwrap());
        for count in [0, 1, 5, 3000] {
            let ends = [ChunkId([0; 32]), ChunkId([0xff; 32])];
            let ids: Vec<ChunkId> = ends.into_iter().chain((0..).map(id)).take(count).collect();
            let items: Vec<Item> =
                ids.iter().map(|&id| Item { id, offset: 0, length: 1 }).collect();
            let mut index = Index::default();
            index.add(9, &items);
            index.add(2, &items);
            index.finish();
            for id in ids {
                let packs: Vec<_> = index.places(short(id)).map(|(_, place)| place.pack).collect();
                assert_eq!(packs, [9, 2]);
            }
            assert_eq!(index.find(id(u64::MAX), |_| true), None);
        }
    }
}
