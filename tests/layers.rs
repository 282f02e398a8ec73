//! Imports follow the layers of docs/architecture.md.
#![cfg(test)]

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// The folders of `src`, from the bottom up. Each may use its own layer and those below.
const LAYERS: [&[&str]; 8] = [
    &["base"],
    &["protocol"],
    &["gba"],
    &["bsf", "zn"],
    &["source"],
    &["edge"],
    &["handset"],
    &["app"],
];

/// Where sockets, tasks and timers are allowed. All else takes bytes and the time.
const SHELLS: &[&str] = &[
    "app/cli/",
    "app/node/",
    "base/net/",
    "edge/admin/",
    "edge/nbsp/server.rs",
    "edge/soap/client.rs",
    "edge/soap/server/documents.rs",
    "edge/soap/server/mod.rs",
    "edge/ua/",
    "edge/ub/server.rs",
    "handset/ua/",
    "handset/ub.rs",
    "protocol/diameter/node/",
    "protocol/sbi/client/",
    "protocol/ss7/client.rs",
    "source/hss/pyhss/mod.rs",
    "source/store/embedded/",
    "source/store/redis/",
    "zn/service/routes.rs",
];

/// Each file's path below `src`, and its code without comments and tests.
fn sources() -> Vec<(String, String)> {
    fn walk(path: PathBuf) -> Vec<PathBuf> {
        match path.read_dir() {
            Ok(entries) => entries.flat_map(|entry| walk(entry.unwrap().path())).collect(),
            Err(_) => vec![path],
        }
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let source = |path: PathBuf| {
        let name = path.strip_prefix(&root).unwrap().to_str().unwrap().to_owned();
        let text = std::fs::read_to_string(&path).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        (
            name,
            code.lines()
                .filter(|line| !line.trim_start().starts_with("//"))
                .collect::<Vec<_>>()
                .join(" "),
        )
    };
    let is_product = |(name, _): &(String, String)| {
        let file = name.rsplit('/').next().unwrap();
        let is_test = ["contract.rs", "testing.rs", "tests.rs"].contains(&file);
        let is_root = ["lib.rs", "main.rs"].contains(&name.as_str());
        file.ends_with(".rs") && !is_test && !is_root && !name.contains("/tests/")
    };
    let sources: Vec<_> = walk(root.clone()).into_iter().map(source).filter(is_product).collect();
    assert!(sources.len() > 50);
    sources
}

/// The first two segments of every path that starts at `crate`, or that climbs there by `super`.
fn imports(file: &str, code: &str) -> BTreeSet<(String, String)> {
    let module: Vec<_> = file.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect();
    let words = code.split(|c: char| !c.is_alphanumeric() && !"_:{".contains(c));
    let mut found = BTreeSet::new();
    for word in words {
        let word = word.trim_start_matches('{');
        let path: Vec<_> = word.split("::").collect();
        let climbs = path.iter().take_while(|segment| **segment == "super").count();
        let path = match path[0] {
            "crate" if path.len() > 1 => path[1..].to_vec(),
            "super" if path.len() > 1 => {
                [&module[..module.len() - climbs], &path[climbs..]].concat()
            }
            _ => continue,
        };
        let second = path.get(1).unwrap_or(&"");
        let is_hidden = path[0].starts_with('{') || (path[0] == "edge" && second.starts_with('{'));
        assert!(
            !is_hidden || file.starts_with("app/"),
            "{file}: write {word} as one line a folder"
        );
        found.insert((path[0].to_owned(), (*second).to_owned()));
    }
    found.retain(|(folder, _)| folder.starts_with(char::is_lowercase));
    found
}

fn layer(file: &str) -> usize {
    let folder = file.split('/').next().unwrap();
    let layer = LAYERS.iter().position(|layer| layer.contains(&folder));
    layer.unwrap_or_else(|| panic!("{file} is in no layer"))
}

#[test]
fn imports_are_found_in_every_form() {
    let code = "use crate::a::B; f(crate::c::d::e()); use super::super::ub::X; use super::own;";
    let found = imports("edge/ua/gate.rs", code).into_iter().map(|(a, b)| format!("{a}::{b}"));
    assert_eq!(found.collect::<Vec<_>>(), ["a::B", "c::d", "edge::ua", "edge::ub"]);
}

#[test]
fn imports_point_down_and_no_edge_uses_another() {
    for (file, code) in sources() {
        for (folder, part) in imports(&file, &code) {
            assert!(layer(&folder) <= layer(&file), "{file} uses {folder}, which is above it");
            let is_sideways = folder == "edge" && !file.starts_with(&format!("edge/{part}/"));
            assert!(!(file.starts_with("edge/") && is_sideways), "{file} uses the edge {part}");
        }
    }
}

#[test]
fn codecs_and_decisions_do_no_io() {
    for (file, code) in
        sources().iter().filter(|(file, _)| !SHELLS.iter().any(|it| file.starts_with(it)))
    {
        for library in ["tokio::", "axum::", "hyper::", "reqwest::"] {
            assert!(!code.contains(library), "{file} uses {library}");
        }
    }
}

#[test]
fn only_the_app_knows_the_configuration_file() {
    for (file, code) in sources() {
        assert!(file.starts_with("app/") || !code.contains("toml::"), "{file} uses toml");
    }
}

#[test]
fn a_feature_cuts_along_whole_modules() {
    for (file, code) in sources() {
        for gated in code.split("#[cfg(feature = \"server\")]").skip(1) {
            let item = gated.trim_start().trim_start_matches("pub(crate) ");
            assert!(item.starts_with("mod ") || item.starts_with("use "), "{file}: {item:.40}");
        }
    }
}
