//! Finds out which WSDL a BSF takes, and remembers it.

use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Wsdl;
use super::reply::{NoVerdict, Reply, may_refuse_wsdl};

pub(super) struct Negotiation {
    /// The BSF's URL, for the log.
    url: String,
    /// The user's choice, which rules out the other WSDL.
    fixed: Option<Wsdl>,
    /// The last verdict came in the 2010 WSDL. Until there is one, 2007 is tried first.
    takes_2010: AtomicBool,
    /// One for each WSDL, so that a balancer over old and new BSFs cannot flood the log.
    logged: [Once; 2],
}

impl Negotiation {
    pub(super) fn new(url: &str, fixed: Option<Wsdl>) -> Self {
        let logged = [Once::new(), Once::new()];
        Self { url: url.to_owned(), fixed, takes_2010: AtomicBool::new(false), logged }
    }

    /// Asks in the WSDL that the BSF took last, and in the other if the reply may be a refusal of
    /// that. So no request fails when the BSF is replaced by one with the other WSDL.
    pub(super) async fn run<F: Future<Output = Reply>>(&self, ask: impl Fn(Wsdl) -> F) -> Reply {
        let last = if self.takes_2010.load(Relaxed) { Wsdl::V2010 } else { Wsdl::V2007 };
        let first = self.fixed.unwrap_or(last);
        let reply = ask(first).await;
        if is_understood(&reply) {
            self.remember(first);
        }
        if !may_refuse_wsdl(&reply) {
            return reply;
        }
        if self.fixed.is_some() {
            return reply
                .map_err(|refusal| refusal.noting(format_args!("asked only in the {first} WSDL")));
        }
        let second = first.other();
        match (reply, ask(second).await) {
            (_, again) if is_understood(&again) => {
                self.remember(second);
                again
            }
            (Ok(verdict), _) | (_, Ok(verdict)) => Ok(verdict),
            (Err(refusal), Err(again)) if again == refusal => {
                Err(refusal.noting("asked in both WSDLs"))
            }
            (Err(NoVerdict { kind, cause }), Err(again)) => {
                let cause = format!(
                    "asked in the {first} WSDL: {cause}; asked in the {second} WSDL: {}",
                    again.cause
                );
                Err(NoVerdict { kind, cause })
            }
        }
    }

    fn remember(&self, wsdl: Wsdl) {
        if self.fixed.is_none() {
            let is_2010 = wsdl == Wsdl::V2010;
            self.takes_2010.store(is_2010, Relaxed);
            self.logged[usize::from(is_2010)].call_once(|| {
                tracing::info!(url = self.url, %wsdl, "found the WSDL that the remote BSF takes");
            });
        }
    }
}

fn is_understood(reply: &Reply) -> bool {
    reply.is_ok() && !may_refuse_wsdl(reply)
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use futures_util::FutureExt;

    use super::*;
    use crate::edge::soap::Wsdl::{V2007, V2010};
    use crate::edge::soap::reply::Kind;
    use crate::zn::Error;

    /// The WSDLs that are tried on a BSF which has a verdict only in `takes`, and whether one came.
    fn tried(negotiation: &Negotiation, takes: Option<Wsdl>, kind: Kind) -> (Vec<Wsdl>, bool) {
        let asked = RefCell::new(Vec::new());
        let ask = |wsdl| {
            asked.borrow_mut().push(wsdl);
            std::future::ready(match takes == Some(wsdl) {
                true => Ok(Err(Error::UnknownBtid("gone".into()))),
                false => Err(NoVerdict { kind, cause: "no".into() }),
            })
        };
        let has_verdict = negotiation.run(ask).now_or_never().unwrap().is_ok();
        (asked.into_inner(), has_verdict)
    }

    #[test]
    fn only_a_verdict_changes_what_is_tried_first() {
        let negotiation = Negotiation::new("", None);
        for (takes, kind, expected) in [
            (Some(V2007), Kind::Undeclared, (vec![V2007], true)),
            (Some(V2010), Kind::Undeclared, (vec![V2007, V2010], true)),
            (Some(V2010), Kind::Undeclared, (vec![V2010], true)),
            (None, Kind::Failed, (vec![V2010], false)),
            (None, Kind::Undeclared, (vec![V2010, V2007], false)),
            (Some(V2007), Kind::ErrorPage, (vec![V2010, V2007], true)),
            (Some(V2007), Kind::ErrorPage, (vec![V2007], true)),
        ] {
            assert_eq!(tried(&negotiation, takes, kind), expected);
        }
    }

    #[test]
    fn a_missing_value_stands_only_if_the_other_wsdl_does_no_better() {
        let (missing, gone) = (Error::MissingValue("btid".into()), Error::UnknownBtid("".into()));
        for (in_2010, expected) in [(Some(&gone), &gone), (None, &missing)] {
            let ask = |wsdl| {
                let verdict = if wsdl == V2007 { Some(&missing) } else { in_2010 };
                std::future::ready(verdict.cloned().map(Err).ok_or(NoVerdict::failed("no")))
            };
            let reply = Negotiation::new("", None).run(ask).now_or_never().unwrap();
            assert_eq!(reply, Ok(Err(expected.clone())));
        }
    }

    #[test]
    fn two_different_refusals_are_both_told() {
        let ask = |wsdl| {
            let cause = if wsdl == V2007 { "no such operation" } else { "HTTP 404" };
            std::future::ready(Err(NoVerdict { kind: Kind::Undeclared, cause: cause.into() }))
        };
        let refusal = Negotiation::new("", None).run(ask).now_or_never().unwrap().unwrap_err();
        assert_eq!(
            refusal.cause,
            "asked in the 2007 WSDL: no such operation; asked in the 2010 WSDL: HTTP 404"
        );
    }

    #[test]
    fn a_fixed_wsdl_is_the_only_one_tried() {
        for wsdl in Wsdl::ALL {
            let negotiation = Negotiation::new("", Some(wsdl));
            assert_eq!(tried(&negotiation, Some(wsdl), Kind::Undeclared), (vec![wsdl], true));
            assert_eq!(
                tried(&negotiation, Some(wsdl.other()), Kind::Undeclared),
                (vec![wsdl], false)
            );
        }
    }
}
