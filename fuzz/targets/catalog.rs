#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| p2pbackup::fuzzing::catalog(bytes));
