//! The macros with which `config/mod.rs` declares the settings.
//!
//! `section!` declares the struct for one table of the configuration file, and `config!` declares
//! `Config`, which holds them all. Both also generate the code that finds a table and sets a key
//! by name. The loader in `load.rs` uses only that, so the file, variables and flags all go through
//! one path, and a new setting needs no code of its own there.
//!
//! The macros name `section::` and `value::` by relative paths, so they work only in `mod.rs`.

use super::value::Input;

/// One table of settings, such as `[cache]`, whose keys can be listed and set by name. `section!`
/// implements it.
pub trait Section {
    /// Returns the table's keys, in the order of their declaration.
    fn keys(&self) -> Vec<Key>;

    /// Reads `input` as the value of `key`, and checks it. The error is a hint that says what to
    /// write instead. A key that the table does not have is ignored.
    fn set(&mut self, key: &str, input: &Input) -> Result<(), String>;
}

/// One key of a table, as it was declared.
pub struct Key {
    pub name: &'static str,
    /// The default as a user would write it, if the key has one.
    pub default: Option<&'static str>,
    /// Whether white space separates items in its value.
    pub is_list: bool,
    /// Whether its value is a number of bytes.
    pub is_size: bool,
}

/// Declares the struct for one table, with a public field for each key, and implements `Default`
/// and [`Section`] for it.
///
/// ```text
/// section! {
///     /// The struct's doc comment.
///     Upstream {
///         /// The field's doc comment.
///         ca_file: Option<File>,
///         starttls: bool = "false",
///         pool_size: usize = "64" where between(1, 10_000, "from 1 to 10000"),
///     }
/// }
/// ```
///
/// - A key's type implements `Value`, which reads it from the user's text.
/// - `= "default"` is written as a user would write it, and is read in the same way. A key without
///   it starts as its type's `Default`: `None`, or empty.
/// - `where check` may follow a default. `check` is an expression that can be called with a
///   reference to the user's value and returns `Result<(), String>`, with a hint as the error.
/// - A key that is a Rust keyword is declared as a raw identifier: `r#as` is the key `as`.
macro_rules! section {
    (
        $(#[$doc:meta])*
        $name:ident {
            $(
                $(#[$key_doc:meta])*
                $key:ident: $type:ty $(= $default:literal $(where $check:expr)?)?,
            )*
        }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq)]
        pub struct $name {
            $(
                $(#[$key_doc])*
                pub $key: $type,
            )*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: section!(@default_value $($default)?),)* }
            }
        }

        impl section::Section for $name {
            fn keys(&self) -> Vec<section::Key> {
                vec![$(
                    section::Key {
                        name: section!(@key_name $key),
                        default: section!(@default_text $($default)?),
                        is_list: <$type as value::Value>::IS_LIST,
                        is_size: <$type as value::Value>::IS_SIZE,
                    },
                )*]
            }

            fn set(&mut self, key: &str, input: &value::Input) -> Result<(), String> {
                $(
                    if key == section!(@key_name $key) {
                        self.$key = value::Value::read(input)?;
                        // This is `check(&self.key)?;` for a key with a `where`, and else nothing.
                        $($($check(&self.$key)?;)?)?
                    }
                )*
                Ok(())
            }
        }
    };

    // The rules that start with `@` are helpers of the rule above.

    // The key as the user writes it.
    (@key_name $key:ident) => { stringify!($key).trim_start_matches("r#") };

    // The value that a field starts with, without and with a declared default.
    (@default_value) => { Default::default() };
    (@default_value $default:literal) => {
        value::Value::read(&value::Input::from_text($default)).expect("a default is valid")
    };

    // The declared default as an `Option<&str>`.
    (@default_text) => { None };
    (@default_text $default:literal) => { Some($default) };
}

/// Declares `Config`, with a public field for each table, and the constants `TABLES` and `LISTS`,
/// which hold the tables' names.
///
/// ```text
/// config! {
///     tables { cache: Cache, }
///     lists { rule: Rule, }
/// }
/// ```
///
/// Each type is declared with `section!`. One under `tables` occurs once, is written `[cache]` in
/// the file, and becomes a field of type `Cache`. One under `lists` may be repeated, is written
/// `[[rule]]`, and becomes a field of type `Vec<Rule>`.
macro_rules! config {
    (
        tables { $($table:ident: $table_type:ty,)* }
        lists { $($list:ident: $list_type:ty,)* }
    ) => {
        /// All the settings, with a field for each table of the configuration file.
        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct Config {
            $(pub $table: $table_type,)*
            $(pub $list: Vec<$list_type>,)*
        }

        /// The names of the tables that occur once, written `[name]`.
        const TABLES: &[&str] = &[$(stringify!($table),)*];

        /// The names of the tables that may be repeated, written `[[name]]`.
        const LISTS: &[&str] = &[$(stringify!($list),)*];

        impl Config {
            /// Appends a table with the defaults to the list `name`, and returns its index. If
            /// `name` is not in `LISTS`, it does nothing and returns `None`.
            fn append_to_list(&mut self, name: &str) -> Option<usize> {
                $(
                    if name == stringify!($list) {
                        self.$list.push(Default::default());
                        return Some(self.$list.len() - 1);
                    }
                )*
                None
            }

            /// Removes all tables of the list `name`.
            fn clear_list(&mut self, name: &str) {
                $(
                    if name == stringify!($list) {
                        self.$list.clear();
                    }
                )*
            }

            /// Returns the table `name`, or the last table of the list `name`. Returns `None` for
            /// an unknown name or an empty list.
            fn section_mut(&mut self, name: &str) -> Option<&mut dyn section::Section> {
                match name {
                    $(stringify!($table) => Some(&mut self.$table),)*
                    $(stringify!($list) => Some(self.$list.last_mut()?),)*
                    _ => None,
                }
            }
        }
    };
}
