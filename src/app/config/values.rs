//! Values that the file gives as text.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::{Deserialize, Deserializer, Error};
use unicode_normalization::UnicodeNormalization;

use crate::base::net::names::is_domain;
use crate::base::net::socket::Transport;
use crate::edge::soap::Wsdl;
use crate::gba::GbaType;

/// Any value that is parsed from a string.
#[derive(Clone, Copy, Debug)]
pub(super) struct Text<T>(pub(super) T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.trim().parse().map(Self).map_err(D::Error::custom)
    }
}

pub(super) fn values<T: Clone>(list: &[Text<T>]) -> Vec<T> {
    list.iter().map(|text| text.0.clone()).collect()
}

/// A time such as `"500ms"` or `"1h 30m"`, of at most a year.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) struct Span(pub(super) Duration);

impl Span {
    const MAX: Duration = Duration::from_secs(366 * 86_400);

    /// The setting, or its default. It must not be less than `least`.
    pub(super) fn or(
        span: Option<Self>,
        name: &str,
        default: Duration,
        least: Duration,
    ) -> anyhow::Result<Duration> {
        let duration = span.map_or(default, |span| span.0);
        anyhow::ensure!(duration >= least, "{name} must be at least {least:?}");
        Ok(duration)
    }
}

impl TryFrom<toml::Value> for Span {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        // Lower case only: humantime reads "M" as months.
        match value.as_str().map(|text| humantime::parse_duration(&text.to_lowercase())) {
            Some(Ok(duration)) if duration <= Self::MAX => Ok(Self(duration)),
            Some(Ok(_)) => Err(format!("{value} is more than a year")),
            _ => Err(format!("{value} is not a time with a unit, such as \"30s\" or \"1h\"")),
        }
    }
}

/// An address, or a network in CIDR form.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Network(pub(super) IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network =
            text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| format!("{text:?} is not an IP address or a network such as 192.0.2.0/24"))
    }
}

pub(super) fn networks(list: &[Network]) -> Vec<IpNet> {
    list.iter().map(|network| network.0).collect()
}

/// A domain name, in lower case.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Domain(pub(super) String);

impl TryFrom<String> for Domain {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let name = text.trim().to_ascii_lowercase();
        if is_domain(&name) {
            Ok(Self(name))
        } else {
            Err(format!("{text:?} is not a domain name"))
        }
    }
}

/// The name of a NAF, which labels metrics. Editors differ in how they store accents.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub(super) struct NafName(pub(super) String);

impl TryFrom<String> for NafName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let name: String = text.trim().nfc().collect();
        let is_plain = |c: char| c.is_alphanumeric() || " -_.".contains(c);
        match (1..=64).contains(&name.chars().count()) && name.chars().all(is_plain) {
            true => Ok(Self(name)),
            false => {
                Err(format!("{text:?} is not 1 to 64 letters, digits, blanks, '-', '_' or '.'"))
            }
        }
    }
}

/// A GSID, which may be written as a number.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) struct Gsid(pub(super) String);

impl TryFrom<toml::Value> for Gsid {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        match value {
            toml::Value::Integer(number) => Ok(Self(number.to_string())),
            toml::Value::String(text) if !text.trim().is_empty() => {
                Ok(Self(text.trim().to_owned()))
            }
            _ => Err(format!("{value} is not a GSID, such as \"1\"")),
        }
    }
}

/// The year of a WSDL, which may be written as a number.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) struct WsdlYear(pub(super) Wsdl);

impl TryFrom<toml::Value> for WsdlYear {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let year = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        year.parse().map(Self).map_err(|advice| format!("{value} is not known: {advice}"))
    }
}

/// A list of GBA types. The default is 3G alone.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "Vec<String>")]
pub(super) struct GbaTypes(pub(super) Vec<GbaType>);

impl Default for GbaTypes {
    fn default() -> Self {
        Self(vec![GbaType::ThreeG])
    }
}

impl TryFrom<Vec<String>> for GbaTypes {
    type Error = String;

    fn try_from(names: Vec<String>) -> Result<Self, String> {
        // A bare digit is a wire code: "2" would mean Digest, not 2G.
        let parse = |name: &String| {
            let gba_type = GbaType::parse(name).filter(|_| name.trim().len() > 1);
            gba_type.ok_or_else(|| format!("{name:?} is not \"3g\", \"2g\" or \"digest\""))
        };
        match names.is_empty() {
            true => Err("gba-types is empty, so no key could ever be had".into()),
            false => names.iter().map(parse).collect::<Result<_, _>>().map(Self),
        }
    }
}

/// The `connect` of an outgoing link.
pub(super) fn check_host_and_port(address: &str) -> anyhow::Result<()> {
    let port = match (address.parse::<SocketAddr>(), address.split_once(':')) {
        (Ok(address), _) => Some(address.port()),
        (_, Some((host, port))) if is_domain(host) => port.parse().ok(),
        _ => None,
    };
    anyhow::ensure!(
        port.is_some_and(|port| port != 0),
        "connect is {address:?}, not \"host:port\""
    );
    Ok(())
}

/// The `local-addresses` of an outgoing link.
pub(super) fn check_local_addresses(list: &[IpAddr], transport: Transport) -> anyhow::Result<()> {
    let count = |is_ipv4| list.iter().filter(|address| address.is_ipv4() == is_ipv4).count();
    anyhow::ensure!(
        transport != Transport::Tcp || count(true).max(count(false)) <= 1,
        "over TCP, local-addresses may have one IPv4 and one IPv6 address"
    );
    Ok(())
}
