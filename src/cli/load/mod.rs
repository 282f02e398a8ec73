//! `load`: a bounded load whose every answer is checked.

mod driver;
mod http1;
mod ub;
mod zn;

use std::process::ExitCode;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Bootstrap the subscribers of a file in turn
    Ub(ub::Args),
    /// Ask at random for the keys that `load ub --record` wrote down
    Zn(zn::Args),
}

pub(super) async fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Ub(args) => ub::run(args).await,
        Command::Zn(args) => zn::run(args).await,
    }
}
