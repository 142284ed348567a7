//! Knows the names of the tables and their keys, and what to say of a name that is none of them.

use super::section::Key;
use super::{Config, LISTS, TABLES};

/// The most typing mistakes in a name for which an error still asks "did you mean".
const MAX_TYPOS: usize = 2;

/// Returns the key `name` of `table`, if it has one.
pub fn key(table: &str, name: &str) -> Option<Key> {
    keys(table).into_iter().find(|key| key.name == name)
}

/// Returns the keys of the table or list with this name. An unknown name has none.
pub fn keys(table: &str) -> Vec<Key> {
    // Only a value of a table's type can list its keys, so one is made for the purpose.
    let mut config = Config::default();
    config.append_to_list(table);
    match config.section_mut(table) {
        Some(section) => section.keys(),
        None => Vec::new(),
    }
}

/// Returns the names of those keys.
pub fn key_names(table: &str) -> Vec<&'static str> {
    keys(table).iter().map(|key| key.name).collect()
}

/// Returns the line that begins a table in the file: `[name]`, or `[[name]]` for a list.
pub fn heading(table: &str) -> String {
    if LISTS.contains(&table) { format!("[[{table}]]") } else { format!("[{table}]") }
}

/// Returns what to say of a name at the top level of the file that is not a table's, or that is a
/// table's but is written in the wrong form, such as `[rule]` for `[[rule]]`.
pub fn top_level_problem(name: &str) -> String {
    let tables = [LISTS, TABLES].concat();
    if tables.contains(&name) {
        let keys = key_names(name).join(", ");
        format!("write {} on a line of its own, with its keys below: {keys}", heading(name))
    } else {
        format!("`{name}` is not a table; {}", hint_for_unknown(name, &tables))
    }
}

/// Returns a hint for a name that is not among `choices`. It names the first table that has such a
/// key, or else the choice that is spelled most like it, or else all the choices.
pub fn hint_for_unknown(name: &str, choices: &[&str]) -> String {
    for table in TABLES.iter().chain(LISTS) {
        if key_names(table).contains(&name) {
            return format!("`{name}` belongs under {}", heading(table));
        }
    }

    let lower_case = name.to_lowercase();
    let typos = |choice: &str| strsim::damerau_levenshtein(&lower_case, choice);
    match choices.iter().min_by_key(|choice| typos(choice)) {
        Some(nearest) if typos(nearest) <= MAX_TYPOS => format!("did you mean `{nearest}`?"),
        _ => format!("the choices are {}", choices.join(", ")),
    }
}
