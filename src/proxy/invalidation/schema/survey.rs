//! Searches the directory for the definitions that its schema does not hold: aliases, dynamic
//! groups, and the entries of public accounts that bind under a name such as `user@realm`.

use percent_encoding::percent_decode;

use super::attribute::Attribute;
use super::types::{DynamicGroups, Schema};
use crate::cache::Partition;
use crate::ldap::ber::Reader;
use crate::ldap::build::SearchBuilder;
use crate::ldap::{self, Dn, Entry, NO_ATTRIBUTES, ResultCode, filter, filter_text};
use crate::proxy::invalidation::hash::{name_hash, path_to};
use crate::upstream::{Connection, Failure};

/// How many aliases and dynamic groups are looked at. With more, any entry may be one.
const MAX_DEFINITIONS: u32 = 2000;

/// The classes of the entries that [`find_definitions`] looks for, in lower case.
const ALIAS: &str = "alias";
const DYNAMIC_GROUP: &str = "groupofurls";

/// Tells whether a directory with `schema` can have what [`find_definitions`] looks for.
pub fn may_have_definitions(schema: &Schema) -> bool {
    schema.has_class(ALIAS) || schema.has_class(DYNAMIC_GROUP)
}

/// Adds the aliases and dynamic groups that the connection's identity finds under `base` to
/// `schema`.
pub async fn find_definitions(
    connection: &mut Connection,
    base: &[u8],
    schema: &mut Schema,
) -> Result<(), Failure> {
    let classes = [ALIAS, DYNAMIC_GROUP].into_iter().filter(|class| schema.has_class(class));
    let terms: Vec<_> = classes.map(|it| filter::equality(b"objectClass", it.as_bytes())).collect();
    let filter = filter::any_of(&terms);
    let size_limit = MAX_DEFINITIONS;
    let search = SearchBuilder { filter: &filter, size_limit, ..SearchBuilder::subtree(base) };

    let visit = |body: &[u8]| {
        if let Ok(entry) = Entry::parse(body) {
            add_definition(&entry, schema);
        }
    };
    let done = connection.read(&search.encode(&["objectClass", "memberURL"]), visit).await?;

    if ldap::is_cut_off(done.body()) {
        schema.aliases.may_be_anywhere = schema.has_class(ALIAS);
        if schema.has_class(DYNAMIC_GROUP) {
            schema.dynamic_groups.get_or_insert_default().inputs = None;
        }
    }
    Ok(())
}

/// Adds `entry` to `schema`. One that does not show its classes may be of both kinds.
fn add_definition(entry: &Entry, schema: &mut Schema) {
    let is_of = |wanted: &str| {
        let mut classes = entry.values("objectClass").map(String::from_utf8_lossy);
        classes.any(|it| schema.names_in_lineage(&it.to_ascii_lowercase()).any(|it| it == wanted))
    };
    let is_alias = !is_of(DYNAMIC_GROUP);
    let is_group = !is_of(ALIAS) && schema.has_class(DYNAMIC_GROUP);

    if is_alias {
        match Dn::parse(entry.dn) {
            Some(dn) => schema.aliases.insert(&path_to(&dn)),
            None => schema.aliases.may_be_anywhere = true,
        }
    }
    if is_group {
        let first = DynamicGroups { inputs: Some(Vec::new()), outputs: Vec::new() };
        let mut groups = schema.dynamic_groups.take().unwrap_or(first);

        let mut is_understood = entry.values("memberURL").next().is_some();
        for url in entry.values("memberURL") {
            is_understood &= add_url(&mut groups, url, schema).is_some();
        }
        groups.inputs = groups.inputs.filter(|_| is_understood);
        schema.dynamic_groups = Some(groups);
    }
}

/// Adds the attributes in the LDAP URL of one group's search (RFC 4516) to `groups`. Returns `None`
/// if that search may depend on others too.
fn add_url(groups: &mut DynamicGroups, url: &[u8], schema: &Schema) -> Option<()> {
    // The fields are the base, the attributes, the scope and the filter.
    let fields: Vec<_> = url.split(|&byte| byte == b'?').collect();
    let field = |index: usize| {
        percent_decode(fields.get(index).copied().unwrap_or_default()).decode_utf8().ok()
    };
    let add = |list: &mut Vec<Attribute>, description: &[u8]| {
        for attribute in schema.with_subtypes(description) {
            if !list.iter().any(|listed| listed.id == attribute.id) {
                list.push(attribute);
            }
        }
    };

    let mut inputs = groups.inputs.take();
    for name in field(1)?.split(',').filter(|name| !name.is_empty()) {
        add(&mut groups.outputs, name.as_bytes());
        if let Some(inputs) = &mut inputs {
            add(inputs, name.as_bytes());
        }
    }

    let mut inputs = inputs?;
    let filter_text = field(3)?;
    // An extensible match may name no attribute.
    if filter_text.contains("(:") {
        return None;
    }
    if !filter_text.is_empty() {
        let filter = filter_text::encode(&filter_text).ok()?;
        let filter = Reader::new(&filter).element().ok()?;
        filter::visit_attributes(filter, &mut |description| add(&mut inputs, description));
    }
    groups.inputs = Some(inputs);
    Some(())
}

/// Looks under `base` for the entry of the account that the connection is bound as, whose bind name
/// is `DOMAIN\user` or `user@realm`. Adds what it finds to `schema`.
pub async fn find_account(
    connection: &mut Connection,
    base: &[u8],
    (partition, bind_name): (Partition, &[u8]),
    schema: &mut Schema,
) -> Result<(), Failure> {
    let mut found = Vec::new();
    let visit = |body: &[u8]| found.extend(Entry::name_in(body).and_then(Dn::parse));
    let done = connection.read(&account_search(base, bind_name), visit).await?;

    if ldap::has_code(done.body(), ResultCode::Success) {
        schema.account_entries.extend(found.iter().map(|dn| (partition, name_hash(dn))));
    }
    Ok(())
}

/// Builds the search under `base` for up to two entries that Active Directory may take `bind_name`
/// for, which is no DN.
pub fn account_search(base: &[u8], bind_name: &[u8]) -> Vec<u8> {
    // Without an explicit principal name, an account has an implicit one.
    let without_domain = bind_name.rsplit(|&byte| byte == b'\\').next().unwrap_or_default();
    let user = without_domain.split(|&byte| byte == b'@').next().unwrap_or_default();
    let filter = filter::any_of(&[
        filter::equality(b"userPrincipalName", bind_name),
        filter::equality(b"sAMAccountName", user),
    ]);

    let search = SearchBuilder { filter: &filter, size_limit: 2, ..SearchBuilder::subtree(base) };
    search.encode(&[NO_ATTRIBUTES])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_the_attributes_that_its_search_tests_and_returns() {
        let schema = Schema::example();
        let names = |list: &[Attribute]| -> Vec<_> {
            list.iter().filter_map(|attribute| schema.name_of(attribute.id)).collect()
        };
        let mut groups = DynamicGroups { inputs: Some(Vec::new()), outputs: Vec::new() };

        add_url(&mut groups, b"ldap:///dc=org?mail?sub?(&(uid=a%20b)(!(sn=*)))", &schema).unwrap();
        add_url(&mut groups, b"ldap:///dc=org", &schema).unwrap();
        assert_eq!(names(groups.inputs.as_ref().unwrap()), ["mail", "uid", "sn"]);
        assert_eq!(names(&groups.outputs), ["mail"]);

        assert_eq!(add_url(&mut groups, b"ldap:///dc=org??sub?(:1.2:=a)", &schema), None);
    }
}
