//! `store export`, `import`, `verify`, `repair` and `index`.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::stream::LocalBoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use prometheus_client::registry::Registry;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::admin;
use super::output::{complain, report};
use crate::app::config::store::Store;
use crate::base::time::Clock;
use crate::bsf::{Census, StoreError};
use crate::source::store::backup::{Contents, Parser, Row, SIGNATURE};
use crate::source::store::redis::RedisStore;
use crate::source::store::{Seal, embedded};

/// For each piece of a backup. A node that verifies reads its whole file before the first.
const PATIENCE: Duration = Duration::from_secs(900);

/// Bytes of a file that are read, and in an import committed, at once.
const PIECE: u64 = 4 << 20;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write a sealed backup of a running node's store
    Export {
        /// The file to write; an earlier backup is replaced once the new one is whole
        file: PathBuf,
        #[command(flatten)]
        source: Source,
    },
    /// Add a backup's records to a store of either kind; an embedded store's node must be stopped
    Import {
        /// A file that `store export` wrote
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Check a backup, or with no file, the store; it changes nothing
    Verify {
        /// A file that `store export` wrote; --config names its seal key
        file: Option<PathBuf>,
        #[command(flatten)]
        source: Source,
    },
    /// Let a damaged embedded store start again, and say what was lost; stop its node first
    Repair(Target),
    /// Build the index by which `revoke` finds sessions in Redis; earlier releases then refuse it
    Index(Target),
}

#[derive(clap::Args)]
pub(super) struct Source {
    /// Read the store of --config itself, with no node; an embedded store's node must be stopped
    #[arg(long)]
    direct: bool,
    #[command(flatten)]
    node: admin::Options,
}

#[derive(clap::Args)]
pub(super) struct Target {
    /// The configuration whose [bsf.store] is meant
    #[arg(long, short, value_name = "FILE", env = "ZN_GATEWAY_CONFIG")]
    config: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

type Pieces<'a> = LocalBoxStream<'a, Result<Vec<u8>>>;

pub(super) async fn run(command: Command) -> Result<()> {
    match command {
        Command::Export { file, source } => export(&file, &source).await,
        Command::Import { file, target } => import(&file, &target).await,
        Command::Verify { file, source } => verify(file.as_deref(), &source).await,
        Command::Repair(target) => repair(&target),
        Command::Index(target) => index(&target).await,
    }
}

async fn export(path: &Path, source: &Source) -> Result<()> {
    let mut draft = draft_for(path).with_context(|| format!("cannot write {}", path.display()))?;
    let save = async |piece: &[u8], _| draft.write_all(piece).context("cannot write");
    let contents = read("exporting", source.pieces(false).await?, None, save).await;
    let contents = contents.context("no backup was made")?;
    publish(draft, path).with_context(|| format!("cannot write {}", path.display()))?;
    if contents.damaged > 0 {
        complain(format_args!(
            "warning: {} records do not open, and were left out",
            contents.damaged
        ));
    }
    Ok(report(source.node.json, summary(&contents))?)
}

async fn verify(path: Option<&Path>, source: &Source) -> Result<()> {
    let Some(path) = path else {
        let contents =
            read("verifying", source.pieces(true).await?, None, async |_, _| Ok(())).await?;
        report(source.node.json, summary(&contents))?;
        ensure!(contents.damaged == 0, "{} records of the store do not open", contents.damaged);
        return Ok(());
    };
    let config = source.node.config().context("this needs --config, which names the seal key")?;
    let (_, contents) = open_backup(path, seal_of(&Store::read(&config)?)).await?;
    Ok(report(source.node.json, summary(&contents))?)
}

async fn import(path: &Path, target: &Target) -> Result<()> {
    let settings = Store::read(&target.config)?;
    // The whole file is checked first, so that a bad one changes nothing.
    let (mut file, contents) = open_backup(path, seal_of(&settings)).await?;
    file.rewind().with_context(|| format!("{} must be a regular file", path.display()))?;

    let mut destination = Destination::begin(settings, &contents).await.map_err(plain)?;
    let mut written = 0;
    let add = async |_: &[u8], rows: Vec<Row>| {
        written += destination.add(&rows).await.map_err(plain)?;
        Ok(())
    };
    // The store opens each record itself.
    let done = read("importing", pieces_of(&file), None, add).await;
    done.context("the import is incomplete; it is safe to run it again")?;

    let mut fields = summary(&contents);
    fields.push(("written", written.into()));
    report(target.json, fields)?;
    complain(match destination {
        Destination::Embedded(_) => {
            "note: sessions that were revoked after the backup was taken are back, unless this \
             folder's witness saw them revoked; if in doubt, revoke them again"
        }
        Destination::Redis(_) => {
            "note: sessions that were revoked after the backup was taken are back; revoke them again"
        }
    });
    Ok(())
}

fn repair(target: &Target) -> Result<()> {
    let Store::Embedded(settings) = Store::read(&target.config)? else {
        bail!("only an embedded store can be repaired");
    };
    let found = embedded::repair(&settings).map_err(plain)?;
    let fields = vec![
        ("cause", found.cause.as_deref().unwrap_or("none").into()),
        ("sound", found.sound.into()),
        ("damaged", found.damaged.into()),
        ("lost", found.lost.map_or(json!("unknown"), Value::from)),
        ("revoked_again", found.revoked_again.into()),
        ("old_file", found.old_file.map(|path| path.display().to_string()).into()),
    ];
    report(target.json, fields)?;
    if found.lost != Some(0) {
        complain("note: a lost session gets 5403, unless `store import` brings it back");
    }
    if found.lost.is_none() {
        complain("note: the witness is gone; after an import or an older copy, revoke again");
    }
    Ok(())
}

async fn index(target: &Target) -> Result<()> {
    let Store::Redis(settings) = Store::read(&target.config)? else {
        bail!("an embedded store builds its index at each start");
    };
    let sessions = async { connect(*settings).await?.build_index().await }.await.map_err(plain)?;
    Ok(report(target.json, vec![("sessions", sessions.into())])?)
}

impl Source {
    async fn pieces(&self, verifies: bool) -> Result<Pieces<'static>> {
        if !self.direct {
            let client = self.node.client(PATIENCE)?;
            let path = if verifies { "/backup?verify" } else { "/backup" };
            let response = client.send(client.request(Method::GET, path)).await?;
            let pieces = stream::try_unfold(response, |mut response| async {
                let piece = response.chunk().await.context("the node has stopped sending")?;
                Ok(piece.map(|piece| (piece.to_vec(), response)))
            });
            return Ok(pieces.boxed_local());
        }
        let (backup, redis) =
            match Store::read(&self.node.config().context("--direct needs --config")?)? {
                Store::Embedded(settings) => (embedded::export(&settings, verifies), None),
                Store::Redis(settings) => {
                    let redis = RedisStore::open_for_reading(*settings).await.map_err(plain)?;
                    (redis.backup().await, Some(redis))
                }
            };
        // The store watches its connections for as long as it lives.
        let pieces =
            backup.map_err(plain)?.scan(redis, |_, piece| std::future::ready(Some(Ok(piece))));
        Ok(pieces.boxed_local())
    }
}

enum Destination {
    Embedded(Box<embedded::Import>),
    Redis(RedisStore),
}

impl Destination {
    async fn begin(settings: Store, backup: &Contents) -> Result<Self, StoreError> {
        match settings {
            Store::Embedded(settings) => {
                embedded::Import::begin(settings, Clock::default(), backup)
                    .map(|import| Self::Embedded(import.into()))
            }
            Store::Redis(settings) => {
                let redis = connect(*settings).await?;
                redis.begin_import(backup).await.map(|()| Self::Redis(redis))
            }
        }
    }

    async fn add(&mut self, rows: &[Row]) -> Result<u64, StoreError> {
        match self {
            Self::Embedded(import) => import.add(rows),
            Self::Redis(redis) => redis.import(rows).await,
        }
    }
}

/// Checks a backup as it comes, and hands on each piece with the records that it completes.
async fn read(
    doing: &'static str,
    mut pieces: Pieces<'_>,
    seal: Option<Seal>,
    mut take: impl AsyncFnMut(&[u8], Vec<Row>) -> Result<()>,
) -> Result<Contents> {
    let style = ProgressStyle::with_template(
        "{msg} {wide_bar} {human_pos} of {human_len} records, {eta} left",
    )?;
    let bar = ProgressBar::new(0)
        .with_style(style)
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear);
    let mut parser = Parser::new(seal);
    while let Some(piece) = pieces.try_next().await? {
        let rows = parser.push(&piece)?;
        take(&piece, rows).await?;
        let Contents { records, expected, .. } = *parser.contents();
        bar.set_length(expected.max(records));
        bar.set_position(records);
    }
    Ok(parser.finish()?)
}

async fn open_backup(path: &Path, seal: &Seal) -> Result<(File, Contents)> {
    let file = File::open(path).with_context(|| path.display().to_string())?;
    let contents =
        read("verifying", pieces_of(&file), Some(seal.clone()), async |_, _| Ok(())).await;
    Ok((file, contents.with_context(|| path.display().to_string())?))
}

fn pieces_of(file: &File) -> Pieces<'_> {
    let next = move || {
        let mut piece = Vec::new();
        let length = file.take(PIECE).read_to_end(&mut piece);
        length.map(|length| (length > 0).then_some(piece)).map_err(Into::into).transpose()
    };
    stream::iter(std::iter::from_fn(next)).boxed_local()
}

/// A private file beside `path`. A slip of the hand must not replace, say, the seal key.
fn draft_for(path: &Path) -> Result<NamedTempFile> {
    if let Ok(existing) = path.metadata() {
        ensure!(existing.is_file(), "it is not a regular file");
        let mut start = Vec::new();
        File::open(path)?.take(SIGNATURE.len() as u64).read_to_end(&mut start)?;
        ensure!(start.is_empty() || start == SIGNATURE, "it exists, and is not a backup");
    }
    Ok(NamedTempFile::with_prefix_in(".unfinished-backup-", folder_of(path))?)
}

fn publish(draft: NamedTempFile, path: &Path) -> io::Result<()> {
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    File::open(folder_of(path))?.sync_all()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn summary(contents: &Contents) -> Vec<(&'static str, Value)> {
    vec![
        ("taken", contents.taken.map(|taken| taken.to_string()).into()),
        ("records", contents.records.into()),
        ("sessions", contents.sessions.into()),
        ("counters", contents.counters.into()),
        ("damaged", contents.damaged.into()),
    ]
}

fn seal_of(settings: &Store) -> &Seal {
    match settings {
        Store::Embedded(settings) => &settings.seal,
        Store::Redis(settings) => &settings.seal,
    }
}

async fn connect(
    settings: crate::source::store::redis::Settings,
) -> Result<RedisStore, StoreError> {
    RedisStore::open(settings, Clock::default(), &mut Registry::default()).await
}

/// Without the word "store" in front, which the command says already.
fn plain(error: StoreError) -> anyhow::Error {
    anyhow!(error.0)
}
