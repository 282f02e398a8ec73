//! The `zn-gateway` command.

fn main() -> std::process::ExitCode {
    zn_gateway::cli::main()
}
