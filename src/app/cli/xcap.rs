//! `xcap-stand-in`: just enough of an XCAP server (RFC 4825, TS 24.623) to try Ut with.
//!
//! It keeps each subscriber's rules in memory, and no call ever follows them.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, ETAG, IF_MATCH};
use http::request::Parts;
use http::{Method, StatusCode};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;

use super::output::say;
use crate::base::net::descriptors::Descriptors;
use crate::base::net::http::{self as server, Role, Timing, read_body};
use crate::base::net::listener::{Listener, ListenerMetrics, ListenerSettings};
use crate::base::net::shutdown::Shutdown;
use crate::gba::uri::Uri;
use crate::protocol::xml;

const MAX_BODY: usize = 8 * 1024;
const MAX_RULES: usize = 32;
const MAX_SUBSCRIBERS: usize = 1000;

const FORWARDING: &str = "communication-diversion";
const SERVICES: [&str; 3] =
    [FORWARDING, "incoming-communication-barring", "outgoing-communication-barring"];
const NAMESPACE: &str = "http://uri.etsi.org/ngn/params/xml/simservs/xcap";
const POLICY: &str = "urn:ietf:params:xml:ns:common-policy";

/// Every subscriber starts with this rule, which is switched off.
const FIRST_RULE: &str = "<cp:rule id=\"call-diversion-unconditional\"><cp:conditions>\
    <rule-deactivated/></cp:conditions><cp:actions><forward-to><target/></forward-to></cp:actions>\
    </cp:rule>";

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where to listen. It believes the proxy's headers, so let nobody else reach it
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8000")]
    listen: SocketAddr,
}

/// The documents, by the identity that the proxy has asserted.
#[derive(Default)]
struct StandIn(Mutex<HashMap<String, Document>>);

#[derive(Clone)]
struct Document {
    version: u64,
    /// By service and id.
    rules: BTreeMap<(&'static str, String), String>,
}

type Refusal = (StatusCode, &'static str);

const UNKNOWN: Refusal = (StatusCode::NOT_FOUND, "the stand-in has no such document or rule\n");

pub(super) async fn run(args: Args) -> Result<()> {
    let address = start(args.listen, &Shutdown::default())?;
    say(format_args!("A stand-in for an XCAP server is at http://{address}/. Ctrl-C stops it."))?;
    Ok(tokio::signal::ctrl_c().await?)
}

pub(super) fn start(address: SocketAddr, shutdown: &Shutdown) -> Result<SocketAddr> {
    let settings = ListenerSettings::plain("xcap-stand-in", address);
    let listener =
        Listener::bind(settings, Descriptors::of_process(), &ListenerMetrics::default())?;
    let (address, minute) = (listener.address(), Duration::from_secs(60));
    let timing = Timing { idle_timeout: minute, max_age: 10 * minute };
    let router = Router::new().fallback(handle).with_state(Arc::default());
    server::serve(listener, router, Role::Server, timing, shutdown);
    Ok(address)
}

async fn handle(State(stand_in): State<Arc<StandIn>>, head: Parts, body: Body) -> Response {
    match read_body(body, MAX_BODY).await {
        Ok(body) => stand_in.answer(&head, &body).into_response(),
        Err(error) => (error.status(), format!("{error}\n")).into_response(),
    }
}

impl StandIn {
    fn answer(&self, head: &Parts, body: &[u8]) -> Result<Response, Refusal> {
        let path = percent_decode_str(head.uri.path()).decode_utf8_lossy();
        let (_, rest) = path.split_once("/users/").ok_or(UNKNOWN)?;
        let (user, selector) = rest.split_once("/simservs.xml").ok_or(UNKNOWN)?;
        let owner =
            owner(head, user).ok_or((StatusCode::FORBIDDEN, "that is not your document\n"))?;

        let mut documents = self.0.lock();
        if documents.len() >= MAX_SUBSCRIBERS && !documents.contains_key(owner) {
            return Err((StatusCode::INSUFFICIENT_STORAGE, "the stand-in is full\n"));
        }
        let document = documents.entry(owner.to_owned()).or_insert_with(Document::new);
        if head.headers.get(IF_MATCH).is_some_and(|tag| tag != "*" && *tag != *document.tag()) {
            return Err((StatusCode::PRECONDITION_FAILED, "the document has changed\n"));
        }
        let response = document.apply(&head.method, selector, body)?;
        Ok(([(ETAG, document.tag())], response).into_response())
    }
}

/// The asserted identity that the path's XUI names.
fn owner<'a>(head: &'a Parts, user: &str) -> Option<&'a str> {
    let asserted = head.headers.get("x-3gpp-asserted-identity")?.to_str().ok()?;
    let user = Uri::parse(user);
    asserted.split('"').skip(1).step_by(2).find(|identity| Uri::parse(identity).is_same(&user))
}

impl Document {
    fn new() -> Self {
        let first = (FORWARDING, "call-diversion-unconditional".to_owned());
        Self { version: 1, rules: [(first, FIRST_RULE.to_owned())].into() }
    }

    fn tag(&self) -> String {
        format!("\"{}\"", self.version)
    }

    fn apply(&mut self, method: &Method, selector: &str, body: &[u8]) -> Result<Response, Refusal> {
        let element =
            |text: String| ([(CONTENT_TYPE, "application/xcap-el+xml")], text).into_response();
        let service = SERVICES.into_iter().find(|service| selector.contains(service));
        let id = selector.split_once("[@id=").and_then(|(_, id)| id.strip_suffix(']'));
        let rule = service.zip(id.map(|id| id.trim_matches(['"', '\'']).to_owned()));
        let mut changed = self.clone();
        let status = match (method, service, rule) {
            (&Method::GET, ..) if selector.is_empty() => {
                let kind = [(CONTENT_TYPE, "application/vnd.etsi.simservs+xml")];
                return Ok((kind, self.to_xml()).into_response());
            }
            (&Method::GET, _, Some(rule)) => {
                return self.rules.get(&rule).cloned().map(element).ok_or(UNKNOWN);
            }
            (&Method::GET, Some(service), _) if selector.ends_with(service) => {
                return Ok(element(self.service(service)));
            }
            (&Method::PUT, _, Some(rule)) => {
                let text = String::from_utf8_lossy(body);
                let text = text.split_once("?>").map_or(&*text, |(_declaration, rest)| rest);
                let old = changed.rules.insert(rule, text.trim().to_owned());
                if old.is_some() { StatusCode::OK } else { StatusCode::CREATED }
            }
            (&Method::DELETE, _, Some(rule)) => {
                changed.rules.remove(&rule).map(|_| StatusCode::OK).ok_or(UNKNOWN)?
            }
            (&Method::GET, ..) => return Err(UNKNOWN),
            _ => {
                return Err((
                    StatusCode::NOT_IMPLEMENTED,
                    "the stand-in changes only whole rules\n",
                ));
            }
        };
        if changed.rules.len() > MAX_RULES || xml::Document::parse(&changed.to_xml()).is_err() {
            return Err((
                StatusCode::CONFLICT,
                "the rule is not well-formed, or is one too many\n",
            ));
        }
        *self = Self { version: self.version + 1, ..changed };
        Ok(status.into_response())
    }

    fn service(&self, service: &str) -> String {
        let rules = self.rules.iter().filter(|((own, _), _)| *own == service);
        let rules: String = rules.map(|(_, rule)| rule.as_str()).collect();
        format!("<{service} active=\"true\"><cp:ruleset>{rules}</cp:ruleset></{service}>")
    }

    fn to_xml(&self) -> String {
        format!(
            "{}<simservs xmlns=\"{NAMESPACE}\" xmlns:ss=\"{NAMESPACE}\" xmlns:cp=\"{POLICY}\">{}</simservs>",
            xml::DECLARATION,
            SERVICES.map(|service| self.service(service)).concat()
        )
    }
}
