//! `probe`: one test card through any BSF, judged by what the card itself derives.

mod bsf;
mod findings;
mod ub;
mod zn;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use self::bsf::Bsf;
use self::findings::{Check, Findings, Verdict};
use self::ub::Ub;
use self::zn::Zn;
use super::options::{Naf, Tls};
use super::output::say;
use super::remote::{DiameterOptions, is_soap};
use super::ue::CardArgs;
use crate::base::net::dial::Endpoint;
use crate::edge::soap::Wsdl;
use crate::gba::NafId;
use crate::handset::Link;

#[derive(clap::Args)]
#[command(after_help = "Use a test card: each run moves its SQN ahead and answers one challenge \
    wrongly.\nExit status: 0 if no check fails, 1 if one does.")]
pub(super) struct Args {
    /// The BSF's Ub listener
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8080/")]
    bsf: String,
    #[command(flatten)]
    card: CardArgs,
    /// Zn, in any form that `request --url` takes; may be repeated
    #[arg(long, requires = "naf")]
    url: Vec<String>,
    #[command(flatten)]
    naf: Naf,
    /// A service for which the card has user security settings; may be repeated
    #[arg(long)]
    gsid: Vec<String>,
    /// The WSDL to speak on SOAP, 2010 or 2007; the default is whichever the BSF takes
    #[arg(long, value_name = "YEAR")]
    wsdl: Option<Wsdl>,
    /// A name that this NAF may not use, for which 5402 is due
    #[arg(long, value_name = "FQDN", default_value = "probe.invalid")]
    foreign_naf: String,
    /// Checks to leave out
    #[arg(long, value_name = "CHECK", value_delimiter = ',', ignore_case = true)]
    skip: Vec<Check>,
    /// How far the BSF's clock may be from ours
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    max_skew: Duration,
    /// How long to wait for each bootstrap and each Zn request
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tls: Tls,
    #[command(flatten)]
    diameter: DiameterOptions,
    #[command(flatten)]
    nbsp: super::nbsp::Options,
}

/// Returns whether no check has failed.
pub(super) async fn run(args: Args) -> Result<bool> {
    let findings = probe(&args).await?;
    let [passed, failed, skipped] = findings.counts();
    if args.json {
        say(json!({"ok": failed == 0, "checks": findings.all}))?;
        return Ok(failed == 0);
    }
    for group in findings.all.chunk_by(|one, next| one.url == next.url) {
        say(group.first().map_or("", |finding| &finding.url))?;
        group.iter().try_for_each(|finding| say(format_args!("  {finding}")))?;
    }
    say(format_args!("{passed} passed, {failed} failed, {skipped} skipped"))?;
    Ok(failed == 0)
}

/// An error is a mistake in the options. Whatever the BSF does is a finding.
async fn probe(args: &Args) -> Result<Findings> {
    let Args { timeout, max_skew, .. } = *args;
    let is_basic = |check: &Check| matches!(check, Check::Bootstrap | Check::Key);
    ensure!(!args.skip.iter().any(is_basic), "the other checks build on bootstrap and key");
    let has_soap = args.url.iter().any(|url| is_soap(url));
    ensure!(args.wsdl.is_none() || has_soap, "--wsdl needs a SOAP URL");
    let link = Link::new(Endpoint::new(&args.bsf, args.tls.load()?)?);
    let mut ub = Ub { handset: args.card.handset()?, link, timeout, max_skew };
    let mut forms = Vec::new();
    for url in &args.url {
        let naf_id = args.naf.required_id()?;
        let foreign_id = NafId::new(&args.foreign_naf, naf_id.protocol()).ok();
        let foreign_id = foreign_id.context("--foreign-naf is not a domain name")?;
        let bsf = Bsf::new(url, args, &naf_id)?;
        forms.push((url, bsf, naf_id, foreign_id));
    }

    let mut findings =
        Findings { all: Vec::new(), url: args.bsf.clone(), skipped: args.skip.clone() };
    let bootstrap = ub.begin(&mut findings).await;
    for (url, bsf, naf_id, foreign_id) in &forms {
        findings.url.clone_from(url);
        match &bootstrap {
            Some(bootstrap) => {
                let zn = Zn { bsf, bootstrap, naf_id, foreign_id, gsids: &args.gsid, max_skew };
                zn.check(&mut findings).await;
            }
            None => findings.add(Check::Key, Verdict::Skip("there is no session".to_owned())),
        }
        bsf.close().await;
    }
    if let Some(bootstrap) = &bootstrap {
        findings.url.clone_from(&args.bsf);
        ub.finish(bootstrap, &mut findings).await;
    }
    findings.all.sort_by_key(|finding| finding.url != args.bsf);
    Ok(findings)
}
