//! Reads TOML into sections, and names every mistake with its section and line.
//!
//! serde stops at the first mistake. So each section is tried alone, and again without each key
//! that it has stumbled over. Errors never quote a line, in case somebody has put a secret there.

use std::marker::PhantomData;

use anyhow::{Result, anyhow};
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::report::Mistakes;
use super::tree::{self, Path, Step, Value};
use super::variables;

/// No key or value has this name, so an error about it shows how far serde has come.
const PROBE: &str = "\0";

/// The keys that say which other keys a table may have.
const TAGS: [&str; 2] = ["kind", "backend"];

/// What is right in a file whose sections are all optional, both as `T` and as a table.
pub(super) fn read<T: DeserializeOwned>(
    text: &str,
    mistakes: &mut Mistakes,
) -> Result<(T, toml::Table)> {
    let file = parse_table(text)?;
    let mut checker = Checker::<T> { text, file: &file, mistakes, target: PhantomData };
    let mut good = Vec::new();
    for (key, value) in file.get_ref().as_table().into_iter().flatten() {
        let mut check = |value| checker.section(key, value);
        good.extend(match value.get_ref().as_array().filter(|items| items.len() > 1) {
            Some(items) => {
                let list = |span, items| Spanned::new(span, DeValue::Array(items));
                // An error in a table with a tag gets the place of its list, so that must be its own.
                let lists = items.iter().filter_map(|item| {
                    check(list(item.span(), [item.clone()].into_iter().collect()))
                });
                let items = lists.filter_map(|list| list.get_ref().as_array()?.first().cloned());
                let items: toml::de::DeArray<'_> = items.collect();
                (!items.is_empty()).then(|| (key.clone(), list(value.span(), items)))
            }
            None => check(value.clone()).map(|value| (key.clone(), value)),
        });
    }
    let good = tree::table(good);
    Ok((tree::deserialize(good.clone())?, tree::deserialize(good)?))
}

/// A text that has no more than one section's keys.
#[cfg(test)]
pub(super) fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    parse_part(text, |_| true)
}

/// The sections that are `wanted`. The others may be wrong, or need variables that are not set.
pub(super) fn parse_part<T: DeserializeOwned>(text: &str, wanted: fn(&str) -> bool) -> Result<T> {
    let (mut file, mut mistakes) = (parse_table(text)?, Mistakes::default());
    Path::default().retain(&mut file, wanted);
    let mut root = file.clone();
    Checker::<T> { text, file: &file, mistakes: &mut mistakes, target: PhantomData }
        .mend(&mut root);
    mistakes.finish()?;
    Ok(tree::deserialize(root)?)
}

fn parse_table(text: &str) -> Result<Value<'_>> {
    DeTable::parse(text).map(|table| tree::table(table.into_inner())).map_err(|error| {
        let line = line(text, error.span().map_or(0, |span| span.start));
        anyhow!("line {line}: {}{}", error.message().trim_end(), hint(text.lines().nth(line - 1)))
    })
}

struct Checker<'c, 'a, T> {
    text: &'a str,
    file: &'c Value<'a>,
    mistakes: &'c mut Mistakes,
    target: PhantomData<T>,
}

/// serde's "unknown field `x`, expected one of `a`, `b`", or the same for a variant.
struct Unknown {
    is_key: bool,
    word: String,
    known: Vec<String>,
}

impl<'a, T: DeserializeOwned> Checker<'_, 'a, T> {
    /// The section as serde can take it, unless it has mistakes.
    fn section(&mut self, key: &Spanned<DeString<'a>>, value: Value<'a>) -> Option<Value<'a>> {
        let (mut root, before) = (tree::table([(key.clone(), value)]), self.mistakes.len());
        if !self.mistakes.is_full() {
            self.mend(&mut root);
        }
        if self.mistakes.len() > before || self.mistakes.is_full() {
            self.mistakes.mark_broken(key.get_ref());
            return None;
        }
        Path(vec![Step::Key(key.clone())]).remove(&mut root)
    }

    /// Expands variables, puts the letter case of values right, and notes each mistake.
    fn mend(&mut self, root: &mut Value<'a>) {
        // The keys that are absent only because they were wrong.
        let mut removed = self.expand(root);
        while let Err(error) = tree::deserialize::<T>(root.clone()) {
            let (message, span) = (error.message().trim_end(), error.span().unwrap_or_default());
            let mut path = tree::locate(root, &span);
            if let Some(unknown) = Unknown::read(message) {
                path = Self::culprit(root, &unknown, &path).unwrap_or(path);
                if let (Some(meant), Some(value)) = (unknown.in_other_case(), path.get(root))
                    && value.get_ref().as_str() == Some(&unknown.word)
                {
                    tree::set_text(value, meant);
                    continue;
                }
                removed.extend(self.note_unknown(&unknown, &path));
            } else if let Some(missing) = message.strip_prefix("missing field ") {
                if !removed.iter().any(|key| *key == missing.trim_matches('`')) {
                    self.note(&path, span.start, format_args!("{missing} is missing"));
                }
                return;
            } else {
                while let Some(inner) = Self::bad_value(root, &path, message) {
                    path = inner;
                }
                let Some(value) = path.get(root) else { return };
                let (is_table, at) = (value.get_ref().is_table(), value.span().start);
                let cause = self.reword(message, &path, is_table, at);
                self.note(&if is_table { path.clone() } else { path.parent() }, at, cause);
            }
            removed.push(path.name().to_owned());
            if path.remove(root).is_none() || self.mistakes.is_full() {
                return;
            }
        }
    }

    /// Returns the keys that it had to remove.
    fn expand(&mut self, root: &mut Value<'a>) -> Vec<String> {
        let mut removed = Vec::new();
        for path in
            tree::find(root, |_, it| it.get_ref().as_str().is_some_and(|it| it.contains("${")))
        {
            let Some(value) = path.get(root) else { continue };
            let text = value.get_ref().as_str().unwrap_or_default();
            match variables::expand(text, |name| std::env::var(name).ok()) {
                Ok(text) => tree::set_text(value, text),
                Err(cause) => {
                    let at = value.span().start;
                    self.note(&path.parent(), at, format_args!("{} {cause}", path.name()));
                    path.remove(root);
                    removed.push(path.name().to_owned());
                }
            }
        }
        removed
    }

    /// Inside a table with a tag, serde knows no more than the table. Of the places there that
    /// have the word, this finds the one at which it stops.
    fn culprit(root: &Value<'a>, unknown: &Unknown, around: &Path<'a>) -> Option<Path<'a>> {
        let mut places = tree::find(root, |path, value| {
            let is_key = matches!(path.0.last(), Some(Step::Key(_))) && path.name() == unknown.word;
            let is_value = value.get_ref().as_str() == Some(&unknown.word);
            path.0.starts_with(&around.0) && if unknown.is_key { is_key } else { is_value }
        });
        if places.len() == 1 {
            return places.pop();
        }
        places.into_iter().find(|path| {
            let mut root = root.clone();
            match unknown.is_key {
                true => {
                    Self::probe(root, &path.parent()).is_some_and(|known| known == unknown.known)
                }
                false => {
                    path.get(&mut root).into_iter().for_each(|it| tree::set_text(it, PROBE));
                    Self::stops_at_probe(root).is_some()
                }
            }
        })
    }

    /// Likewise for a bad value: the key of `table` without which serde's `message` is another.
    fn bad_value(root: &Value<'a>, table: &Path<'a>, message: &str) -> Option<Path<'a>> {
        let is_key = |path: &Path<'a>| {
            matches!(path.0.last(), Some(Step::Key(_))) && path.parent() == *table
        };
        let keys = tree::find(root, |path, _| is_key(path) && !TAGS.contains(&path.name()));
        keys.into_iter().find(|path| {
            let mut root = root.clone();
            path.remove(&mut root);
            tree::deserialize::<T>(root).err().is_none_or(|it| it.message().trim_end() != message)
        })
    }

    /// Returns the key that was probably meant.
    fn note_unknown(&mut self, unknown: &Unknown, path: &Path<'a>) -> Option<String> {
        let Unknown { is_key, word, known } = unknown;
        let homes = if *is_key { self.homes(word) } else { Vec::new() };
        let nearest = unknown.nearest();
        let advice = match (&homes[..], nearest) {
            ([], None) => String::new(),
            ([], Some(it)) => format!("; did you mean `{it}`? Known here: {}", known.join(", ")),
            ([home], _) if *home == path.parent().header() => {
                format!("; only another kind of {home} has it")
            }
            _ => format!("; it is a key of {}", homes.join(" and ")),
        };
        let (what, at) =
            (if *is_key { "key" } else { "value" }, path.key().map_or(0, |it| it.span().start));
        self.note(&path.parent(), at, format_args!("unknown {what} `{word}`{advice}"));
        if let Some(section) = nearest.filter(|_| path.0.len() == 1 && homes.is_empty()) {
            self.mistakes.mark_broken(section);
        }
        nearest.filter(|_| *is_key && homes.is_empty()).cloned()
    }

    /// The sections of this file in which `key` would be right.
    fn homes(&self, key: &str) -> Vec<String> {
        let is_first = |step: &Step<'_>| !matches!(step, Step::Item(1..));
        let is_section = |path: &Path<'a>, value: &Value<'a>| {
            value.get_ref().is_table() && !path.0.is_empty() && path.0.iter().all(is_first)
        };
        let has_key = |path: &Path<'a>| {
            Self::probe(self.file.clone(), path)
                .is_some_and(|known| known.iter().any(|it| it == key))
        };
        tree::find(self.file, is_section)
            .into_iter()
            .filter(has_key)
            .map(|it| it.header())
            .collect()
    }

    /// The keys that the table at `path` may have.
    fn probe(mut root: Value<'a>, path: &Path<'a>) -> Option<Vec<String>> {
        for depth in 0..=path.0.len() {
            let is_next =
                |key: &str| matches!(path.0.get(depth), Some(Step::Key(it)) if it.get_ref() == key);
            Path(path.0[..depth].to_vec())
                .retain(&mut root, |key| is_next(key) || TAGS.contains(&key));
        }
        path.table(&mut root)?.insert(Spanned::new(0..0, PROBE.into()), tree::table([]));
        Self::stops_at_probe(root)
    }

    fn stops_at_probe(root: Value<'a>) -> Option<Vec<String>> {
        let unknown = Unknown::read(tree::deserialize::<T>(root).err()?.message())?;
        (unknown.word == PROBE).then_some(unknown.known)
    }

    /// Says "list" and "table" where serde speaks of sequences, maps and Rust's types.
    fn reword(&self, message: &str, path: &Path<'a>, is_table: bool, at: usize) -> String {
        let is_serdes = ["invalid type", "invalid value", "invalid length", "wanted "];
        if !is_serdes.iter().any(|start| message.starts_with(start)) {
            return message.to_owned();
        }
        let (name, expected) =
            (path.dotted(), message.rsplit("expected ").next().unwrap_or_default());
        let is_misplaced = message.contains("type: map") || message.starts_with("invalid length");
        let header = self.text.get(at..).unwrap_or_default();
        let wanted = match expected.trim_start_matches("a nonzero ") {
            _ if is_table && header.starts_with("[[") && is_misplaced => {
                return format!("there is only one, so write [{name}], with single brackets");
            }
            "a sequence" if is_table && header.starts_with('[') => {
                return format!("there may be several, so write [[{name}]], with double brackets");
            }
            "a sequence" => "a list, in square brackets".into(),
            "a boolean" => "true or false, without quotes".into(),
            "socket address" => "an address and a port, in quotes".into(),
            number @ ("u8" | "u16" | "u32" | "u64" | "usize") => {
                let least = u8::from(expected.contains("nonzero"));
                let bits = number[1..].parse().unwrap_or(64).min(63);
                format!("a whole number from {least} to {}, without quotes", (1_u64 << bits) - 1)
            }
            table if table.contains("struct ") || table.contains("enum ") => "a table".into(),
            _ => "text, in quotes".to_owned(),
        };
        // In a table with a tag, serde names no key.
        match is_table && !is_misplaced {
            true => format!("one of its values must be {wanted}"),
            false => format!("`{}` must be {wanted}", path.name()),
        }
    }

    fn note(&mut self, table: &Path<'_>, at: usize, cause: impl std::fmt::Display) {
        let comma = if table.0.is_empty() { "" } else { ", " };
        self.mistakes.push(format!(
            "{}{comma}line {}: {cause}",
            table.header(),
            line(self.text, at)
        ));
    }
}

impl Unknown {
    fn read(message: &str) -> Option<Self> {
        let (what, rest) = message.strip_prefix("unknown ")?.split_once(" `")?;
        let (word, rest) =
            rest.rsplit_once("`, expected").or_else(|| rest.rsplit_once("`, there"))?;
        let known = rest.split('`').skip(1).step_by(2).map(str::to_owned).collect();
        Some(Self { is_key: what == "field", word: word.to_owned(), known })
    }

    fn in_other_case(&self) -> Option<&String> {
        let is_meant =
            |it: &&String| **it != self.word && it.eq_ignore_ascii_case(self.word.trim());
        self.known.iter().find(is_meant).filter(|_| !self.is_key)
    }

    fn nearest(&self) -> Option<&String> {
        let folded = self.word.to_lowercase().replace('_', "-");
        self.known.iter().max_by_key(|known| (strsim::jaro_winkler(&folded, known) * 1000.0) as u32)
    }
}

fn line(text: &str, at: usize) -> usize {
    text.bytes().take(at).filter(|&c| c == b'\n').count() + 1
}

/// Names what a word processor has put into a line, which is hard to see.
fn hint(line: Option<&str>) -> &'static str {
    match line.and_then(|line| line.split('#').next()).unwrap_or_default() {
        code if code.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) => {
            " (the line has curly quotes)"
        }
        code if code.contains('\u{a0}') => " (the line has a no-break space)",
        _ => "",
    }
}
