//! `load threads`, for the benchmark: SOAP requests from threads of the node's own process. It
//! shows how the node scales on a machine that has no cores to spare for a load.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, ensure};
use axum::Router;
use axum::body::Body;
use serde_json::json;
use tokio::runtime::Handle;
use tower::ServiceExt;

use super::sessions::{self, Session};
use crate::app::cli::options::Naf;
use crate::app::cli::output::report;
use crate::app::node::Gateway;
use crate::base::net::connection::Connection;
use crate::edge::soap::{self, Wsdl};
use crate::gba::Btid;
use crate::zn::service::{Caller, Context, RequestId, Zn};
use crate::zn::{Error, Request};

/// Requests between two looks at the clock.
const BATCH: u32 = 64;

const LONGEST_LOAD: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub(in crate::app::cli) struct Args {
    /// The node to start; it must list a NAF with the address 127.0.0.1
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    /// Lines of "B-TID,key"
    #[arg(long, value_name = "FILE")]
    sessions: PathBuf,
    #[command(flatten)]
    naf: Naf,
    /// A service whose user security settings are wanted
    #[arg(long)]
    gsid: Vec<String>,
    /// The threads of each round
    #[arg(long, value_delimiter = ',', required = true)]
    threads: Vec<u8>,
    /// The length of a round
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(args: Args) -> Result<()> {
    let sessions =
        sessions::read(&args.sessions).with_context(|| args.sessions.display().to_string())?;
    let request = Request { gsids: args.gsid, ..Request::new("", args.naf.required_id()?) };
    let node = Gateway::load(&args.config)?.start().await?;
    let (zn, runtime) = (node.zn.clone(), Handle::current());
    loaded(&zn, request.clone(), &sessions).await?;
    let router = soap::server::router(soap::server::Settings::default(), zn);
    let rounds = move || {
        let work = || runtime.block_on(ask(&router, &sessions, request.clone(), args.duration));
        let round = |&threads: &u8| {
            std::thread::scope(|scope| {
                let threads: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
                let ended = threads.into_iter().map(|it| it.join());
                ended.map(|it| it.map_err(|_| anyhow!("a thread has failed"))?).sum()
            })
        };
        args.threads.iter().map(round).collect::<Result<Vec<u64>>>()
    };
    let rates = tokio::task::spawn_blocking(rounds).await;
    node.stop(Duration::ZERO).await;
    Ok(report(args.json, vec![("right_per_second", json!(rates??))])?)
}

/// Waits until the store has every session in memory, which is when it can deny having one.
async fn loaded(zn: &Zn, request: Request, sessions: &[Session]) -> Result<()> {
    let domain = sessions.first().and_then(|(btid, _)| Btid::parse(btid)).context("no B-TID")?;
    let request = Request { btid: Btid::format(&[0; 16], domain.domain), ..request };
    let waiting = async {
        while let Err(Error::Unavailable(_)) = zn.serve(&context(), request.clone()).await {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    tokio::time::timeout(LONGEST_LOAD, waiting).await.context("the store did not load")
}

fn context() -> Context<'static> {
    let address = Ipv4Addr::LOCALHOST.into();
    let caller = Caller::Address { address, host: None };
    Context { edge: "soap", id: RequestId::new(None), peer: Some(address), caller }
}

/// Returns the right answers a second.
async fn ask(
    router: &Router,
    sessions: &[Session],
    mut request: Request,
    time: Duration,
) -> Result<u64> {
    let (connection, started, mut right) = (Arc::new(Connection::loopback()), Instant::now(), 0);
    while started.elapsed() < time {
        for _ in 0..BATCH {
            let (btid, key) = &sessions[fastrand::usize(..sessions.len())];
            request.btid.replace_range(.., btid);
            let post = http::Request::post(soap::server::PATH).extension(connection.clone());
            let post = post.body(Body::from(soap::request::write(&request, Wsdl::V2010)))?;
            let response = router.clone().oneshot(post).await?;
            let reply = axum::body::to_bytes(response.into_body(), usize::MAX).await?;
            let has_key = memchr::memmem::find(&reply, key.to_base64().as_bytes()).is_some();
            ensure!(has_key, "the answer for {btid} lacks the handset's key");
        }
        right += BATCH;
    }
    Ok((f64::from(right) / started.elapsed().as_secs_f64()) as u64)
}
