//! The SOAP edge under the habits of real clients, and the client under bad replies.

use std::io::Write;
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use flate2::write::GzEncoder;
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use prometheus_client::registry::Registry;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tower::ServiceExt;

use super::{Settings, package, response};
use crate::base::net::connection::Connection;
use crate::edge::soap::envelope::{Envelope, Version};
use crate::edge::soap::media::MediaType;
use crate::edge::soap::reply::NoVerdict;
use crate::edge::soap::*;
use crate::gba::{GbaType, NafId};
use crate::zn::service::Naf;
use crate::zn::service::tests::{answer, naf, zn};
use crate::zn::{Answer, Error, Request, Verdict};

const SERVICE: &str = "urn:3gpp:gba:GBAService:2007-05";
const SERVICE_2010: &str = "urn:3gpp:gba:GBAService:2010-02";
const NAF_ID: &str = "bmFmLmV4YW1wbGUubmV0AQAAAAI=";
const FIELDS: &str = "<btid>good@bsf.example.net</btid><nafid>bmFmLmV4YW1wbGUubmV0AQAAAAI=</nafid>";
const XML: (&str, &str) = ("content-type", "text/xml");
const NIL: &str = r#"xmlns:i="http://www.w3.org/2001/XMLSchema-instance" i:nil="true""#;

struct Reply {
    status: StatusCode,
    headers: HeaderMap,
    text: String,
}

impl Reply {
    fn verdict(&self) -> Result<Answer, Error> {
        read_reply(self.status, &self.headers, self.text.as_bytes()).unwrap()
    }
}

fn read_reply(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Result<Verdict, String> {
    reply::read(status, headers, body, Wsdl::V2007).or_else(NoVerdict::into_verdict)
}

fn edge_for(naf: Naf) -> Router {
    server::router(Settings::default(), Arc::new(zn(vec![naf], &mut Registry::default())))
}

async fn post_to(edge: &Router, headers: &[(&str, &str)], body: impl Into<Body>) -> Reply {
    let request = http::Request::post(server::PATH).extension(Arc::new(Connection::loopback()));
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let response = edge.clone().oneshot(request.body(body.into()).unwrap()).await;
    let (head, body) = response.unwrap().into_parts();
    let text = String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap();
    Reply { status: head.status, headers: head.headers, text }
}

async fn post(headers: &[(&str, &str)], body: impl Into<Body>) -> Reply {
    post_to(&edge_for(Naf { release_uicc_key: true, ..naf() }), headers, body).await
}

fn message_in(version: Version, header: &str, fields: &str) -> String {
    format!(
        "<s:Envelope xmlns:s='{}' xmlns:g='{SERVICE}'><s:Header>{header}</s:Header><s:Body>\
         <g:requestBootstrappingInfoRequest>{fields}</g:requestBootstrappingInfoRequest></s:Body></s:Envelope>",
        version.namespace()
    )
}

fn message(fields: &str) -> String {
    message_in(Version::Soap11, "", fields)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

const MTOM: (&str, &str) = (
    "content-type",
    "Multipart/Related; type=application/xop+xml; boundary=\"uuid:b\"; start=\"<root@x>\"",
);

/// The root is the second part, and the NAF-Id the first.
fn mtom(href: &str) -> String {
    let include =
        format!("<x:Include xmlns:x='http://www.w3.org/2004/08/xop/include' href='{href}'/>");
    format!(
        "preamble\r\n--uuid:b\r\nContent-ID: <id@x>\r\n\r\nnaf.example.net\x01\0\0\0\x02\r\n--uuid:b \r\n\
         content-id:<root@x>\r\nContent-Type: application/xop+xml;charset=utf-8\r\n\r\n{}\r\n--uuid:b--",
        message(&FIELDS.replace(NAF_ID, &include))
    )
}

#[tokio::test]
async fn every_wrapping_of_a_request_gives_the_same_reply() {
    let clean = message(FIELDS);
    let expected = post(&[XML], clean.clone()).await;
    assert_eq!(expected.verdict().unwrap().me_key, answer().me_key);
    assert_eq!(expected.headers["content-type"], "text/xml; charset=utf-8");

    let marked = format!("\u{feff}{clean}");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let latin =
        [b"<?xml version='1.0' encoding='ISO-8859-1'?><!-- \xe9 -->", clean.as_bytes()].concat();
    let cases: [(&[_], Vec<u8>); _] = [
        (&[], clean.clone().into()),
        (&[("content-type", "TEXT/XML;charset=\"UTF-8\"")], marked.clone().into()),
        (&[("content-type", "text/xml; charset=utf-8")], utf16(&marked, u16::to_le_bytes)),
        (&[XML], utf16(&marked, u16::to_be_bytes)),
        (&[("content-type", "text/xml; charset=utf-16")], utf16(&clean, u16::to_le_bytes)),
        (&[XML], latin),
        (&[("content-type", "application/soap+xml")], clean.clone().into()),
        (&[XML, ("soapaction", ACTION)], clean.clone().into()),
        (&[XML, ("soapaction", "\"\"")], clean.clone().into()),
        (
            &[XML, ("soapaction", "\"urn:other\""), ("accept-encoding", "gzip")],
            clean.clone().into(),
        ),
        (&[XML, ("content-encoding", "GZIP")], gzip(clean.as_bytes())),
        (&[MTOM], mtom("cid:id%40x").into()),
        (&[MTOM, ("content-encoding", "gzip")], gzip(mtom("CID:id@x").as_bytes())),
    ];
    for (headers, body) in cases {
        let reply = post(headers, body).await;
        assert_eq!(
            (&reply.text, &reply.headers),
            (&expected.text, &expected.headers),
            "{headers:?}"
        );
    }
}

#[tokio::test]
async fn every_spelling_of_the_fields_gives_the_same_reply() {
    let expected = post(&[XML], message(FIELDS)).await.text;
    for fields in [
        FIELDS.replace("btid>", "g:btid>").replace("nafid>", "g:nafid>"),
        format!(
            "<nafid>\n {}&#13;&#10;\t{}</nafid> <btid> good@<![CDATA[bsf]]>.example.net\n</btid>",
            &NAF_ID[..7],
            &NAF_ID[7..]
        ),
        format!("{FIELDS}<gsid {NIL}/><gbaUAware {NIL}/><extension {NIL}/>"),
        format!(
            "{FIELDS}<gsid/><gbaUAware> </gbaUAware><extension><any xmlns='urn:x'>1</any></extension>"
        ),
        format!("{FIELDS}<gbaUAware>FALSE</gbaUAware>"),
    ] {
        assert_eq!(post(&[XML], message(&fields)).await.text, expected, "{fields}");
    }
    for word in ["true", "True", " TRUE ", "1"] {
        let reply = post(&[XML], message(&format!("{FIELDS}<gbaUAware>{word}</gbaUAware>"))).await;
        assert_eq!(reply.verdict().unwrap().uicc_key, answer().uicc_key);
    }
}

#[tokio::test]
async fn an_invalid_request_is_told_the_element_and_the_cause() {
    let with = |more: &str| message(&format!("{FIELDS}{more}"));
    for (body, code, cause) in [
        (message("<btid>a@b</btid>"), 5005, "nafid: missing"),
        (message(&FIELDS.replace("<btid>", &format!("<btid {NIL}>"))), 5005, "btid: missing"),
        (message(&FIELDS.replace(NAF_ID, "bmF*")), 5004, "nafid: not base64"),
        (message(&FIELDS.replace(NAF_ID, "bmFm")), 5004, "nafid: not a domain name"),
        (with("<btid>a@b</btid>"), 5004, "btid: stands twice"),
        (with("<gsid><a/></gsid>"), 5004, "gsid: holds elements"),
        (with("<gbaUAware>yes</gbaUAware>"), 5004, "gbaUAware: not true"),
        (with("<GSID>1</GSID>"), 5004, "\"GSID\": no such element"),
        (with("<gsid xmlns='urn:x'>1</gsid>"), 5004, "\"gsid\" of \"urn:x\""),
        (
            with("").replace("g:request", "request"),
            5004,
            "expected requestBootstrappingInfoRequest",
        ),
        (with("").replace("</s:Body>", "<g:more/></s:Body>"), 5004, "one element"),
        (with("").replace("</s:Body>", "</s:Body><s:Header/>"), 5004, "one element"),
        (with("").replace("s:Body", "Body"), 5005, "Body: missing"),
        (format!("<!DOCTYPE a>{}", with("")), 5004, "DOCTYPE"),
        ("<html/>".into(), 5004, "not Envelope"),
        (String::new(), 5004, "no element"),
    ] {
        let reply = post(&[XML], body).await;
        let error = reply.verdict().unwrap_err();
        assert_eq!((reply.status.as_u16(), error.code()), (500, code), "{error}");
        assert!(error.cause().contains(cause), "{error}");
        assert!(
            reply.text.contains(&format!("<faultcode>soap:Client</faultcode><faultstring>{code} "))
        );
    }
}

#[tokio::test]
async fn a_bad_wrapping_has_its_http_status() {
    let large = " ".repeat(package::MAX_BODY + 1);
    let cases: [(&[_], Vec<u8>, _, _); _] = [
        (&[("content-type", "application/json")], "{}".into(), 415, "application/json"),
        (&[XML, ("content-encoding", "br")], "".into(), 415, "\"br\""),
        (&[XML], large.clone().into(), 413, "larger than 65536"),
        (&[XML, ("content-encoding", "gzip")], gzip(large.as_bytes()), 413, "inflates"),
        (&[XML, ("content-encoding", "gzip")], "plain".into(), 500, "not valid gzip"),
        (&[MTOM], mtom("file:///id@x").into(), 500, "names no part"),
        (&[MTOM], mtom("cid:id@x").replace("--uuid:b--", "").into(), 500, "boundary"),
    ];
    for (headers, body, status, cause) in cases {
        let reply = post(headers, body).await;
        assert_eq!(reply.status, status, "{cause}");
        assert!(reply.verdict().unwrap_err().cause().contains(cause), "{}", reply.text);
    }
}

#[tokio::test]
async fn soap_12_is_answered_in_kind() {
    for (user, status, code) in
        [("good", 200, ""), ("gone", 400, ">soap:Sender<"), ("down", 500, ">soap:Receiver<")]
    {
        let reply =
            post(&[XML], message_in(Version::Soap12, "", &FIELDS.replace("good", user))).await;
        assert_eq!(reply.status, status);
        assert_eq!(reply.headers["content-type"], "application/soap+xml; charset=utf-8");
        assert!(reply.text.contains(Version::Soap12.namespace()) && reply.text.contains(code));
    }
    let slashed =
        message_in(Version::Soap12, "", FIELDS).replace("soap-envelope", "soap-envelope/");
    let reply = post(&[("content-type", "application/soap+xml")], slashed).await;
    assert!(
        reply.text.contains("<faultcode>soap:VersionMismatch") && reply.text.contains("Upgrade")
    );
}

#[tokio::test]
async fn a_mandatory_header_for_us_stops_the_request() {
    for (version, attributes, passes) in [
        (Version::Soap11, "", true),
        (Version::Soap11, "s:mustUnderstand='0'", true),
        (Version::Soap11, "s:mustUnderstand='1' s:actor='urn:other'", true),
        (Version::Soap11, "s:mustUnderstand='1'", false),
        (
            Version::Soap11,
            "s:mustUnderstand='1' s:actor='http://schemas.xmlsoap.org/soap/actor/next'",
            false,
        ),
        (
            Version::Soap12,
            "s:mustUnderstand='true' s:role='http://www.w3.org/2003/05/soap-envelope/role/none'",
            true,
        ),
        (Version::Soap12, "s:mustUnderstand='True'", false),
    ] {
        let header = format!("<Security xmlns='urn:wss' {attributes}/>");
        let reply = post(&[XML], message_in(version, &header, FIELDS)).await;
        assert_eq!(reply.verdict().is_ok(), passes, "{attributes}");
        if !passes {
            assert_eq!(reply.status, 500);
            assert!(
                reply.text.contains(">soap:MustUnderstand<") && reply.text.contains("Security")
            );
            assert_eq!(reply.text.contains("<soap:NotUnderstood"), version == Version::Soap12);
        }
    }
}

#[tokio::test]
async fn addressing_is_answered_on_the_same_connection_only() {
    let wsa = "http://www.w3.org/2005/08/addressing";
    for (reply_to, passes) in
        [(format!("{wsa}/anonymous"), true), ("http://naf.example.net/".into(), false)]
    {
        let header = format!(
            "<Action xmlns='{wsa}' s:mustUnderstand='1'>{ACTION}</Action>\
             <ReplyTo xmlns='{wsa}'><Address>{reply_to}</Address></ReplyTo>\
             <To xmlns='{wsa}' s:mustUnderstand='1'>urn:us</To><MessageID xmlns='{wsa}'>urn:a&amp;b</MessageID>"
        );
        let reply = post(&[XML], message_in(Version::Soap12, &header, FIELDS)).await;
        assert_eq!(reply.verdict().is_ok(), passes);
        assert!(reply.text.contains(">urn:a&amp;b</wsa:RelatesTo>"), "{}", reply.text);
    }
}

#[tokio::test]
async fn the_2010_wsdl_gets_the_same_replies_in_its_own_namespaces() {
    let addressed = "<MessageID xmlns='http://www.w3.org/2005/08/addressing'>urn:1</MessageID>";
    let renamed = |text: &str| {
        let text = text.replace(SERVICE, SERVICE_2010);
        text.replace("GBAGUSSSchema-R7:2008-01", "GBAGUSSSchema-R9:2010-02")
    };
    for (old, expected) in [
        (message(&format!("{FIELDS}<gsid>1</gsid>")), "<ussList xmlns"),
        (message(&FIELDS.replace("btid>", "g:btid>")), "<meKeyMaterial>"),
        (message_in(Version::Soap12, addressed, FIELDS), "InfoResponse</wsa:Action>"),
        (message_in(Version::Soap12, addressed, &FIELDS.replace("good", "gone")), ">5403<"),
        (message(&format!("{FIELDS}<gsid>77</gsid>")), ">5402<"),
        (message("<btid>a@b</btid>"), ">5005<"),
        (
            message(FIELDS).replace("InfoRequest", "Info"),
            "expected requestBootstrappingInfoRequest",
        ),
        (message(FIELDS).replace("</s:Body>", ""), "bad XML"),
    ] {
        let reply = post(&[XML], old.clone()).await;
        assert!(reply.text.contains(expected) && reply.text.contains(SERVICE), "{}", reply.text);
        for action in [ACTION, "urn:3gpp:gba:GBAServiceAction:2010-02"] {
            let new = post(&[XML, ("soapaction", action)], renamed(&old)).await;
            assert_eq!((new.status, new.text), (reply.status, renamed(&reply.text)));
        }
    }
}

#[tokio::test]
async fn a_stranger_gets_5402_in_its_own_wsdl() {
    let edge = edge_for(Naf { addresses: Vec::new(), ..naf() });
    for wsdl in Wsdl::ALL {
        let text = message(FIELDS).replace(SERVICE, wsdl.namespace());
        let cases: [(&[_], Vec<u8>); _] = [
            (&[XML], text.clone().into()),
            (&[XML], text.encode_utf16().flat_map(u16::to_be_bytes).collect()),
            (&[XML, ("content-encoding", "gzip")], gzip(text.as_bytes())),
            (&[MTOM], mtom("cid:id@x").replace(SERVICE, wsdl.namespace()).into()),
        ];
        for (headers, body) in cases {
            let reply = post_to(&edge, headers, body).await;
            let verdict = reply::read(reply.status, &reply.headers, reply.text.as_bytes(), wsdl);
            assert_eq!(verdict.unwrap().unwrap_err().code(), 5402, "{headers:?}");
        }
    }
}

#[tokio::test]
async fn an_unknown_namespace_is_told_the_two_that_we_take() {
    let reply = post(&[XML], message(FIELDS).replace("2007-05", "2031-01")).await;
    assert!(reply.text.contains("<faultcode>soap:Client<"), "{}", reply.text);
    let error = reply.verdict().unwrap_err();
    assert_eq!(error.code(), 5004);
    assert!(["2031-01", SERVICE, SERVICE_2010].iter().all(|name| error.cause().contains(name)));
}

#[tokio::test]
async fn a_request_that_mixes_the_wsdls_is_refused() {
    for wsdl in Wsdl::ALL {
        let other = wsdl.other().namespace();
        for child in [format!("<gsid xmlns='{other}'>1</gsid>"), format!("<gsid xmlns='{other}'/>")]
        {
            let body = message(&format!("{FIELDS}MORE")).replace(SERVICE, wsdl.namespace());
            let reply = post(&[XML], body.replace("MORE", &child)).await;
            let verdict = reply::read(reply.status, &reply.headers, reply.text.as_bytes(), wsdl);
            let error = verdict.unwrap().unwrap_err();
            assert!(error.code() == 5004 && error.cause().contains("mix the two WSDLs"), "{error}");
        }
    }
}

#[tokio::test]
async fn a_reply_in_the_other_wsdl_is_a_refusal_and_no_verdict() {
    for user in ["good", "gone"] {
        let reply = post(&[XML], message(&FIELDS.replace("good", user))).await;
        let read = reply::read(reply.status, &reply.headers, reply.text.as_bytes(), Wsdl::V2010);
        assert!(reply::may_refuse_wsdl(&read));
        let refusal = read.unwrap_err();
        assert!(refusal.cause.contains("the 2007 WSDL"));
        assert_eq!(refusal.into_verdict().unwrap().unwrap_err().code(), 5012);
    }
}

#[tokio::test]
async fn a_naf_over_its_rate_is_asked_to_wait() {
    let edge = edge_for(Naf { rate_limit: NonZeroU32::MIN, ..naf() });
    let mut replies = Vec::new();
    for _ in 0..20 {
        replies.push(post_to(&edge, &[XML, ("x-request-id", "r7")], message(FIELDS)).await);
    }
    assert_eq!(replies[0].status, 200);
    let busy = replies.iter().find(|reply| reply.status == 503).unwrap();
    assert_eq!(
        (&busy.headers["retry-after"], &busy.headers["x-request-id"]),
        (&"1".try_into().unwrap(), &"r7".try_into().unwrap())
    );
    assert_eq!(busy.verdict().unwrap_err().code(), 3004);
}

#[test]
fn every_field_of_an_answer_is_read_back() {
    let mut sent = Answer { gba_type: GbaType::TwoG, gba_u: true, ..answer() };
    sent.uss.retain(|uss| uss.group().is_none());
    let text = response::write(&sent, &Envelope::default());
    assert_eq!(read_reply(StatusCode::OK, &HeaderMap::new(), text.as_bytes()), Ok(Ok(sent)));
}

#[test]
fn nonsense_from_a_bsf_is_never_a_key_or_a_5403() {
    let good = response::write(&answer(), &Envelope::default());
    let bare_fault = Envelope::default().write(super::reply::Action::SoapFault, "", |out| {
        out.push_str("<soap:Fault><faultcode>soap:Client</faultcode><faultstring>5403</faultstring></soap:Fault>");
    });
    for (status, text) in [
        (502, "<html>Bad Gateway</html>".into()),
        (500, bare_fault),
        (500, good.clone()),
        (200, good.replace("meKeyMaterial", "other")),
        (200, good.replace("AQEBAQEB", "AQEB")),
        (200, good.replace("2030-01-01T01:00:00Z", "soon")),
        (200, good.replace("<ussList><![", "<gbaType>5G</gbaType><ussList><![")),
        (200, good.replace("</uss>", "")),
        (200, good.replace("<ussList><![", &format!("<ussList xmlns='{SERVICE_2010}'><!["))),
    ] {
        match read_reply(status.try_into().unwrap(), &HeaderMap::new(), text.as_bytes()) {
            Err(_) | Ok(Err(Error::Unavailable(_))) => {}
            other => panic!("{text}: {other:?}"),
        }
    }
}

#[test]
fn a_client_uses_plaintext_only_when_told_to() {
    let url = "http://127.0.0.1:1/GBAService";
    assert!(SoapClient::builder(url).build().is_err());
    assert!(SoapClient::builder(url).plaintext().build().is_ok());
    assert!(SoapClient::builder(url.replace("http", "https")).plaintext().build().is_err());
}

fn decode(body: &[u8], content_type: &str) -> Option<Request> {
    server::decode(body, MediaType(content_type), &HeaderMap::new(), &mut Envelope::default()).ok()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_request_is_read_back(btid in "[!-~é]{1,40}", gsids in prop::collection::vec("[!-~]{1,9}", 0..4), protocol: [u8; 5], gba_u_aware: bool, wsdl in prop::sample::select(&Wsdl::ALL)) {
        let naf_id = NafId::new("naf.example.net", protocol).unwrap();
        let sent = Request { gsids, gba_u_aware, ..Request::new(btid, naf_id) };
        prop_assert_eq!(decode(request::write(&sent, wsdl).as_bytes(), "text/xml"), Some(sent));
    }

    #[test]
    fn no_shortened_message_is_accepted(cut: prop::sample::Index) {
        for (whole, content_type) in [(message(FIELDS), XML.1), (mtom("cid:id@x"), MTOM.1)] {
            prop_assert!(decode(whole.as_bytes(), content_type).is_some());
            prop_assert_eq!(decode(&whole.as_bytes()[..cut.index(whole.len())], content_type), None);
        }
    }
}
