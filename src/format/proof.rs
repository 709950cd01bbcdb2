//! Proofs that a range belongs to a fragment, along BLAKE3's own tree.

use blake3::hazmat::{
    ChainingValue, HasherExt, Mode, left_subtree_len, merge_subtrees_non_root, merge_subtrees_root,
};

const LEAF: usize = 16 << 10;

type Range = std::ops::Range<usize>;

/// The leaf's range, and those of its siblings from the root down.
fn path(length: usize, leaf: u32) -> (Range, Vec<Range>) {
    let target = leaf as usize % length.div_ceil(LEAF).max(1) * LEAF;
    let (mut range, mut siblings) = (0..length, Vec::new());
    while range.len() > LEAF {
        let middle = range.start + left_subtree_len(range.len() as u64) as usize;
        let (left, right) = (range.start..middle, middle..range.end);
        let (own, sibling) = if target < middle { (left, right) } else { (right, left) };
        siblings.push(sibling);
        range = own;
    }
    (range, siblings)
}

fn subtree(bytes: &[u8], offset: usize) -> ChainingValue {
    blake3::Hasher::new().set_input_offset(offset as u64).update(bytes).finalize_non_root()
}

/// The leaf's bytes and its siblings' chaining values.
pub fn prove(row: &[u8], leaf: u32) -> (Vec<u8>, Vec<u8>) {
    let (range, siblings) = path(row.len(), leaf);
    let values = siblings.into_iter().flat_map(|range| subtree(&row[range.clone()], range.start));
    (row[range].to_vec(), values.collect())
}

pub fn verify(root: &[u8; 32], length: usize, leaf: u32, bytes: &[u8], siblings: &[u8]) -> bool {
    let (range, ranges) = path(length, leaf);
    if bytes.len() != range.len() || siblings.len() != 32 * ranges.len() {
        return false;
    }
    if ranges.is_empty() {
        return blake3::hash(bytes) == *root;
    }
    let mut value = subtree(bytes, range.start);
    for (depth, (place, sibling)) in ranges.iter().zip(siblings.as_chunks().0).enumerate().rev() {
        let (left, right) =
            if place.start < range.start { (sibling, &value) } else { (&value, sibling) };
        value = match depth {
            0 => merge_subtrees_root(left, right, Mode::Hash).into(),
            _ => merge_subtrees_non_root(left, right, Mode::Hash),
        };
    }
    value == *root
}
