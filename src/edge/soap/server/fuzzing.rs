//! Whatever comes in, what goes out is well-formed and says the same.

use http::{HeaderMap, StatusCode};

use super::fault::Fault;
use super::response;
use crate::edge::soap::envelope::{Envelope, Version};
use crate::edge::soap::media::MediaType;
use crate::edge::soap::{Wsdl, reply, request, server};
use crate::gba::fuzzing::GUSS;
use crate::gba::{Guss, NafId};
use crate::protocol::xml::Document;
use crate::zn::{Answer, Error, Request};

const HEADER: &str = "<soap:Header xmlns:a='http://www.w3.org/2005/08/addressing'>\
    <a:MessageID>urn:1</a:MessageID><a:ReplyTo><a:Address>http://www.w3.org/2005/08/addressing/anonymous</a:Address></a:ReplyTo>\
    <h soap:mustUnderstand='0' soap:actor='' soap:role=''/></soap:Header><soap:Body>";

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let request = request().replace("<soap:Body>", HEADER);
    let newer = request.replace(Version::Soap11.namespace(), Version::Soap12.namespace());
    let newer = newer.replace(Wsdl::V2007.namespace(), Wsdl::V2010.namespace());
    let now = std::time::UNIX_EPOCH;
    let answer = Answer {
        impi: Some("a@b".into()),
        uicc_key: Some([2; 32].into()),
        gba_type: crate::GbaType::TwoG,
        uss: Guss::parse(GUSS.as_bytes()).unwrap().uss,
        ..Answer::new([1; 32].into(), now, now)
    };
    let fault = Fault::from(Error::UnknownBtid("gone".into()));
    let old = Envelope::new(Version::Soap11);
    let new = Envelope { wsdl: Some(Wsdl::V2010), ..Envelope::new(Version::Soap12) };
    let replies =
        [&old, &new].map(|envelope| [response::write(&answer, envelope), fault.write(envelope)]);
    [request, newer].into_iter().chain(replies.into_iter().flatten()).map(Into::into).collect()
}

pub(crate) fn run(body: &[u8]) {
    check_request(body, "text/xml");
    for wsdl in Wsdl::ALL {
        let read = |body: &[u8]| reply::read(StatusCode::OK, &HeaderMap::new(), body, wsdl);
        let Ok(Ok(answer)) = read(body) else { continue };
        let text = response::write(&answer, &Envelope { wsdl: Some(wsdl), ..Envelope::default() });
        let again = read(text.as_bytes()).unwrap().unwrap();
        assert_eq!(
            (again.me_key, again.impi, again.expires),
            (answer.me_key, answer.impi, answer.expires)
        );
    }
}

/// The first line is the `Content-Type`.
pub(crate) fn mtom_seeds() -> Vec<Vec<u8>> {
    let include = "<x:Include xmlns:x='http://www.w3.org/2004/08/xop/include' href='cid:i%40d'/><";
    let root = request().replace("YQEAAAAC<", include);
    let seed = format!(
        "multipart/related; boundary=\"b\"; start=<r>\n--b\r\nContent-ID: <i@d>\r\n\
         Content-Transfer-Encoding: base64\r\n\r\nYQEAAAAC\r\n--b\r\nContent-ID: <r>\r\n\
         Content-Type: application/xop+xml; charset=latin1\r\n\r\n{root}\r\n--b--"
    );
    vec![seed.into()]
}

pub(crate) fn run_mtom(bytes: &[u8]) {
    let (content_type, body) =
        bytes.split_at(memchr::memchr(b'\n', bytes).map_or(0, |end| end + 1));
    check_request(body, &String::from_utf8_lossy(content_type));
}

fn request() -> String {
    let request = Request::new("x@bsf", NafId::new("a", NafId::HTTP_DIGEST).unwrap());
    request::write(&Request { gsids: vec!["1".into()], gba_u_aware: true, ..request }, Wsdl::V2007)
}

fn check_request(body: &[u8], content_type: &str) {
    let decode = |body: &[u8], media, envelope: &mut _| {
        server::decode(body, media, &HeaderMap::new(), envelope)
    };
    let media = MediaType(content_type);
    let mut envelope = Envelope::new(Version::announced_by(media));
    match decode(body, media, &mut envelope) {
        Ok(request) => {
            let again = decode(
                request::write(&request, envelope.reply_wsdl()).as_bytes(),
                MediaType::default(),
                &mut envelope,
            );
            assert_eq!(again.unwrap(), request);
        }
        Err(fault) => drop(Document::parse(&fault.write(&envelope)).unwrap()),
    }
}
