//! The BSF that a command asks as a NAF: its address, and the link to it if that is Diameter.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http::uri::Authority;
use prometheus_client::registry::Registry;

use super::nbsp;
use super::options::Tls;
use crate::base::net::names::is_domain;
use crate::base::net::socket::Transport;
use crate::edge::diameter::{APPLICATION, Destination, DiameterBackend};
use crate::edge::nbsp::NbspClient;
use crate::edge::soap::{SoapClient, Wsdl};
use crate::gba::NafId;
use crate::protocol::diameter::{Node, NodeSettings, PeerSettings, SCTP};
use crate::zn::{Answer, Error, Request, Verdict};

#[derive(clap::Args)]
pub(super) struct Remote {
    /// The BSF: https://HOST:8443/GBAService for SOAP; https://HOST:8444/nbsp-gba/v1 for Nbsp;
    /// for Diameter aaas://HOST:5868 with TLS, aaa://HOST:3868 without, or
    /// 'aaa://HOST:3868;transport=sctp'
    #[arg(long)]
    pub(super) url: String,
    #[command(flatten)]
    pub(super) tls: Tls,
    #[command(flatten)]
    pub(super) diameter: DiameterOptions,
    #[command(flatten)]
    pub(super) nbsp: nbsp::Options,
}

#[derive(Clone, Default, PartialEq, clap::Args)]
pub(super) struct DiameterOptions {
    /// Our Origin-Host; the default is the value of --naf
    #[arg(long, value_name = "NAME", value_parser = domain, help_heading = "Diameter")]
    origin_host: Option<String>,
    /// Our Origin-Realm; the default is the Origin-Host without its first label
    #[arg(long, value_name = "NAME", value_parser = domain, help_heading = "Diameter")]
    origin_realm: Option<String>,
    /// The name that the peer must have, in its certificate too; the default is any Origin-Host,
    /// and a certificate for the URL's host
    #[arg(long, value_name = "NAME", value_parser = domain, help_heading = "Diameter")]
    peer_host: Option<String>,
    /// Destination-Realm; the default is the B-TID's domain
    #[arg(long, value_name = "NAME", value_parser = domain, help_heading = "Diameter")]
    destination_realm: Option<String>,
    /// Destination-Host
    #[arg(long, value_name = "NAME", value_parser = domain, help_heading = "Diameter")]
    destination_host: Option<String>,
}

/// A client in any form of Zn.
pub(super) enum Client {
    Soap(SoapClient),
    Nbsp(NbspClient),
    Diameter(DiameterLink),
}

/// One connection, which carries any number of requests at once.
pub(super) struct DiameterLink {
    node: Node,
    backend: DiameterBackend,
    timeout: Duration,
}

impl Remote {
    /// The BSF, if the URL is one of Nbsp.
    pub(super) fn nbsp(&self) -> Result<Option<nbsp::Target>> {
        self.nbsp.target(&self.url, &self.tls)
    }

    pub(super) fn check_wsdl(&self, wsdl: Option<Wsdl>) -> Result<()> {
        ensure!(wsdl.is_none() || is_soap(&self.url), "--wsdl needs a SOAP URL");
        Ok(())
    }

    /// The client for the URL's form of Zn. The error is a mistake in the options.
    pub(super) fn client(
        &self,
        naf: &NafId,
        wsdl: Option<Wsdl>,
        timeout: Duration,
    ) -> Result<Client> {
        self.check_wsdl(wsdl)?;
        let nbsp = self.nbsp()?;
        Ok(match (self.diameter(naf, timeout)?, nbsp) {
            (Some(link), _) => Client::Diameter(link),
            (None, Some(target)) => Client::Nbsp(target.client(timeout)?),
            (None, None) => {
                Client::Soap(SoapClient::new(&self.url, self.tls.load()?.as_ref(), wsdl, timeout)?)
            }
        })
    }

    /// Begins to connect, if the URL is a Diameter one. Each request gets `timeout`.
    pub(super) fn diameter(&self, naf: &NafId, timeout: Duration) -> Result<Option<DiameterLink>> {
        let options = &self.diameter;
        let Some(mut peer) = self.peer().with_context(|| format!("the URL {:?}", self.url))? else {
            ensure!(*options == DiameterOptions::default(), "Diameter options need an aaa:// URL");
            return Ok(None);
        };
        peer.transport.probe()?;
        peer.any_host = options.peer_host.is_none();
        peer.host = options.peer_host.clone().unwrap_or(peer.host);

        let host = options.origin_host.as_deref().unwrap_or(naf.fqdn());
        let parent = host.split_once('.').map_or(host, |(_, parent)| parent);
        let realm = options.origin_realm.as_deref().unwrap_or(parent);
        let name = peer.host.clone();
        let settings =
            NodeSettings { peers: vec![peer], ..NodeSettings::new(host, realm, &[APPLICATION]) };
        let node = Node::new(settings, &mut Registry::default());
        let client = node.client(APPLICATION, &[name], timeout).map_err(anyhow::Error::msg)?;
        let destination = Destination {
            realm: options.destination_realm.clone(),
            host: options.destination_host.clone(),
        };
        node.start_as_client();
        Ok(Some(DiameterLink { node, backend: DiameterBackend::new(client, destination), timeout }))
    }

    /// Reads a DiameterURI (RFC 6733 4.3.1).
    fn peer(&self) -> Result<Option<PeerSettings>> {
        let url = self.url.to_ascii_lowercase();
        let (tls, default_port, rest) = match url.split_once("://") {
            Some(("aaa", rest)) => (None, 3868, rest),
            Some(("aaas", rest)) => (Some(self.tls.load()?.context("it needs --ca")?), 5868, rest),
            _ => return Ok(None),
        };
        let mut parts = rest.trim_end_matches('/').split(';');
        let address = parts.next().unwrap_or_default();
        let authority: Authority = address.parse().ok().context("it has no host")?;
        let port = match address.strip_prefix(authority.host()) {
            Some("") => default_port,
            _ => authority.port_u16().context("its port is not a number up to 65535")?,
        };
        let mut transport = Transport::Tcp;
        for parameter in parts {
            match parameter {
                "transport=sctp" if tls.is_some() => bail!("TLS needs TCP"),
                "transport=sctp" => transport = SCTP,
                "transport=tcp" | "protocol=diameter" => {}
                _ => bail!("{parameter:?} is not transport=tcp or transport=sctp"),
            }
        }
        Ok(Some(PeerSettings {
            host: authority.host().trim_matches(['[', ']']).to_owned(),
            connect: Some(format!("{}:{port}", authority.host())),
            transport,
            tls,
            ..PeerSettings::default()
        }))
    }
}

impl Client {
    /// The BSF's verdict, or why there is none.
    pub(super) async fn exchange(&self, request: &Request) -> Result<Verdict, String> {
        match self {
            Self::Soap(client) => client.exchange(request).await,
            Self::Nbsp(client) => client.exchange(request).await,
            Self::Diameter(link) => {
                link.connect().await?;
                link.backend.exchange(request).await
            }
        }
    }

    pub(super) async fn close(&self) {
        if let Self::Diameter(link) = self {
            link.close().await;
        }
    }
}

impl DiameterLink {
    /// Waits for the capabilities exchange.
    pub(super) async fn open(&self) -> Result<(), Error> {
        self.connect().await.map_err(|cause| Error::Unavailable(cause.into()))
    }

    async fn connect(&self) -> Result<(), String> {
        let opened = tokio::time::timeout(self.timeout, self.backend.client().connected()).await;
        opened.unwrap_or_else(|_| Err(format!("no CEA within {:?}", self.timeout)))
    }

    pub(super) fn is_open(&self) -> bool {
        self.backend.client().is_connected()
    }

    pub(super) async fn request(&self, request: &Request) -> Result<Answer, Error> {
        self.backend.request(request).await
    }

    /// Without a DPR, the peer would take our leaving for a failure and distrust our next link.
    pub(super) async fn close(&self) {
        self.node.stop().await;
    }
}

pub(super) fn is_diameter(url: &str) -> bool {
    url.to_ascii_lowercase().starts_with("aaa")
}

pub(super) fn is_soap(url: &str) -> bool {
    !is_diameter(url) && !nbsp::is_nbsp(url)
}

fn domain(text: &str) -> Result<String, &'static str> {
    is_domain(text).then(|| text.to_owned()).ok_or("not a domain name")
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        remote: Remote,
    }

    fn peer(url: &str) -> Result<Option<PeerSettings>> {
        Command::parse_from(["test", "--url", url]).remote.peer()
    }

    #[test]
    fn a_diameter_url_gives_the_address_and_the_transport() {
        for (url, host, connect, transport) in [
            ("AAA://bsf.test/", "bsf.test", "bsf.test:3868", Transport::Tcp),
            ("aaa://[::1]:1;transport=sctp;protocol=diameter", "::1", "[::1]:1", SCTP),
        ] {
            let peer = peer(url).unwrap().unwrap();
            assert_eq!(
                (&*peer.host, &*peer.connect.unwrap(), peer.transport),
                (host, connect, transport)
            );
        }
        assert!(peer("https://bsf.test/GBAService").unwrap().is_none());
        for url in ["aaa://", "aaa://a:x", "aaa://a:65536", "aaa://a;transport=udp", "aaas://a"] {
            assert!(peer(url).is_err(), "{url}");
        }
    }
}
