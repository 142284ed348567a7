//! The indexes of a run, and the lookups that are held against the directory.

use super::as_key;
use super::searches::{Form, Search};
use super::vocabulary::*;
use crate::interop::Kind;
use crate::support::Proxy;

/// One index: its filter, its attribute list, its keys, and the lists that lookups ask for.
struct Index {
    filter: &'static str,
    attributes: &'static str,
    keys: &'static str,
    lists: &'static [&'static str],
}

const INDEXES: [Index; 5] = [
    Index {
        filter: "(objectClass=person)",
        attributes: "cn sn mail title mobile roomNumber description",
        keys: "uid mail uidNumber",
        lists: &["cn", "MAIL sn uid", "description title mobile roomNumber", "1.1"],
    },
    Index {
        filter: "(&(objectClass=posixAccount)(!(title=clerk)))",
        attributes: "*",
        keys: "uid carLicense",
        lists: &["", "*"],
    },
    Index {
        filter: "(objectClass=*)",
        attributes: "cn memberOf manager member",
        keys: "cn",
        lists: &["memberOf", "manager member", "cn memberOf manager member"],
    },
    Index { filter: "(objectClass=*)", attributes: "cn", keys: "member manager", lists: &["cn"] },
    Index { filter: "(objectClass=*)", attributes: "cn", keys: "employeeNumber", lists: &["cn"] },
];

/// Returns the `[[preload]]` tables for the identity `account`, which is empty for anonymous.
pub fn tables(account: &str) -> String {
    let identity = as_key(account);
    let table = |Index { filter, attributes, keys, .. }: &Index| {
        format!(
            "[[preload]]\nbase = '{RANDOM}'\nfilter = '{filter}'\nattributes = '{attributes}'\n\
             index = '{keys}'\n{identity}"
        )
    };
    INDEXES.iter().map(table).collect()
}

/// Makes `count` different lookups.
pub fn lookups(picker: &mut Picker, count: usize) -> Vec<Search> {
    let mut searches = Vec::new();
    while searches.len() < count {
        let index = &INDEXES[picker.one_of(&[0, 0, 0, 1, 1, 2, 2, 3, 3, 4])];
        let mut term = equality(picker, index);
        if picker.chance(15) {
            term = format!("(|{term}{})", equality(picker, index));
        }

        let filter = match picker.chance(50) {
            true => format!("(&{term}{})", index.filter),
            false => format!("(&{}{term})", index.filter),
        };
        let search = Search::new(RANDOM, &filter, picker.one_of(index.lists));
        let search = Search { form: Form::NeverRepeated, ..search };
        if !searches.contains(&search) {
            searches.push(search);
        }
    }
    searches
}

/// Returns a lookup of an absent value in each index whose keys can all be read.
pub fn sentinels() -> impl Iterator<Item = Search> {
    INDEXES[..4].iter().map(|Index { filter, keys, lists, .. }| {
        let key = keys.split(' ').next().unwrap();
        let search = Search::new(RANDOM, &format!("(&{filter}({key}=cn=absent))"), lists[0]);
        Search { form: Form::NeverRepeated, ..search }
    })
}

/// Returns how many lookups the indexes of `proxy` have answered.
pub fn hits(proxy: &Proxy) -> u64 {
    proxy.metric("ttldap_index_hits_total") as u64
}

fn equality(picker: &mut Picker, index: &Index) -> String {
    let key = picker.one_of(&index.keys.split(' ').collect::<Vec<_>>());
    let value = match key {
        "member" | "manager" => {
            let dn = picker.dn(&PEOPLE);
            let percent = if picker.kind == Kind::Samba { 0 } else { 15 };
            picker.respell(&dn, percent)
        }
        "cn" => {
            let (rdn, _) = picker.one_of(&[&PEOPLE[..], &GROUPS].concat());
            rdn["cn=".len()..].replace('\\', "")
        }
        _ => {
            let mut attributes = OPTIONAL.into_iter().chain([UID, UID_NUMBER]);
            picker.value(&attributes.find(|it| it.usual_name() == key).unwrap()).to_owned()
        }
    };
    format!("({key}={value})")
}
