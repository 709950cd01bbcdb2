//! The protobuf messages, which `build.rs` generates from the files in `proto/`.
#![allow(clippy::large_enum_variant)]

include!(concat!(env!("OUT_DIR"), "/p2pbackup.v1.rs"));
