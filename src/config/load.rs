//! Builds a [`Config`] from the defaults, the TOML file, `TTLDAP_*` variables and flags, of which
//! each overrides those before it.
//!
//! The command line fills in [`Sources`], which is loaded at the start and again on each reload.
//! Every value, from whichever source, becomes text and goes to `Section::set` under the names of
//! its table and key. `TABLES` names the tables that occur once (`[cache]`), and `LISTS` those that
//! may be repeated (`[[rule]]`).
//!
//! Loading stops at the first mistake, and the error names its *place*: `FILE:LINE`, a variable or
//! a flag.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::DeValue;

use super::conflicts::Conflict;
use super::document::{ConfigError, parse, place_in, read, scalar_text, socket_in};
use super::names::{self, heading, hint_for_unknown, key_names, top_level_problem};
use super::value::{Input, Value, Written, split_list};
use super::warnings::{self, Warning};
use super::{Config, LISTS, TABLES, backslashes};

/// The variable that names the configuration file. It is not a setting itself.
const FILE_VARIABLE: &str = "TTLDAP_CONFIG";

/// The variable for `admin.socket`.
const SOCKET_VARIABLE: &str = "TTLDAP_ADMIN_SOCKET";

/// Everything that a configuration is made from.
#[derive(Clone, Default)]
pub struct Sources {
    /// The configuration file. Without it, the one that `TTLDAP_CONFIG` names is read, if any.
    pub file: Option<PathBuf>,
    /// The `TTLDAP_*` variables, each as its name and value. One with a blank value is ignored.
    pub variables: Vec<(String, String)>,
    /// The flags, each as its name and value. `--log-level` means the same as `TTLDAP_LOG_LEVEL`,
    /// and so on.
    pub flags: Vec<(&'static str, String)>,
}

impl Sources {
    /// Reads and checks the whole configuration, including the files that settings name.
    ///
    /// Warnings are returned with it, because they cannot be logged before the log is configured.
    pub fn load(&self) -> Result<(Config, Vec<Warning>), ConfigError> {
        let mut loader = Loader::default();
        if let Some(path) = self.file_path() {
            loader.read_file(path)?;
        }
        self.apply_variables(&mut loader)?;

        for (flag, value) in &self.flags {
            let name = flag.trim_start_matches('-').replace('-', "_");
            loader.apply_override(&name, value, flag)?;
        }
        loader.finish()
    }

    /// Finds only `admin.socket`, for the commands that talk to a running proxy.
    ///
    /// Whoever runs one may be unable to read the files that other settings name, and the file may
    /// be half edited while the proxy runs on. So its mistakes count only if they hide the socket.
    pub fn admin_socket(&self) -> Result<Option<PathBuf>, ConfigError> {
        let mut variables = self.non_blank_variables();
        if let Some((_, path)) = variables.find(|(it, _)| it.eq_ignore_ascii_case(SOCKET_VARIABLE))
        {
            return Ok(Some(path.trim().into()));
        }

        let Some(path) = self.file_path() else { return Ok(None) };
        let bytes = read(path)?;
        let folder = path.parent().unwrap_or(path);
        let socket = socket_in(&String::from_utf8_lossy(&bytes)).and_then(|text| {
            PathBuf::read(&Input { written: Written::Single(&text), folder }).ok()
        });
        if socket.is_none() {
            parse(path, &bytes)?;
        }
        Ok(socket)
    }

    /// Gives `loader` the variables. Those of a list replace all its tables from the file.
    fn apply_variables(&self, loader: &mut Loader) -> Result<(), ConfigError> {
        let mut list_items = BTreeMap::<_, Vec<_>>::new();
        for (variable, value) in self.non_blank_variables() {
            let name = variable.trim_start_matches("TTLDAP_");
            if let Some((list, number, key)) = list_key_of(name) {
                list_items.entry((list, number)).or_default().push((key, value, variable));
            } else if variable != FILE_VARIABLE && !loader.apply_override(name, value, variable)? {
                // Kubernetes sets TTLDAP_PORT and others for a service of that name, so an unknown
                // variable is no error.
                loader.warnings.push(Warning::unknown_variable(variable));
            }
        }

        for ((list, _), settings) in &list_items {
            let (_, _, first_variable) = settings[0];
            if loader.places.remove(*list).is_some() {
                loader.replaced_lists.push(list);
                loader.warnings.push(Warning::replaced_list(first_variable, list));
            }
            loader.config.clear_list(list);
        }
        for ((list, _), settings) in list_items {
            let (_, _, first_variable) = settings[0];
            loader.begin_table(list, first_variable);
            for (key, value, variable) in settings {
                loader.set(list, key, Written::Single(value), variable)?;
            }
        }
        Ok(())
    }

    /// Returns the path of the configuration file, if one is named.
    pub fn file_path(&self) -> Option<&Path> {
        if let Some(path) = &self.file {
            return Some(path);
        }
        let (_, path) = self.non_blank_variables().find(|(name, _)| name == FILE_VARIABLE)?;
        Some(Path::new(path))
    }

    /// Returns the variables that count as set: a blank value is the same as none.
    fn non_blank_variables(&self) -> impl Iterator<Item = &(String, String)> {
        self.variables.iter().filter(|(_, value)| !value.trim().is_empty())
    }
}

/// A configuration while it is being read.
#[derive(Default)]
struct Loader {
    /// The defaults, with what has been read so far.
    config: Config,
    /// The place at which each `table.key` and `list.index.key` was last set, and at which each
    /// `table` and `list.index` began. A [`Conflict`] blames one of these names.
    places: HashMap<String, String>,
    /// The index, within its list, of the table that was appended last.
    list_index: usize,
    /// The folder that relative paths start from. It is the file's folder while the file is being
    /// read, and empty afterwards, so that a variable's path starts from the working directory.
    folder: PathBuf,
    /// The lists whose tables in the file variables have replaced.
    replaced_lists: Vec<&'static str>,
    warnings: Vec<Warning>,
}

impl Loader {
    /// Applies every table of the TOML file at `path`.
    fn read_file(&mut self, path: &Path) -> Result<(), ConfigError> {
        let bytes = read(path)?;
        let (source, document) = parse(path, &bytes)?;
        let place_at = |offset| place_in(path, &bytes, offset);

        self.folder = path.parent().unwrap_or(path).to_owned();
        for (name, content) in &document {
            let table = name.get_ref().as_ref();

            // A `[table]` has one body of keys, and a `[[list]]` has one for each repeat.
            let not_a_table =
                || ConfigError::new(place_at(name.span().start), top_level_problem(table));
            let bodies = match content.get_ref() {
                DeValue::Table(_) if TABLES.contains(&table) => std::slice::from_ref(content),
                DeValue::Array(items) if LISTS.contains(&table) => items,
                _ => return Err(not_a_table()),
            };

            for body in bodies {
                let keys = body.get_ref().as_table().ok_or_else(not_a_table)?;
                self.begin_table(table, &place_at(body.span().start));
                for (key, value) in keys {
                    let place = place_at(key.span().start);
                    self.read_key(table, key.get_ref(), value, source, &place)?;
                }
            }
        }
        self.folder.clear();
        Ok(())
    }

    /// Notes that `table` begins at `place`. If it is a list, this appends a table to it, which
    /// takes the keys that are set next.
    fn begin_table(&mut self, table: &str, place: &str) {
        self.places.insert(table.to_owned(), place.to_owned());
        if let Some(index) = self.config.append_to_list(table) {
            self.list_index = index;
            self.places.insert(format!("{table}.{index}"), place.to_owned());
        }
    }

    /// Applies one `key = value` of the file, whose text is `source`. An unknown key is an error.
    fn read_key(
        &mut self,
        table: &str,
        key: &str,
        value: &Spanned<DeValue>,
        source: &str,
        place: &str,
    ) -> Result<(), ConfigError> {
        let Some(declared) = names::key(table, key) else {
            let hint = hint_for_unknown(key, &key_names(table));
            let problem = format!("{} has no key `{key}`; {hint}", heading(table));
            return Err(ConfigError::new(place, problem));
        };
        if !declared.is_list
            && let Some(problem) =
                backslashes::explain_control_character(key, &source[value.span()])
        {
            return Err(ConfigError::new(place, problem));
        }

        let to_text = |value: &Spanned<DeValue>| {
            scalar_text(value.get_ref()).ok_or_else(|| {
                ConfigError::new(place, format!("write {table}.{key} as text in quotes"))
            })
        };
        match value.get_ref() {
            DeValue::Array(items) => {
                let texts: Vec<_> = items.iter().map(to_text).collect::<Result<_, _>>()?;
                self.set(table, key, Written::List(&texts), place)
            }
            _ => {
                let text = to_text(value)?;
                self.set(table, key, Written::Single(&text), place)
            }
        }
    }

    /// Applies a variable or a flag, and returns whether `name` is that of a setting.
    ///
    /// `name` is a table and a key joined by `_`, such as `cache_max_ttl`, in any letter case.
    /// `upstream` is short for `upstream_urls`. The only list that is set this way is `listen`,
    /// whose URLs replace all the `[[listen]]` tables.
    fn apply_override(
        &mut self,
        name: &str,
        value: &str,
        place: &str,
    ) -> Result<bool, ConfigError> {
        let name = name.to_ascii_lowercase();
        if name == "listen" {
            self.replace_listeners(value, place)?;
            return Ok(true);
        }

        let full_name = if name == "upstream" { "upstream_urls" } else { &name };
        let Some((table, key)) = full_name.split_once('_') else { return Ok(false) };
        let is_setting = TABLES.contains(&table) && key_names(table).contains(&key);
        if is_setting {
            self.set(table, key, Written::Single(value), place)?;
        }
        Ok(is_setting)
    }

    /// Replaces the `[[listen]]` tables by one for each of `urls`, with its other keys at their
    /// defaults.
    fn replace_listeners(&mut self, urls: &str, place: &str) -> Result<(), ConfigError> {
        self.config.listen.clear();
        for url in split_list(urls) {
            self.begin_table("listen", place);
            self.set("listen", "url", Written::Single(url), place)?;
        }
        Ok(())
    }

    /// Sets one key. In a list, it is set in the last table.
    fn set(
        &mut self,
        table: &str,
        key: &str,
        written: Written,
        place: &str,
    ) -> Result<(), ConfigError> {
        let setting = if LISTS.contains(&table) {
            format!("{table}.{}.{key}", self.list_index)
        } else {
            format!("{table}.{key}")
        };
        self.places.insert(setting, place.to_owned());

        if let (Written::Single(text), Some(declared)) = (&written, names::key(table, key)) {
            self.warnings.extend(Warning::if_unit_is_missing(table, &declared, text, place));
        }
        let Some(section) = self.config.section_mut(table) else { return Ok(()) };

        let input = Input { written, folder: &self.folder };
        // The error does not repeat the value, because a mistaken URL may hold a password.
        section
            .set(key, &input)
            .map_err(|hint| ConfigError::new(place, format!("bad value for {table}.{key}; {hint}")))
    }

    /// Fills in the defaults that depend on what was set, and checks the settings against each
    /// other.
    fn finish(mut self) -> Result<(Config, Vec<Warning>), ConfigError> {
        if self.config.listen.is_empty() {
            self.config.append_to_list("listen");
        }

        let is_set = |setting| self.places.contains_key(setting);
        let upstream = &mut self.config.upstream;
        if !is_set("upstream.search_timeout") {
            upstream.search_timeout = upstream.timeout;
        }
        if !is_set("upstream.bind_timeout") && is_set("upstream.timeout") {
            upstream.bind_timeout = upstream.timeout;
        }

        if let Err(Conflict { setting, mut problem }) = self.config.check() {
            // A setting that was never written has no place, so its name stands for one.
            let place = self.places.get(&setting).unwrap_or(&setting);
            // The mistake may be a key that the file has, and the variables lack.
            if let Some((list, _, _)) = list_key_of(place.trim_start_matches("TTLDAP_"))
                && self.replaced_lists.contains(&list)
            {
                problem += &format!(" (variables replace every [[{list}]] in the file)");
            }
            return Err(ConfigError::new(place, problem));
        }
        self.warnings.extend(warnings::shadowed_rules(&self.config.rule));
        self.warnings.extend(warnings::open_listeners(&self.config.listen));
        Ok((self.config, self.warnings))
    }
}

/// Reads the name of a variable, without `TTLDAP_`, that sets a key in a list. That is `LIST_KEY`
/// or `LIST_NUMBER_KEY`, and gives the list, any number and the key. `TTLDAP_LISTEN` sets the
/// listeners.
fn list_key_of(name: &str) -> Option<(&'static str, Option<u32>, &'static str)> {
    let name = name.to_ascii_lowercase();
    let (list, rest) = name.split_once('_')?;
    let list = *LISTS.iter().find(|&&it| it == list && it != "listen")?;

    let numbered =
        rest.split_once('_').and_then(|(number, key)| Some((Some(number.parse().ok()?), key)));
    let (number, key) = numbered.unwrap_or((None, rest));
    Some((list, number, names::key(list, key)?.name))
}

#[cfg(test)]
mod tests {
    use toml::de::DeTable;

    use super::*;
    use crate::config::names::keys;
    use crate::config::section::Key;

    #[test]
    fn an_anonymous_as_that_is_not_public_is_blamed_at_its_own_line() {
        let text = "[upstream]
            urls = 'ldap://127.0.0.1:1'
            [[listen]]
            url = 'ldap://127.0.0.1:2'
            [[listen]]
            url = 'ldap://127.0.0.1:3'
            anonymous_as = 'cn=a'
            [[listen]]
            anonymous_as = 'cn=b'";
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();

        let sources = Sources { file: Some(file.path().to_owned()), ..Sources::default() };
        let said = sources.load().err().unwrap().to_string();
        assert!(said.contains(":7: anonymous_as is \"cn=a\""), "{said}");
    }

    /// Every setting stands in the example as `key = value` or `#key = value`, under its table.
    #[test]
    fn the_example_shows_every_key_with_its_default() {
        let example = include_str!("../../config/ttldap.toml");
        let mut uncommented = String::new();
        for line in example.lines() {
            let is_prose = line.starts_with("# ") || line == "#";
            if !is_prose {
                uncommented.push_str(line.trim_start_matches('#'));
                uncommented.push('\n');
            }
        }

        let document = DeTable::parse(&uncommented).unwrap().into_inner();
        assert_eq!(document.len(), TABLES.len() + LISTS.len());
        for (table, body) in &document {
            // A list is shown by its first table.
            let body = body.get_ref().as_array().map_or(body, |items| &items[0]);
            let shown = body.get_ref().as_table().unwrap();
            assert_eq!(shown.len(), keys(table.get_ref()).len(), "keys of {table}");

            for Key { name: key, default, .. } in keys(table.get_ref()) {
                let value = shown.get(key).unwrap_or_else(|| panic!("{table}.{key} is missing"));
                if let Some(default) = default {
                    assert_eq!(scalar_text(value.get_ref()).unwrap(), default, "{table}.{key}");
                }
            }
        }
    }
}
