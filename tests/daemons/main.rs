//! The `p2pbackup` command as people use it, against real daemon processes on loopback.
#![allow(clippy::unwrap_used, clippy::expect_used)]

mod backing_up;
mod cluster;
mod errors;
mod faults;
mod folder_names;
mod frozen;
mod homes;
mod layering;
mod planning;
mod reading;
mod removing;
mod restoring;
mod rotating;
mod settings;
mod sleepers;
mod tree;
mod typing;
mod unattended;
mod web;
mod years;
