//! `[package.metadata.tile]`.

use tile_compiler::front::suggestion;
use toml::de::DeValue;

use super::{ManifestFile, Package, Value};
use crate::{Env, Error, arch};

/// A package's settings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The architectures to build, unless the default will do.
    pub arch: Option<Vec<&'static str>>,
    /// What to do when the images that a package carries do not serve.
    pub prebuilt: Prebuilt,
    /// What `cargo tile audit` demands.
    pub audit: Policy,
}

/// What a build does when a package's prebuilt images are stale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Prebuilt {
    /// It compiles the kernel, and warns.
    #[default]
    Prefer,
    /// It stops.
    Require,
    /// It never looks at them.
    Ignore,
}

impl Prebuilt {
    const NAMES: &str = r#""prefer", "require" or "ignore""#;

    fn named(name: &str) -> Option<Self> {
        match name.trim().to_lowercase().as_str() {
            "prefer" => Some(Self::Prefer),
            "require" => Some(Self::Require),
            "ignore" => Some(Self::Ignore),
            _ => None,
        }
    }

    /// What `TILE_PREBUILT` says, or else the package.
    pub(crate) fn chosen(env: &Env, package: &Package) -> Result<Self, Error> {
        let Some(name) = env.setting("TILE_PREBUILT") else {
            return Ok(package.settings.prebuilt);
        };
        let message = || format!("expected {}, found {name:?}", Self::NAMES);
        Self::named(&name.to_string_lossy())
            .ok_or_else(|| Error::setting("TILE_PREBUILT", message()))
    }
}

/// What an artifact must offer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// The architectures on which every kernel must run.
    pub require: Vec<&'static str>,
    /// Whether PTX, which a driver has to compile, does not count.
    pub native: bool,
    /// The most bytes of images.
    pub max_size: Option<u64>,
}

impl Settings {
    pub(super) fn parse(file: &ManifestFile, table: Option<&Value>) -> Result<Self, Error> {
        let mut settings = Self::default();
        let [arch, prebuilt, audit] = fields(file, table, ["arch", "prebuilt", "audit"])?;
        settings.arch = arch.map(|value| architectures(file, value)).transpose()?;
        if let Some(value) = prebuilt {
            settings.prebuilt = (value.get_ref().as_str().and_then(Prebuilt::named))
                .ok_or_else(|| expected(file, value, Prebuilt::NAMES))?;
        }
        let [require, native, size] = fields(file, audit, ["require", "native", "max-size"])?;
        if let Some(value) = require {
            settings.audit.require = architectures(file, value)?;
        }
        if let Some(value) = native {
            settings.audit.native = (value.get_ref().as_bool())
                .ok_or_else(|| expected(file, value, "`true` or `false`"))?;
        }
        if let Some(value) = size {
            let size = match value.get_ref() {
                DeValue::String(text) => parse_size(text),
                DeValue::Integer(number) if number.radix() == 10 => parse_size(number.as_str()),
                _ => return Err(expected(file, value, r#"a size such as "4 MiB""#)),
            };
            settings.audit.max_size =
                Some(size.map_err(|why| file.error(value.span().start, why))?);
        }
        Ok(settings)
    }
}

pub(super) fn expected(file: &ManifestFile, value: &Value, what: &str) -> Error {
    let found = file.text.get(value.span()).unwrap_or_default();
    let found = found.lines().next().unwrap_or_default();
    file.error(
        value.span().start,
        format!("expected {what}, found `{found}`"),
    )
}

/// The value of each of `names` in a table that may hold nothing else.
pub(super) fn fields<'v, 'a, const N: usize>(
    file: &ManifestFile,
    table: Option<&'v Value<'a>>,
    names: [&str; N],
) -> Result<[Option<&'v Value<'a>>; N], Error> {
    let mut values = [None; N];
    let Some(table) = table else {
        return Ok(values);
    };
    let entries = table.get_ref().as_table();
    for (key, value) in entries.ok_or_else(|| expected(file, table, "a table"))? {
        let (name, offset) = (key.get_ref().as_ref(), key.span().start);
        let position = names
            .iter()
            .position(|known| *known == name)
            .ok_or_else(|| {
                let advice = suggestion(&name.to_lowercase(), names)
                    .unwrap_or_else(|| format!("expected one of `{}`", names.join("`, `")));
                file.error(offset, format!("unknown tile setting `{name}`; {advice}"))
            })?;
        values[position] = Some(value);
    }
    Ok(values)
}

/// One string of names, or an array of them.
fn architectures(file: &ManifestFile, value: &Value) -> Result<Vec<&'static str>, Error> {
    let list = value.get_ref().as_array();
    let mut all = String::new();
    for entry in list.map_or(std::slice::from_ref(value), |list| list) {
        let text = match entry.get_ref() {
            DeValue::String(text) => text,
            DeValue::Float(capability) => capability.as_str(),
            DeValue::Integer(capability) => capability.as_str(),
            _ => {
                return Err(expected(
                    file,
                    entry,
                    r#"architectures such as ["cpu", "sm_80"]"#,
                ));
            }
        };
        arch::parse_list(text).map_err(|why| file.error(entry.span().start, why))?;
        all += &format!(" {text}");
    }
    arch::parse_list(&all).map_err(|why| file.error(value.span().start, why))
}

/// Reads a number of bytes, such as `4096`, `500 kB` or `1.5MiB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let compact: String = text
        .chars()
        .filter(|&c| c != '_' && !c.is_whitespace())
        .collect();
    let (number, unit) =
        compact.split_at(compact.find(char::is_alphabetic).unwrap_or(compact.len()));
    let scale: Option<u64> = match unit.to_lowercase().as_str() {
        "" | "b" => Some(1),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        "k" | "kib" => Some(1 << 10),
        "m" | "mib" => Some(1 << 20),
        "g" | "gib" => Some(1 << 30),
        _ => None,
    };
    match (number.parse::<f64>(), scale) {
        (Ok(number @ 0.0..), Some(scale)) => Ok((number * scale as f64).round() as u64),
        _ => Err(format!(
            "`{text}` is not a size; write one like `500 kB` or `1.5 MiB`"
        )),
    }
}
