//! `load zn`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::HeaderMap;
use tokio::time::Instant;

use super::driver::{Bounds, Miss, Worker};
use super::http1::Poster;
use super::nbsp;
use super::sessions::{self, Session};
use crate::app::cli::options::Naf;
use crate::app::cli::remote::{DiameterLink, Remote};
use crate::base::net::dial::Endpoint;
use crate::edge::soap::reply::NoVerdict;
use crate::edge::soap::{self, Wsdl};
use crate::zn::{Answer, Error, Request};

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(in crate::app::cli) struct Args {
    #[command(flatten)]
    remote: Remote,
    /// Lines of "B-TID,key", as the `--record` of the other loads writes them
    #[arg(long, value_name = "FILE")]
    sessions: PathBuf,
    /// Take the sessions in the file's order, not at random
    #[arg(long)]
    in_order: bool,
    #[command(flatten)]
    naf: Naf,
    /// A service whose user security settings are wanted; may be repeated
    #[arg(long)]
    gsid: Vec<String>,
    #[command(flatten)]
    bounds: Bounds,
    /// The WSDL to speak on SOAP, 2010 or 2007; the default is 2007
    #[arg(long, value_name = "YEAR")]
    wsdl: Option<Wsdl>,
    /// Speak HTTP/1.1, as on SOAP, and not HTTP/2
    #[arg(long, help_heading = "Nbsp")]
    http1: bool,
}

struct Asker {
    sessions: Arc<[Session]>,
    in_order: bool,
    request: Request,
    way: Way,
}

enum Way {
    Soap(Poster, Wsdl),
    Nbsp(nbsp::Way),
    Diameter(Arc<DiameterLink>),
}

pub(super) async fn run(args: Args) -> Result<ExitCode> {
    let sessions =
        sessions::read(&args.sessions).with_context(|| args.sessions.display().to_string())?;
    let request = Request { gsids: args.gsid, ..Request::new("", args.naf.required_id()?) };
    let (in_order, workers) = (args.in_order, 0..args.bounds.connections);
    let asker = |way| Asker { sessions: sessions.clone(), in_order, request: request.clone(), way };

    args.remote.check_wsdl(args.wsdl)?;
    let nbsp = args.remote.nbsp()?;
    if let Some(link) = args.remote.diameter(&request.naf_id, TIMEOUT)?.map(Arc::new) {
        link.open().await?;
        let status = args.bounds.run(workers.map(|_| asker(Way::Diameter(link.clone())))).await;
        link.close().await;
        return status;
    }
    if let Some(target) = nbsp {
        let ways = nbsp::ways(&target, args.http1, workers.len())?;
        return args.bounds.run(ways.into_iter().map(Way::Nbsp).map(asker)).await;
    }
    let endpoint = Endpoint::new(&args.remote.url, args.remote.tls.load()?)?;
    let wsdl = args.wsdl.unwrap_or(Wsdl::V2007);
    let headers =
        format!("Content-Type: text/xml; charset=utf-8\r\nSOAPAction: \"{}\"\r\n", soap::ACTION);
    args.bounds
        .run(workers.map(|_| asker(Way::Soap(Poster::new(endpoint.clone(), &headers), wsdl))))
        .await
}

impl Worker for Asker {
    async fn request(&mut self, index: u64) -> Result<(), Miss> {
        let count = self.sessions.len();
        let pick = if self.in_order { index as usize % count } else { fastrand::usize(..count) };
        let (btid, key) = &self.sessions[pick];
        self.request.btid.replace_range(.., btid);
        let answer = match &mut self.way {
            Way::Soap(poster, wsdl) => {
                let late = |_| Miss::new("failed", format_args!("no answer within {TIMEOUT:?}"));
                tokio::time::timeout(TIMEOUT, ask(poster, &self.request, *wsdl))
                    .await
                    .map_err(late)??
            }
            Way::Nbsp(way) => way.ask(&self.request, Instant::now() + TIMEOUT).await?,
            Way::Diameter(link) if !link.is_open() => {
                return Err(Miss::new("failed", "the Diameter link is down"));
            }
            Way::Diameter(link) => link.request(&self.request).await,
        };
        match answer {
            Ok(answer) if answer.me_key == *key => Ok(()),
            Ok(_) => {
                Err(Miss::new("wrong", format_args!("the key of {btid} is not the handset's")))
            }
            Err(error) => Err(Miss::new(error.code(), error.cause())),
        }
    }
}

async fn ask(
    poster: &mut Poster,
    request: &Request,
    wsdl: Wsdl,
) -> Result<Result<Answer, Error>, Miss> {
    let reply = poster.post(soap::request::write(request, wsdl).as_bytes()).await;
    let (status, body) = reply.map_err(|error| Miss::new("failed", error))?;
    soap::reply::read(status, &HeaderMap::new(), body, wsdl)
        .or_else(NoVerdict::into_verdict)
        .map_err(|cause| Miss::new("failed", cause))
}
