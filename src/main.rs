//! The `p2pbackup` command. All of it is in the library.

fn main() -> std::process::ExitCode {
    p2pbackup::main()
}
