//! The checks that a NAF makes, against what the card knows.

use std::time::{Duration, Instant, UNIX_EPOCH};

use super::bsf::Bsf;
use super::findings::{Check, Findings, Verdict};
use super::ub::Bootstrap;
use crate::base::secret::random;
use crate::base::text::excerpt;
use crate::base::time::Timestamp;
use crate::edge::soap::reply::{NoVerdict, may_refuse_wsdl};
use crate::edge::soap::{SoapClient, Wsdl};
use crate::gba::{Btid, Impi, NafId, Uss};
use crate::zn::{Answer, Error, Request};

pub(super) struct Zn<'a> {
    pub(super) bsf: &'a Bsf,
    pub(super) bootstrap: &'a Bootstrap,
    pub(super) naf_id: &'a NafId,
    /// One that this NAF has no right to.
    pub(super) foreign_id: &'a NafId,
    pub(super) gsids: &'a [String],
    pub(super) max_skew: Duration,
}

impl Zn<'_> {
    pub(super) async fn check(&self, findings: &mut Findings) {
        let session = &self.bootstrap.session;
        let request = Request::new(&session.btid, self.naf_id.clone());
        let (request, started) =
            (Request { gsids: self.gsids.to_vec(), ..request }, Instant::now());
        let answer = match self.bsf.request(&request).await {
            Ok(answer) => answer,
            // A BSF that refuses everything would pass the checks of refusals.
            Err(error) => return findings.add(Check::Key, Verdict::Fail(describe(&error))),
        };
        let is_same = answer.me_key == session.key.me_key(self.naf_id);
        let same = format!("it is the card's own, in {} ms", started.elapsed().as_millis());
        findings.add(Check::Key, Verdict::of(is_same, same, "it differs from the card's"));
        if let Some(client) = self.bsf.soap() {
            findings.run(Check::Wsdl, Self::wsdls(client, &request, &answer)).await;
        }
        findings.run(Check::UiccKey, self.uicc_key(&request, &answer)).await;
        findings.add(Check::Subscriber, self.subscriber(&answer));
        findings.add(Check::Uss, self.uss(&answer));
        findings.add(Check::Expiry, self.expiry(&answer));
        findings.add(Check::Clock, self.clock(&answer));

        let domain = Btid::parse(&session.btid).map_or("", |btid| btid.domain);
        let unknown = Request::new(Btid::format(&random(), domain), self.naf_id.clone());
        findings.run(Check::UnknownBtid, self.refusal(&unknown, 5403, "a made-up B-TID")).await;
        let foreign = Request::new(&session.btid, self.foreign_id.clone());
        let case = format!("the NAF name {}", self.foreign_id.fqdn());
        findings.run(Check::NotAuthorized, self.refusal(&foreign, 5402, &case)).await;
    }

    /// A BSF may take only one WSDL, but what it says in each must agree with its first `answer`.
    async fn wsdls(client: &SoapClient, request: &Request, answer: &Answer) -> Verdict {
        let mut taken = Vec::new();
        for wsdl in Wsdl::ALL {
            match client.with_timeout(client.ask(request, wsdl)).await {
                reply if may_refuse_wsdl(&reply) => {}
                Ok(Ok(again)) if again.me_key == answer.me_key => taken.push(wsdl),
                Ok(Ok(_)) => return Verdict::Fail(format!("the {wsdl} WSDL gets another key")),
                Ok(Err(error)) => return Verdict::Fail(format!("the {wsdl} WSDL gets {error}")),
                Err(NoVerdict { cause, .. }) => {
                    return Verdict::Fail(format!("the {wsdl} WSDL gets no verdict: {cause}"));
                }
            }
        }
        match taken[..] {
            [] => Verdict::Fail("the key came once, and then in neither WSDL".to_owned()),
            [only] => Verdict::Pass(format!("the BSF takes only the {only} WSDL")),
            _ => Verdict::Pass("the BSF takes both WSDLs, 2010 and 2007".to_owned()),
        }
    }

    async fn uicc_key(&self, unaware: &Request, answer: &Answer) -> Verdict {
        if answer.uicc_key.is_some() {
            return Verdict::Fail("Ks_int_NAF went to a NAF that is not GBA_U aware".to_owned());
        }
        let key = &self.bootstrap.session.key;
        let Some(own) = key.uicc_key(self.naf_id) else {
            return Verdict::Skip("the bootstrap was not GBA_U".to_owned());
        };
        match self.bsf.request(&Request { gba_u_aware: true, ..unaware.clone() }).await {
            Ok(Answer { uicc_key: Some(given), me_key, .. }) => Verdict::of(
                given == own && me_key == key.me_key(self.naf_id),
                "Ks_int_NAF is the card's own",
                "Ks_int_NAF or Ks_ext_NAF differs from the card's",
            ),
            Ok(_) => Verdict::Skip("the BSF withholds Ks_int_NAF from this NAF".to_owned()),
            Err(error) => Verdict::Fail(describe(&error)),
        }
    }

    fn subscriber(&self, answer: &Answer) -> Verdict {
        let key = &self.bootstrap.session.key;
        let (own_type, given_type) = (key.mode.gba_type(), answer.gba_type);
        let is_own =
            |impi| Impi::parse(impi).is_some_and(|it| it.subscriber() == key.impi.subscriber());
        match answer.impi.as_deref() {
            _ if given_type != own_type => {
                Verdict::Fail(format!("{own_type} is called {given_type}"))
            }
            Some(impi) => Verdict::of(
                is_own(impi),
                "the IMPI and the GBA type are the card's",
                format_args!("the IMPI {} is not the card's", excerpt(impi)),
            ),
            None => {
                Verdict::Pass("the GBA type is the card's, and the IMPI is withheld".to_owned())
            }
        }
    }

    fn uss(&self, answer: &Answer) -> Verdict {
        let given = answer.uss.as_slice();
        let unasked = given.iter().find(|uss| !uss.is_among(self.gsids));
        let grouped = given.iter().any(|uss| uss.group().is_some());
        let missing =
            self.gsids.iter().find(|gsid| !given.iter().map(Uss::gsid).any(|it| it == *gsid));
        match (unasked, missing) {
            (Some(uss), _) => {
                Verdict::Fail(format!("nobody asked for the GSID {}", excerpt(uss.gsid())))
            }
            (_, Some(gsid)) => {
                Verdict::Fail(format!("there is none for the GSID {}", excerpt(gsid)))
            }
            _ if grouped => Verdict::Fail("a USS still has its nafGroup".to_owned()),
            _ if given.is_empty() => Verdict::Pass("none was asked for, and none came".to_owned()),
            _ => Verdict::Pass("those that were asked for came, and no other".to_owned()),
        }
    }

    /// A NAF's key may end before the handset's, but must not outlive it.
    fn expiry(&self, answer: &Answer) -> Verdict {
        let (on_zn, on_ub) = (Timestamp::from(answer.expires), self.bootstrap.session.expires);
        match on_zn {
            _ if on_zn > on_ub => Verdict::Fail(format!("{on_zn} is after the handset's {on_ub}")),
            _ if on_zn <= Timestamp::now() => Verdict::Fail(format!("the key expired at {on_zn}")),
            _ if on_zn < on_ub => Verdict::Pass(format!("{on_zn} is before the handset's {on_ub}")),
            _ => Verdict::Pass("it is the one that the handset got".to_owned()),
        }
    }

    fn clock(&self, answer: &Answer) -> Verdict {
        match answer.created {
            UNIX_EPOCH => Verdict::Skip("the answer has no creation time".to_owned()),
            created => Verdict::of_clock(created.into(), self.bootstrap.between, self.max_skew),
        }
    }

    async fn refusal(&self, request: &Request, code: u32, case: &str) -> Verdict {
        match self.bsf.request(request).await {
            Err(error) if error.code() == code => Verdict::Pass(format!("{case} is refused")),
            Err(error) => Verdict::Fail(format!("{case} gets no {code}: {}", describe(&error))),
            Ok(_) => Verdict::Fail(format!("{case} gets a key")),
        }
    }
}

/// A failure may be the link's, of which no BSF has said 5012.
fn describe(error: &Error) -> String {
    match error {
        Error::Unavailable(cause) => cause.to_string(),
        other => other.to_string(),
    }
}
