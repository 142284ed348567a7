//! Holds single changes against single answers, under a small schema.

use super::*;
use crate::cache::LifetimeSummary;
use crate::ldap::build::SearchBuilder;
use crate::ldap::{MessagesBuilder, filter_text};
use crate::proxy::invalidation::change::{Absence, Delta, EntryState, Selector, Values};

const ANN: &str = "uid=ann,dc=org";
const STAFF: &str = "cn=staff,dc=org";

type Attributes<'a> = &'a [(&'a str, &'a [&'a str])];

/// The names in an answer, without any that are not.
struct ExactNames {
    held: Vec<NameHash>,
    referenced: Vec<NameHash>,
}

impl Names for ExactNames {
    fn may_hold(&self, name: NameHash) -> bool {
        self.held.contains(&name)
    }

    fn may_refer_to(&self, name: NameHash) -> bool {
        self.referenced.contains(&name)
    }
}

/// Tells whether `change` alters the answer with `entries` to a search under `dc=org`.
fn alters(
    change: &EntryChange,
    filter: &str,
    shown: &[&str],
    entries: &[(&str, Attributes)],
) -> bool {
    let filter = filter_text::encode(filter).unwrap();
    let request =
        SearchBuilder { filter: &filter, ..SearchBuilder::subtree(b"dc=org") }.encode(shown);
    let key = Key::new(Partition::ANONYMOUS, &Search::parse(&request).unwrap());

    let mut messages = MessagesBuilder::default();
    for (dn, attributes) in entries {
        messages.push(&Entry::encode(dn, attributes));
    }
    let content = Content {
        messages: messages.take(),
        lifetimes: LifetimeSummary { entry_count: entries.len() as u32, ..Default::default() },
        ..crate::cache::Answer::example(b"", 0, 0).content
    };

    let schema = Schema::example();
    let dependencies = Dependencies::of(&key, &content, &schema).unwrap();
    let held = dependencies.held_names().unwrap();
    let names = ExactNames { held, referenced: dependencies.referenced_names().unwrap() };
    dependencies.is_altered_by(change, &names)
}

fn values(attribute: &str, texts: &[&str]) -> Values {
    let schema = Schema::example();
    Values::of(schema.attribute(attribute.as_bytes()), texts, &schema)
}

fn modify(dn: &str, attribute: &str, delta: Delta) -> EntryChange {
    let selector = Selector::Attribute(Schema::example().attribute(attribute.as_bytes()).id);
    EntryChange::modified(Subject::of(&Dn::parse(dn.as_bytes()).unwrap()), vec![(selector, delta)])
}

/// Returns the state of Ann, a person, when she is read with these further attributes.
fn ann_with(more: Attributes) -> Option<EntryState> {
    let schema = Schema::example();
    let body = Entry::encode(
        ANN,
        &[&[("objectClass", &["person"][..]), ("uid", &["ann"])], more].concat(),
    );
    let attributes = resolve(&Entry::parse(&body).unwrap(), &schema);

    let mut state = EntryState::default();
    state.add_view(Partition::ANONYMOUS, ANN.as_bytes(), &attributes, &schema);
    Some(state)
}

#[test]
fn a_required_term_spares_the_lookups_of_other_entries() {
    let mut change = modify(ANN, "sn", Delta { gained: values("sn", &["Lee"]), lost: Values::Any });
    assert!(alters(&change, "(&(uid=bob)(sn=lee))", &[], &[]));

    change.state = ann_with(&[("sn", &["Lee"])]);
    assert!(!alters(&change, "(&(uid=bob)(sn=lee))", &[], &[]));
    assert!(alters(&change, "(&(uid=ANN)(name=l-ee))", &[], &[]));
    assert!(alters(&change, "(&(uid=ann)(!(sn=old)))", &[], &[]));
}

#[test]
fn a_new_member_spares_the_other_members_unless_they_show_the_list() {
    let change = modify(STAFF, "member", Delta::gained(values("member", &[ANN])));
    let staff: &[(&str, Attributes)] = &[(STAFF, &[("cn", &["staff"])])];

    assert!(!alters(&change, "(member=uid=bob,dc=org)", &["cn"], staff));
    assert!(alters(&change, "(member=uid=bob,dc=org)", &["cn", "member"], staff));
    assert!(alters(&change, "(member=UID=Ann, DC=org)", &["cn"], &[]));
    assert!(!alters(&change, "(!(member=uid=ann,dc=org))", &["cn"], &[]));
}

#[test]
fn an_unseen_attribute_is_absent_only_if_the_classes_or_the_directory_say_so() {
    let mut change = modify(ANN, "sn", Delta::ANY);
    change.changes.push((Selector::Unseen, Delta::ANY));
    change.state = ann_with(&[]);
    assert!(!alters(&change, "(member=uid=bob,dc=org)", &[], &[]));
    assert!(alters(&change, "(mail=a)", &[], &[]));

    let attribute = Schema::example().attribute(b"mail").id;
    let absence = Absence { partition: Partition::ANONYMOUS, attribute, is_unchanged: false };
    change.state.as_mut().unwrap().absences.push(absence);
    assert!(!alters(&change, "(mail=a)", &[], &[]));
}

#[test]
fn a_held_entry_is_compared_with_what_its_identity_reads_now() {
    let mut change = modify(ANN, "userPassword", Delta::ANY);
    change.may_alter_access = true;
    let with_mail: &[(&str, Attributes)] = &[(ANN, &[("mail", &["a"])])];
    assert!(alters(&change, "(uid=ann)", &["mail"], with_mail));

    change.state = ann_with(&[("mail", &["a"])]);
    assert!(!alters(&change, "(uid=ann)", &["mail"], with_mail));
    assert!(alters(&change, "(uid=ann)", &["mail"], &[(ANN, &[])]));
    assert!(alters(&change, "(uid=ann)", &["mail"], &[]));

    change.state = ann_with(&[]);
    assert!(alters(&change, "(uid=ann)", &["mail"], with_mail));
}

#[test]
fn a_presence_term_with_an_option_follows_its_type() {
    let mut change = modify(ANN, "sn", Delta::lost(Values::Any));
    change.state = ann_with(&[("sn", &["Lee"])]);
    let alters_holder = |filter| alters(&change, filter, &["1.1"], &[(ANN, &[])]);
    assert_eq!(["(sn;lang-en=*)", "(sn=*)"].map(alters_holder), [true, false]);
}

#[test]
fn a_repair_alters_what_shows_or_tests_the_name() {
    let delta = Delta::lost(values("member", &[ANN]));
    let change = EntryChange::modified(Subject::Any, vec![(Selector::Links, delta)]);
    let listing =
        |member| alters(&change, "(cn=staff)", &["member"], &[(STAFF, &[("member", &[member])])]);

    assert!(listing(ANN) && !listing("uid=bob,dc=org"));
    assert!(alters(&change, "(member=uid=ann,dc=org)", &["1.1"], &[(STAFF, &[])]));
    assert!(alters(&change, "(!(member=*))", &["1.1"], &[]));
    assert!(!alters(&change, "(member=uid=bob,dc=org)", &["1.1"], &[(STAFF, &[])]));
}

#[test]
fn the_part_of_a_long_filter_that_is_not_read_may_test_anything() {
    let change = modify(ANN, "mail", Delta::ANY);
    let filter = |count| format!("(|{}(uid=z))", "(uid=a)".repeat(count));
    assert_eq!([10, 300].map(|count| alters(&change, &filter(count), &[], &[])), [false, true]);
}
