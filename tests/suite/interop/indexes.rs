//! Indexes in front of each directory, which all end, order and spell their answers differently.

use super::{Directory, KINDS};
use crate::indexes::LOADED;
use crate::living::as_key;
use crate::living::indexes::hits;
use crate::support::request::*;
use crate::support::*;

#[test]
#[ignore = "scripts/interop runs it"]
fn an_index_gives_the_bytes_of_each_directory() {
    for kind in KINDS {
        let directory = Directory::open(kind);
        let dns =
            [("ida", 7301), ("ike", 7302)].map(|(uid, number)| directory.add_user(uid, number, ""));

        // At the suffix, OpenLDAP and Samba add references.
        for base in [directory.people, SUFFIX] {
            let proxy = directory.proxy(&format!(
                "{ADMIN_SIDE}{LONG_LIFETIMES}[[preload]]\nbase = '{base}'\n\
                 filter = '(objectClass=posixAccount)'\n\
                 attributes = 'cn sn homeDirectory loginShell'\nindex = 'uid mail uidNumber'\n{}",
                as_key(&directory.reader[0])
            ));
            proxy.await_log(LOADED, 1);
            compare_lookups(&directory, &proxy, base);
        }

        for dn in dns {
            directory.admin().succeed(&delete(&dn));
        }
    }
}

/// Checks that lookups of every form are right, and that the usual forms come from the index.
fn compare_lookups(directory: &Directory, proxy: &Proxy, base: &str) {
    let mut direct = directory.reader_at(directory.port);
    let mut client = directory.reader_at(proxy.port);

    let terms =
        ["(uid=ida)", "(uidNumber=7302)", "(|(mail=ike@example.org)(uid=ike))", "(uid=none)"];
    let lists = ["cn sn homeDirectory loginShell", "HOMEdirectory uid CN", "loginShell", "1.1"];
    let usual_forms = [(0, 0), (9, 0), (0, 2), (0, 100), (0, 1000), (101, 100)];
    let other_forms = [(1, 0), (0, 1), (1, 1), (2, 1), (1, 100), (100, 100), (0, 100_000)];
    for (term, list) in terms.into_iter().flat_map(|term| lists.map(|list| (term, list))) {
        for (size_limit, page_size) in usual_forms.into_iter().chain(other_forms) {
            let filter = format!("(&{term}(objectClass=posixAccount))");
            let lookup = search(base, &filter).attributes(list).size_limit(size_limit);
            let lookup = if page_size > 0 { lookup.page(page_size, b"") } else { lookup };

            let before = hits(proxy);
            let (answer, expected) = (client.ask(&lookup), direct.ask(&lookup));
            let context = format!("{:?}: {lookup:?}", directory.kind);
            if hits(proxy) > before {
                assert_eq!(answer, expected, "{context}");
            } else {
                assert!(!usual_forms.contains(&(size_limit, page_size)), "no hit in {context}");
                assert_eq!(answer.dns(), expected.dns(), "{context}");
            }
        }
    }
}
