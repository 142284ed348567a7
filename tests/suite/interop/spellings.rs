//! The proxy's reading of names, held against each directory's own.

use super::{Directory, Kind};
use crate::spellings::Namesakes;
use crate::support::request::*;
use crate::support::*;

#[test]
#[ignore = "scripts/interop runs it"]
fn generated_spellings_agree_with_389_ds() {
    let directory = Directory::open(Kind::Ds389);
    let parent = format!("ou=spellings,{SUFFIX}");
    let readable =
        r#"(targetattr="*")(version 3.0; acl "all"; allow (read, search) userdn="ldap:///all"#;
    let container = add(&parent, "organizationalUnit", "ou: spellings");
    directory.admin().succeed(&container);
    directory.admin().succeed(&replace(&parent, "aci", &[format!("{readable}\";)")]));
    let add_entry = |dn: &str, position, password: &str| {
        let attributes =
            format!("sn: old; description: {position}; userPassword: {{CLEAR}}{password}");
        add(dn, "extensibleObject", &attributes)
    };
    Namesakes::add(directory.port, directory.admin.clone(), &parent, add_entry).check();
}

#[test]
#[ignore = "scripts/interop runs it"]
fn generated_spellings_agree_with_samba() {
    let directory = Directory::open(Kind::Samba);
    let parent = format!("ou=spellings,{SUFFIX}");
    directory.admin().succeed(&add(&parent, "organizationalUnit", "ou: spellings"));
    let add_entry = |dn: &str, position, password: &str| {
        let in_utf_16 = String::from_utf8(unicode_password(password)).unwrap();
        let attributes = format!(
            "sn: old; description: {position}; userAccountControl: 512; unicodePwd: {in_utf_16}"
        );
        add(dn, "user", &attributes)
    };
    Namesakes::add(directory.port, directory.admin.clone(), &parent, add_entry).check();
}
