//! The dashboard and `/metrics`, which are served on loopback to whoever has the token.
//!
//! `server` lists the routes, and `access` guards all of them. The page polls `state` once a
//! second, and its buttons post to `actions`. The page lays out text that `overview` has written,
//! and formats nothing itself except dates, which it shows in the browser's own time zone.

mod access;
mod actions;
mod context;
mod download;
mod job;
mod metrics;
mod overview;
mod reply;
mod server;
mod state;

pub use server::start;
