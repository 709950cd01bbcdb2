//! A value with a summary of it, which is made when it is first asked for.
//!
//! Invariant: the summary is never out of date, since any mutable access to the value discards it.

use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;

#[derive(Default)]
pub struct Summarised<T, S> {
    value: T,
    summary: OnceLock<S>,
}

impl<T, S> Summarised<T, S> {
    pub fn new(value: T) -> Self {
        Self { value, summary: OnceLock::new() }
    }

    /// Every caller must pass the same `summarise`.
    pub fn summary(&self, summarise: fn(&T) -> S) -> &S {
        self.summary.get_or_init(|| summarise(&self.value))
    }
}

impl<T, S> Deref for Summarised<T, S> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T, S> DerefMut for Summarised<T, S> {
    fn deref_mut(&mut self) -> &mut T {
        self.summary.take();
        &mut self.value
    }
}
