//! `[bsf.hss] kind = "file"`, and what `[bsf]` adds to any source: identities and a default USS.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use serde::Deserialize;

use super::loader::{Loader, read_secret};
use super::values::{Gsid, Text};
use crate::gba::{GbaType, MncDigits, Service};
use crate::source::hss::file::{
    CheckValue, Identities, MAX_IND, Notes, Options, Subscribers, Transport, TransportKey,
};

/// A smaller file is read before anybody could see a bar.
const LARGE_FILE_BYTES: u64 = 1 << 20;

const MAX_FLAGS: usize = 32;

pub(crate) struct File {
    pub(crate) subscribers: Subscribers,
    pub(crate) ind: Option<u8>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct FileSection {
    path: PathBuf,
    ind: Option<u8>,
    transport_key: Option<TransportSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct TransportSection {
    file: PathBuf,
    check: Text<CheckValue>,
    clear_opc: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DefaultUssSection {
    gsid: Gsid,
    #[serde(rename = "type")]
    kind: Option<i32>,
    #[serde(default)]
    flags: Vec<i32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct OneImpiSection {
    mnc_digits: usize,
    #[serde(default)]
    except: Vec<String>,
}

/// What the rest of `[bsf]` asks of the file.
#[derive(Clone, Copy)]
pub(super) struct Needs<'a> {
    pub(super) gba_types: &'a [GbaType],
    pub(super) identities: bool,
}

impl FileSection {
    pub(super) fn load(self, needs: Needs<'_>, loader: &mut Loader) -> Result<File> {
        ensure!(self.ind.is_none_or(|ind| ind <= MAX_IND), "ind must be from 0 to {MAX_IND}");
        let transport = self.transport_key.map(|it| it.load(loader));
        let transport = transport.transpose().context("transport-key")?;
        let (subscribers, notes) = with_progress(&self.path, |options| {
            let (transport, needs_identities) = (transport.as_ref(), needs.identities);
            Subscribers::load(
                &loader.path(&self.path),
                Options { transport, needs_identities, ..options },
            )
        })?;

        let (count, path) = (subscribers.len(), self.path.display());
        let form = if transport.is_some() { ", with their keys encrypted" } else { "" };
        loader.describe("hss", format_args!("{count} subscribers in {path}{form}"));
        report(&notes, &path, loader);
        for gba_type in [GbaType::ThreeG, GbaType::TwoG, GbaType::Digest] {
            let rows = subscribers.iter().filter(|it| it.credential().gba_type() == gba_type);
            match if needs.gba_types.contains(&gba_type) { 0 } else { rows.count() } {
                0 => {}
                count => loader.warn(format_args!(
                    "{path}: {count} of the subscribers cannot bootstrap, since gba-types lacks {:?}",
                    gba_type.name()
                )),
            }
        }
        Ok(File { subscribers, ind: self.ind })
    }
}

impl TransportSection {
    fn load(self, loader: &mut Loader) -> Result<Transport> {
        let key = read_transport_key(&loader.path(&self.file))?;
        let (actual, expected) = (key.check_value(), self.check.0);
        ensure!(
            actual == expected,
            "{} holds another key: its check value is {actual}, not {expected}",
            self.file.display()
        );
        Ok(Transport { key, clear_opc: self.clear_opc })
    }
}

impl DefaultUssSection {
    pub(super) fn load(&self, loader: &mut Loader) -> Result<Service> {
        let gsid = self.gsid.0.clone();
        ensure!(gsid.len() <= 64 && !gsid.contains(char::is_control), "gsid is not a GSID");
        ensure!(self.flags.len() <= MAX_FLAGS, "there may be at most {MAX_FLAGS} flags");
        loader.describe(
            "bsf",
            format_args!("gives a USS for the GSID {gsid} to those who have none"),
        );
        // A standard service has its type as its GSID, and 0 is the type of any other.
        let kind = self.kind.or(gsid.parse().ok()).unwrap_or(0);
        if kind == 0 && !self.flags.is_empty() {
            loader.warn(
                "default-uss has flags, which TS 29.109 Annex B forbids for type 0; set its type",
            );
        }
        Ok(Service { gsid, kind, flags: self.flags.clone() })
    }
}

impl OneImpiSection {
    pub(super) fn load(&self) -> Result<MncDigits> {
        ensure!(matches!(self.mnc_digits, 2 | 3), "mnc-digits must be 2 or 3");
        let network = |text: &String| {
            let digits = text.replace(['-', ' '], "");
            let is_valid =
                matches!(digits.len(), 5 | 6) && digits.bytes().all(|c| c.is_ascii_digit());
            ensure!(is_valid, "{text:?} is not an MCC and an MNC, such as \"310-260\"");
            Ok(digits)
        };
        let networks = self.except.iter().map(network).collect::<Result<_>>()?;
        Ok(MncDigits { usual: self.mnc_digits, networks })
    }
}

pub(super) fn load_identities(path: &Path, loader: &mut Loader) -> Result<Identities> {
    let (identities, notes) = with_progress(path, |it| Identities::load(&loader.path(path), it))?;
    let (count, path) = (identities.len(), path.display());
    loader.describe("hss", format_args!("the identities of {count} subscribers in {path}"));
    report(&notes, &path, loader);
    Ok(identities)
}

pub(crate) fn read_transport_key(path: &Path) -> Result<TransportKey> {
    read_secret(path)?.parse().map_err(|cause| anyhow!("{}: {cause}", path.display()))
}

/// Shows a bar while a large file is read, if standard error is a terminal.
pub(crate) fn with_progress<T>(path: &Path, read: impl FnOnce(Options<'_>) -> T) -> T {
    let style = ProgressStyle::with_template("reading {msg} {wide_bar} {percent}%");
    let bar = ProgressBar::hidden()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(path.display().to_string())
        .with_finish(ProgressFinish::AndClear);
    let progress = |done, size| {
        if size >= LARGE_FILE_BYTES && bar.length().is_none() {
            bar.set_length(size);
            bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        bar.set_position(done);
    };
    read(Options { progress: Some(&progress), ..Options::default() })
}

fn report(notes: &Notes, path: &impl Display, loader: &mut Loader) {
    if !notes.ignored.is_empty() {
        let names = notes.ignored.join(", ");
        loader.describe("hss", format_args!("ignores these columns of {path}: {names}"));
    }
    for warning in &notes.warnings {
        loader.warn(format_args!("{path}: {warning}"));
    }
}
