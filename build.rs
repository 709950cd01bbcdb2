//! Generates the protobuf types. `protox` is pure Rust, so no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=proto");
    let files = protox::compile(["format.proto", "wire.proto"], ["proto"])?;
    prost_build::Config::new().compile_fds(files)?;
    // Windows gives the main thread 1 MiB of stack, where other systems give it 8.
    if std::env::var("CARGO_CFG_TARGET_OS")? == "windows" {
        let is_msvc = std::env::var("CARGO_CFG_TARGET_ENV")? == "msvc";
        let flag = if is_msvc { "/STACK:" } else { "-Wl,--stack," };
        println!("cargo:rustc-link-arg-bins={flag}{}", 8 << 20);
    }
    Ok(())
}
