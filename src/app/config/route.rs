//! `[[route]]`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::bsf::Bsf;
use super::diameter::{self, Diameter};
use super::loader::{ClientTlsSection, Loader, secured};
use super::proxy::Proxy;
use super::sbi_link::{AccessToken, Keys, Link, Urls};
use super::values::{Domain, Span, Text, WsdlYear, values};
use crate::base::net::names::Pattern;
use crate::edge::diameter::Destination;
use crate::edge::nbsp;
use crate::edge::soap::SoapClient;
use crate::zn::service::{Fence, Naf};

/// Less than the 5 seconds that our own client waits, so that a NAF gets its 5012.
const TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Route {
    pub(crate) domain: Pattern,
    pub(crate) target: Target,
    pub(crate) fence: Fence,
}

pub(crate) enum Target {
    Diameter { peers: Vec<String>, destination: Destination, timeout: Duration },
    Soap(SoapClient),
    Nbsp(Link),
}

#[derive(Deserialize)]
#[serde(tag = "backend", rename_all = "lowercase")]
pub(super) enum Section {
    Diameter(DiameterSection),
    Soap(SoapSection),
    Nbsp(NbspSection),
}

/// Declares a section with the keys of every route and some of its own, and its `fence` method.
macro_rules! route_section {
    (struct $name:ident { $($fields:tt)* }) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields, rename_all = "kebab-case")]
        pub(super) struct $name {
            domain: Text<Pattern>,
            timeout: Option<Span>,
            impi_domains: Option<Vec<Text<Pattern>>>,
            identities: Option<Vec<Text<crate::zn::service::IdentityPattern>>>,
            group: Option<String>,
            $($fields)*
        }

        impl $name {
            fn fence(&self) -> Fence {
                Fence {
                    impi_domains: self.impi_domains.as_deref().map(values),
                    identities: self.identities.as_deref().map(values),
                    group: self.group.clone(),
                }
            }
        }
    };
}

route_section! {
    struct DiameterSection {
        peers: Vec<Domain>,
        realm: Option<Domain>,
        host: Option<Domain>,
    }
}

route_section! {
    struct SoapSection {
        url: String,
        wsdl: Option<WsdlYear>,
        tls: Option<ClientTlsSection>,
        #[serde(default)]
        plaintext: bool,
    }
}

route_section! {
    struct NbspSection {
        url: Urls,
        tls: Option<ClientTlsSection>,
        #[serde(default)]
        plaintext: bool,
        #[serde(default)]
        access_token: AccessToken,
    }
}

pub(super) fn load(
    sections: Vec<Section>,
    bsf: Option<&Bsf>,
    diameter: Option<&Diameter>,
    loader: &mut Loader,
) -> Result<Vec<Route>> {
    let own = bsf.map(|bsf| Pattern::Exact(bsf.settings.domain.clone()));
    let mut domains = std::collections::HashSet::new();
    super::report::all(sections.into_iter().map(|section| {
        let (domain, fence, target) = match section {
            Section::Diameter(it) => (it.domain.0.clone(), it.fence(), it.load(diameter, loader)),
            Section::Soap(soap) => (soap.domain.0.clone(), soap.fence(), soap.load(loader)),
            Section::Nbsp(nbsp) => (nbsp.domain.0.clone(), nbsp.fence(), nbsp.load(loader)),
        };
        let place = format!("[[route]] \"{domain}\"");
        ensure!(own.as_ref() != Some(&domain), "{place}: that is the domain of [bsf]");
        ensure!(domains.insert(domain.to_string()), "{place}: the domain has two routes");
        Ok(Route { domain, fence, target: target.context(place)? })
    }))
}

/// Warns of a remote BSF that is believed further than may be meant.
pub(super) fn warn(routes: &[Route], nafs: &[Naf], proxies: &[Proxy], loader: &mut Loader) {
    for Route { domain, fence, .. } in routes {
        let reaches = |naf: &&Naf| {
            let listed = naf.btid_domains.as_ref();
            listed.is_none_or(|listed| listed.iter().any(|it| it.overlaps(domain)))
        };
        let has_proxy = |naf: &&Naf| proxies.iter().any(|it| it.settings.naf == naf.name);
        if let Some(naf) =
            nafs.iter().filter(reaches).find(has_proxy).filter(|_| !fence.is_closed())
        {
            loader.warn(format_args!(
                "the BSF of [[route]] \"{domain}\" could sign in as anybody at the proxy of {:?}; give \
                 the route impi-domains and identities, or the NAF btid-domains",
                naf.name
            ));
        }
        if fence.group.is_none() && nafs.iter().filter(reaches).any(|naf| naf.group.is_some()) {
            loader.warn(format_args!(
                "a remote BSF picks USSs by this gateway's group, not by a NAF's; name that group \
                 in [[route]] \"{domain}\""
            ));
        }
    }
}

impl DiameterSection {
    fn load(self, diameter: Option<&Diameter>, loader: &mut Loader) -> Result<Target> {
        let (domain, peers) = (self.domain.0, diameter::peers(diameter, self.peers)?);
        loader
            .describe("route", format_args!("{domain} goes over Diameter to {}", peers.join(", ")));
        let destination =
            Destination { realm: self.realm.map(|it| it.0), host: self.host.map(|it| it.0) };
        Ok(Target::Diameter { peers, destination, timeout: timeout(self.timeout)? })
    }
}

impl SoapSection {
    fn load(self, loader: &mut Loader) -> Result<Target> {
        let domain = self.domain.0;
        let tls = secured(self.tls, self.plaintext)?;
        let tls = tls.map(|tls| loader.client_tls(format!("route {domain}"), &tls)).transpose()?;
        let wsdl = self.wsdl.map(|year| year.0);
        let client = SoapClient::new(&self.url, tls.as_ref(), wsdl, timeout(self.timeout)?)?;
        let only = wsdl.map(|wsdl| format!(", in the {wsdl} WSDL")).unwrap_or_default();
        loader.describe("route", format_args!("{domain} goes over SOAP to {}{only}", self.url));
        Ok(Target::Soap(client))
    }
}

impl NbspSection {
    fn load(self, loader: &mut Loader) -> Result<Target> {
        let Self { domain: Text(domain), url, tls, plaintext, timeout, access_token, .. } = self;
        let keys = Keys { url, tls, plaintext, timeout, access_token };
        let link = keys.load(format!("route {domain}"), &[nbsp::API.name], TIMEOUT, loader)?;
        loader.describe("route", format_args!("{domain} goes over Nbsp to {link}"));
        Ok(Target::Nbsp(link))
    }
}

fn timeout(span: Option<Span>) -> Result<Duration> {
    Span::or(span, "timeout", TIMEOUT, Duration::from_millis(10))
}
