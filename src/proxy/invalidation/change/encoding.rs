//! The bytes in which other replicas are told of a change. A *replica* is one of the proxies that
//! share a Redis, and together they are a *fleet*.
//!
//! A change travels in two parts. Every release reads the *outline*, which gives its extent. The
//! *detail* narrows that, and a replica that cannot read it goes by the outline. Both are released
//! formats, which docs/formats.md describes.

use std::time::Duration;

use bytes::BufMut;

use super::{
    Absence, Change, Delta, EntryChange, EntryState, Event, Extent, Selector, Subject, Unproven,
    Values, View,
};
use crate::clock::{put_duration, take_duration};
use crate::fleet::Publication;
use crate::ldap::{Dn, ber};
use crate::metrics::{Label, WideCause};
use crate::proxy::invalidation::codec::{
    put_bytes, put_list, take_bool, take_bytes, take_list, take_partition, take_u8, take_u32,
    take_u64,
};

/// The version of both formats, which is the first byte of each.
const VERSION: u8 = 1;

// The kinds of outline, of which its second byte is one.
const ATTRIBUTES: u8 = b'a';
const ENTRY: u8 = b'e';
const EVERYTHING: u8 = b'w';
const PURGE: u8 = b'p';

// The kinds of detail, of which its second byte is one.
const NARROW: u8 = b'n';
const WIDE: u8 = b'w';
const WIDE_REMOVAL: u8 = b'd';
const REFERRAL: u8 = b'r';
const FAILED_BIND: u8 = b'b';
const REQUESTED_WITHIN: u8 = b't';

/// The longest detail that is sent or read. A change with a longer one goes by its outline.
const MAX_DETAIL_LEN: usize = 64 * 1024;

impl Change {
    /// Encodes the change for the fleet's log. `pending_for` is for how long it may yet take
    /// effect.
    pub fn encode(&self, pending_for: Duration) -> Publication {
        let detail = self.encode_detail();
        Publication {
            outline: self.encode_outline(pending_for),
            detail: if detail.len() <= MAX_DETAIL_LEN { detail } else { Vec::new() },
            claim: None,
        }
    }

    /// Reads a change from the fleet's log, and for how long it may yet take effect. An outline
    /// that cannot be read may have meant anything, so it becomes a purge of the whole cache.
    /// Returns `None` if there is no outline, and no detail that this release knows.
    pub fn decode(outline: &[u8], detail: &[u8]) -> Option<(Self, Duration)> {
        if outline.is_empty() {
            let mut name = detail.strip_prefix(&[VERSION, FAILED_BIND])?;
            let change = Self::Unproven(Unproven::FailedBind(take_u32(&mut name)?));
            return Some((change, Duration::ZERO));
        }

        let Some((change, pending_for)) = decode_outline(outline) else {
            return Some((Self::Purge(Dn::ROOT), Duration::ZERO));
        };
        Some((change.with_detail(detail).unwrap_or(change), pending_for))
    }

    fn encode_outline(&self, pending_for: Duration) -> Vec<u8> {
        let no_attributes: &[String] = &[];
        let (kind, dn, attributes) = match self {
            Self::Narrow { extent, .. } | Self::Wide(extent, _) => match extent {
                Extent::Attributes(dn, attributes) => (ATTRIBUTES, dn, attributes.as_slice()),
                Extent::Entry(dn) => (ENTRY, dn, no_attributes),
                Extent::Everything | Extent::Removal => (EVERYTHING, &Dn::ROOT, no_attributes),
            },
            Self::Unproven(Unproven::Write(dn) | Unproven::Referral(dn)) => {
                (ATTRIBUTES, dn, no_attributes)
            }
            Self::Unproven(Unproven::FailedBind(_)) => return Vec::new(),
            Self::RequestedWithin(_) => (EVERYTHING, &Dn::ROOT, no_attributes),
            Self::Purge(dn) => (PURGE, dn, no_attributes),
        };

        let mut out = vec![VERSION, kind];
        put_duration(&mut out, pending_for);
        ber::put(&mut out, ber::OCTET_STRING, dn.to_text().as_bytes());
        for attribute in attributes {
            ber::put(&mut out, ber::OCTET_STRING, attribute.as_bytes());
        }
        out
    }

    fn encode_detail(&self) -> Vec<u8> {
        let mut out = vec![VERSION];
        match self {
            Self::Narrow { entries, description, .. } => {
                out.put_u8(NARROW);
                put_bytes(&mut out, description.as_bytes());
                put_list(&mut out, entries, put_entry_change);
            }
            Self::Wide(extent, cause) => {
                out.put_u8(if *extent == Extent::Removal { WIDE_REMOVAL } else { WIDE });
                out.put_slice(cause.label().as_bytes());
            }
            Self::Unproven(Unproven::Referral(_)) => out.put_u8(REFERRAL),
            Self::Unproven(Unproven::FailedBind(name)) => {
                out.put_u8(FAILED_BIND);
                out.put_u32(*name);
            }
            Self::RequestedWithin(period) => {
                out.put_u8(REQUESTED_WITHIN);
                put_duration(&mut out, *period);
            }
            Self::Unproven(Unproven::Write(_)) | Self::Purge(_) => out.clear(),
        }
        out
    }

    /// Narrows a change that was read from an outline. Returns `None` if `detail` cannot be read,
    /// or does not fit the outline.
    fn with_detail(&self, detail: &[u8]) -> Option<Self> {
        if detail.len() > MAX_DETAIL_LEN {
            return None;
        }
        let (&kind, mut rest) = detail.strip_prefix(&[VERSION])?.split_first()?;

        match (kind, self) {
            (NARROW, Self::Wide(extent, _)) => {
                let description = str::from_utf8(take_bytes(&mut rest)?).ok()?;
                let description = description.replace(char::is_control, "");
                let entries = take_list(&mut rest, take_entry_change)?;
                let narrow = Self::Narrow { entries, extent: extent.clone(), description };
                rest.is_empty().then_some(narrow)
            }
            (WIDE | WIDE_REMOVAL, Self::Wide(extent, _)) => {
                let cause = WideCause::ALL.iter().find(|cause| cause.label().as_bytes() == rest)?;
                let extent = if kind == WIDE { extent.clone() } else { Extent::Removal };
                Some(Self::Wide(extent, *cause))
            }
            (REFERRAL, Self::Unproven(Unproven::Write(dn))) => {
                Some(Self::Unproven(Unproven::Referral(dn.clone())))
            }
            (REQUESTED_WITHIN, Self::Wide(..)) => {
                take_duration(&mut rest).map(Self::RequestedWithin)
            }
            _ => None,
        }
    }
}

fn decode_outline(bytes: &[u8]) -> Option<(Change, Duration)> {
    let (&kind, mut rest) = bytes.strip_prefix(&[VERSION])?.split_first()?;
    let pending_for = take_duration(&mut rest)?;
    let mut strings = ber::Reader::new(rest);
    let dn = Dn::parse_leniently(strings.string().ok()?)?;

    let wide = |extent| Change::Wide(extent, WideCause::Fleet);
    let change = match kind {
        ATTRIBUTES if strings.rest().is_empty() => Change::Unproven(Unproven::Write(dn)),
        ATTRIBUTES => wide(Extent::Attributes(dn, read_attributes(strings)?)),
        ENTRY => wide(Extent::Entry(dn)),
        EVERYTHING => wide(Extent::Everything),
        PURGE => Change::Purge(dn),
        _ => return None,
    };
    Some((change, pending_for))
}

/// Reads each remaining element as the name of an attribute. Returns `None` if one is malformed.
fn read_attributes(strings: ber::Reader) -> Option<Vec<String>> {
    let mut attributes = Vec::new();
    for element in strings {
        let name = str::from_utf8(element.ok()?.content).ok()?;
        attributes.push(name.to_owned());
    }
    Some(attributes)
}

fn put_entry_change(out: &mut Vec<u8>, change: &EntryChange) {
    match &change.subject {
        Subject::At(path) => {
            out.put_u8(b'p');
            put_list(out, path.iter().copied(), Vec::put_u32);
        }
        Subject::Named(name) => {
            out.put_u8(b'n');
            out.put_u32(*name);
        }
        Subject::Any => out.put_u8(b'*'),
    }
    out.put_u8(match change.event {
        Event::Modified => b'm',
        Event::Replaced => b'r',
        Event::Gone => b'g',
    });
    out.put_u8(change.may_alter_access.into());

    put_list(out, &change.changes, |out, (selector, delta)| {
        put_selector(out, *selector);
        put_values(out, &delta.gained);
        put_values(out, &delta.lost);
    });
    out.put_u8(change.state.is_some().into());
    if let Some(state) = &change.state {
        put_state(out, state);
    }
}

fn take_entry_change(bytes: &mut &[u8]) -> Option<EntryChange> {
    let subject = match take_u8(bytes)? {
        b'p' => Subject::At(take_list(bytes, take_u32).filter(|path| !path.is_empty())?),
        b'n' => Subject::Named(take_u32(bytes)?),
        b'*' => Subject::Any,
        _ => return None,
    };
    let event = match take_u8(bytes)? {
        b'm' => Event::Modified,
        b'r' => Event::Replaced,
        b'g' => Event::Gone,
        _ => return None,
    };
    let may_alter_access = take_bool(bytes)?;

    let changes = take_list(bytes, |bytes| {
        let selector = take_selector(bytes)?;
        Some((selector, Delta { gained: take_values(bytes)?, lost: take_values(bytes)? }))
    })?;
    let state = if take_bool(bytes)? { Some(take_state(bytes)?) } else { None };
    Some(EntryChange { subject, dn: None, event, changes, state, may_alter_access })
}

fn put_selector(out: &mut Vec<u8>, selector: Selector) {
    match selector {
        Selector::Attribute(id) => {
            out.put_u8(b'a');
            out.put_u32(id);
        }
        Selector::Links => out.put_u8(b'l'),
        Selector::Groups => out.put_u8(b'g'),
        Selector::Classes => out.put_u8(b'c'),
        Selector::Stamps => out.put_u8(b't'),
        Selector::State => out.put_u8(b's'),
        Selector::Unseen => out.put_u8(b'u'),
    }
}

fn take_selector(bytes: &mut &[u8]) -> Option<Selector> {
    match take_u8(bytes)? {
        b'a' => take_u32(bytes).map(Selector::Attribute),
        b'l' => Some(Selector::Links),
        b'g' => Some(Selector::Groups),
        b'c' => Some(Selector::Classes),
        b't' => Some(Selector::Stamps),
        b's' => Some(Selector::State),
        b'u' => Some(Selector::Unseen),
        _ => None,
    }
}

fn put_values(out: &mut Vec<u8>, values: &Values) {
    out.put_u8(values.listed().is_some().into());
    if let Some(hashes) = values.listed() {
        put_list(out, hashes.iter().copied(), Vec::put_u32);
    }
}

fn take_values(bytes: &mut &[u8]) -> Option<Values> {
    if take_bool(bytes)? {
        take_list(bytes, take_u32).map(Values::Listed)
    } else {
        Some(Values::Any)
    }
}

fn put_state(out: &mut Vec<u8>, state: &EntryState) {
    out.put_u8(state.is_complete.into());
    put_list(out, &state.attributes, |out, (id, values)| {
        out.put_u32(*id);
        put_values(out, values);
    });
    put_list(out, &state.absences, |out, absence| {
        out.put_slice(&absence.partition.0);
        out.put_u32(absence.attribute);
        out.put_u8(absence.is_unchanged.into());
    });
    put_list(out, &state.views, |out, view| {
        out.put_slice(&view.partition.0);
        out.put_u64(view.dn);
        put_list(out, &view.attributes, |out, (id, digest)| {
            out.put_u32(*id);
            out.put_u64(digest.unwrap_or(0));
        });
    });
}

fn take_state(bytes: &mut &[u8]) -> Option<EntryState> {
    let is_complete = take_bool(bytes)?;
    let attributes = take_list(bytes, |bytes| Some((take_u32(bytes)?, take_values(bytes)?)))?;
    let absences = take_list(bytes, |bytes| {
        let partition = take_partition(bytes)?;
        Some(Absence { partition, attribute: take_u32(bytes)?, is_unchanged: take_bool(bytes)? })
    })?;
    let views = take_list(bytes, |bytes| {
        let partition = take_partition(bytes)?;
        let dn = take_u64(bytes)?;
        let attributes = take_list(bytes, |bytes| {
            let id = take_u32(bytes)?;
            let digest = take_u64(bytes)?;
            Some((id, (digest != 0).then_some(digest)))
        })?;
        Some(View { partition, dn, attributes })
    })?;
    Some(EntryState { attributes, is_complete, absences, views })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Partition;
    use crate::proxy::invalidation::hash::name_hash;

    const WAIT: Duration = Duration::from_nanos(5);

    fn dn() -> Dn {
        Dn::parse_leniently(r"CN=\ é\,+uid=,dc=org".as_bytes()).unwrap()
    }

    fn narrow() -> Change {
        let partition = Partition([1; 8]);
        let state = EntryState {
            attributes: vec![(2, Values::Listed(vec![3])), (4, Values::Any)],
            is_complete: true,
            absences: vec![Absence { partition, attribute: 5, is_unchanged: true }],
            views: vec![View { partition, dn: 6, attributes: vec![(2, Some(7)), (4, None)] }],
        };
        let selectors = [
            Selector::Attribute(2),
            Selector::Links,
            Selector::Groups,
            Selector::Classes,
            Selector::Stamps,
            Selector::State,
            Selector::Unseen,
        ];
        let changes = selectors.map(|selector| (selector, Delta::gained(Values::Any))).to_vec();

        let entries = vec![
            EntryChange {
                state: Some(state),
                ..EntryChange::new(Subject::of(&dn()), Event::Replaced)
            },
            EntryChange::new(Subject::Named(name_hash(&dn())), Event::Gone),
            EntryChange { may_alter_access: true, ..EntryChange::modified(Subject::Any, changes) },
        ];
        Change::Narrow { entries, extent: Extent::Entry(dn()), description: "an add".into() }
    }

    #[test]
    fn the_outline_is_version_1_and_an_unknown_one_drops_everything() {
        let change = Change::Wide(Extent::Attributes(dn(), vec!["sn".into()]), WideCause::Fleet);
        let bytes = b"\x01a\0\0\0\0\0\0\0\x05\x04\x1bcn=\\20\\c3\\a9\\2c+uid=,dc=org\x04\x02sn";
        assert_eq!(change.encode(WAIT).outline, bytes);
        assert_eq!(Change::decode(bytes, b""), Some((change, WAIT)));

        let unproven = Change::Unproven(Unproven::Write(dn()));
        assert_eq!(unproven.encode(WAIT).outline, bytes[..bytes.len() - 4]);

        let later_version = [&[2], &bytes[1..]].concat();
        assert_eq!(Change::decode(&later_version, b"").unwrap().0, Change::Purge(Dn::ROOT));
    }

    #[test]
    fn each_kind_of_change_is_read_back() {
        for change in [
            narrow(),
            Change::everything(WideCause::Definition),
            Change::Wide(Extent::Removal, WideCause::Subtree),
            Change::Unproven(Unproven::Write(dn())),
            Change::Unproven(Unproven::Referral(dn())),
            Change::Unproven(Unproven::FailedBind(7)),
            Change::RequestedWithin(WAIT),
            Change::Purge(dn()),
        ] {
            let Publication { outline, detail, .. } = change.encode(Duration::ZERO);
            assert_eq!(Change::decode(&outline, &detail), Some((change, Duration::ZERO)));
        }
    }

    #[test]
    fn the_detail_is_version_1_and_a_damaged_one_leaves_the_outline() {
        let Publication { outline, detail, .. } = narrow().encode(WAIT);
        assert_eq!(detail, include_bytes!("../../../../tests/formats/fleet-detail-1"));

        let wide = Change::Wide(Extent::Entry(dn()), WideCause::Fleet);
        for len in 0..detail.len() {
            assert_eq!(Change::decode(&outline, &detail[..len]), Some((wide.clone(), WAIT)));
        }
    }
}
