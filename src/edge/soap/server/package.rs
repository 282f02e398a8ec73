//! Unwraps a request body: gzip, then MTOM.

use std::borrow::Cow;
use std::io::Read;

use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::header::CONTENT_ENCODING;
use http::{HeaderMap, StatusCode};
use memchr::memmem;
use percent_encoding::percent_decode_str;

use super::fault::Fault;
use crate::base::text::excerpt;
use crate::edge::soap::media::MediaType;
use crate::zn::Error;

/// The most that a body may measure, as sent and as inflated.
pub(super) const MAX_BODY: usize = 64 * 1024;
const MAX_PARTS: usize = 16;
const MAX_PART_HEADERS: usize = 16;

/// Undoes a `Content-Encoding`.
pub(super) fn inflate<'a>(body: &'a [u8], headers: &HeaderMap) -> Result<Cow<'a, [u8]>, Fault> {
    let Some(encoding) = headers.get(CONTENT_ENCODING) else { return Ok(body.into()) };
    let encoding = String::from_utf8_lossy(encoding.as_bytes()).trim().to_ascii_lowercase();
    let decoder: Box<dyn Read> = match encoding.as_str() {
        "" | "identity" => return Ok(body.into()),
        "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(body)),
        "deflate" => Box::new(ZlibDecoder::new(body)),
        other => {
            return Err(unsupported(format!(
                "Content-Encoding {}: use gzip or none",
                excerpt(other)
            )));
        }
    };
    let mut inflated = Vec::new();
    match decoder.take(MAX_BODY as u64 + 1).read_to_end(&mut inflated) {
        Ok(..=MAX_BODY) => Ok(inflated.into()),
        Ok(_) => {
            let cause = format!("the body inflates to more than {MAX_BODY} bytes");
            Err(Fault::http(StatusCode::PAYLOAD_TOO_LARGE, cause))
        }
        Err(error) => Err(malformed(&format!("the body is not valid {encoding}: {error}"))),
    }
}

/// The XML of a message, and its attachments if it has any.
pub(super) struct Package<'a> {
    pub(super) xml: Cow<'a, [u8]>,
    pub(super) charset: Option<&'a str>,
    attachments: Vec<Part<'a>>,
}

struct Part<'a> {
    id: &'a str,
    media: MediaType<'a>,
    content: Cow<'a, [u8]>,
}

impl<'a> Package<'a> {
    pub(super) fn open(body: &'a [u8], media: MediaType<'a>) -> Result<Self, Fault> {
        if ["text/xml", "application/soap+xml", "application/xml", ""].iter().any(|it| media.is(it))
        {
            let charset = media.parameter("charset");
            return Ok(Self { xml: body.into(), charset, attachments: Vec::new() });
        }
        if !media.is("multipart/related") {
            let essence = excerpt(media.essence());
            return Err(unsupported(format!(
                "Content-Type {essence}: use text/xml or application/soap+xml"
            )));
        }
        let boundary =
            media.parameter("boundary").ok_or_else(|| malformed("multipart with no boundary"))?;
        let mut attachments = split(body, boundary)?;
        // RFC 2387 3.2: without `start`, the first part is the root.
        let start = media.parameter("start").map(bare_id);
        let root = attachments.iter().position(|part| start.is_none_or(|start| part.id == start));
        let root =
            attachments.remove(root.ok_or_else(|| malformed("multipart with no root part"))?);
        Ok(Self { xml: root.content, charset: root.media.parameter("charset"), attachments })
    }

    /// The part that a `cid:` URL names (RFC 2392). No other URL is ever followed.
    pub(super) fn attachment(&self, url: &str) -> Option<Vec<u8>> {
        let (_, id) =
            url.split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("cid"))?;
        let decoded = percent_decode_str(id).decode_utf8_lossy();
        let part = self.attachments.iter().find(|part| part.id == decoded || part.id == id)?;
        Some(part.content.to_vec())
    }
}

/// RFC 2046 5.1.1.
fn split<'a>(body: &'a [u8], boundary: &str) -> Result<Vec<Part<'a>>, Fault> {
    let delimiter = format!("\r\n--{boundary}");
    let finder = memmem::Finder::new(&delimiter);
    let unfinished = || malformed("the multipart body lacks a boundary line");
    let mut rest = match body.strip_prefix(&delimiter.as_bytes()[2..]) {
        Some(rest) => rest,
        None => &body[finder.find(body).ok_or_else(unfinished)? + delimiter.len()..],
    };
    let mut parts = Vec::new();
    while !rest.starts_with(b"--") {
        if parts.len() == MAX_PARTS {
            return Err(malformed(&format!("more than {MAX_PARTS} MIME parts")));
        }
        let (part, tail) = rest.split_at(finder.find(rest).ok_or_else(unfinished)?);
        let line_end = memchr::memchr(b'\n', part).ok_or_else(unfinished)?;
        parts.push(Part::parse(&part[line_end + 1..])?);
        rest = &tail[delimiter.len()..];
    }
    Ok(parts)
}

impl<'a> Part<'a> {
    fn parse(part: &'a [u8]) -> Result<Self, Fault> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_PART_HEADERS];
        let Ok(httparse::Status::Complete((length, headers))) =
            httparse::parse_headers(part, &mut headers)
        else {
            return Err(malformed("the headers of a MIME part are malformed"));
        };
        let header = |name: &str| {
            let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
            header.and_then(|header| str::from_utf8(header.value).ok()).unwrap_or_default()
        };
        let content = &part[length..];
        let content = match header("content-transfer-encoding").to_ascii_lowercase().as_str() {
            "" | "binary" | "8bit" | "7bit" => content.into(),
            "base64" => {
                let text: Vec<u8> =
                    content.iter().copied().filter(|c| !c.is_ascii_whitespace()).collect();
                BASE64_STANDARD
                    .decode(text)
                    .map_err(|_| malformed("a MIME part is not base64"))?
                    .into()
            }
            other => {
                return Err(unsupported(format!(
                    "Content-Transfer-Encoding {}: use binary",
                    excerpt(other)
                )));
            }
        };
        Ok(Self {
            id: bare_id(header("content-id")),
            media: MediaType(header("content-type")),
            content,
        })
    }
}

fn bare_id(id: &str) -> &str {
    id.trim().trim_start_matches('<').trim_end_matches('>')
}

fn malformed(cause: &str) -> Fault {
    Error::InvalidValue(cause.to_owned().into()).into()
}

fn unsupported(cause: String) -> Fault {
    Fault::http(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause)
}
