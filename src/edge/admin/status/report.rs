//! The state of a node, and what is wrong with it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Facts;
use super::history::{INTERFACES, Tally, Traffic};
use super::readings::{Readings, Series};
use crate::base::time::Timestamp;
use crate::edge::admin::Admin;

const DAY: i64 = 86_400;

/// As in the shipped alerts.
const MIN_DAYS_LEFT: i64 = 14;
const MAX_FAILED_PERCENT: u64 = 5;
const LOSSES_SHOWN_FOR: Duration = Duration::from_secs(3600);

/// Each with the metric that says when it last happened.
const LOSSES: [(&str, &str); 2] = [
    (
        "store_eviction_timestamp_seconds",
        "Redis has evicted keys, so valid sessions may get 5403; give it more memory",
    ),
    (
        "store_rollback_timestamp_seconds",
        "Redis has gone back to older data, and may serve revoked keys; repeat the revocations",
    ),
];

/// The answer of `GET /status`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) ok: bool,
    pub(crate) problems: Vec<String>,
    pub(super) version: String,
    pub(super) time: String,
    pub(super) uptime_seconds: u64,
    pub(super) listeners: Vec<Listener>,
    pub(super) links: Vec<Link>,
    pub(super) store: Option<Store>,
    pub(super) certificates: Vec<Certificate>,
    pub(super) nafs: Vec<Naf>,
    pub(super) results: Vec<Count>,
    pub(super) last_minute: Traffic,
    pub(super) history: Vec<Traffic>,
}

/// All the listeners of one name, since they share their metrics.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Listener {
    pub(super) name: String,
    pub(super) addresses: Vec<String>,
    pub(super) connections: u64,
    pub(super) refused: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Link {
    pub(super) name: String,
    pub(super) up: bool,
    pub(super) failures: u64,
    pub(super) cause: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Store {
    pub(super) kind: String,
    pub(super) up: bool,
    /// Only the embedded store counts them.
    pub(super) sessions: Option<u64>,
    pub(super) errors: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Certificate {
    pub(super) file: String,
    pub(super) expires: String,
    /// Whole days. Below zero once it has expired.
    pub(super) days_left: i64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Naf {
    /// `None` stands for all callers that are not listed.
    pub(super) name: Option<String>,
    /// Zn requests, by result code.
    pub(super) results: BTreeMap<String, u64>,
}

/// The requests on Ub or Ua that ended in one way.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Count {
    pub(super) interface: String,
    pub(super) naf: Option<String>,
    pub(super) result: String,
    pub(super) reason: String,
    pub(super) count: u64,
}

impl Status {
    /// The counts are those of the history's span.
    pub(super) fn of(admin: &Admin) -> Self {
        let (monitor, readings) = (&admin.monitor, Readings::take(&admin.registry));
        let history = monitor.history.lock();
        let (now, time) = (Instant::now(), Timestamp::now());
        let recent = history.growth(&readings);
        let mut status = Self {
            ok: true,
            problems: admin.probes.iter().filter_map(|probe| probe()).collect(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            time: time.to_string(),
            uptime_seconds: (now - monitor.started).as_secs(),
            listeners: listeners(&monitor.facts, &readings, &recent),
            links: links(&monitor.facts, &readings, &recent),
            store: monitor.facts.store_kind.map(|kind| Store {
                kind: kind.to_owned(),
                up: readings.sum("store_up") == Some(1.0),
                sessions: readings.sum("store_sessions").map(|count| count as u64),
                errors: total(recent.series("store_errors_total")),
            }),
            certificates: certificates(&readings, time),
            nafs: nafs(admin, &recent),
            results: results(&recent),
            last_minute: history.last_minute(now, &readings),
            history: history.steps(now),
        };
        status.find_problems(&readings);
        status
    }

    fn find_problems(&mut self, readings: &Readings) {
        let problems = &mut self.problems;
        let is_told = problems.iter().any(|problem| problem.starts_with("the store"));
        if self.store.as_ref().is_some_and(|store| !store.up) && !is_told {
            problems.push("the store is not fully available".to_owned());
        }
        for (metric, problem) in LOSSES {
            let last = Timestamp::from_unix(readings.sum(metric).unwrap_or(0.0) as i64);
            if Timestamp::now().since(last) < LOSSES_SHOWN_FOR {
                problems.push(format!("in the last hour, {problem}"));
            }
        }
        for Link { name, cause, .. } in self.links.iter().filter(|link| !link.up) {
            let cause = cause.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default();
            problems.push(format!("the link to {name} is down{cause}"));
        }
        for (name, tally) in INTERFACES.into_iter().zip(self.last_minute.tallies()) {
            if tally.is_failing() {
                let Tally { requests, failed, .. } = tally;
                problems.push(format!(
                    "{failed} of {requests} {name} requests failed in the last minute"
                ));
            }
        }
        for Certificate { file, expires, days_left } in
            self.certificates.iter().filter(|it| it.is_due())
        {
            let verb = if *days_left < 0 { "expired" } else { "expires" };
            problems.push(format!("a certificate in {file} {verb} at {expires}"));
        }
        if readings.sum("last_reload_successful") == Some(0.0) {
            problems.push("the last reload failed, or a new certificate is unusable".to_owned());
        }
        if readings.sum("restart_needed") == Some(1.0) {
            problems.push("the configuration has changes that need a restart".to_owned());
        }
        self.ok = problems.is_empty();
    }
}

impl Certificate {
    pub(super) fn is_due(&self) -> bool {
        self.days_left < MIN_DAYS_LEFT
    }
}

impl Tally {
    pub(super) fn is_failing(self) -> bool {
        self.failed.saturating_mul(100) > self.requests.saturating_mul(MAX_FAILED_PERCENT)
    }
}

fn total<'a>(series: impl Iterator<Item = Series<'a>>) -> u64 {
    series.map(Series::count).sum()
}

fn listeners(facts: &Facts, readings: &Readings, recent: &Readings) -> Vec<Listener> {
    let mut addresses = BTreeMap::<_, Vec<_>>::new();
    for (name, address) in &facts.listeners {
        addresses.entry(*name).or_default().push(address.to_string());
    }
    let listener = |(name, addresses): (&str, _)| {
        let is_its = |series: &Series<'_>| series.label("listener") == name;
        Listener {
            name: name.to_owned(),
            addresses,
            connections: total(readings.series("connections").filter(is_its)),
            refused: total(recent.series("connections_refused_total").filter(is_its)),
        }
    };
    addresses.into_iter().map(listener).collect()
}

fn links(facts: &Facts, readings: &Readings, recent: &Readings) -> Vec<Link> {
    let peers = readings.series("diameter_peer_up").map(|series| {
        let (name, up) = (series.label("peer"), series.count() == 1);
        let failures = recent.series("diameter_peer_failures_total");
        Link {
            name: name.to_owned(),
            up,
            failures: total(failures.filter(|it| it.label("peer") == name)),
            cause: facts.link_cause.as_ref().filter(|_| !up).and_then(|cause| cause(name)),
        }
    });
    let hlr = readings.series("hlr_ready").map(|series| {
        let (up, failures) = (series.count() == 1, || recent.series("hlr_link_failures_total"));
        let usual = failures().max_by_key(|it| it.count()).filter(|_| !up);
        let cause = usual.map(|it| format!("mostly for the reason \"{}\"", it.label("reason")));
        Link { name: "the HLR".to_owned(), up, failures: total(failures()), cause }
    });
    let nrf = readings.series("nrf_registered").map(|series| {
        let up = series.count() == 1;
        let cause = (!up).then(|| "not registered; the log says why".to_owned());
        Link { name: "the NRF".to_owned(), up, failures: 0, cause }
    });
    peers.chain(hlr).chain(nrf).collect()
}

fn certificates(readings: &Readings, now: Timestamp) -> Vec<Certificate> {
    let certificate = |series: Series<'_>| {
        let expires = Timestamp::from_unix(series.value as i64);
        Certificate {
            file: series.label("file").to_owned(),
            expires: expires.to_string(),
            days_left: (expires.unix() - now.unix()).div_euclid(DAY),
        }
    };
    let mut certificates: Vec<_> =
        readings.series("certificate_expiry_timestamp_seconds").map(certificate).collect();
    certificates.sort_by_key(|certificate| certificate.days_left);
    certificates
}

/// A listed NAF that has not asked is there too: that may be the very thing that is wrong.
fn nafs(admin: &Admin, recent: &Readings) -> Vec<Naf> {
    let listed = admin.zn.naf_names();
    let mut nafs: BTreeMap<&str, BTreeMap<String, u64>> =
        listed.iter().map(|name| (&**name, BTreeMap::new())).collect();
    for series in recent.series("requests_total") {
        let results = nafs.entry(series.label("naf")).or_default();
        *results.entry(series.label("result").to_owned()).or_default() += series.count();
    }
    nafs.into_iter().map(|(name, results)| Naf { name: unless_empty(name), results }).collect()
}

fn results(recent: &Readings) -> Vec<Count> {
    let counts = |(interface, name): (&'static str, &'static str)| {
        recent.series(name).map(move |series| Count {
            interface: interface.to_owned(),
            naf: unless_empty(series.label("naf")),
            result: series.label("result").to_owned(),
            reason: series.label("reason").to_owned(),
            count: series.count(),
        })
    };
    let counters = [("Ub", "ub_requests_total"), ("Ua", "proxy_requests_total")];
    counters.into_iter().flat_map(counts).collect()
}

fn unless_empty(label: &str) -> Option<String> {
    (!label.is_empty()).then(|| label.to_owned())
}
