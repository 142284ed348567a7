//! Reads the configuration file as a TOML document, and names the places in it for errors.

use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::{backslashes, text};

/// A mistake in the configuration.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    /// Where the mistake is: a file, `FILE:LINE`, a variable or a flag. For a setting that is
    /// missing, it is the setting's name.
    place: String,
    /// What is wrong, with a hint on how to fix it.
    problem: String,
}

impl ConfigError {
    pub(super) fn new(place: impl ToString, problem: impl Into<String>) -> Self {
        Self { place: place.to_string(), problem: problem.into() }
    }
}

/// Returns the text of the configuration file.
pub fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
    text::read(path)
        .map_err(|cause| ConfigError::new(path.display(), format!("cannot be read: {cause}")))
}

/// Parses the `bytes` of the file at `path` as TOML, and returns them as text too.
pub fn parse<'a>(path: &Path, bytes: &'a [u8]) -> Result<(&'a str, DeTable<'a>), ConfigError> {
    let source = std::str::from_utf8(bytes).map_err(|cause| {
        let place = place_in(path, bytes, cause.valid_up_to());
        ConfigError::new(place, "this line is not UTF-8; save the file as UTF-8")
    })?;

    let document = DeTable::parse(source).map_err(|cause| {
        let offset = cause.span().unwrap_or_default().start;
        let problem = backslashes::explain_syntax_error(source, offset)
            .unwrap_or_else(|| format!("this is not TOML: {}", cause.message()));
        ConfigError::new(place_in(path, bytes, offset), problem)
    })?;
    Ok((source, document.into_inner()))
}

/// Returns the text of `admin.socket` in a configuration file that may have mistakes elsewhere.
pub fn socket_in(source: &str) -> Option<String> {
    let find = |source: &str| {
        let (document, _mistakes) = DeTable::parse_recoverable(source);
        let socket = document.get_ref().get("admin")?.get_ref().get("socket")?;
        // The parser would make do with a path that is cut off.
        scalar_text(DeValue::parse(source.get(socket.span())?).ok()?.get_ref())
    };

    // An unclosed bracket or quote swallows the tables after it.
    find(source).or_else(|| {
        let mut headings = source.match_indices("[admin]").map(|(offset, _)| offset);
        let starts_line =
            |&offset: &usize| source[..offset].trim_end_matches([' ', '\t']).ends_with('\n');
        find(&source[headings.find(starts_line)?..])
    })
}

/// Returns `FILE:LINE` for the byte at `offset` among the `bytes` of the file at `path`.
pub fn place_in(path: &Path, bytes: &[u8], offset: usize) -> String {
    let line_ends_before = bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count();
    format!("{}:{}", path.display(), line_ends_before + 1)
}

/// Returns a TOML string, boolean or number as the text that a variable would hold, and `None` for
/// any other value.
pub fn scalar_text(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        // Only a file mode is written in octal. It is read as octal, so its digits must stay.
        DeValue::Integer(integer) if integer.radix() == 8 => {
            Some(format!("0o{}", integer.as_str()))
        }
        DeValue::Integer(integer) => {
            let number = i128::from_str_radix(integer.as_str(), integer.radix()).ok()?;
            Some(number.to_string())
        }
        DeValue::Float(float) => Some(float.as_str().to_owned()),
        _ => None,
    }
}
