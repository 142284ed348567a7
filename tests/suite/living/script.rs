//! The fixed writes with which every run starts, whatever its seed.
//!
//! Each case is a write and a search whose answer it changes. The case has entries of its own, and
//! the search depends on the write in one way only. So a proxy that overlooks one kind of
//! dependency fails here, even if it would drop most such answers for another reason.

use super::searches::Search;
use super::vocabulary::{PERMANENT_MEMBER, ROOT};
use super::write::Operation::{Add, Delete, Replace};
use super::write::{OldRdn, Write};
use crate::interop::Kind;
use crate::support::request::IN_CHAIN;

// The ways in which an answer depends on a write. A failure message names them.
const HELD: &str = "an entry that it holds";
const BASE: &str = "its base";
const SHOWN_DN: &str = "a DN that it shows";
const TESTED_DN: &str = "a DN that it tests";
const EQUALITY: &str = "an equality value of its filter";
const OTHER_TERM: &str = "an attribute that another kind of term tests";
const BACK_LINK: &str = "a back link";
const UNREADABLE: &str = "an attribute that can be searched but not read";
const MATCHED_DN: &str = "the nearest entry above its missing base";
const REPAIR_STAMP: &str = "an operational attribute that a repair changes";
const NESTING: &str = "nested membership";

/// A write, and the searches whose answers it must change.
pub struct Case {
    pub write: Write,
    pub dependents: Vec<Dependent>,
}

/// The way in which a search depends on a write, and the search.
pub type Dependent = (&'static str, Search);

/// Returns the adds of the entries that the cases start from.
pub fn first_entries(kind: Kind) -> Vec<Write> {
    let units = ["", "ou=going", "ou=target", "ou=tree"];
    let mut writes = Vec::from(units.map(|unit| Write::add_unit(&dn(unit))));

    let people = [
        ("holder", String::new()),
        ("matcher", "mail: before@example.org".into()),
        ("phoned", String::new()),
        ("counted", String::new()),
        ("titled", String::new()),
        ("classed", String::new()),
        ("secret", String::new()),
        ("doomed", String::new()),
        ("renamed", String::new()),
        ("chief", String::new()),
        ("boss", String::new()),
        ("aide", format!("manager: {}", dn("cn=chief"))),
        ("clerk", format!("manager: {}", dn("cn=boss"))),
        ("tutor", String::new()),
        ("pupil", format!("manager: {}", dn("cn=tutor"))),
        ("former", String::new()),
        ("next", String::new()),
        ("transferred", format!("manager: {}", dn("cn=former"))),
        ("novice", String::new()),
        ("joiner", String::new()),
        ("ousted", String::new()),
        ("founder", String::new()),
        ("nested", String::new()),
        ("masked", "employeeNumber: s1".into()),
        ("mover", "employeeNumber: s2".into()),
        ("numbered", String::new()),
    ];
    for (name, more) in people {
        writes.push(add_person(kind, name, &more));
    }
    writes.push(Write::add_person(kind, &dn("cn=leaf,ou=tree"), "leaf", "sn: S; uidNumber: 1"));

    writes.extend([
        Write::add_group(kind, &dn("cn=club"), &[]),
        Write::add_group(kind, &dn("cn=board"), &[dn("cn=ousted")]),
        Write::add_group(kind, &dn("cn=inner"), &[dn("cn=nested")]),
        Write::add_group(kind, &dn("cn=outer"), &[dn("cn=leaf,ou=tree")]),
    ]);
    writes
}

/// Returns a write that precedes the cases, since the first change makes the proxy read the schema.
pub fn warm_up() -> Case {
    case(
        Write::change(&dn("cn=holder"), Replace, "sn", &["new"]),
        [(HELD, find("(uid=holder)", "sn")), (HELD, read("cn=holder", "sn"))],
    )
}

/// Returns the cases in stages. The cases of one stage do not affect each other's searches, so a
/// stage may also be written as a whole. Writes that may drop everything come last.
pub fn stages(kind: Kind) -> [Vec<Case>; 3] {
    [adds_and_modifies(kind), deletes_and_renames(kind), wide_changes(kind)]
}

fn adds_and_modifies(kind: Kind) -> Vec<Case> {
    let club = dn("cn=club");
    let joiner = dn("cn=joiner");
    let mut cases = vec![
        case(
            Write::change(&dn("cn=holder"), Replace, "sn", &["first"]),
            [(HELD, find("(uid=holder)", "sn")), (HELD, read("cn=holder", "sn"))],
        ),
        case(
            Write::change(&dn("cn=matcher"), Replace, "mail", &["after@example.org"]),
            [
                (HELD, find("(mail=before@example.org)", "1.1")),
                (EQUALITY, find("(mail=AFTER@example.org)", "1.1")),
            ],
        ),
        case(
            Write::add_unit(&dn("ou=coming")),
            [(BASE, Search::new(&dn("ou=coming"), "(uid=nobody)", "1.1"))],
        ),
        case(
            add_person(kind, "newcomer", "carLicense: new 1"),
            [
                (EQUALITY, find("(uid=newcomer)", "1.1")),
                (OTHER_TERM, find("(carLicense=new*)", "1.1")),
            ],
        ),
        case(
            Write::change(&dn("cn=titled"), Add, "title", &["scripted"]),
            [
                (OTHER_TERM, find("(title=scr*ted)", "1.1")),
                (OTHER_TERM, find("(&(uid=titled)(title=*))", "1.1")),
            ],
        ),
        case(
            Write::change(&dn("cn=classed"), Add, "objectClass", &["shadowAccount"]),
            [(EQUALITY, find("(objectClass=shadowAccount)", "1.1"))],
        ),
        case(
            Write::change(&club, Add, "member", &[&joiner]),
            [
                (BACK_LINK, find("(uid=joiner)", "memberOf")),
                (BACK_LINK, read("cn=joiner", "memberOf")),
                (BACK_LINK, find(&format!("(memberOf={club})"), "1.1")),
                (EQUALITY, find(&format!("(member={joiner})"), "cn")),
            ],
        ),
        case(
            Write::add_group(kind, &dn("cn=startup"), &[dn("cn=founder")]),
            [(BACK_LINK, find("(uid=founder)", "memberOf"))],
        ),
        case(
            Write::change(&dn("cn=masked"), Add, "roomNumber", &["s1"]),
            [(UNREADABLE, find("(&(employeeNumber=s1)(roomNumber=s1))", "1.1"))],
        ),
        case(
            Write::change(&dn("cn=numbered"), Add, "employeeNumber", &["s3"]),
            [(UNREADABLE, find("(employeeNumber=s3)", "1.1"))],
        ),
        case(
            add_person(kind, "recruit", "employeeNumber: s4"),
            [(UNREADABLE, find("(employeeNumber=s4)", "1.1"))],
        ),
        case(
            Write::set_password(kind, &dn("cn=secret"), "Secret-1"),
            [(HELD, find("(uid=secret)", "* +"))],
        ),
    ];

    // Only Samba keeps a back link for `manager`, and only it names no matched DN.
    if kind == Kind::Samba {
        cases.push(case(
            Write::change(&dn("cn=transferred"), Replace, "manager", &[&dn("cn=next")]),
            [
                (BACK_LINK, read("cn=former", "directReports")),
                (BACK_LINK, read("cn=next", "directReports")),
            ],
        ));
    } else {
        cases.push(case(
            Write::add_unit(&dn("ou=parent")),
            [(MATCHED_DN, Search::new(&dn("cn=absent,ou=parent"), "(uid=nobody)", "1.1"))],
        ));
    }

    // 389 DS adds a class to an entry that gets its first `memberOf`.
    if kind == Kind::Ds389 {
        cases.push(case(
            Write::add_group(kind, &dn("cn=school"), &[dn("cn=novice")]),
            [
                (BACK_LINK, find("(uid=novice)", "objectClass")),
                (BACK_LINK, find("(&(uid=novice)(objectClass=nsMemberOf))", "1.1")),
            ],
        ));
    }

    // Samba compares telephone numbers as plain text, and has neither options nor supertypes.
    if kind != Kind::Samba {
        let changes = [
            (Add, "telephoneNumber".into(), vec!["+44 20-7946".into()]),
            (Add, "title;lang-de".into(), vec!["Köchin".into()]),
        ];
        let mut searches = vec![
            (EQUALITY, find("(2.5.4.20=+44-207946)", "1.1")),
            (EQUALITY, find("(title=KÖCHIN)", "1.1")),
        ];
        if kind == Kind::OpenLdap {
            searches.push((EQUALITY, find("(name=ko\u{308}chin)", "1.1")));
        }
        cases.push(case(Write::modify(&dn("cn=phoned"), &changes), searches));
    }
    cases
}

fn deletes_and_renames(kind: Kind) -> Vec<Case> {
    let old_rdn = if kind == Kind::Samba { OldRdn::Delete } else { OldRdn::Keep };
    let mut cases = vec![
        // The next three change entries that have changed before, so a watch knows what they held.
        case(
            Write::change(&dn("cn=holder"), Replace, "sn", &["second"]),
            [(HELD, find("(uid=holder)", "sn")), (HELD, read("cn=holder", "sn"))],
        ),
        case(
            Write::change(&dn("cn=numbered"), Replace, "employeeNumber", &["s5"]),
            [
                (UNREADABLE, find("(employeeNumber=s3)", "1.1")),
                (UNREADABLE, find("(employeeNumber=s5)", "1.1")),
            ],
        ),
        case(
            Write::change(&dn("cn=titled"), Delete, "title", &[]),
            [(OTHER_TERM, find("(&(uid=titled)(!(title=*)))", "1.1"))],
        ),
        case(
            Write::change(&dn("cn=counted"), Replace, "uidNumber", &["5000"]),
            [(OTHER_TERM, find("(uidNumber>=4000)", "1.1"))],
        ),
        case(
            Write::change(&dn("cn=club"), Delete, "member", &[&dn("cn=joiner")]),
            [(BACK_LINK, find("(uid=joiner)", "memberOf"))],
        ),
        case(
            Write::change(&dn("cn=board"), Replace, "member", &[PERMANENT_MEMBER]),
            [(BACK_LINK, find("(uid=ousted)", "memberOf"))],
        ),
        case(Write::delete(&dn("cn=doomed")), [(HELD, find("(uid=doomed)", "1.1"))]),
        case(
            Write::delete(&dn("ou=going")),
            [(BASE, Search::new(&dn("ou=going"), "(uid=nobody)", "1.1"))],
        ),
        case(
            Write::rename(&dn("cn=renamed"), &dn("cn=retitled"), old_rdn),
            [
                (HELD, find("(uid=renamed)", "1.1")),
                (EQUALITY, find("(cn=retitled)", "1.1")),
                (BASE, Search::new(&dn("cn=renamed"), "(uid=nobody)", "1.1")),
                (BASE, Search::new(&dn("cn=retitled"), "(uid=nobody)", "1.1")),
            ],
        ),
        case(
            Write::rename(&dn("cn=mover"), &dn("cn=mover,ou=target"), OldRdn::Delete),
            [
                (EQUALITY, Search::new(&dn("ou=target"), "(uid=mover)", "1.1")),
                (UNREADABLE, Search::new(&dn("ou=target"), "(employeeNumber=s2)", "1.1")),
            ],
        ),
        case(
            Write::delete(&dn("cn=chief")),
            [
                (SHOWN_DN, find("(uid=aide)", "manager")),
                (SHOWN_DN, read("cn=aide", "manager")),
                (TESTED_DN, find(&format!("(manager={})", dn("cn=chief")), "1.1")),
            ],
        ),
        case(
            Write::rename(&dn("cn=boss"), &dn("cn=head"), OldRdn::Delete),
            [
                (SHOWN_DN, find("(uid=clerk)", "manager")),
                (TESTED_DN, find(&format!("(manager={})", dn("cn=boss")), "1.1")),
                (TESTED_DN, find(&format!("(manager={})", dn("cn=head")), "1.1")),
            ],
        ),
        case(
            Write::rename(&dn("cn=startup"), &dn("cn=firm"), OldRdn::Delete),
            [
                (SHOWN_DN, find("(uid=founder)", "memberOf")),
                (TESTED_DN, find(&format!("(memberOf={})", dn("cn=firm")), "1.1")),
            ],
        ),
    ];

    // OpenLDAP names its overlay as the modifier of an entry whose reference it repairs.
    if kind == Kind::OpenLdap {
        let stamps = find("(uid=pupil)", "modifiersName");
        cases.push(case(Write::delete(&dn("cn=tutor")), [(REPAIR_STAMP, stamps)]));
    }
    cases
}

fn wide_changes(kind: Kind) -> Vec<Case> {
    let outer = dn("cn=outer");
    let nested = match kind {
        Kind::OpenLdap => find("(cn=inner)", "memberOf"),
        Kind::Ds389 => find("(uid=nested)", "memberOf"),
        Kind::Samba => find(&format!("(&(uid=nested)(memberOf:{IN_CHAIN}:={outer}))"), "1.1"),
    };

    vec![
        case(Write::delete(&dn("cn=firm")), [(SHOWN_DN, find("(uid=founder)", "memberOf"))]),
        case(Write::change(&outer, Add, "member", &[&dn("cn=inner")]), [(NESTING, nested)]),
        case(
            Write::rename(&dn("ou=tree"), &dn("ou=bush"), OldRdn::Delete),
            [
                (HELD, find("(uid=leaf)", "1.1")),
                (BASE, Search::new(&dn("cn=leaf,ou=bush"), "(uid=nobody)", "1.1")),
                (SHOWN_DN, find("(cn=outer)", "member")),
                (TESTED_DN, find(&format!("(member={})", dn("cn=leaf,ou=bush")), "1.1")),
            ],
        ),
    ]
}

fn case(write: Write, dependents: impl Into<Vec<Dependent>>) -> Case {
    Case { write, dependents: dependents.into() }
}

/// Returns the full DN of an entry of the script. The empty text stands for the parent of them all.
fn dn(relative: &str) -> String {
    format!("{relative},ou=script,{ROOT}").trim_start_matches(',').into()
}

/// Makes a search among all the entries of the script.
fn find(filter: &str, attributes: &'static str) -> Search {
    Search::new(&dn(""), filter, attributes)
}

/// Makes the base search for one entry of the script.
fn read(rdn: &str, attributes: &'static str) -> Search {
    Search { scope: "base", ..Search::new(&dn(rdn), "(objectClass=*)", attributes) }
}

fn add_person(kind: Kind, name: &str, more: &str) -> Write {
    Write::add_person(
        kind,
        &dn(&format!("cn={name}")),
        name,
        &format!("sn: S; uidNumber: 1; {more}"),
    )
}
