//! Turns the text of a setting into a value of the setting's type.
//!
//! Every type that a setting can have implements [`Value`]. The loader hands it an [`Input`], which
//! looks the same whether it came from the file, a variable, a flag or a declared default. This
//! file has the general types, such as numbers, durations and sizes. URLs, files and the parts of a
//! search have files of their own beside it.

use std::path::{Path, PathBuf};
use std::time::Duration;

/// The longest duration that a setting may have: ten years.
const MAX_DURATION: Duration = Duration::from_secs(3653 * 86_400);

/// A type that a setting can have.
pub trait Value: Sized {
    /// Whether white space separates items in it.
    const IS_LIST: bool = false;

    /// Whether it is a number of bytes.
    const IS_SIZE: bool = false;

    /// Reads a value from what the user wrote. The error is a hint that says what to write instead,
    /// to which the caller adds the setting's name.
    fn read(input: &Input) -> Result<Self, String>;
}

/// A value as the user gave it. Numbers and booleans from the file arrive as text too.
pub struct Input<'a> {
    pub written: Written<'a>,
    /// The folder that a relative path starts from. It is empty for the working directory.
    pub folder: &'a Path,
}

/// The text of an [`Input`].
pub enum Written<'a> {
    /// One text: a variable, a flag, a default, or a value in the file that is not an array.
    Single(&'a str),
    /// The items of an array in the file.
    List(&'a [String]),
}

impl<'a> Input<'a> {
    /// Returns the input for one text that does not come from a file.
    pub fn from_text(text: &'a str) -> Self {
        Self { written: Written::Single(text), folder: Path::new("") }
    }

    /// Returns the text without the white space around it, or a hint if the user gave a list.
    pub fn single(&self) -> Result<&'a str, String> {
        match self.written {
            Written::Single(text) => Ok(text.trim()),
            Written::List(_) => Err("give one value, not a list".to_owned()),
        }
    }
}

/// An optional setting is `Some` whenever it is written, and `None` only if it is left out.
impl<T: Value> Value for Option<T> {
    fn read(input: &Input) -> Result<Self, String> {
        T::read(input).map(Some)
    }
}

/// A list is written as an array, or as one text that [`split_list`] divides.
impl<T: Value> Value for Vec<T> {
    const IS_LIST: bool = true;

    fn read(input: &Input) -> Result<Self, String> {
        let read_item =
            |text| T::read(&Input { written: Written::Single(text), folder: input.folder });

        match input.written {
            Written::Single(text) => split_list(text).map(read_item).collect(),
            Written::List(items) => items.iter().map(String::as_str).map(read_item).collect(),
        }
    }
}

impl Value for String {
    fn read(input: &Input) -> Result<Self, String> {
        input.single().map(str::to_owned)
    }
}

/// A relative path starts from the input's folder.
impl Value for PathBuf {
    fn read(input: &Input) -> Result<Self, String> {
        let path = input.single()?;
        if path.is_empty() {
            return Err("give a path".to_owned());
        }
        Ok(input.folder.join(path))
    }
}

impl Value for bool {
    fn read(input: &Input) -> Result<Self, String> {
        let text = input.single()?.to_ascii_lowercase();
        text.parse().map_err(|_| "write true or false".to_owned())
    }
}

/// A whole number must fit in 32 bits, on every platform.
impl Value for usize {
    fn read(input: &Input) -> Result<Self, String> {
        match input.single()?.parse::<u32>() {
            Ok(number) => Ok(number as usize),
            Err(_) => Err("write a whole number, such as 64".to_owned()),
        }
    }
}

/// A duration is a number of seconds, or has a unit, as in `500ms` or `5m`.
impl Value for Duration {
    fn read(input: &Input) -> Result<Self, String> {
        let text = input.single()?;

        // `humantime` would read `5M` as five months.
        if text.contains('M') {
            return Err("`M` could mean minutes or months; write \"5m\" or \"150d\"".to_owned());
        }

        let parsed = match text.parse::<u64>() {
            Ok(seconds) => Ok(Duration::from_secs(seconds)),
            Err(_) => humantime::parse_duration(text),
        };
        match parsed {
            Ok(duration) if duration <= MAX_DURATION => Ok(duration),
            Ok(_) => Err("use at most ten years".to_owned()),
            Err(_) => Err("write a duration, such as \"90s\", \"5m\" or \"24h\"".to_owned()),
        }
    }
}

/// A number of times. It may be written `unlimited`, which is held as `u32::MAX`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Count(pub u32);

impl Value for Count {
    fn read(input: &Input) -> Result<Self, String> {
        let text = input.single()?;
        if text.eq_ignore_ascii_case("unlimited") {
            return Ok(Self(u32::MAX));
        }
        text.parse().map(Self).map_err(|_| "write a number, or \"unlimited\"".to_owned())
    }
}

/// A number of bytes. It may be written with a binary or a decimal unit, as in `512KiB` or `1GB`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Size(pub usize);

impl Size {
    /// One kibibyte.
    pub const KIB: Self = Self(1 << 10);

    /// One gibibyte.
    pub const GIB: Self = Self(1 << 30);
}

impl Value for Size {
    const IS_SIZE: bool = true;

    fn read(input: &Input) -> Result<Self, String> {
        if let Ok(size) = input.single()?.parse::<bytesize::ByteSize>()
            && let Ok(bytes) = usize::try_from(size.as_u64())
        {
            return Ok(Self(bytes));
        }
        Err("write a size, such as \"512KiB\" or \"256MiB\"".to_owned())
    }
}

impl Value for tracing::Level {
    fn read(input: &Input) -> Result<Self, String> {
        let levels = [
            ("error", Self::ERROR),
            ("warn", Self::WARN),
            ("info", Self::INFO),
            ("debug", Self::DEBUG),
        ];
        choose(input, &levels)
    }
}

/// The format of a log's lines.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    /// Each line is plain text, for people to read.
    Text,
    /// Each line is a JSON object.
    Json,
}

impl Value for LogFormat {
    fn read(input: &Input) -> Result<Self, String> {
        choose(input, &[("text", Self::Text), ("json", Self::Json)])
    }
}

/// The place to which the access log is written.
#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    /// Standard error, written `stderr`.
    Stderr,
    /// The file at this path.
    File(PathBuf),
}

impl Value for Destination {
    fn read(input: &Input) -> Result<Self, String> {
        match input.single()?.to_ascii_lowercase().as_str() {
            "stderr" => Ok(Self::Stderr),
            // Whoever writes one of these hardly means a file of that name.
            "true" | "false" | "stdout" | "-" => {
                Err("write \"stderr\" or a path, or leave it out".to_owned())
            }
            _ => PathBuf::read(input).map(Self::File),
        }
    }
}

/// A file's permission bits. They are always read as octal, so `660`, `0660` and `0o660` are equal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mode(pub u32);

impl Value for Mode {
    fn read(input: &Input) -> Result<Self, String> {
        const ALL_PERMISSIONS: u32 = 0o777;

        let digits = input.single()?.trim_start_matches("0o");
        match u32::from_str_radix(digits, 8) {
            Ok(bits) if bits <= ALL_PERMISSIONS => Ok(Self(bits)),
            _ => Err("write the mode in octal, such as \"0660\"".to_owned()),
        }
    }
}

/// Returns the items of a list that is written as one text, with commas or white space between.
pub fn split_list(text: &str) -> impl Iterator<Item = &str> {
    text.split([' ', ',', '\t', '\r', '\n']).filter(|item| !item.is_empty())
}

/// Reads a setting that is one of a few names, in any letter case. `choices` pairs each name with
/// its value. The error is a hint that lists the names.
pub fn choose<T: Copy>(input: &Input, choices: &[(&str, T)]) -> Result<T, String> {
    let text = input.single()?;
    for (name, value) in choices {
        if name.eq_ignore_ascii_case(text) {
            return Ok(*value);
        }
    }

    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
    Err(format!("write one of {}", names.join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read<T: Value>(text: &str) -> Result<T, String> {
        T::read(&Input::from_text(text))
    }

    #[test]
    fn a_minute_can_be_written_in_several_ways() {
        for text in ["60", "60s", "1m", " 60 s ", "1min"] {
            assert_eq!(read(text), Ok(Duration::from_secs(60)), "{text}");
        }
        for text in ["1M", "-1", "soon", "", "99999999999999"] {
            assert!(read::<Duration>(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        assert_eq!(read("2MiB"), Ok(Size(2 << 20)));
        assert_eq!(read("2 MB"), Ok(Size(2_000_000)));
        assert_eq!(read("512"), Ok(Size(512)));
        assert!(read::<Size>("-1").is_err());
    }
}
