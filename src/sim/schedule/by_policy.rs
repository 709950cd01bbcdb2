//! One figure for each scheduling policy.

use std::ops::Index;

use serde::{Serialize, Serializer};

use crate::policy::schedule::Policy;

pub const POLICY_COUNT: usize = Policy::NAMES.len();

/// Figures indexed like `Policy::NAMES`. In JSON they are an object keyed by the policies' names.
pub struct ByPolicy([f64; POLICY_COUNT]);

impl ByPolicy {
    /// Calls `figure` with the index of each policy.
    pub fn from_fn(figure: impl FnMut(usize) -> f64) -> Self {
        Self(std::array::from_fn(figure))
    }
}

impl Index<usize> for ByPolicy {
    type Output = f64;

    fn index(&self, policy: usize) -> &f64 {
        &self.0[policy]
    }
}

impl Serialize for ByPolicy {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(policy_names().zip(self.0))
    }
}

/// Returns the policies' names, in the order of their indices.
pub fn policy_names() -> impl Iterator<Item = &'static str> {
    Policy::NAMES.into_iter().map(|(name, _)| name)
}
