//! The attributes that a table's rows have, and how a row is cut down to those that a lookup asks
//! for.
//!
//! A *column* is one name under which attributes are asked for or sent. Where a server might send
//! anything but the attributes by the very names in a list, the list does not fit.

use std::ops::Range;
use std::sync::Arc;

use super::definition::Definition;
use super::keys::KeySet;
use super::obstacle::{LoadError, Obstacle};
use crate::ldap::ber::{self, Reader};
use crate::ldap::{self, Entry, NO_ATTRIBUTES, without_options};
use crate::proxy::invalidation::{Attribute, Schema};

/// The most columns that a table may have.
const MAX_COLUMNS: usize = 1024;

/// The most names that the attribute list of a lookup may have.
const MAX_NAMES: usize = 128;

/// The name that asks for all user attributes.
const ALL_USER_ATTRIBUTES: &[u8] = b"*";

/// The columns of one table.
pub struct Columns {
    list: Vec<Column>,
    /// The attribute list with which the rows were read.
    requested: Vec<String>,
    /// The names of the keys.
    keys: Vec<String>,
    pub schema: Arc<Schema>,
    /// A random number that is drawn again whenever a column is added.
    version: u64,
}

/// One name of an attribute type, without options.
pub struct Column {
    name: Box<[u8]>,
    pub attribute: Attribute,
    /// The keys whose lookups test it: its own, and those of its supertypes.
    pub keys: KeySet,
    /// Whether asking for the name brings just what the rows have by that name.
    is_exact: bool,
}

/// How a server shapes an entry for an attribute list. OpenLDAP heeds neither.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Style {
    /// Whether the attributes come in the order of the list, and not in the entry's own.
    pub follows_order: bool,
    /// Whether their names are spelled as in the list.
    pub follows_spelling: bool,
}

/// What an attribute list takes of a row. It is kept for the next lookup, which is likely to have
/// the same list.
#[derive(Default)]
pub struct Projection {
    /// The list in BER, and the [`Columns::version`] for which this holds.
    made_for: (Vec<u8>, u64),
    extent: Extent,
    /// Where the names lie in that list.
    names: Vec<Range<usize>>,
    /// A bit for the length of each name, modulo 64, which rules out most attributes at once.
    lengths: u64,
}

/// Which attributes a projection takes.
#[derive(Clone, Copy, Default, PartialEq)]
enum Extent {
    /// All that the row has.
    #[default]
    Whole,
    /// Those that it names.
    Named,
    /// Those, and all user attributes.
    NamedAndUser,
}

impl Columns {
    /// Makes the columns of the names that the rows of `definition` are read with.
    pub fn new(definition: &Definition, schema: Arc<Schema>) -> Result<Self, LoadError> {
        let mut columns = Self {
            list: Vec::new(),
            requested: definition.attributes.clone(),
            keys: definition.keys().to_vec(),
            schema,
            version: fastrand::u64(1..),
        };
        for name in &definition.attributes {
            if name.starts_with(|c: char| c.is_ascii_alphabetic()) && !name.contains(';') {
                columns.note(name.as_bytes())?;
            }
        }

        let is_unlisted = |key: &&String| {
            columns.schema.attribute(key.as_bytes()).is_operational
                && columns.find(key.as_bytes()).is_none()
                && !columns.has_requested(b"+")
        };
        match definition.keys().iter().find(is_unlisted) {
            Some(key) => Err(LoadError::UnlistedKey(key.clone())),
            None => Ok(columns),
        }
    }

    /// Returns the column of an attribute `description`, and adds one if it is new.
    pub fn note(&mut self, description: &[u8]) -> Result<&Column, LoadError> {
        let name = without_options(description);
        if let Some(index) = self.list.iter().position(|it| it.name.eq_ignore_ascii_case(name)) {
            return Ok(&self.list[index]);
        }
        if self.list.len() == MAX_COLUMNS {
            return Err(LoadError::TooMany("attributes"));
        }

        let attribute = self.schema.attribute(name);
        let mut written = self.keys.iter().chain(&self.requested).filter(|it| !it.contains(';'));
        let is_alias =
            |written: &&String| self.schema.attribute(written.as_bytes()).id == attribute.id;
        if let Some(written) =
            written.find(is_alias).filter(|it| !it.as_bytes().eq_ignore_ascii_case(name))
        {
            let sent = ldap::excerpt(name).to_string();
            return Err(LoadError::Alias { written: written.clone(), sent });
        }

        let mut keys = KeySet::default();
        for (key, key_name) in self.keys.iter().enumerate() {
            if covers(&self.schema, key_name.as_bytes(), attribute) {
                keys |= KeySet::of(key);
            }
        }
        for other in &mut self.list {
            other.is_exact &= !covers(&self.schema, &other.name, attribute);
        }

        // A name with options has brought only some of its type's attributes.
        let is_whole =
            self.has_requested(name) || !self.requested.iter().any(|it| it.contains(';'));
        let is_exact = is_whole && self.brings_no_other_column(name);
        self.list.push(Column { name: name.into(), attribute, keys, is_exact });
        self.version = fastrand::u64(1..);
        Ok(&self.list[self.list.len() - 1])
    }

    /// Returns the column of an attribute `description`, if there is one.
    #[inline]
    pub fn find(&self, description: &[u8]) -> Option<&Column> {
        let name = without_options(description);
        self.list.iter().find(|column| column.name.eq_ignore_ascii_case(name))
    }

    /// Makes `projection` that of the attribute `list`, if the rows have all that the list brings.
    #[inline]
    pub fn prepare<'a>(
        &self,
        list: Reader<'a>,
        projection: &mut Projection,
    ) -> Result<(), Obstacle<'a>> {
        let (encoded, version) = &projection.made_for;
        if *version != self.version || encoded != list.rest() {
            *projection = Projection::new(list, self.extent_of(list)?, self.version);
        }
        Ok(())
    }

    fn extent_of<'a>(&self, list: Reader<'a>) -> Result<Extent, Obstacle<'a>> {
        let is_list_empty = list.rest().is_empty();
        if list.take(MAX_NAMES + 1).count() > MAX_NAMES
            || !list.into_iter().all(|it| it.is_ok_and(|it| it.tag == ber::OCTET_STRING))
        {
            return Err(Obstacle::AttributeList);
        }
        if names_in(list).eq(self.requested.iter().map(String::as_bytes))
            || (is_list_empty && self.requested == ["*"])
        {
            return Ok(Extent::Whole);
        }

        let mut has_all_user = is_list_empty;
        for name in names_in(list).filter(|name| *name != NO_ATTRIBUTES.as_bytes()) {
            if name == ALL_USER_ATTRIBUTES {
                has_all_user = true;
            } else if !self.has_all_by(name) {
                return Err(Obstacle::Attribute(name));
            }
        }

        match has_all_user {
            false => Ok(Extent::Named),
            true if self.knows_all_user() => Ok(Extent::NamedAndUser),
            true => Err(Obstacle::Attribute(ALL_USER_ATTRIBUTES)),
        }
    }

    /// Appends the body of `entry` to `out`, as a server with `style` would send it for
    /// `projection`. Returns `None` if that is not known, and then leaves a part of it in `out`.
    #[inline]
    pub fn project(
        &self,
        (entry, body): (&Entry, &[u8]),
        projection: &Projection,
        style: Option<Style>,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        if projection.extent == Extent::Whole {
            out.extend_from_slice(body);
            return Some(());
        }

        let style = style?;
        let mut result = None;
        entry.put_with_attributes(out, |out| {
            if style == Style::default() {
                result = self.put_in_own_style(entry, projection, out);
            } else if projection.extent == Extent::Named {
                result = put_as_asked(entry, projection, style, out);
            }
        });
        result
    }

    /// Appends those attributes of `entry` that are asked for, in the entry's order and spelling.
    #[inline]
    fn put_in_own_style(
        &self,
        entry: &Entry,
        projection: &Projection,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        for attribute in entry.attributes() {
            let is_user = || {
                let column = self.find(attribute.name).filter(|it| it.attribute.is_known)?;
                Some(!column.attribute.is_operational)
            };
            let is_named = projection.names_of(&attribute).next().is_some();
            if is_named || (projection.extent == Extent::NamedAndUser && is_user()?) {
                attribute.put(out);
            }
        }
        Some(())
    }

    /// Tells whether the rows have, by that very name, all that asking for `name` brings.
    fn has_all_by(&self, name: &[u8]) -> bool {
        if name.contains(&b';') {
            return false;
        }
        if let Some(column) = self.find(name) {
            return column.is_exact;
        }

        // No row has it, which proves something only if `*` would have brought it.
        let attribute = self.schema.attribute(name);
        self.knows_all_user()
            && attribute.is_known
            && !attribute.is_derived
            && self.brings_no_other_column(name)
    }

    /// Tells whether the rows were read with `*`, and the schema tells what that brings. Active
    /// Directory's does not mark the attributes that come only by name.
    fn knows_all_user(&self) -> bool {
        self.has_requested(ALL_USER_ATTRIBUTES) && self.schema.domain.is_none()
    }

    /// Tells whether `name` is no class, and no alias or supertype of a column.
    fn brings_no_other_column(&self, name: &[u8]) -> bool {
        let is_class = self.schema.has_class(&String::from_utf8_lossy(name).to_ascii_lowercase());
        let is_only_class = is_class && !self.schema.attribute(name).is_known;
        let mut types = self.schema.with_subtypes(name);
        !is_only_class && !types.any(|it| self.list.iter().any(|other| other.attribute.id == it.id))
    }

    fn has_requested(&self, name: &[u8]) -> bool {
        self.requested.iter().any(|requested| requested.as_bytes().eq_ignore_ascii_case(name))
    }
}

impl Projection {
    fn new(list: Reader, extent: Extent, version: u64) -> Self {
        let mut projection =
            Self { made_for: (list.rest().to_vec(), version), extent, ..Self::default() };
        let mut end = 0;
        for element in list.flatten().filter(|_| extent != Extent::Whole) {
            end += element.raw.len();
            projection.names.push(end - element.content.len()..end);
            projection.lengths |= 1 << (element.content.len() % 64);
        }
        projection
    }

    /// Lists the names that ask for `attribute`, each with its position in the list.
    #[inline]
    fn names_of(&self, attribute: &ldap::Attribute) -> impl Iterator<Item = (usize, &[u8])> {
        let own = without_options(attribute.name);
        let may_be_named = self.lengths & 1 << (own.len() % 64) != 0;
        let places = if may_be_named { &self.names[..] } else { &[] };

        let names = places.iter().map(|place| &self.made_for.0[place.clone()]);
        names.enumerate().filter(move |(_, name)| name.eq_ignore_ascii_case(own))
    }
}

/// Appends the attributes of `entry` that are named, for a server that heeds the list's order or
/// spelling. Returns `None` for repeats and options, which such servers treat in their own ways.
fn put_as_asked(
    entry: &Entry,
    projection: &Projection,
    style: Style,
    out: &mut Vec<u8>,
) -> Option<()> {
    let mut pairs: Vec<(usize, &[u8], ldap::Attribute)> = Vec::new();
    for attribute in entry.attributes() {
        let mut asked = projection.names_of(&attribute);
        let Some((position, name)) = asked.next() else { continue };

        let is_repeated = asked.next().is_some() || pairs.iter().any(|&(it, ..)| it == position);
        if is_repeated || attribute.name.len() != name.len() {
            return None;
        }
        pairs.push((position, name, attribute));
    }

    if style.follows_order {
        pairs.sort_by_key(|&(position, ..)| position);
    }
    for (_, name, attribute) in pairs {
        match style.follows_spelling && name != attribute.name {
            true => attribute.put_as(name, out),
            false => attribute.put(out),
        }
    }
    Some(())
}

fn names_in(list: Reader<'_>) -> impl Iterator<Item = &[u8]> {
    list.flatten().map(|element| element.content)
}

/// Tells whether `attribute` is the type with this `name`, or a subtype of it.
fn covers(schema: &Schema, name: &[u8], attribute: Attribute) -> bool {
    schema.with_subtypes(name).any(|it| it.id == attribute.id)
}
