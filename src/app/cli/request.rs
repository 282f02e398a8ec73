//! `request`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::options::Naf;
use super::output::{complain, report};
use super::remote::Remote;
use crate::base::time::Timestamp;
use crate::edge::soap::Wsdl;
use crate::gba::Key;
use crate::zn::{Answer, Request, Verdict};

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 with a key, 42 for 5402, 43 for 5403, 2 for a bad argument, 1 for any other failure."
)]
pub(super) struct Args {
    #[command(flatten)]
    remote: Remote,
    /// The B-TID that the handset gave
    #[arg(long)]
    btid: String,
    #[command(flatten)]
    naf: Naf,
    /// A service whose user security settings are wanted; may be repeated
    #[arg(long)]
    gsid: Vec<String>,
    /// Ask for Ks_int_NAF too
    #[arg(long)]
    gba_u_aware: bool,
    /// The WSDL to speak on SOAP, 2010 or 2007; the default is whichever the BSF takes
    #[arg(long, value_name = "YEAR")]
    wsdl: Option<Wsdl>,
    /// How long to wait for the answer
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The BSF's verdict, or why there is none.
type Outcome = Result<Verdict, String>;

pub(super) async fn run(args: Args) -> Result<ExitCode> {
    let (code, text, line) = match ask(&args).await {
        Ok(Ok(Ok(answer))) => return print(&answer, args.json).map(|()| ExitCode::SUCCESS),
        Ok(Ok(Err(error))) => (Some(error.code()), error.cause().to_owned(), error.to_string()),
        Ok(Err(cause)) => (None, cause.clone(), cause),
        Err(mistake) => {
            complain(format_args!("error: {mistake:#}"));
            return Ok(ExitCode::from(2));
        }
    };
    match args.json {
        true => report(true, vec![("error_code", json!(code)), ("error_text", json!(text))])?,
        false => complain(format_args!("error: {}", line.replace(char::is_control, " "))),
    }
    Ok(ExitCode::from(match code {
        Some(5402) => 42,
        Some(5403) => 43,
        _ => 1,
    }))
}

/// The error is a mistake in the options.
async fn ask(args: &Args) -> Result<Outcome> {
    let request = Request::new(&args.btid, args.naf.required_id()?);
    let request = Request { gsids: args.gsid.clone(), gba_u_aware: args.gba_u_aware, ..request };
    let client = args.remote.client(&request.naf_id, args.wsdl, args.timeout)?;
    let outcome = client.exchange(&request).await;
    client.close().await;
    Ok(outcome)
}

fn print(answer: &Answer, json: bool) -> Result<()> {
    let fields = vec![
        ("impi", json!(answer.impi.as_deref())),
        ("me_key", json!(answer.me_key.to_base64())),
        ("uicc_key", json!(answer.uicc_key.as_ref().map(Key::to_base64))),
        ("created", json!(Timestamp::from(answer.created).to_string())),
        ("expires", json!(Timestamp::from(answer.expires).to_string())),
        ("gba_type", json!(answer.gba_type.name())),
        ("uss_list", json!((!answer.uss.is_empty()).then(|| answer.uss.to_xml()))),
    ];
    Ok(report(json, fields)?)
}
