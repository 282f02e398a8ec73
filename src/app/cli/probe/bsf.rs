//! One form of Zn, for several requests.

use anyhow::Result;

use super::Args;
use crate::app::cli::nbsp::is_nbsp;
use crate::app::cli::options::Tls;
use crate::app::cli::remote::{Client, Remote, is_diameter, is_soap};
use crate::edge::soap::SoapClient;
use crate::gba::NafId;
use crate::zn::{Answer, Error, Request};

pub(super) struct Bsf {
    /// Kept, since a Diameter peer distrusts a host that comes and goes.
    client: Client,
}

impl Bsf {
    /// The options serve several URLs, so each takes only those of its own kind.
    pub(super) fn new(url: &str, args: &Args, naf: &NafId) -> Result<Self> {
        let scheme = url.split(':').next().unwrap_or_default().to_ascii_lowercase();
        let remote = Remote {
            url: url.to_owned(),
            tls: if scheme.ends_with('s') { args.tls.clone() } else { Tls::default() },
            diameter: if is_diameter(url) { args.diameter.clone() } else { Default::default() },
            nbsp: if is_nbsp(url) { args.nbsp.clone() } else { Default::default() },
        };
        Ok(Self { client: remote.client(naf, args.wsdl.filter(|_| is_soap(url)), args.timeout)? })
    }

    pub(super) fn soap(&self) -> Option<&SoapClient> {
        match &self.client {
            Client::Soap(client) => Some(client),
            Client::Nbsp(_) | Client::Diameter(_) => None,
        }
    }

    pub(super) async fn request(&self, request: &Request) -> Result<Answer, Error> {
        self.client.exchange(request).await.map_err(|cause| Error::Unavailable(cause.into()))?
    }

    pub(super) async fn close(&self) {
        self.client.close().await;
    }
}
