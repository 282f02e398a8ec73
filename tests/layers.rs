//! Imports follow the layers of docs/architecture.md.
#![cfg(test)]

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// From the bottom up. A module may use its own layer and those below, but no edge uses another.
const LAYERS: [&[&str]; 6] = [
    &["diameter", "digest", "net", "secret", "ss7", "text", "time", "wire", "xml"],
    &["gba"],
    &["bsf", "zn"],
    &["hss", "store"],
    EDGES,
    &["cli", "config", "fuzzing", "lib", "main", "server"],
];
const EDGES: &[&str] = &["admin", "soap", "ua", "ub", "zn_diameter"];

/// Where sockets, tasks and timers are allowed. All else takes bytes and the time.
const SHELLS: &[&str] = &[
    "admin/",
    "cli/",
    "diameter/node/",
    "net/",
    "server/",
    "soap/client.rs",
    "soap/documents.rs",
    "soap/server.rs",
    "ss7/client.rs",
    "store/embedded/",
    "store/redis/",
    "ua/",
    "ub/handset.rs",
    "ub/server.rs",
    "zn/routes.rs",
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
        (name, code.lines().filter(|line| !line.trim_start().starts_with("//")).collect())
    };
    let is_product = |(name, _): &(String, String)| {
        let file = name.rsplit('/').next().unwrap();
        file.ends_with(".rs") && !["contract.rs", "testing.rs", "tests.rs"].contains(&file)
    };
    let sources: Vec<_> = walk(root.clone()).into_iter().map(source).filter(is_product).collect();
    assert!(sources.len() > 50);
    sources
}

/// The first segment of every path that starts at `crate`.
fn imports(code: &str) -> BTreeSet<&str> {
    fn first_word(path: &str) -> &str {
        path.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
    }
    let mut names = BTreeSet::new();
    for path in code.split("crate::").skip(1) {
        let Some(group) = path.strip_prefix('{') else {
            names.insert(first_word(path));
            continue;
        };
        let mut depth = 0;
        let at_top = |c| {
            depth += i32::from(c == '{') - i32::from(c == '}');
            c == ',' && depth == 0
        };
        names.extend(group.split(';').next().unwrap().split(at_top).map(first_word));
    }
    names.retain(|name| name.starts_with(char::is_lowercase));
    names
}

fn layer(module: &str) -> usize {
    let layer = LAYERS.iter().position(|layer| layer.contains(&module));
    layer.unwrap_or_else(|| panic!("{module} is in no layer"))
}

#[test]
fn imports_are_found_in_every_form() {
    let code = "use crate::a::B; use crate::{b, c::{x, y}, D}; crate::e::f();";
    assert_eq!(imports(code), BTreeSet::from(["a", "b", "c", "e"]));
}

#[test]
fn imports_point_down_and_no_edge_uses_another() {
    for (file, code) in sources() {
        let module = file.split(['/', '.']).next().unwrap();
        for used in imports(&code).into_iter().filter(|used| *used != module) {
            assert!(layer(used) <= layer(module), "{file} uses {used}, which is above it");
            assert!(
                !(EDGES.contains(&module) && EDGES.contains(&used)),
                "{file} uses the edge {used}"
            );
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
fn only_the_wiring_knows_the_configuration_file() {
    for (file, code) in sources() {
        let is_wiring = layer(file.split(['/', '.']).next().unwrap()) == LAYERS.len() - 1;
        assert!(is_wiring || !code.contains("toml::"), "{file} uses toml");
    }
}
