//! Resolves the names of attributes and classes, and hashes values as their matching rules allow.
//!
//! Clients use aliases, OIDs, supertypes and options, and spell values in many ways. Filters and
//! changes are both reduced to IDs and hashes here, so that they can be compared.

use std::collections::{HashMap, HashSet};

use super::attribute::{Attribute, AttributeId, Matching, oid_hash};
use super::names;
use crate::cache::Partition;
use crate::ldap::{Definition, Dn, value_skeleton, without_options};
use crate::proxy::invalidation::hash::{NameHash, ValueHash, name_hash, short_hash};

/// How many supertypes or superclasses are followed. The limit also ends a cycle.
const MAX_ANCESTORS: usize = 64;
/// The longest value that is hashed. Clients choose values, and normalising text takes time.
const MAX_HASHED_LEN: usize = 1024;

/// What one directory defines.
#[derive(Default)]
pub struct Schema {
    pub aliases: Aliases,
    /// The directory's dynamic groups, if it has any.
    pub dynamic_groups: Option<DynamicGroups>,
    /// The entries of those public accounts whose bind names are no DNs, as far as they were found.
    pub account_entries: Vec<(Partition, NameHash)>,
    /// The DN under which accounts with such bind names lie, if the directory has any.
    pub domain: Option<Vec<u8>>,
    types: HashMap<AttributeId, AttributeType>,
    /// The ID of each type, under each of its names in lower case and under its OID.
    type_ids: HashMap<String, AttributeId>,
    /// Each class, under the hash of its OID, which is also its hash as a value of `objectClass`.
    classes: HashMap<ValueHash, Class>,
    /// The hash of each class, under each of its names in lower case and under its OID.
    class_hashes: HashMap<String, ValueHash>,
}

/// Where the directory has aliases.
#[derive(Default)]
pub struct Aliases {
    /// Whether they could not all be listed.
    pub may_be_anywhere: bool,
    names: HashSet<NameHash>,
    /// The names of their ancestors.
    ancestors: HashSet<NameHash>,
}

/// What the groups whose members are given by a search have in common.
#[derive(Default)]
pub struct DynamicGroups {
    /// The attributes that those searches test or return, or `None` if they are not known.
    pub inputs: Option<Vec<Attribute>>,
    /// The attributes that those searches return, which the groups then show.
    pub outputs: Vec<Attribute>,
}

/// An attribute type in the schema.
struct AttributeType {
    attribute: Attribute,
    /// The name by which the proxy asks for it.
    name: String,
    /// The IDs of the types that are derived from it, directly or not.
    subtypes: Vec<AttributeId>,
}

/// An object class in the schema.
struct Class {
    /// Its OID and its names.
    names: Vec<String>,
    /// The hashes of the class itself and of its superclasses.
    lineage: Vec<ValueHash>,
    /// The attributes that the class itself or its content rule allows, or `None` for any.
    allowed: Option<HashSet<AttributeId>>,
}

impl Schema {
    /// Builds the schema from the `attributeTypes`, `objectClasses` and `dITContentRules` of a
    /// subschema entry.
    pub fn new(types: &[Definition], classes: &[Definition], rules: &[Definition]) -> Self {
        let mut schema = Self::default();
        schema.add_types(types);
        schema.add_classes(classes, rules);

        // OpenLDAP leaves these out of its subschema, though `+` brings them.
        for name in ["entrycsn", "contextcsn"] {
            if !schema.type_ids.contains_key(name) {
                let names = vec![name.to_owned()];
                let definition = Definition { names, is_operational: true, ..Default::default() };
                schema.add_type(&[&definition]);
            }
        }
        schema
    }

    /// Tells whether it has no attribute types, because the directory's could not be read.
    pub fn is_empty(&self) -> bool {
        self.types.is_empty()
    }

    /// Returns the ID of `objectClass`.
    pub fn object_class_id(&self) -> AttributeId {
        self.type_ids.get("objectclass").copied().unwrap_or_default()
    }

    /// Returns the ID of `memberOf`.
    pub fn member_of_id(&self) -> AttributeId {
        self.type_ids.get("memberof").copied().unwrap_or_default()
    }

    /// Returns the type that an attribute description names. Options are ignored, since a filter on
    /// `cn` also matches `cn;lang-de`.
    pub fn attribute(&self, description: &[u8]) -> Attribute {
        let name = String::from_utf8_lossy(without_options(description)).to_ascii_lowercase();

        match self.type_ids.get(&name).and_then(|&id| self.attribute_by_id(id)) {
            Some(attribute) => attribute,
            None => Attribute::unknown(name),
        }
    }

    /// Returns the type that an attribute description names, and then its subtypes. A filter or an
    /// attribute list with that description covers them all.
    pub fn with_subtypes(&self, description: &[u8]) -> impl Iterator<Item = Attribute> + use<'_> {
        let attribute = self.attribute(description);
        let subtypes = self.types.get(&attribute.id).into_iter().flat_map(|it| &it.subtypes);
        std::iter::once(attribute).chain(subtypes.filter_map(|&id| self.attribute_by_id(id)))
    }

    /// Returns the type with this ID, if the schema has it.
    pub fn attribute_by_id(&self, id: AttributeId) -> Option<Attribute> {
        Some(self.types.get(&id)?.attribute)
    }

    /// Returns the name of the type with this ID, if the schema has it.
    pub fn name_of(&self, id: AttributeId) -> Option<&str> {
        Some(&self.types.get(&id)?.name)
    }

    /// Returns the types by which clients usually look up one entry or a few.
    pub fn identifying_attributes(&self) -> impl Iterator<Item = Attribute> {
        self.known_among(names::IDENTIFYING)
    }

    /// Returns the types that list a group's members.
    pub fn member_lists(&self) -> impl Iterator<Item = Attribute> {
        self.known_among(names::MEMBER_LISTS)
    }

    /// Returns the types that tell of an entry's children.
    pub fn subordinate_counts(&self) -> impl Iterator<Item = Attribute> {
        self.known_among(names::SUBORDINATES)
    }

    /// Hashes a value of `attribute`, or an assertion about one. Returns `None` if some server
    /// might take it for equal to a value with another hash.
    pub fn hash_value(&self, attribute: Attribute, value: &[u8]) -> Option<ValueHash> {
        if value.len() > MAX_HASHED_LEN {
            return None;
        }
        if attribute.matching == Matching::Name {
            return Some(name_hash(&Self::link_target(value)?));
        }

        // Samba ends a value at its first NUL.
        let text = str::from_utf8(value).ok().filter(|text| !text.contains('\0'))?;
        match attribute.matching {
            Matching::Text => Some(short_hash([value_skeleton(text)])),
            // Samba also reads octal and hexadecimal, and joins numbers that differ by 2^32.
            Matching::Integer if text.parse::<i32>().ok()?.to_string() == text => {
                Some(short_hash([text]))
            }
            Matching::Class => self.class_hashes.get(&text.to_ascii_lowercase()).copied(),
            _ => None,
        }
    }

    /// Returns the entry that a value of a link names, unless that is in doubt.
    pub fn link_target(value: &[u8]) -> Option<Dn> {
        // A Name and Optional UID may end in a bit string, as in `cn=a#'01'B`.
        if value.ends_with(b"'B") {
            return None;
        }

        // Active Directory's DN-Binary is `B:LENGTH:HEX:DN`.
        match value.strip_prefix(b"B:") {
            Some(rest) => Dn::parse_returned(rest.splitn(3, |&byte| byte == b':').nth(2)?),
            None => Dn::parse_returned(value),
        }
    }

    /// Returns the hash of a class, and those of its superclasses.
    pub fn lineage(&self, class: ValueHash) -> &[ValueHash] {
        self.classes.get(&class).map_or(&[], |class| &class.lineage)
    }

    /// Lists the names of the class `name`, which must be in lower case, and of its superclasses.
    pub fn names_in_lineage(&self, name: &str) -> impl Iterator<Item = &str> {
        let lineage = self.class_hashes.get(name).map_or(&[][..], |&class| self.lineage(class));
        let classes = lineage.iter().filter_map(|class| self.classes.get(class));
        classes.flat_map(|class| &class.names).map(String::as_str)
    }

    /// Tells whether the schema has a class with this name, which must be in lower case.
    pub fn has_class(&self, name: &str) -> bool {
        self.class_hashes.contains_key(name)
    }

    /// Tells whether any entry might be a template whose attributes others show, as in 389 DS.
    pub fn has_class_of_service(&self) -> bool {
        self.has_class("costemplate")
    }

    /// Tells whether the directory renews an entry's change stamps when it repairs a link or
    /// derives a back link in it. 389 DS does, and it alone has this class.
    pub fn stamps_side_effects(&self) -> bool {
        self.has_class("nsmemberof")
    }

    /// Tells whether an entry with `classes`, superclasses included, may have `attribute`.
    pub fn allows(&self, classes: &[ValueHash], attribute: Attribute) -> bool {
        let class_allows = |class| {
            let allowed = self.classes.get(class).and_then(|class| class.allowed.as_ref());
            allowed.is_none_or(|allowed| allowed.contains(&attribute.id))
        };
        attribute.is_derived || attribute.lists_groups || classes.iter().any(class_allows)
    }

    /// Returns the types with these names that the schema has.
    fn known_among(&self, names: &'static [&str]) -> impl Iterator<Item = Attribute> {
        names.iter().map(|name| self.attribute(name.as_bytes())).filter(|it| it.is_known)
    }

    fn add_types(&mut self, definitions: &[Definition]) {
        let by_name = index_by_name(definitions);
        let mut subtypes: HashMap<_, Vec<_>> = HashMap::new();

        for definition in definitions {
            let chain = with_ancestors(definition, &by_name);
            for supertype in &chain[1..] {
                subtypes.entry(oid_hash(supertype)).or_default().push(oid_hash(definition));
            }
            self.add_type(&chain);
        }

        for (id, attribute_type) in &mut self.types {
            attribute_type.subtypes = subtypes.remove(id).unwrap_or_default();
        }
    }

    /// Adds the first type in `chain`, which goes on with its supertypes.
    fn add_type(&mut self, chain: &[&Definition]) {
        let attribute = Attribute::new(chain);
        let names = &chain[0].names;
        self.type_ids.extend(names.iter().map(|name| (name.clone(), attribute.id)));

        let name = names.get(1).unwrap_or(&names[0]).clone();
        self.types.insert(attribute.id, AttributeType { attribute, name, subtypes: Vec::new() });
    }

    fn add_classes(&mut self, definitions: &[Definition], content_rules: &[Definition]) {
        let by_name = index_by_name(definitions);
        let content_rules = index_by_name(content_rules);

        for definition in definitions {
            // Active Directory gives a class the attributes of its auxiliary classes, without
            // listing those in each entry.
            let mut sources = vec![definition];
            if let Some(&rule) = content_rules.get(&definition.names[0]) {
                sources.push(rule);
                sources.extend(rule.auxiliary_classes.iter().filter_map(|name| by_name.get(name)));
            }
            let attribute_names = sources.iter().flat_map(|source| &source.attributes);
            let allowed = attribute_names.filter_map(|name| self.type_ids.get(name)).copied();
            let allows_any = definition.names.iter().any(|name| name == "extensibleobject");

            let class = Class {
                names: definition.names.clone(),
                lineage: with_ancestors(definition, &by_name).into_iter().map(oid_hash).collect(),
                allowed: (!allows_any).then(|| allowed.collect()),
            };
            let hash = oid_hash(definition);
            self.class_hashes.extend(definition.names.iter().map(|name| (name.clone(), hash)));
            self.classes.insert(hash, class);
        }
    }
}

impl Aliases {
    /// Adds the alias at the end of `path`.
    pub(super) fn insert(&mut self, path: &[NameHash]) {
        if let Some((name, ancestors)) = path.split_last() {
            self.names.insert(*name);
            self.ancestors.extend(ancestors);
        }
    }

    /// Tells whether the entry `name` may be an alias.
    pub fn may_include(&self, name: NameHash) -> bool {
        self.may_be_anywhere || self.names.contains(&name)
    }

    /// Tells whether an alias may lie below the entry `name`.
    pub fn may_lie_below(&self, name: NameHash) -> bool {
        self.may_be_anywhere || self.ancestors.contains(&name)
    }
}

/// Returns each definition under each of its names and under its OID.
fn index_by_name(definitions: &[Definition]) -> HashMap<&String, &Definition> {
    definitions.iter().flat_map(|it| it.names.iter().map(move |name| (name, it))).collect()
}

/// Returns `definition` and then its supertypes or superclasses, nearest first, as far as they are
/// known.
fn with_ancestors<'a>(
    definition: &'a Definition,
    by_name: &HashMap<&String, &'a Definition>,
) -> Vec<&'a Definition> {
    let mut found = vec![definition];
    let mut next = 0;
    while next < found.len().min(MAX_ANCESTORS) {
        let superiors = &found[next].superiors;
        found.extend(superiors.iter().filter_map(|name| by_name.get(name)).take(MAX_ANCESTORS));
        next += 1;
    }
    found
}

#[cfg(test)]
impl Schema {
    /// Makes a small schema for tests, with a person's and a group's attributes.
    pub fn example() -> Self {
        let parse = |lines: &[&str]| -> Vec<_> {
            let texts = lines.iter().map(|it| it.replace('#', "1.3.6.1.4.1.1466.115.121.1."));
            texts.map(|text| Definition::parse(text.as_bytes()).unwrap()).collect()
        };
        let types = parse(&[
            "( 1 NAME 'name' EQUALITY caseIgnoreMatch SYNTAX #15{99} )",
            "( 2 NAME ( 'sn' 'surname' ) SUP name )",
            "( 3 NAME 'cn' SUP name )",
            "( 4 NAME 'uid' SYNTAX #15 )",
            "( 5 NAME 'mail' SYNTAX #26 )",
            "( 6 NAME 'uidNumber' SYNTAX #27 )",
            "( 7 NAME 'userPassword' SYNTAX #15 )",
            "( 8 NAME 'member' SYNTAX #12 )",
            "( 9 NAME 'memberOf' SYNTAX #12 USAGE dSAOperation )",
            "( 10 NAME 'objectClass' )",
            "( 11 NAME 'sounds' EQUALITY soundexMatch SYNTAX #15 )",
            "( 12 NAME 'loop' SUP loop )",
        ]);
        let classes = parse(&[
            "( 20 NAME 'top' MUST objectClass )",
            "( 21 NAME 'person' SUP top MAY ( cn $ sn $ uid $ mail $ userPassword ) )",
            "( 22 NAME 'groupOfNames' SUP top MAY ( cn $ member ) )",
            "( 23 NAME 'posix' SUP top AUXILIARY MAY uidNumber )",
        ]);
        Self::new(&types, &classes, &parse(&["( 21 NAME 'person' AUX posix )"]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hash(attribute: &str, value: &str) -> Option<ValueHash> {
        let schema = Schema::example();
        schema.hash_value(schema.attribute(attribute.as_bytes()), value.as_bytes())
    }

    #[test]
    fn a_description_covers_its_type_and_subtypes_under_any_name() {
        let schema = Schema::example();
        let names = |description: &str| -> Vec<_> {
            let types = schema.with_subtypes(description.as_bytes());
            types.filter_map(|attribute| schema.name_of(attribute.id)).collect()
        };
        assert_eq!(names("SURNAME;lang-de"), ["sn"]);
        assert_eq!(names("1"), ["name", "sn", "cn"]);
        assert!(names("unknown").is_empty());
    }

    #[test]
    fn values_that_a_rule_joins_have_one_hash() {
        for (attribute, value, same) in [
            ("sn", "Lee-Ann ", "LEE ANN"),
            ("member", "UID=A, dc=org", "<GUID=1>;userid=a,DC=org"),
            ("member", "uid=a,dc=org", "B:2:ff:uid=a,dc=org"),
            ("objectClass", "Person", "21"),
        ] {
            assert_eq!(hash(attribute, value).unwrap(), hash(attribute, same).unwrap());
        }
        assert_ne!(hash("uidNumber", "-7").unwrap(), hash("uidNumber", "7").unwrap());
    }

    #[test]
    fn a_value_that_is_secret_or_in_doubt_has_no_hash() {
        for (attribute, value) in [
            ("userPassword", "a"),
            ("sounds", "a"),
            ("unknown", "a"),
            ("sn", "a\0b"),
            ("uidNumber", "010"),
            ("uidNumber", "2147483650"),
            ("member", "<GUID=1>"),
            ("member", "cn=a#'01'B"),
            ("objectClass", "unknown"),
        ] {
            assert_eq!(hash(attribute, value), None, "{attribute}: {value}");
        }
    }

    #[test]
    fn classes_allow_their_attributes_those_of_their_content_rule_and_derived_ones() {
        let schema = Schema::example();
        let classes = schema.lineage(hash("objectClass", "person").unwrap());

        let is_allowed = |name: &str| schema.allows(classes, schema.attribute(name.as_bytes()));
        assert_eq!(["objectClass", "mail", "uidNumber", "memberOf"].map(is_allowed), [true; 4]);
        assert!(!is_allowed("member"));
    }
}
