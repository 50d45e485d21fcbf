//! The `nodeway` program.

/// A request allocates many small blocks, and this does it in under half the instructions that glibc takes.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    nodeway::cli::main()
}
