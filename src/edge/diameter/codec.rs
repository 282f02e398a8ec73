//! The AVPs of Bootstrapping-Info-Request and -Answer (TS 29.109 5.2 and 6).

use std::borrow::Cow;
use std::time::UNIX_EPOCH;

use crate::base::net::names::is_domain;
use crate::base::text::excerpt;
use crate::gba::{GbaType, Impi, Key, NafId, UssList};
use crate::protocol::diameter::base::{
    AUTH_SESSION_STATE, DESTINATION_REALM, ERROR_MESSAGE, NO_STATE_MAINTAINED, ORIGIN_HOST,
    ORIGIN_REALM, ROUTE_RECORD, SESSION_ID, USER_NAME,
};
use crate::protocol::diameter::{
    Application, Avp, Avps, Definition, Message, Rejection, ResultCode, Writer,
};
use crate::protocol::xml;
use crate::zn::{Answer, Error, Request};

const TGPP: u32 = 10415;

pub(crate) const APPLICATION: Application = Application { vendor: TGPP, id: 16_777_220 };
pub(super) const BOOTSTRAPPING_INFO: u32 = 310;

const USER_SEC_SETTINGS: Definition = tgpp("GBA-UserSecSettings", 400);
const TRANSACTION_IDENTIFIER: Definition = tgpp("Transaction-Identifier", 401);
const NAF_ID: Definition = tgpp("NAF-Id", 402);
const SERVICE_IDENTIFIER: Definition = tgpp("GAA-Service-Identifier", 403);
const KEY_EXPIRY_TIME: Definition = tgpp("Key-ExpiryTime", 404);
const ME_KEY_MATERIAL: Definition = tgpp("ME-Key-Material", 405);
const UICC_KEY_MATERIAL: Definition = tgpp("UICC-Key-Material", 406);
const GBA_U_AWARENESS: Definition = tgpp("GBA_U-Awareness-Indicator", 407);
const CREATION_TIME: Definition = tgpp("BootstrapInfoCreationTime", 408);
const GBA_TYPE: Definition = tgpp("GBA-Type", 410);

/// The Route-Records that are kept. It is more than the hops that a request is allowed.
const MAX_ROUTE_RECORDS: usize = 32;

/// A BIR's own AVPs.
pub(super) fn write_request(request: &Request, writer: &mut Writer<'_>) {
    // A strict BSF from before Release 12 would answer 5001 if this had the M bit.
    writer.u32(AUTH_SESSION_STATE.without_m_bit(), NO_STATE_MAINTAINED);
    request.gsids.iter().for_each(|gsid| writer.octets(SERVICE_IDENTIFIER, gsid));
    writer.octets(TRANSACTION_IDENTIFIER, &request.btid);
    writer.octets(NAF_ID, request.naf_id.as_bytes());
    if request.gba_u_aware {
        writer.u32(GBA_U_AWARENESS, 1);
    }
    request.via.iter().for_each(|node| writer.octets(ROUTE_RECORD, node));
}

/// The Origin-Host that a BIR claims.
pub(super) fn read_origin(avps: Avps<'_>) -> Result<&str, Rejection> {
    let avp = avps.require(ORIGIN_HOST)?;
    avp.text().ok().filter(|it| is_domain(it)).ok_or_else(|| avp.invalid("is not a domain name"))
}

/// Reads a BIR from `origin`.
pub(super) fn read_request(avps: Avps<'_>, origin: &str) -> Result<Request, Rejection> {
    const ONCE: [Definition; 7] = [
        SESSION_ID,
        ORIGIN_HOST,
        ORIGIN_REALM,
        DESTINATION_REALM,
        TRANSACTION_IDENTIFIER,
        NAF_ID,
        GBA_U_AWARENESS,
    ];
    let (mut gsids, mut via) = (Vec::new(), Vec::new());
    let [session, _, origin_realm, realm, btid, naf_id, awareness] = avps.sort(&ONCE, |avp| {
        match avp.matching(SERVICE_IDENTIFIER) {
            // One too many is enough for the policy to refuse the request.
            Some(_) if gsids.len() > Request::MAX_GSIDS => {}
            Some(gsid) => gsids.push(gsid.text()?.to_owned()),
            None if avp.is(ROUTE_RECORD) && via.len() < MAX_ROUTE_RECORDS => {
                via.extend(earlier_node(avp, origin));
            }
            None => avp.ignore()?,
        }
        Ok(())
    })?;
    // The origin, not the agent that handed us the request: ours must be able to leave through
    // that agent, and a loop of gateways still shows in their origins.
    via.push(origin.to_owned());
    required(session, SESSION_ID)?;
    required(origin_realm, ORIGIN_REALM)?;
    required(realm, DESTINATION_REALM)?;

    // A B-TID that is not text is as unknown as any other malformed one.
    let btid = required(btid, TRANSACTION_IDENTIFIER)?.octets();
    let btid = str::from_utf8(btid).map_or_else(|_| String::from_utf8_lossy(btid), Cow::Borrowed);
    let naf_id = required(naf_id, NAF_ID)?;
    let naf_id =
        NafId::from_bytes(naf_id.octets()).map_err(|why| naf_id.invalid(format!("is {why}")))?;
    Ok(Request {
        gsids,
        gba_u_aware: awareness.map_or(Ok(false), |avp| enumerated(avp, &[false, true]))?,
        via,
        ..Request::new(btid, naf_id)
    })
}

/// A successful BIA's own AVPs.
pub(super) fn write_answer(answer: &Answer, writer: &mut Writer<'_>) {
    if let Some(impi) = &answer.impi {
        writer.octets(USER_NAME, &**impi);
    }
    writer.octets(ME_KEY_MATERIAL, answer.me_key.as_bytes());
    if let Some(key) = &answer.uicc_key {
        writer.octets(UICC_KEY_MATERIAL, key.as_bytes());
    }
    writer.time(KEY_EXPIRY_TIME, answer.expires.into());
    writer.time(CREATION_TIME, answer.created.into());
    if !answer.uss.is_empty() {
        let mut document = String::with_capacity(512);
        answer.uss.write(&mut document);
        writer.octets(USER_SEC_SETTINGS, document);
    }
    match answer.gba_type {
        GbaType::ThreeG => {}
        GbaType::TwoG => writer.u32(GBA_TYPE, 1),
        GbaType::Digest => writer.u32(GBA_TYPE, 2),
    }
}

/// The result and Error-Message of a BIA that has no key.
pub(super) fn rejection(error: &Error) -> Rejection {
    let is_experimental = matches!(error, Error::NotAuthorized(_) | Error::UnknownBtid(_));
    let vendor = if is_experimental { TGPP } else { 0 };
    Rejection::new(ResultCode { vendor, code: error.code() }, error.cause())
}

/// Reads a BIA. Only 5402 and 5403 keep their meaning: all else is the remote BSF's failure.
pub(super) fn read_answer(message: &Message, result: ResultCode) -> Result<Answer, Error> {
    let avps = message.avps();
    match result {
        _ if result.is_success() => read_success(avps).map_err(|cause| {
            Error::Unavailable(format!("{}, but {cause}", message.describe()).into())
        }),
        // Some BSFs put these in Result-Code, where the IETF has given them no other meaning.
        ResultCode { vendor: TGPP | 0, code: code @ (5402 | 5403) } => {
            let cause = match avps.find(ERROR_MESSAGE).and_then(|avp| avp.text().ok()) {
                Some(text) => format!("the subscriber's BSF says {}", excerpt(text)),
                None => "the subscriber's BSF gives no reason".to_owned(),
            };
            Err(Error::from_code(code, cause))
        }
        _ => Err(Error::Unavailable(message.describe().into())),
    }
}

fn read_success(avps: Avps<'_>) -> Result<Answer, Rejection> {
    const ONCE: [Definition; 7] = [
        USER_NAME,
        ME_KEY_MATERIAL,
        UICC_KEY_MATERIAL,
        KEY_EXPIRY_TIME,
        CREATION_TIME,
        USER_SEC_SETTINGS,
        GBA_TYPE,
    ];
    let has_data = |avp: Option<_>| avp.filter(|avp: &Avp<'_>| !avp.octets().is_empty());
    let [impi, me_key, uicc_key, expires, created, uss, gba_type] = avps.pick(&ONCE)?.map(has_data);
    let me_key = read_key(required(me_key, ME_KEY_MATERIAL)?)?;
    let expires = required(expires, KEY_EXPIRY_TIME)?.time()?.into();
    // A bootstrap of unknown age must not look fresh to a NAF that cares.
    let created = created.map_or(Ok(UNIX_EPOCH), |avp| avp.time().map(Into::into))?;
    let types = [GbaType::ThreeG, GbaType::TwoG, GbaType::Digest];
    Ok(Answer {
        uicc_key: uicc_key.map(read_key).transpose()?,
        impi: impi.map(read_impi).transpose()?.map(Impi::into_text),
        gba_type: gba_type.map_or(Ok(GbaType::ThreeG), |avp| enumerated(avp, &types))?,
        uss: uss.map(read_settings).transpose()?.unwrap_or_default(),
        ..Answer::new(me_key, created, expires)
    })
}

/// The node of a Route-Record, unless it is the origin.
fn earlier_node(record: Avp<'_>, origin: &str) -> Option<String> {
    let node = str::from_utf8(record.octets()).ok()?;
    (is_domain(node) && !node.eq_ignore_ascii_case(origin)).then(|| node.to_owned())
}

fn read_key(avp: Avp<'_>) -> Result<Key, Rejection> {
    let wrong_size = || avp.invalid(format!("holds {} bytes instead of 32", avp.octets().len()));
    Key::from_slice(avp.octets()).ok_or_else(wrong_size)
}

fn read_impi(avp: Avp<'_>) -> Result<Impi, Rejection> {
    Impi::parse(avp.text()?).ok_or_else(|| avp.invalid("is not an IMPI"))
}

fn read_settings(avp: Avp<'_>) -> Result<UssList, Rejection> {
    let document = xml::decode(avp.octets(), None).map_err(Into::into);
    let list = document.and_then(|document| UssList::parse(&document));
    list.map_err(|why| avp.invalid(format!("cannot be read: {why}")))
}

fn enumerated<T: Copy>(avp: Avp<'_>, values: &[T]) -> Result<T, Rejection> {
    let number = avp.u32()?;
    let unknown = || avp.invalid(format!("has the unknown value {number}"));
    values.get(number as usize).copied().ok_or_else(unknown)
}

fn required(avp: Option<Avp<'_>>, definition: Definition) -> Result<Avp<'_>, Rejection> {
    avp.ok_or_else(|| definition.missing())
}

const fn tgpp(name: &'static str, code: u32) -> Definition {
    Definition::new(name, code).of_vendor(TGPP)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn request() -> Request {
        Request::new("a@bsf.test", NafId::new("naf.test", NafId::HTTP_DIGEST).unwrap())
    }

    /// Reads a BIR that has the base protocol's AVPs and these.
    fn bir(avps: impl FnOnce(&mut Writer<'_>)) -> Result<Request, Rejection> {
        let message = Message::build(BOOTSTRAPPING_INFO, true, |writer| {
            for definition in [SESSION_ID, ORIGIN_HOST, ORIGIN_REALM, DESTINATION_REALM] {
                writer.octets(definition, "naf.test");
            }
            avps(writer);
        });
        read_request(message.avps(), read_origin(message.avps())?)
    }

    fn bia(result: ResultCode, avps: impl FnOnce(&mut Writer<'_>)) -> Result<Answer, Error> {
        read_answer(&Message::build(BOOTSTRAPPING_INFO, false, avps), result)
    }

    /// Reads a successful BIA that has a key, its expiry and this AVP.
    fn bia_with(definition: Definition, data: &[u8]) -> Result<Answer, Error> {
        bia(ResultCode::SUCCESS, |writer| {
            writer.octets(ME_KEY_MATERIAL, [1; 32]);
            writer.u32(KEY_EXPIRY_TIME, 0);
            writer.octets(definition, data);
        })
    }

    #[test]
    fn a_request_keeps_every_field_and_gains_its_origin() {
        let gsids = vec!["1".into(), "é".into()];
        let sent = Request { gsids, gba_u_aware: true, via: vec!["a.test".into()], ..request() };
        let received = bir(|writer| {
            write_request(&sent, writer);
            writer.octets(ROUTE_RECORD, "NAF.test");
            writer.octets(ROUTE_RECORD, "not\r\na name");
        });
        let via = vec!["a.test".into(), "naf.test".into()];
        assert_eq!(received.unwrap(), Request { via, ..sent });
    }

    #[test]
    fn each_fault_of_a_request_has_its_own_code_and_names_its_avp() {
        for (definition, data, expected) in [
            (GBA_U_AWARENESS, &[0, 0, 0, 2][..], "5004: GBA_U-Awareness-Indicator has the unknown"),
            (GBA_U_AWARENESS, &[1], "5014: GBA_U-Awareness-Indicator holds 1 bytes"),
            (SERVICE_IDENTIFIER, &[0xff], "5004: GAA-Service-Identifier is not UTF-8"),
            (ORIGIN_HOST, b"other.test", "5009: Origin-Host is repeated"),
            (NAF_ID, b"", "5009: NAF-Id is repeated"),
            (tgpp("", 499), b"", "5001: AVP 499 of vendor 10415 is not supported"),
        ] {
            let rejection = bir(|writer| {
                write_request(&request(), writer);
                writer.octets(definition, data);
            });
            let rejection = format!("{:?}", rejection.unwrap_err());
            assert!(rejection.starts_with(expected), "{rejection}");
        }
        let rejection = bir(|writer| writer.octets(TRANSACTION_IDENTIFIER, "a@b")).unwrap_err();
        assert_eq!(format!("{rejection:?}"), "5005: NAF-Id is missing");
    }

    #[test]
    fn an_answer_keeps_every_field() {
        for gba_type in [GbaType::ThreeG, GbaType::TwoG, GbaType::Digest] {
            let mut sent = Answer { gba_type, ..crate::zn::service::tests::answer() };
            sent.uss.retain(|uss| uss.group().is_none());
            assert_eq!(bia(ResultCode::SUCCESS, |writer| write_answer(&sent, writer)), Ok(sent));
        }
    }

    #[test]
    fn only_5402_and_5403_keep_their_meaning() {
        for (vendor, code, expected) in [
            (TGPP, 5402, 5402),
            (TGPP, 5403, 5403),
            (0, 5403, 5403),
            (4491, 5403, 5012),
            (TGPP, 5401, 5012),
            (0, 5004, 5012),
            (0, 3005, 5012),
        ] {
            // A key beside a failure is not used.
            let keyed = |writer: &mut Writer<'_>| {
                write_answer(&crate::zn::service::tests::answer(), writer)
            };
            assert_eq!(bia(ResultCode { vendor, code }, keyed).unwrap_err().code(), expected);
        }
    }

    #[test]
    fn a_success_that_makes_no_sense_is_a_failure() {
        for (outcome, cause) in [
            (bia(ResultCode::SUCCESS, |_| {}), "ME-Key-Material is missing"),
            (
                bia(ResultCode::SUCCESS, |w| w.octets(ME_KEY_MATERIAL, [1; 32])),
                "ExpiryTime is missing",
            ),
            (bia_with(ME_KEY_MATERIAL, &[2; 32]), "ME-Key-Material is repeated"),
            (bia_with(UICC_KEY_MATERIAL, &[2; 16]), "holds 16 bytes instead of 32"),
            (bia_with(GBA_TYPE, &[0, 0, 0, 3]), "GBA-Type has the unknown value 3"),
            (bia_with(USER_NAME, b"a\0b"), "User-Name is not an IMPI"),
            (bia_with(USER_SEC_SETTINGS, b"<ussList>"), "GBA-UserSecSettings cannot be read"),
        ] {
            let error = outcome.unwrap_err();
            assert!(error.code() == 5012 && error.cause().contains(cause), "{error}");
        }
    }

    #[test]
    fn optional_fields_may_be_empty_and_settings_may_be_wrapped() {
        for definition in [USER_NAME, UICC_KEY_MATERIAL, USER_SEC_SETTINGS] {
            let answer = bia_with(definition, b"").unwrap();
            assert_eq!(answer, Answer::new([1; 32].into(), UNIX_EPOCH, answer.expires));
        }
        let wrapped = b"<![CDATA[<ussList><uss id='7' type='0'/></ussList>]]>";
        assert_eq!(bia_with(USER_SEC_SETTINGS, wrapped).unwrap().uss.as_slice()[0].gsid(), "7");
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(29109),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn no_values_cause_a_panic_or_a_5403(avps in vec((400..411_u32, vec(any::<u8>(), 0..40)), 0..6)) {
            let write = |writer: &mut Writer<'_>| {
                avps.iter().for_each(|(code, data)| writer.octets(tgpp("", *code), data));
            };
            if let Err(rejection) = bir(write) {
                prop_assert!([5001, 5004, 5005, 5009, 5014].contains(&rejection.result.code));
            }
            if let Err(error) = bia(ResultCode::SUCCESS, write) {
                prop_assert_eq!(error.code(), 5012);
            }
        }
    }
}
