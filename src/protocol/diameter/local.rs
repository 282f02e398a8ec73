//! This node's identity, and the parts that all of its requests and answers share.

use std::io::Write;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::base;
use super::message::{ERROR, Header, Message, PROXIABLE, REQUEST};
use super::result::{Rejection, ResultCode};
use super::writer::Writer;
use crate::base::time::Timestamp;

/// A vendor's authentication application.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Application {
    pub(crate) vendor: u32,
    pub(crate) id: u32,
}

impl Application {
    pub(super) fn write(self, writer: &mut Writer<'_>) {
        writer.group(base::VENDOR_SPECIFIC_APPLICATION_ID, |group| {
            group.u32(base::VENDOR_ID, self.vendor);
            group.u32(base::AUTH_APPLICATION_ID, self.id);
        });
    }
}

pub(super) struct Local {
    pub(super) host: String,
    pub(super) applications: Vec<Application>,
    /// Origin-State-Id: the time of the start, and so fixed for the life of the process.
    pub(super) state_id: u32,
    /// Origin-Host and Origin-Realm, encoded.
    origin: Vec<u8>,
    /// Keeps Session-Ids apart when the node starts twice in a second.
    salt: u32,
    sessions: AtomicU64,
    identifiers: AtomicU32,
}

impl Local {
    pub(super) fn new(
        host: String,
        realm: &str,
        applications: Vec<Application>,
        started: Timestamp,
    ) -> Self {
        let mut origin = Vec::new();
        let mut writer = Writer::new(&mut origin);
        writer.octets(base::ORIGIN_HOST, &host);
        writer.octets(base::ORIGIN_REALM, realm);
        let state_id = started.unix() as u32;
        Self {
            host,
            applications,
            state_id,
            origin,
            salt: fastrand::u32(..),
            sessions: AtomicU64::new(u64::from(state_id) << 32),
            // Twelve bits of the time and twenty random ones (RFC 6733 3).
            identifiers: AtomicU32::new(state_id << 20 | fastrand::u32(..1 << 20)),
        }
    }

    /// A fresh hop-by-hop or end-to-end identifier.
    pub(super) fn identifier(&self) -> u32 {
        self.identifiers.fetch_add(1, Relaxed)
    }

    /// A fresh Session-Id (8.8).
    pub(super) fn session_id(&self) -> Vec<u8> {
        let number = self.sessions.fetch_add(1, Relaxed);
        let mut id = Vec::with_capacity(self.host.len() + 33);
        let _ = write!(id, "{};{};{};{}", self.host, number >> 32, number as u32, self.salt);
        id
    }

    pub(super) fn write_origin(&self, writer: &mut Writer<'_>) {
        writer.encoded(&self.origin);
    }

    /// Appends a request of the base protocol, which goes no further than the peer.
    pub(super) fn request(
        &self,
        output: &mut Vec<u8>,
        command: u32,
        avps: impl FnOnce(&mut Writer<'_>),
    ) {
        let id = self.identifier();
        let header =
            Header { flags: REQUEST, command, application: 0, hop_by_hop: id, end_to_end: id };
        header.write(output, |writer| {
            self.write_origin(writer);
            avps(writer);
        });
    }

    /// Appends the answer to `request` (6.2). `avps` writes what is particular to the command.
    pub(super) fn answer(
        &self,
        output: &mut Vec<u8>,
        request: &Message,
        result: ResultCode,
        avps: impl FnOnce(&mut Writer<'_>),
    ) {
        let error = if result.is_protocol_error() { ERROR } else { 0 };
        let header = Header { flags: request.header.flags & PROXIABLE | error, ..request.header };
        let application = self.applications.iter().find(|it| it.id == header.application);
        header.write(output, |writer| {
            if let Some(session) = request.avps().find(base::SESSION_ID) {
                writer.octets(base::SESSION_ID, session.octets());
            }
            if let Some(application) = application.filter(|_| error == 0) {
                application.write(writer);
            }
            result.write(writer);
            if application.is_some() {
                write_session_state(request, result, writer);
            }
            self.write_origin(writer);
            avps(writer);
            request.avps().all(base::PROXY_INFO).for_each(|avp| writer.copy(&avp));
        });
    }

    pub(super) fn reject(&self, output: &mut Vec<u8>, request: &Message, rejection: &Rejection) {
        self.answer(output, request, rejection.result, |writer| rejection.write_details(writer));
    }

    /// Refuses a request that is malformed, or that has been here before (6.1.3).
    pub(super) fn check_request(&self, request: &Message) -> Result<(), Rejection> {
        request.check()?;
        let mut path = request.avps().all(base::ROUTE_RECORD);
        if path.any(|avp| avp.octets().eq_ignore_ascii_case(self.host.as_bytes())) {
            let cause = format!("the request has already passed {}", self.host);
            return Err(Rejection::new(ResultCode::LOOP_DETECTED, cause));
        }
        Ok(())
    }

    #[cfg(any(test, fuzzing))]
    pub(super) const TEST_APPLICATION: Application = Application { vendor: 10415, id: 16_777_220 };

    #[cfg(any(test, fuzzing))]
    pub(super) fn for_tests(host: &str) -> Self {
        Self::new(host.into(), "test", vec![Self::TEST_APPLICATION], Timestamp::from_unix(1000))
    }
}

/// Says that we keep no state for the session (8.11), which holds for all of our applications.
///
/// A strict peer drops an answer with a mandatory AVP that its grammar does not list. So the M bit
/// is set only if the request has shown that the peer knows the AVP, and never in a protocol error,
/// whose grammar is that of 7.2.
fn write_session_state(request: &Message, result: ResultCode, writer: &mut Writer<'_>) {
    let definition = base::AUTH_SESSION_STATE;
    let is_listed = request.avps().find(definition).is_some() && !result.is_protocol_error();
    let definition = if is_listed { definition } else { definition.without_m_bit() };
    writer.u32(definition, base::NO_STATE_MAINTAINED);
}

#[cfg(test)]
mod tests {
    use super::super::message::RETRANSMITTED;
    use super::*;

    fn relayed_request() -> Message {
        let mut request = Message::build(310, true, |writer| {
            writer.octets(base::PROXY_INFO, b"first...");
            writer.octets(base::SESSION_ID, "b.test;1;2");
            writer.octets(base::ROUTE_RECORD, "Relay.test");
            writer.octets(base::PROXY_INFO, b"second..");
        });
        request.header.flags |= PROXIABLE | RETRANSMITTED;
        request.header.application = Local::TEST_APPLICATION.id;
        request
    }

    #[test]
    fn an_error_has_the_session_first_one_result_and_all_proxy_info() {
        let request = relayed_request();
        for (result, flags, codes) in [
            (
                ResultCode::TOO_BUSY,
                PROXIABLE | ERROR,
                &[263, 268, 277, 264, 296, 281, 284, 284][..],
            ),
            (
                ResultCode::UNABLE_TO_COMPLY,
                PROXIABLE,
                &[263, 260, 268, 277, 264, 296, 281, 284, 284],
            ),
            (
                ResultCode { vendor: 1, code: 5403 },
                PROXIABLE,
                &[263, 260, 297, 277, 264, 296, 281, 284, 284],
            ),
        ] {
            let mut output = Vec::new();
            Local::for_tests("a.test").reject(&mut output, &request, &Rejection::new(result, "no"));
            let answer = Message::drain(&mut output).remove(0);
            assert_eq!(answer.header, Header { flags, ..request.header });
            assert_eq!(answer.avps().iter().map(|avp| avp.code).collect::<Vec<_>>(), codes);
            let echoed = answer.avps().all(base::PROXY_INFO).map(|avp| avp.octets());
            assert!(echoed.eq([b"first...", b"second.."]));
        }
    }

    #[test]
    fn a_request_that_has_passed_this_node_is_a_loop() {
        Local::for_tests("a.test").check_request(&relayed_request()).unwrap();
        let rejection = Local::for_tests("relay.TEST").check_request(&relayed_request());
        assert_eq!(rejection.unwrap_err().result, ResultCode::LOOP_DETECTED);
    }

    #[test]
    fn a_request_with_the_e_bit_is_3008() {
        let mut request = relayed_request();
        request.header.flags |= ERROR;
        let rejection = Local::for_tests("a.test").check_request(&request).unwrap_err();
        assert_eq!(rejection.result, ResultCode::INVALID_HDR_BITS);
    }

    #[test]
    fn session_ids_start_with_the_host_and_count_up() {
        let local = Local::for_tests("a.test");
        assert!(local.session_id().starts_with(b"a.test;1000;0;"));
        assert!(local.session_id().starts_with(b"a.test;1000;1;"));
    }
}
