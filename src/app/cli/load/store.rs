//! `load store`.

use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, stream};
use indicatif::ProgressBar;
use prometheus_client::registry::Registry;

use super::sessions;
use crate::app::cli::options::Naf;
use crate::app::config::{self, Config};
use crate::base::secret::{Secret, random};
use crate::base::time::Clock;
use crate::bsf::{Session, Store};
use crate::gba::kdf::{MasterKey, Mode};
use crate::gba::{Btid, Guss, Impi};
use crate::source::store::embedded::EmbeddedStore;

/// Enough to fill the store's batches.
const IN_FLIGHT: usize = 2048;

#[derive(clap::Args)]
pub(in crate::app::cli) struct Args {
    /// A configuration with an embedded store, whose data folder must not exist yet
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    /// How many sessions to make; each subscriber gets as many as the store keeps
    #[arg(long)]
    count: u32,
    /// The GUSS of every subscriber
    #[arg(long, value_name = "FILE")]
    guss: PathBuf,
    /// Append a line "B-TID,key" for each session, with the key of --naf
    #[arg(long, value_name = "FILE")]
    record: PathBuf,
    #[command(flatten)]
    naf: Naf,
}

pub(super) async fn run(args: Args) -> Result<()> {
    let bsf = Config::load(&args.config)?.bsf.context("the configuration has no [bsf]")?;
    let config::store::Store::Embedded(settings) = bsf.store else {
        bail!("only an embedded store can be filled");
    };
    // Made-up sessions must never stand beside real ones.
    ensure!(!settings.path.try_exists()?, "{} exists already", settings.path.display());
    let guss = std::fs::read(&args.guss).map_err(anyhow::Error::from);
    let guss = guss.and_then(|bytes| Ok(Guss::parse(&bytes)?));
    let guss = guss.with_context(|| args.guss.display().to_string())?;
    let naf_id = args.naf.required_id()?;
    let mut record = BufWriter::new(sessions::append_to(&args.record)?);

    let (clock, each) = (Clock::default(), u32::from(settings.sessions_per_subscriber.get()));
    let created = clock.now();
    let expires = created.plus(guss.lifetime.unwrap_or(bsf.settings.key_lifetime));
    let mode = if guss.gba_u { Mode::GbaU } else { Mode::GbaMe };
    let store = EmbeddedStore::open(settings, clock, &mut Registry::default())?;
    let save = async |number| {
        let key = master_key(number, number / each, mode)?;
        let btid = Btid::format(&key.rand, &bsf.settings.domain);
        let line = sessions::line(&btid, &key.me_key(&naf_id));
        store
            .put_session(Session { key, created, expires, uss: guss.uss.clone() }, None, None)
            .await?;
        anyhow::Ok(line)
    };

    let progress = ProgressBar::new(args.count.into());
    let mut saved = stream::iter(0..args.count).map(save).buffered(IN_FLIGHT);
    while let Some(line) = saved.next().await {
        record.write_all(line?.as_bytes())?;
        progress.inc(1);
    }
    progress.finish_and_clear();
    store.close().await;
    Ok(record.flush()?)
}

/// Of a subscriber of the test network 001-01. The RANDs ascend, which spares the disk.
fn master_key(number: u32, subscriber: u32, mode: Mode) -> Result<MasterKey> {
    let impi = Impi::from_imsi(&format!("00101{subscriber:010}"), 2).context("not an IMSI")?;
    let rand = (u128::from(number) << 96 | fastrand::u128(..1 << 96)).to_be_bytes();
    Ok(MasterKey { ks: Secret::new(random()), rand, impi, mode })
}
