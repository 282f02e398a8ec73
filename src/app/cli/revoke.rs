//! `revoke`.

use std::time::Duration;

use anyhow::Result;
use http::Method;
use serde_json::Value;

use super::admin;
use super::output::{complain, say};

/// The node may have to read every session.
const PATIENCE: Duration = Duration::from_secs(900);

#[derive(clap::Args)]
pub(super) struct Args {
    /// An IMPI, an IMSI, a phone number such as +4915112345678, or a B-TID; up to 1000 of them
    #[arg(required = true, value_name = "SUBSCRIBER")]
    subscribers: Vec<String>,
    #[command(flatten)]
    node: admin::Options,
}

pub(super) async fn run(args: Args) -> Result<()> {
    let client = args.node.client(PATIENCE)?;
    let request = client.request(Method::POST, "/revoke").body(args.subscribers.join("\n"));
    let answer: Value = client.ask(request).await?;
    if args.node.json {
        return Ok(say(answer)?);
    }
    if let Some(cause) = answer["full_pass"].as_str() {
        let cause = cause.replace(char::is_control, " ");
        complain(format_args!("note: every session was read: {cause}"));
    }
    // An older node takes one name, and gives only the total.
    let total = [answer.clone()];
    let each = answer["subscribers"].as_array().map_or(&total[..], Vec::as_slice);
    for (given, found) in args.subscribers.iter().zip(each) {
        let name = found["name"].as_str().unwrap_or(given).replace(char::is_control, " ");
        say(format_args!("sessions dropped for {name}: {}", found["sessions"]))?;
    }
    Ok(())
}
