fn main() -> std::process::ExitCode {
    p2pbackup::main()
}
