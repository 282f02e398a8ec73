//! Reads a BSF's reply, and tells its verdict from a refusal of the request's WSDL.

use std::fmt::Display;

use http::{HeaderMap, StatusCode};

use super::envelope::Envelope;
use super::fields::Fields;
use super::media::MediaType;
use super::{FAULT, Wsdl, response};
use crate::protocol::xml::{self, Document, Element};
use crate::zn::{Error, Verdict};

pub(super) const MAX_BYTES: usize = 256 * 1024;

/// The most characters that are kept of a fault's text.
const MAX_CAUSE: usize = 300;

/// What has come of a request in one WSDL.
pub(crate) type Reply = Result<Verdict, NoVerdict>;

/// Why a request has no verdict.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct NoVerdict {
    pub(crate) kind: Kind,
    pub(crate) cause: String,
}

/// No standard says how a server refuses a namespace, so the first two may both mean that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A fault without the declared detail, or a message of the other WSDL.
    Undeclared,
    /// HTTP 400, 404 or 500, with no SOAP in it.
    ErrorPage,
    /// No reply, or nonsense.
    Failed,
}

impl NoVerdict {
    pub(super) fn failed(cause: impl Display) -> Self {
        Self { kind: Kind::Failed, cause: cause.to_string() }
    }

    pub(super) fn noting(self, note: impl Display) -> Self {
        Self { cause: format!("{} ({note})", self.cause), ..self }
    }

    /// A BSF that speaks SOAP but gives no verdict counts as having said 5012.
    pub(crate) fn into_verdict(self) -> Result<Verdict, String> {
        match self.kind {
            Kind::Undeclared => Ok(Err(Error::Unavailable(self.cause.into()))),
            Kind::ErrorPage | Kind::Failed => Err(self.cause),
        }
    }
}

/// Whether the reply may be a refusal of the request's WSDL. Our requests are well-formed, so a BSF
/// that finds a value invalid or missing may have looked for it in another namespace.
pub(crate) fn may_refuse_wsdl(reply: &Reply) -> bool {
    match reply {
        Ok(verdict) => matches!(verdict, Err(Error::InvalidValue(_) | Error::MissingValue(_))),
        Err(failure) => failure.kind != Kind::Failed,
    }
}

/// Reads the reply to a request that was written in `wsdl`. Only a reply in that WSDL is a verdict.
pub(crate) fn read(status: StatusCode, headers: &HeaderMap, body: &[u8], wsdl: Wsdl) -> Reply {
    if body.len() > MAX_BYTES {
        return Err(nonsense(status, format_args!("larger than {MAX_BYTES} bytes")));
    }
    let charset = MediaType::of(headers).parameter("charset");
    let text = xml::decode(body, charset).map_err(|error| no_soap(status, error))?;
    let document = Document::parse(&text).map_err(|error| no_soap(status, error))?;
    let mut envelope = Envelope::default();
    let element = envelope.read(&document);
    let element = element.map_err(|unread| no_soap(status, unread.into_error().cause()))?;
    if element.is(envelope.version.namespace(), "Fault") {
        return read_fault(element, wsdl).map(Err);
    }
    if envelope.wsdl == Some(wsdl.other()) {
        return Err(in_other_wsdl(wsdl));
    }
    if !status.is_success() {
        return Err(nonsense(status, "no fault"));
    }
    response::read(element, wsdl).map(Ok).map_err(|error| nonsense(status, error.cause()))
}

/// Only the declared detail can make a fault a 5402 or a 5403.
fn read_fault(fault: Element<'_>, wsdl: Wsdl) -> Result<Error, NoVerdict> {
    let child = |names: [&str; 2]| fault.children().find(|child| names.contains(&child.name()));
    let declared = |wsdl: Wsdl| child(["detail", "Detail"])?.child(wsdl.namespace(), FAULT);
    let reason = child(["faultstring", "Reason"]);
    let reason = reason.and_then(|reason| reason.children().next().unwrap_or(reason).text());
    let cause = |text: Option<&str>| {
        let text = text.or(reason).unwrap_or("no cause given").chars().take(MAX_CAUSE);
        text.map(|c| if c.is_control() { ' ' } else { c }).collect()
    };
    let Some(detail) = declared(wsdl) else {
        // A BSF that overlooks the namespace finds no B-TID in our request, and may say 5403.
        return Err(match declared(wsdl.other()) {
            Some(_) => in_other_wsdl(wsdl),
            None => NoVerdict { kind: Kind::Undeclared, cause: cause(None) },
        });
    };
    let field = |name| Fields::of(detail, wsdl).ok()?.find(|field| field.name == name)?.text().ok();
    let code = field("errorCode").and_then(|code| code.parse().ok());
    Ok(Error::from_code(code.unwrap_or(5012), cause(field("errorText"))))
}

fn in_other_wsdl(asked: Wsdl) -> NoVerdict {
    let cause = format!("the BSF answers in the {} WSDL", asked.other());
    NoVerdict { kind: Kind::Undeclared, cause }
}

fn nonsense(status: StatusCode, cause: impl Display) -> NoVerdict {
    NoVerdict::failed(format_args!("HTTP {} with a bad reply: {cause}", status.as_u16()))
}

/// An error page of a web server or a balancer is no attempt at SOAP, so its flaws are not named.
fn no_soap(status: StatusCode, flaw: impl Display) -> NoVerdict {
    let cause = match status.as_u16() {
        200..300 => return nonsense(status, flaw),
        300..400 | 404 | 405 => format!("HTTP {status}; the URL's path is usually /GBAService"),
        _ => format!("HTTP {status}, with no SOAP fault"),
    };
    let is_error_page = matches!(status.as_u16(), 400 | 404 | 500);
    NoVerdict { kind: if is_error_page { Kind::ErrorPage } else { Kind::Failed }, cause }
}
