//! Searches the directory for the definitions that its schema does not hold: dynamic groups, and the
//! entries of public accounts that bind under a name such as `user@realm`.

use percent_encoding::percent_decode;

use super::attribute::Attribute;
use super::types::{DynamicGroups, Schema};
use crate::cache::Partition;
use crate::ldap::ber::Reader;
use crate::ldap::build::SearchBuilder;
use crate::ldap::{self, Dn, Entry, NO_ATTRIBUTES, ResultCode, filter, filter_text};
use crate::proxy::invalidation::hash::name_hash;
use crate::upstream::{Connection, Failure};

/// How many dynamic groups are looked at. With more, any attribute may decide their members.
const MAX_DYNAMIC_GROUPS: u32 = 500;

/// Adds the dynamic groups that the connection's identity finds under `base` to `schema`.
pub async fn find_dynamic_groups(
    connection: &mut Connection,
    base: &[u8],
    schema: &mut Schema,
) -> Result<(), Failure> {
    let filter = filter::equality(b"objectClass", b"groupOfURLs");
    let size_limit = MAX_DYNAMIC_GROUPS;
    let search = SearchBuilder { filter: &filter, size_limit, ..SearchBuilder::subtree(base) };

    let mut groups = schema.dynamic_groups.take();
    let visit = |body: &[u8]| {
        let Ok(entry) = Entry::parse(body) else { return };
        let groups = groups
            .get_or_insert(DynamicGroups { inputs: Some(Vec::new()), ..DynamicGroups::default() });

        let has_readable_url = entry.values("memberURL").next().is_some();
        let mut urls = entry.values("memberURL");
        if !has_readable_url || !urls.all(|url| add_url(groups, url, schema).is_some()) {
            groups.inputs = None;
        }
    };
    let done = connection.read(&search.encode(&["memberURL"]), visit).await?;

    if ldap::is_cut_off(done.body()) {
        groups.get_or_insert_default().inputs = None;
    }
    schema.dynamic_groups = groups;
    Ok(())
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
    // Without an explicit principal name, an account has an implicit one.
    let without_domain = bind_name.rsplit(|&byte| byte == b'\\').next().unwrap_or_default();
    let user = without_domain.split(|&byte| byte == b'@').next().unwrap_or_default();
    let filter = filter::any_of(&[
        filter::equality(b"userPrincipalName", bind_name),
        filter::equality(b"sAMAccountName", user),
    ]);
    let search = SearchBuilder { filter: &filter, size_limit: 2, ..SearchBuilder::subtree(base) };

    let mut found = Vec::new();
    let visit = |body: &[u8]| found.extend(Entry::name_in(body).and_then(Dn::parse));
    let done = connection.read(&search.encode(&[NO_ATTRIBUTES]), visit).await?;

    if ldap::has_code(done.body(), ResultCode::Success) {
        schema.account_entries.extend(found.iter().map(|dn| (partition, name_hash(dn))));
    }
    Ok(())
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
