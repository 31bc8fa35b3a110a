//! Typed values from a TOML file, each of which knows its line.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use cadmus_protocol::{ByteSize, TimeSpan};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::schema::{Schema, heading};
use super::text::line_at;
use super::{ConfigError, read_text};

pub(super) type Result<T> = std::result::Result<T, ConfigError>;

/// The most that a config file, or a key or token that it names, may hold.
pub(super) const FILE_LIMIT: ByteSize = ByteSize::mib(1);

/// A file whose TOML syntax is right.
pub(super) struct Document<'a> {
    file: &'a Path,
    text: &'a str,
    schema: &'a Schema,
    top: DeTable<'a>,
}

impl<'a> Document<'a> {
    pub(super) fn parse(file: &'a Path, text: &'a str, schema: &'a Schema) -> Result<Self> {
        let top = DeTable::parse(text).map_err(|error| {
            let line = line_at(text, error.span().map_or(0, |span| span.start));
            let written = text.lines().nth(line - 1).unwrap_or_default();
            let shown: String = written.trim().chars().take(60).collect();
            // Text that was copied from a web page or a word processor looks right and is not.
            let cause = match written.contains(['\u{a0}', '\u{200b}', '“', '”', '‘', '’']) {
                true => "it has a curly quote or a special space; type the line anew",
                false => error.message(),
            };
            ConfigError::at_line(file, line, format!("`{shown}` is not valid TOML: {cause}"))
        })?;
        Ok(Self { file, text, schema, top: top.into_inner() })
    }

    /// The keys above the first section, and the sections. An unknown key anywhere comes before other faults.
    pub(super) fn top(&self) -> Result<Section<'_>> {
        let top = Section::new(self, "", None, &self.top)?;
        for value in top.values().filter(|value| self.schema.keys(&value.key).is_some()) {
            value.list(Value::section)?;
        }
        Ok(top)
    }

    fn error(&self, offset: usize, cause: impl Display) -> ConfigError {
        ConfigError::at_line(self.file, line_at(self.text, offset), cause)
    }
}

/// A table whose keys are all known. Letter case, and `-` for `_`, make no difference to a key.
pub(super) struct Section<'a> {
    document: &'a Document<'a>,
    name: String,
    offset: Option<usize>,
    values: BTreeMap<String, Value<'a>>,
}

impl<'a> Section<'a> {
    fn new(
        document: &'a Document<'a>,
        name: &str,
        offset: Option<usize>,
        table: &'a DeTable<'a>,
    ) -> Result<Self> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(written, _)| written.span().start);
        let mut values = BTreeMap::new();
        for (written, value) in entries {
            let fault = |cause: String| document.error(written.span().start, cause);
            let key = written.get_ref().trim().to_lowercase().replace('-', "_");
            if document.schema.keys(name).is_some_and(|keys| !keys.contains(&key.as_str())) {
                let advice = document.schema.advice(name, &key);
                return Err(fault(format!("unknown key `{}`; {advice}", written.get_ref())));
            }
            if values.insert(key.clone(), Value { document, key, value }).is_some() {
                return Err(fault(format!("`{}` is set twice", written.get_ref())));
            }
        }
        Ok(Self { document, name: name.to_owned(), offset, values })
    }

    pub(super) fn get(&self, key: &str) -> Option<&Value<'a>> {
        debug_assert!(self.document.schema.keys(&self.name).is_some_and(|keys| keys.contains(&key)), "{key}");
        self.values.get(key)
    }

    pub(super) fn require(&self, key: &str) -> Result<&Value<'a>> {
        self.get(key).ok_or_else(|| match self.offset {
            Some(offset) => self.document.error(offset, format!("{} lacks `{key}`", heading(&self.name))),
            None => ConfigError::in_file(self.document.file, format!("`{key}` is missing")),
        })
    }

    /// Reads `key` with `read` if it is there.
    pub(super) fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Reads `key` into `setting`, which keeps its default if the key is not there.
    pub(super) fn update<T>(
        &self,
        key: &str,
        setting: &mut T,
        read: impl FnOnce(&Value<'a>) -> Result<T>,
    ) -> Result<()> {
        if let Some(value) = self.optional(key, read)? {
            *setting = value;
        }
        Ok(())
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &Value<'a>> {
        self.values.values()
    }
}

/// The value of one key, or one item of a list.
#[derive(Clone)]
pub(super) struct Value<'a> {
    document: &'a Document<'a>,
    pub(super) key: String,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    pub(super) fn error(&self, cause: impl Display) -> ConfigError {
        self.document.error(self.value.span().start, format!("{}: {cause}", self.key))
    }

    /// The value as text, so that `1` and `"1"` mean the same.
    pub(super) fn text(&self) -> Result<String> {
        let text: Cow<'_, str> = match self.value.get_ref() {
            DeValue::String(text) => text.trim().into(),
            DeValue::Integer(number) => number.to_string().into(),
            DeValue::Float(number) => number.as_str().into(),
            DeValue::Boolean(flag) => flag.to_string().into(),
            DeValue::Datetime(time) => time.to_string().into(),
            DeValue::Array(_) | DeValue::Table(_) => {
                return Err(self.error("one value is needed, not a list or a section"));
            }
        };
        if text.is_empty() { Err(self.error("the value is empty")) } else { Ok(text.into_owned()) }
    }

    pub(super) fn parse<T: FromStr<Err: Display>>(&self) -> Result<T> {
        self.text()?.parse().map_err(|cause| self.error(cause))
    }

    pub(super) fn number<T: FromStr + PartialOrd + Display>(&self, range: RangeInclusive<T>) -> Result<T> {
        let text = self.text()?;
        text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
            self.error(format!("`{text}` is not a number from {} to {}", range.start(), range.end()))
        })
    }

    /// A part of a whole, written as `0.25` or `"25%"`.
    pub(super) fn share(&self, range: RangeInclusive<f64>) -> Result<f64> {
        let text = self.text()?;
        let share = match text.strip_suffix('%') {
            Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
            None => text.parse(),
        };
        share.ok().filter(|share| range.contains(share)).ok_or_else(|| {
            let (least, most) = range.into_inner();
            self.error(format!(
                "`{text}` is not a share from {least} to {most}; write it like 0.25 or \"25%\""
            ))
        })
    }

    pub(super) fn time(&self, range: RangeInclusive<Duration>) -> Result<Duration> {
        let TimeSpan(time) = self.parse()?;
        if range.contains(&time) {
            return Ok(time);
        }
        let (least, most) = (TimeSpan(*range.start()), TimeSpan(*range.end()));
        Err(self.error(format!("`{}` is not a time from {least} to {most}", self.text()?)))
    }

    pub(super) fn size(&self, least: ByteSize) -> Result<ByteSize> {
        let size = self.parse()?;
        if size < least {
            Err(self.error(format!("{size} is too small; the least is {least}")))
        } else {
            Ok(size)
        }
    }

    pub(super) fn flag(&self) -> Result<bool> {
        match self.text()?.to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            other => Err(self.error(format!("`{other}` is neither true nor false"))),
        }
    }

    /// A path from the file's folder, or from the user's home if it begins with `~`.
    pub(super) fn path(&self) -> Result<PathBuf> {
        let text = self.text()?;
        if let Ok(below_home) = Path::new(&text).strip_prefix("~") {
            let home = std::env::home_dir().ok_or_else(|| self.error("`~` is used, and HOME is not set"))?;
            return Ok(home.join(below_home));
        }
        if text.starts_with('~') {
            return Err(self.error("only `~/` stands for a home folder; write the path in full"));
        }
        Ok(self.document.file.parent().unwrap_or(Path::new("")).join(text))
    }

    /// The text of the file that the value names.
    pub(super) fn file_text(&self) -> Result<String> {
        read_text(&self.path()?, FILE_LIMIT).map_err(|cause| self.error(cause))
    }

    /// Reads each item with `read`. A lone value is a list of one.
    pub(super) fn list<T>(&self, read: impl FnMut(&Self) -> Result<T>) -> Result<Vec<T>> {
        let items = match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(|value| Self { value, ..self.clone() }).collect(),
            _ => vec![self.clone()],
        };
        items.iter().map(read).collect()
    }

    pub(super) fn section(&self) -> Result<Section<'a>> {
        match self.value.get_ref() {
            DeValue::Table(table) => {
                Section::new(self.document, &self.key, Some(self.value.span().start), table)
            }
            _ => Err(self
                .error(format!("this is a section; write {} and its keys below that", heading(&self.key)))),
        }
    }
}
