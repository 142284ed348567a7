//! Writes of every kind, each with a description for failure messages.

use super::vocabulary::PERMANENT_MEMBER;
use crate::interop::Kind;
use crate::support::Request;
use crate::support::ber::{element, nested, string};
use crate::support::protocol::tag;
use crate::support::request::{self, attribute, attribute_pairs, modification};

/// The tag of the optional field of a modify DN.
const NEW_SUPERIOR: u8 = 0x80;

/// One request that changes the directory.
pub struct Write {
    pub request: Request,
    pub description: String,
    /// The DN that a delete or a rename takes away, to which the directory repairs references.
    pub removed_dn: Option<String>,
}

/// What one change of a modify does with its values. The order is that of RFC 4511.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Add,
    Delete,
    Replace,
}

/// One change of a modify: the operation, the attribute and the values.
pub type Change = (Operation, String, Vec<String>);

/// Whether a rename leaves the value of the old RDN in the entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OldRdn {
    Keep,
    Delete,
}

impl Write {
    /// Builds an add. `attributes` are written `name: value; name: value`, and a name may repeat.
    pub fn add(dn: &str, attributes: &str) -> Self {
        let mut grouped: Vec<(&str, Vec<&str>)> = Vec::new();
        for (name, value) in attribute_pairs(attributes.trim_end_matches("; ")) {
            match grouped.iter_mut().find(|(known, _)| *known == name) {
                Some((_, values)) => values.push(value),
                None => grouped.push((name, vec![value])),
            }
        }

        let list: Vec<_> = grouped.iter().map(|(name, values)| attribute(name, values)).collect();
        let request = Request::new(tag::ADD_REQUEST, &[string(dn), nested(tag::SEQUENCE, &list)]);
        Self { request, description: format!("add {dn} with {attributes}"), removed_dn: None }
    }

    /// Builds the add of an organizational unit.
    pub fn add_unit(dn: &str) -> Self {
        Self::add(dn, "objectClass: organizationalUnit")
    }

    /// Builds the add of a person. `more` must give the `sn` and the `uidNumber`.
    pub fn add_person(kind: Kind, dn: &str, uid: &str, more: &str) -> Self {
        let class = if kind == Kind::Samba { "user" } else { "inetOrgPerson" };
        let classes = format!("objectClass: {class}; objectClass: posixAccount");
        Self::add(dn, &format!("{classes}; uid: {uid}; gidNumber: 100; homeDirectory: /; {more}"))
    }

    /// Builds the add of a group. Its first member is one that no write removes, since a
    /// `groupOfNames` may not be empty.
    pub fn add_group(kind: Kind, dn: &str, members: &[String]) -> Self {
        let class = if kind == Kind::Samba { "group" } else { "groupOfNames" };
        let mut attributes = format!("objectClass: {class}; member: {PERMANENT_MEMBER}");
        for member in members {
            attributes += &format!("; member: {member}");
        }
        Self::add(dn, &attributes)
    }

    /// Builds the add of an alias, which only OpenLDAP has.
    pub fn add_alias(dn: &str, target: &str) -> Self {
        let classes = "objectClass: alias; objectClass: extensibleObject";
        Self::add(dn, &format!("{classes}; aliasedObjectName: {target}"))
    }

    /// Builds a modify with one change.
    pub fn change(dn: &str, operation: Operation, name: &str, values: &[&str]) -> Self {
        let values = values.iter().map(|&value| value.into()).collect();
        Self::modify(dn, &[(operation, name.into(), values)])
    }

    /// Builds a modify.
    pub fn modify(dn: &str, changes: &[Change]) -> Self {
        let encode =
            |(operation, name, values): &Change| modification(*operation as u32, name, values);
        let request = request::modify(dn, &changes.iter().map(encode).collect::<Vec<_>>());
        Self { request, description: format!("modify {dn}: {changes:?}"), removed_dn: None }
    }

    /// Builds a Password Modify. Samba lacks that operation and 389 DS demands TLS for it, so they
    /// get a modify of `userPassword`.
    pub fn set_password(kind: Kind, dn: &str, password: &str) -> Self {
        if kind != Kind::OpenLdap {
            return Self::change(dn, Operation::Replace, "userPassword", &[password]);
        }

        let request = request::password_modify(Some(dn), password);
        Self { request, description: format!("Password Modify of {dn}"), removed_dn: None }
    }

    /// Builds a delete.
    pub fn delete(dn: &str) -> Self {
        let description = format!("delete {dn}");
        Self { request: request::delete(dn), description, removed_dn: Some(dn.into()) }
    }

    /// Builds a modify DN. It names the new parent only if that is spelled unlike the old one.
    pub fn rename(dn: &str, new_dn: &str, old_rdn: OldRdn) -> Self {
        let (new_rdn, new_parent) = split_rdn(new_dn);
        let deletes_old_rdn = if old_rdn == OldRdn::Delete { 0xff } else { 0 };
        let mut fields =
            vec![string(dn), string(new_rdn), element(tag::BOOLEAN, [deletes_old_rdn])];
        if new_parent != split_rdn(dn).1 {
            fields.push(element(NEW_SUPERIOR, new_parent));
        }

        Self {
            request: Request::new(tag::MODIFY_DN_REQUEST, &fields),
            description: format!("rename {dn} to {new_dn} (old RDN: {old_rdn:?})"),
            removed_dn: Some(dn.into()),
        }
    }
}

/// Splits a DN into its first RDN and its parent.
pub fn split_rdn(dn: &str) -> (&str, &str) {
    let mut commas = dn.match_indices(',').map(|(index, _)| index);
    let comma = commas.find(|&index| !dn[..index].ends_with('\\')).unwrap();
    (&dn[..comma], &dn[comma + 1..])
}
