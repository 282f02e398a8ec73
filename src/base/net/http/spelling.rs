//! The letter case of header names on HTTP/1. It should not matter, and to phones it does.
//!
//! hyper spells a name as the message's extensions say, or else in title case. The map in the
//! extensions is private, and only hyper's parser makes one. So a response of our own gets the map
//! of a canned message, and one that is passed on keeps its own. Two maps cannot be joined, so in
//! a request that is passed on, our names are mended on their way to the socket.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Extensions, Request, Response};
use http_body_util::Empty;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::base::net::socket::Stream;

/// The names that we write and that title case gets wrong.
const IRREGULAR: [&str; 13] = [
    "WWW-Authenticate",
    "ETag",
    "X-3GPP-Asserted-Identity",
    "X-3GPP-Authorization-Flags",
    "X-3GPP-Intended-Identity",
    "X-GBA-Authn-Context-Class",
    "X-GBA-Authn-Context-Declaration",
    "X-GBA-Bootstrapped",
    "X-GBA-BSF",
    "X-GBA-Expires",
    "X-GBA-IMPI",
    "X-GBA-Key",
    "X-GBA-Type",
];

/// hyper uses each entry of its map for one line, and a 401 has a line for each algorithm.
const MAX_LINES: usize = 4;

/// Marks a response that brings its own spelling.
#[derive(Clone, Copy)]
pub(crate) struct PassedOn;

/// Has a response of ours written with the registered names.
pub(super) fn register<B>(mut response: Response<B>) -> Response<B> {
    static CANNED: LazyLock<Extensions> = LazyLock::new(canned);
    let is_irregular = |name: &str| IRREGULAR.iter().any(|it| it.eq_ignore_ascii_case(name));
    if response.extensions().get::<PassedOn>().is_none()
        && response.headers().keys().any(|name| is_irregular(name.as_str()))
    {
        response.extensions_mut().extend(CANNED.clone());
    }
    response
}

fn canned() -> Extensions {
    let lines: String = IRREGULAR.map(|name| format!("{name}: 0\r\n").repeat(MAX_LINES)).concat();
    let message = format!("GET / HTTP/1.0\r\n{lines}\r\n");
    let parsed = Mutex::new(Extensions::new());
    let service = service_fn(|request: Request<_>| {
        *parsed.lock() = request.into_parts().0.extensions;
        async { Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new())) }
    });
    let io = TokioIo::new(tokio::io::join(message.as_bytes(), tokio::io::sink()));
    let mut builder = http1::Builder::new();
    builder.preserve_header_case(true).half_close(true).header_read_timeout(None);
    // Nothing here waits, so one poll does it all.
    tokio::task::unconstrained(builder.serve_connection(io, service)).now_or_never();
    parsed.into_inner()
}

/// The names that a client connection writes in their own spelling, whatever hyper makes of them.
#[derive(Clone)]
pub(crate) struct Names(Arc<[Box<str>]>);

impl Names {
    /// Our `X-` names, which never come from a client, and `others`.
    pub(crate) fn new<'a>(others: impl IntoIterator<Item = &'a str>) -> Self {
        let ours = IRREGULAR.into_iter().filter(|name| name.starts_with("X-"));
        Self(ours.map(Box::from).chain(others.into_iter().map(Box::from)).collect())
    }
}

/// A client's connection. It follows the framing of the requests, so that no body is touched.
///
/// hyper offers all that it has buffered with each write, and buffers a head or a chunk's size
/// line in one piece.
pub(crate) struct Respelling {
    stream: Stream,
    names: Names,
    /// The part of the current head that is not written yet, mended.
    head: Vec<u8>,
    /// The bytes up to the next head or size line.
    left: u64,
    is_chunked: bool,
}

impl Respelling {
    pub(crate) fn new(stream: Stream, names: Names) -> Self {
        Self { stream, names, head: Vec::new(), left: 0, is_chunked: false }
    }

    /// The length of the head or chunk that `bytes` start with. `None` where HTTP ends.
    fn begin(&mut self, bytes: &[u8]) -> Option<u64> {
        if self.is_chunked {
            let httparse::Status::Complete((line, size)) =
                httparse::parse_chunk_size(bytes).ok()?
            else {
                return None;
            };
            self.is_chunked = size > 0;
            return size.checked_add(line as u64 + 2);
        }
        let end = memchr::memmem::find(bytes, b"\r\n\r\n")? + 4;
        self.head.extend_from_slice(&bytes[..end]);
        let mut body = Some(0);
        let mut rest = &mut self.head[memchr::memchr(b'\n', bytes)? + 1..];
        while let Some(end) = memchr::memchr(b'\n', rest) {
            let line = rest.split_off_mut(..=end)?;
            let Some(colon) = memchr::memchr(b':', line) else { continue };
            let (name, value) = line.split_at_mut(colon);
            let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
            if is("content-length") {
                body = body.and(str::from_utf8(&value[1..]).ok()?.trim().parse::<u64>().ok());
            } else if is("transfer-encoding") {
                self.is_chunked = true;
            } else if is("upgrade") {
                body = None;
            } else if let Some(ours) = self.names.0.iter().find(|it| is(it)) {
                name.copy_from_slice(ours.as_bytes());
            }
        }
        body?.checked_add(end as u64)
    }
}

impl AsyncWrite for Respelling {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.left == 0 && !bytes.is_empty() {
            this.left = this.begin(bytes).unwrap_or(u64::MAX);
        }
        let bytes = &bytes[..bytes.len().min(this.left.try_into().unwrap_or(usize::MAX))];
        let (head, body) = bytes.split_at(this.head.len().min(bytes.len()));
        let parts = [IoSlice::new(&this.head[..head.len()]), IoSlice::new(body)];
        let stream = Pin::new(&mut this.stream);
        let written = ready!(match body.is_empty() {
            // The kernel has a shorter way for this.
            true => stream.poll_write(cx, &parts[0]),
            false => stream.poll_write_vectored(cx, &parts),
        })?;
        this.head.drain(..written.min(this.head.len()));
        this.left -= written as u64;
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl AsyncRead for Respelling {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn heads_are_mended_and_bodies_that_look_like_heads_are_not() {
        let lookalike = "GET / HTTP/1.1\r\nx-gba-impi: a\r\n\r\n";
        let requests = |name: &str, own: &str| {
            let (head, length) = (format!("PUT / HTTP/1.1\r\n{name}: a\r\n"), lookalike.len());
            format!(
                "{head}content-length: {length}\r\n\r\n{lookalike}\
                 {head}Transfer-Encoding: chunked\r\n\r\n{length:X}\r\n{lookalike}\r\n0\r\n\r\n\
                 {head}etag: 1\r\n{own}: b\r\n\r\n{head}Upgrade: websocket\r\n\r\n{lookalike}"
            )
        };
        for room in [1, 7, 4096] {
            let (near, mut far) = tokio::io::duplex(room);
            let mut near = Respelling::new(Box::new(near), Names::new(["REMOTE_USER"]));
            let sent = requests("X-Gba-Impi", "Remote_user");
            let mut received = String::new();
            let writing = async move { near.write_all(sent.as_bytes()).await.unwrap() };
            tokio::join!(writing, far.read_to_string(&mut received)).1.unwrap();
            assert_eq!(received, requests("X-GBA-IMPI", "REMOTE_USER"));
        }
    }
}
