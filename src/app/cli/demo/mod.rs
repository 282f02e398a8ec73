//! `demo`: the whole chain on loopback, in a scratch folder.

mod ut;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

use super::lab::{self, Layout, NAF, quoted};
use super::output::say;
use super::{serve, ue};
use crate::app::config::node::LogFormat;
use crate::app::node::{Gateway, Node};
use crate::base::net::dial::Endpoint;
use crate::edge::soap::{self, SoapClient, Wsdl};
use crate::gba::{Btid, NafId};
use crate::handset::{HandsetSession, Link};
use crate::source::hss::file::Subscribers;
use crate::zn::{Error, Request};

/// Lets the gateway of the last step in.
const DIAMETER_LISTENER: &str = r#"
[diameter]
host = "bsf.example.net"
realm = "example.net"

[[diameter.listener]]
listen = "127.0.0.1:0"
tls = { cert = "server.pem", key = "server.key", client-ca = "ca.pem" }

[[naf]]
name = "gateway"
identities = ["gw1.example.net"]
fqdns = ["naf.example.net"]
gsids = ["1"]
release-impi = true
"#;

/// A gateway with no BSF of its own. Its NAF may not learn the IMPI.
const GATEWAY: &str = r#"
[soap]
listen = "127.0.0.1:0"
tls = { cert = "server.pem", key = "server.key", client-ca = "ca.pem" }

[[naf]]
name = "portal"
identities = ["naf.example.net"]
gsids = ["1"]

[diameter]
host = "gw1.example.net"
realm = "example.net"

[[diameter.peer]]
host = "bsf.example.net"
connect = "ADDRESS"
tls = { cert = "server.pem", key = "server.key", ca = "ca.pem" }

[[route]]
domain = "bsf.example.net"
backend = "diameter"
peers = ["bsf.example.net"]
"#;

/// The gateway dials the BSF in the background, and answers 5012 until it is through.
const CONNECT_ATTEMPTS: u32 = 500;
const CONNECT_PAUSE: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Stay up afterwards, and print a curl command that fetches the key
    #[arg(long)]
    serve: bool,
}

pub(super) async fn run(args: Args) -> Result<()> {
    serve::start_logging(Level::ERROR, LogFormat::Text);
    let scratch = tempfile::Builder::new().prefix("zn-gateway-demo-").tempdir()?;
    let dir = scratch.path();
    // Port 0 takes any free port, so the demo runs beside anything.
    let config = [":8443", ":8080", ":9090"]
        .iter()
        .fold(lab::CONFIG.to_owned(), |it, port| it.replace(port, ":0"));
    lab::write(dir, &Layout::for_zn(config + DIAMETER_LISTENER))?;
    let node = Gateway::load(dir.join("zn-gateway.toml"))?.start().await?;
    let result = show(&node, dir, args.serve).await;
    node.stop(Duration::ZERO).await;
    result
}

async fn show(node: &Node, dir: &Path, stay: bool) -> Result<()> {
    let address = |name| node.address(name).with_context(|| format!("no {name} listener"));
    let (ub, url) =
        (format!("http://{}/", address("ub")?), format!("https://{}/GBAService", address("soap")?));
    say(format_args!("A BSF is running: Ub at {ub}, Zn at {url}"))?;

    let subscribers = Subscribers::read(&dir.join("subscribers.csv"))?;
    let mut handset = ue::handset_of(subscribers.iter().next().context("no subscriber")?);
    let session = handset.bootstrap(&mut Link::new(Endpoint::new(&ub, None)?)).await?;
    let naf_id = NafId::new(NAF, NafId::HTTP_DIGEST)?;
    say("\n1. A handset proves its SIM over Ub, and derives a key for the NAF.")?;
    say(format_args!("   B-TID    {}", session.btid))?;
    say(format_args!("   Ks_NAF   {}", session.key.me_key(&naf_id).to_base64()))?;

    let request = Request { gsids: vec!["1".into()], ..Request::new(&session.btid, naf_id) };
    let naf = client(&url, dir, Wsdl::V2010)?;
    say(format_args!("\n2. The NAF {NAF} hands the B-TID to the BSF, over SOAP with mutual TLS."))?;
    say(format_args!("   WSDL     2010, the current one ({})", Wsdl::V2010.namespace()))?;
    show_key(&naf, &request, &session).await?;

    say("\n   An older NAF asks the same endpoint.")?;
    say(format_args!("   WSDL     2007 ({})", Wsdl::V2007.namespace()))?;
    show_key(&client(&url, dir, Wsdl::V2007)?, &request, &session).await?;

    say("\n3. The NAF asks for the key of another site.")?;
    let other = NafId::new("bank.example.org", NafId::HTTP_DIGEST)?;
    show_fault(&naf, &Request::new(&session.btid, other), 5402).await?;

    say("\n4. The NAF asks with a B-TID that the BSF never issued.")?;
    let unknown = Btid::format(&[0; 16], "bsf.example.net");
    show_fault(&naf, &Request { btid: unknown, ..request.clone() }, 5403).await?;

    say("\n5. The NAF asks a gateway that has no BSF, and that fetches the key over Diameter.")?;
    let config = dir.join("gateway.toml");
    std::fs::write(&config, GATEWAY.replace("ADDRESS", &address("diameter")?.to_string()))?;
    let gateway = Gateway::load(config)?.start().await?;
    let shown = show_remote_key(&gateway, dir, &request, &session).await;
    gateway.stop(Duration::ZERO).await;
    shown?;

    say("\n6. A phone reads and changes its call forwarding, through the proxy.")?;
    ut::show(&dir.join("ut")).await?;

    if stay { wait(&url, dir, &request).await } else { Ok(()) }
}

fn client(url: &str, dir: &Path, wsdl: Wsdl) -> Result<SoapClient> {
    let read = |name| std::fs::read(dir.join(name));
    Ok(SoapClient::builder(url)
        .wsdl(wsdl)
        .ca(read("ca.pem")?)
        .identity(read("naf.pem")?, read("naf.key")?)
        .build()?)
}

async fn show_key(naf: &SoapClient, request: &Request, session: &HandsetSession) -> Result<()> {
    let answer = naf.request(request).await?;
    say(format_args!("   Ks_NAF   {}", answer.me_key.to_base64()))?;
    say(format_args!("   IMPI     {}", answer.impi.as_deref().unwrap_or("withheld")))?;
    for uss in answer.uss.as_slice() {
        say(format_args!("   USS {:<4} {}", uss.gsid(), uss.details().identities.join(", ")))?;
    }
    ensure!(answer.me_key == session.key.me_key(&request.naf_id), "the keys differ");
    Ok(say(format_args!("   Both ends hold the same key, until {}.", session.expires))?)
}

async fn show_remote_key(
    gateway: &Node,
    dir: &Path,
    request: &Request,
    session: &HandsetSession,
) -> Result<()> {
    let address = gateway.address("soap").context("no soap listener")?;
    let naf = client(&format!("https://{address}/GBAService"), dir, Wsdl::V2010)?;
    for _ in 0..CONNECT_ATTEMPTS {
        match naf.request(request).await {
            Err(Error::Unavailable(_)) => tokio::time::sleep(CONNECT_PAUSE).await,
            _ => break,
        }
    }
    show_key(&naf, request, session).await
}

async fn show_fault(naf: &SoapClient, request: &Request, code: u32) -> Result<()> {
    match naf.request(request).await {
        Err(error) if error.code() == code => Ok(say(format_args!("   Fault    {error}"))?),
        Err(error) => bail!("expected {code}, but got {error}"),
        Ok(_) => bail!("expected {code}, but got a key"),
    }
}

async fn wait(url: &str, dir: &Path, request: &Request) -> Result<()> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    std::fs::write(dir.join("request.xml"), soap::request::write(request, Wsdl::V2010))?;
    let [ca, cert, key, body] =
        ["ca.pem", "naf.pem", "naf.key", "request.xml"].map(|it| quoted(&dir.join(it)));
    say(format_args!(
        "\nFetch the key yourself:\n\n\
         curl --cacert {ca} --cert {cert} --key {key} -H 'Content-Type: text/xml' --data-binary @{body} {url}\n\n\
         The WSDL is at {url}?wsdl=2010. Ctrl-C stops the demo."
    ))?;
    tokio::select! {
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}
