//! Reads the directory's schema (RFC 4512, 4.4), for invalidation and for `ttldap check`.
//!
//! A [`Definition`] is one parsed value of the subschema entry, such as one attribute type.

use super::{Connection, Failure};
use crate::ldap::build::{self, SearchBuilder};
use crate::ldap::{Definition, Entry, filter};

/// The attributes of the subschema entry that are read.
const KINDS: [&str; 3] = ["attributeTypes", "objectClasses", "dITContentRules"];

/// The definitions in the subschema entry, without those that cannot be parsed.
#[derive(Default)]
pub struct Subschema {
    pub attribute_types: Vec<Definition>,
    pub object_classes: Vec<Definition>,
    pub content_rules: Vec<Definition>,
    /// The DNs of the subtrees that the server holds, as its root DSE lists them.
    pub naming_contexts: Vec<Vec<u8>>,
}

impl Subschema {
    /// Reads the subschema. Its lists are empty if the connection's identity may not.
    pub async fn read(connection: &mut Connection) -> Result<Self, Failure> {
        let mut subschema = Self::default();

        let mut dn = None;
        let request = build::read_entry(b"", &["subschemaSubentry", "namingContexts"]);
        let visit = |body: &[u8]| {
            if let Ok(root_dse) = Entry::parse(body) {
                dn = root_dse.values("subschemaSubentry").next().map(Vec::from);
                let contexts = root_dse.values("namingContexts");
                subschema.naming_contexts = contexts.map(Vec::from).collect();
            }
        };
        connection.read(&request, visit).await?;
        let Some(dn) = dn else { return Ok(subschema) };

        // The RFC prescribes this filter.
        let filter = filter::equality(b"objectClass", b"subschema");
        let request = SearchBuilder { filter: &filter, ..SearchBuilder::entry(&dn) }.encode(&KINDS);
        let visit = |body: &[u8]| {
            if let Ok(entry) = Entry::parse(body) {
                [subschema.attribute_types, subschema.object_classes, subschema.content_rules] =
                    KINDS.map(|kind| entry.values(kind).filter_map(Definition::parse).collect());
            }
        };
        connection.read(&request, visit).await?;
        Ok(subschema)
    }
}
