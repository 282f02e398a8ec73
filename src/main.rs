//! The `zn-gateway` command.

/// It keeps the sessions in huge pages, so that a random look-up seldom misses the TLB.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    zn_gateway::cli::main()
}
