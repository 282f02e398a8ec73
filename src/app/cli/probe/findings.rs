//! The checks of `probe`, and how each came out.

use std::fmt::{self, Display};
use std::time::Duration;

use clap::ValueEnum;
use serde::Serialize;

use crate::base::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Check {
    Bootstrap,
    Btid,
    Lifetime,
    Resync,
    WrongResponse,
    Date,
    Key,
    Wsdl,
    UiccKey,
    Subscriber,
    Uss,
    Expiry,
    Clock,
    #[value(name = "5403")]
    #[serde(rename = "5403")]
    UnknownBtid,
    #[value(name = "5402")]
    #[serde(rename = "5402")]
    NotAuthorized,
}

/// Each holds what was seen, in words.
#[derive(Debug, Serialize)]
#[serde(tag = "result", content = "detail", rename_all = "lowercase")]
pub(super) enum Verdict {
    Pass(String),
    Fail(String),
    Skip(String),
}

#[derive(Debug, Serialize)]
pub(super) struct Finding {
    pub(super) url: String,
    check: Check,
    clause: &'static str,
    #[serde(flatten)]
    verdict: Verdict,
}

pub(super) struct Findings {
    pub(super) all: Vec<Finding>,
    /// The interface that is being checked.
    pub(super) url: String,
    pub(super) skipped: Vec<Check>,
}

impl Check {
    fn clause(self) -> &'static str {
        match self {
            Self::Bootstrap | Self::Btid | Self::Lifetime | Self::WrongResponse => {
                "TS 33.220 4.5.2"
            }
            Self::Resync => "RFC 3310 3.4",
            Self::Date => "RFC 9110 6.6.1",
            Self::Key => "TS 33.220 4.5.3",
            Self::Wsdl => "TS 29.109 5.3",
            Self::UiccKey => "TS 33.220 5.3.3",
            Self::Clock
            | Self::Subscriber
            | Self::Uss
            | Self::Expiry
            | Self::UnknownBtid
            | Self::NotAuthorized => "TS 29.109 5.2",
        }
    }
}

impl Verdict {
    /// One of two texts, by whether all is as it should be.
    pub(super) fn of(is_right: bool, pass: impl Display, fail: impl Display) -> Self {
        if is_right { Self::Pass(pass.to_string()) } else { Self::Fail(fail.to_string()) }
    }

    /// Judges a time that the BSF gave for something which happened between `from` and `until`.
    pub(super) fn of_clock(
        theirs: Timestamp,
        [from, until]: [Timestamp; 2],
        skew: Duration,
    ) -> Self {
        let (ahead, behind) = (theirs.since(until), from.since(theirs));
        let (offset, side) = if ahead > behind { (ahead, "ahead of") } else { (behind, "behind") };
        let text = match offset.is_zero() {
            true => "the BSF's clock agrees with ours".to_owned(),
            false => {
                format!("the BSF's clock is {} {side} ours", humantime::format_duration(offset))
            }
        };
        Self::of(offset <= skew, &text, &text)
    }
}

impl Findings {
    pub(super) fn add(&mut self, check: Check, verdict: Verdict) {
        let verdict = if self.skipped.contains(&check) { unwanted() } else { verdict };
        self.all.push(Finding { url: self.url.clone(), check, clause: check.clause(), verdict });
    }

    /// For a check with requests of its own, which are not sent if it is skipped.
    pub(super) async fn run(&mut self, check: Check, verdict: impl Future<Output = Verdict>) {
        let verdict = if self.skipped.contains(&check) { unwanted() } else { verdict.await };
        self.add(check, verdict);
    }

    /// How many have passed, failed and been skipped.
    pub(super) fn counts(&self) -> [usize; 3] {
        let mut counts = [0; 3];
        for finding in &self.all {
            counts[match finding.verdict {
                Verdict::Pass(_) => 0,
                Verdict::Fail(_) => 1,
                Verdict::Skip(_) => 2,
            }] += 1;
        }
        counts
    }
}

fn unwanted() -> Verdict {
    Verdict::Skip("left out by --skip".to_owned())
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (result, detail) = match &self.verdict {
            Verdict::Pass(detail) => ("pass", detail),
            Verdict::Fail(detail) => ("FAIL", detail),
            Verdict::Skip(detail) => ("skip", detail),
        };
        let check = self.check.to_possible_value().ok_or(fmt::Error)?;
        // The BSF's text must not drive the terminal.
        let detail = detail.replace(char::is_control, " ");
        write!(f, "{result}  {:<14}  {:<15}  {detail}", check.get_name(), self.clause)
    }
}
