//! Proofs of storage, with which an owner audits a fragment without downloading all of it.
//!
//! BLAKE3 hashes its input as a binary tree, and a fragment's signed header has the root of that
//! tree. The owner asks for one 16 KiB leaf of the row. The holder sends the leaf, and the hash
//! (BLAKE3 calls it the chaining value) of each sibling subtree on the path to that leaf. From
//! those the owner computes the root again.

use std::ops::Range;

use blake3::hazmat::{
    ChainingValue, HasherExt, Mode, left_subtree_len, merge_subtrees_non_root, merge_subtrees_root,
};

const LEAF_LENGTH: usize = 16 << 10;

/// The path from the root of a row's tree to one leaf, as ranges of the row's bytes.
struct Path {
    leaf: Range<usize>,
    /// The subtree that is not taken at each level, from the root down.
    siblings: Vec<Range<usize>>,
}

impl Path {
    /// The leaf number wraps around, so an auditor can ask for any random number.
    fn to_leaf(row_length: usize, leaf: u32) -> Self {
        let leaf_count = row_length.div_ceil(LEAF_LENGTH).max(1);
        let leaf_start = (leaf as usize % leaf_count) * LEAF_LENGTH;
        let mut range = 0..row_length;
        let mut siblings = Vec::new();
        while range.len() > LEAF_LENGTH {
            let middle = range.start + left_subtree_len(range.len() as u64) as usize;
            if leaf_start < middle {
                siblings.push(middle..range.end);
                range.end = middle;
            } else {
                siblings.push(range.start..middle);
                range.start = middle;
            }
        }
        Self { leaf: range, siblings }
    }
}

/// Hashes the subtree whose bytes start at `offset` in the row.
fn hash_subtree(bytes: &[u8], offset: usize) -> ChainingValue {
    blake3::Hasher::new().set_input_offset(offset as u64).update(bytes).finalize_non_root()
}

/// Makes a proof. Returns the leaf's bytes, and the hashes of its siblings joined end to end.
pub fn prove(row: &[u8], leaf: u32) -> (Vec<u8>, Vec<u8>) {
    let path = Path::to_leaf(row.len(), leaf);
    let hash = |range: Range<usize>| hash_subtree(&row[range.clone()], range.start);
    let sibling_hashes = path.siblings.into_iter().flat_map(hash).collect();
    (row[path.leaf].to_vec(), sibling_hashes)
}

/// Whether a proof from [`prove`] shows that `leaf_bytes` is that leaf of the row with this root.
pub fn verify(
    root: &[u8; 32],
    row_length: usize,
    leaf: u32,
    leaf_bytes: &[u8],
    sibling_hashes: &[u8],
) -> bool {
    let path = Path::to_leaf(row_length, leaf);
    if leaf_bytes.len() != path.leaf.len()
        || sibling_hashes.len() != blake3::OUT_LEN * path.siblings.len()
    {
        return false;
    }
    if path.siblings.is_empty() {
        return blake3::hash(leaf_bytes) == *root;
    }
    // Climb from the leaf to the root, merging in one sibling at each level.
    let mut hash = hash_subtree(leaf_bytes, path.leaf.start);
    let siblings = path.siblings.iter().zip(sibling_hashes.as_chunks().0);
    for (depth, (range, sibling)) in siblings.enumerate().rev() {
        let sibling_is_left = range.start < path.leaf.start;
        let (left, right) = if sibling_is_left { (sibling, &hash) } else { (&hash, sibling) };
        hash = if depth == 0 {
            merge_subtrees_root(left, right, Mode::Hash).into()
        } else {
            merge_subtrees_non_root(left, right, Mode::Hash)
        };
    }
    hash == *root
}
