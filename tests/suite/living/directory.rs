//! The subtree of a directory in which a run takes place.

use super::searches::escape_backslashes;
use super::vocabulary::{PERMANENT_MEMBER, RANDOM, ROOT};
use super::write::{Operation, Write};
use super::{random_writes, script};
use crate::interop::{Kind, log_in};
use crate::support::protocol::code;
use crate::support::request::{delete, read, replace};
use crate::support::{Client, eventually, search};

/// The access rules for 389 DS. Anyone can search by `employeeNumber`, and nobody can read it.
const ACCESS_RULES: [&str; 2] = [
    "(targetattr != \"employeeNumber\")(version 3.0; acl \"read\"; \
     allow (read, search) userdn = \"ldap:///anyone\";)",
    "(targetattr = \"employeeNumber\")(version 3.0; acl \"search\"; \
     allow (search) userdn = \"ldap:///anyone\";)",
];

/// The attributes in which the directories repair references.
const REFERENCES: [&str; 4] = ["member", "memberOf", "manager", "seeAlso"];

/// The entry of OpenLDAP with which a run learns that repairs are over. No reader can see it.
const MARKER: &str = "ou=marker,dc=example,dc=org";

/// A bind name and its password. Both are empty for anonymous.
pub type Login = [String; 2];

/// The subtree at `ROOT`. Dropping this deletes it.
pub struct Subtree {
    pub kind: Kind,
    /// The directory's loopback port.
    pub port: u16,
    /// The identity that writes.
    pub admin: Login,
    /// The public identities that search.
    pub readers: Vec<Login>,
}

impl Subtree {
    /// Adds the subtree with its first entries.
    pub fn create(kind: Kind, port: u16, admin: Login, readers: Vec<Login>) -> Self {
        let subtree = Self { kind, port, admin, readers };

        let mut writes = vec![Write::add_unit(ROOT)];
        if kind == Kind::OpenLdap {
            writes.push(Write::add_unit(MARKER));
        }
        if kind == Kind::Ds389 {
            writes.push(Write::change(ROOT, Operation::Add, "aci", &ACCESS_RULES));
        }
        writes.push(Write::add_person(kind, PERMANENT_MEMBER, "permanent", "sn: P; uidNumber: 1"));
        writes.push(Write::add_unit(RANDOM));
        writes.extend(random_writes::first_entries(kind));
        writes.extend(script::first_entries(kind));

        let mut admin = log_in(port, &subtree.admin);
        for write in writes {
            let answer = admin.ask(&write.request);
            assert_eq!(answer.code(), code::SUCCESS, "{}: {answer:?}", write.description);
        }
        subtree
    }

    /// Tells whether the directory repairs references to `dn` only after the result of its delete
    /// or rename, and has any to repair. 389 DS and Samba repair them before the result.
    pub fn repairs_late(&self, admin: &mut Client, dn: &str) -> bool {
        self.kind == Kind::OpenLdap && has_references(admin, dn)
    }

    /// Waits until OpenLDAP has made all the repairs that it is going to make.
    ///
    /// The references themselves cannot show that: a subtree rename can leave an old `memberOf`
    /// for good. But repairs are made in order, so this asks for one more and waits for it.
    pub fn await_repairs(&self, admin: &mut Client) {
        let target = format!("ou=target,{MARKER}");
        admin.succeed(&Write::add_unit(&target).request);
        admin.succeed(&replace(MARKER, "seeAlso", &[&target]));
        admin.succeed(&delete(&target));

        eventually("the directory has repaired references", || {
            admin.succeed(&read(MARKER)).values("seeAlso").is_empty()
        });
    }
}

impl Drop for Subtree {
    fn drop(&mut self) {
        // Each OpenLDAP is thrown away after its test.
        if self.kind == Kind::OpenLdap {
            return;
        }

        let mut admin = log_in(self.port, &self.admin);
        let mut dns = admin.ask(&search(ROOT, "(objectClass=*)").attributes("1.1")).dns();
        dns.sort_by_key(|dn| dn.matches(',').count());
        for dn in dns.iter().rev() {
            let answer = admin.ask(&delete(dn));
            assert!(answer.code() == code::SUCCESS || std::thread::panicking(), "{answer:?}");
        }
    }
}

/// Asks OpenLDAP whether any entry refers to `dn`, or to an entry below it.
fn has_references(admin: &mut Client, dn: &str) -> bool {
    let terms = REFERENCES.map(|name| format!("({name}:dnSubtreeMatch:={dn})")).concat();
    let request = search(ROOT, &escape_backslashes(&format!("(|{terms})"))).attributes("1.1");
    admin.succeed(&request).entries().next().is_some()
}
