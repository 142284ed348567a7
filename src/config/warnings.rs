//! Finds what is valid in a configuration, and is most likely a mistake all the same.

use std::fmt;

use super::section::Key;
use super::value::{Input, Value};
use super::{Listen, Rule, Size};
use crate::ldap::{Dn, Match};

/// A size without a unit surely lacks one if its default is more than this many times as large.
const UNIT_FACTOR: usize = 1024;

/// Something that the proxy logs at the start and on a reload, and that `ttldap check` notes.
pub struct Warning {
    /// What looks wrong.
    pub problem: String,
    /// What to do about it, as a sentence.
    pub hint: String,
}

impl Warning {
    /// Makes the warning for a `TTLDAP_*` variable that sets nothing.
    pub(super) fn unknown_variable(variable: &str) -> Self {
        let problem = format!("{variable} is not a setting, and is ignored");
        let hint = if variable.starts_with("TTLDAP_LISTEN_") {
            "TTLDAP_LISTEN sets only the listeners' URLs. Their other keys need the file."
        } else {
            "Check its spelling."
        };
        Self { problem, hint: hint.to_owned() }
    }

    /// Makes the warning for a `variable` that takes the place of the file's tables of `list`.
    pub(super) fn replaced_list(variable: &str, list: &str) -> Self {
        let problem = format!("{variable} is set, so every [[{list}]] in the file is ignored");
        Self { problem, hint: "Set them all in the file, or all by variables.".to_owned() }
    }

    /// Makes a warning if `text`, which is set for `key` of `table` at `place`, is a size that
    /// surely lacks its unit.
    pub(super) fn if_unit_is_missing(
        table: &str,
        key: &Key,
        text: &str,
        place: &str,
    ) -> Option<Self> {
        if !key.is_size {
            return None;
        }
        let number: usize = text.trim().parse().ok()?;
        let Size(default) = Size::read(&Input::from_text(key.default?)).ok()?;
        if number == 0 || number > default / UNIT_FACTOR {
            return None;
        }

        // This is the unit with which the number comes nearest to the default.
        let unit = if number <= default >> 16 { "MiB" } else { "KiB" };
        Some(Self {
            problem: format!("{place}: {table}.{} has no unit, so it is {number} bytes", key.name),
            hint: format!(
                "Write the unit that you mean, as in \"{number}{unit}\" or \"{number}B\"."
            ),
        })
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}. {}", self.problem, self.hint)
    }
}

/// Returns a warning for each listener that lets anyone read all that an account may.
pub(super) fn open_listeners(listeners: &[Listen]) -> impl Iterator<Item = Warning> {
    listeners.iter().filter(|listen| listen.allow_filters.is_none()).filter_map(|listen| {
        let account = listen.anonymous_as.as_ref()?;
        Some(Warning {
            problem: format!(
                "{} has anonymous_as and no allow_filters, so whoever reaches it can read all \
                 that {account} can",
                listen.url
            ),
            hint: "List the devices' filters, as in allow_filters = [\"(cn=?)\"].".to_owned(),
        })
    })
}

/// Returns a warning for each rule that can never apply, since the first rule that matches does.
pub(super) fn shadowed_rules(rules: &[Rule]) -> impl Iterator<Item = Warning> {
    rules.iter().enumerate().filter_map(|(index, rule)| {
        let earlier = 1 + rules[..index].iter().position(|earlier| shadows(earlier, rule))?;
        let number = index + 1;
        Some(Warning {
            problem: format!(
                "[[rule]] {number} never applies, because [[rule]] {earlier} shadows it: that \
                 matches the same searches first"
            ),
            hint: "Put the narrower rule before the wider one.".to_owned(),
        })
    })
}

/// Tells whether `earlier` matches every search that `later` does.
fn shadows(earlier: &Rule, later: &Rule) -> bool {
    let covers_class = earlier.object_class.as_ref().is_none_or(|wide| {
        later.object_class.as_ref().is_some_and(|narrow| narrow.eq_ignore_ascii_case(wide))
    });
    let covers_base = earlier.base.as_ref().is_none_or(|wide| {
        let narrow = later.base.as_ref().map_or(Dn::ROOT, |base| base.dn.clone());
        narrow.lies_under(&wide.dn) == Match::Yes
    });
    covers_class && covers_base
}
