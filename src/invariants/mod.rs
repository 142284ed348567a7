//! Checks of what must hold for any input to the code that parses untrusted bytes.
//!
//! Each public function takes arbitrary bytes, and panics if an invariant is broken. Where it
//! ignores a result, the invariant is just that the call does not panic. The fuzz target of the
//! same name in `fuzz/targets` calls it, and so do the property tests below. The module is compiled
//! only for those two.

mod stored;
mod texts;
mod wire;

pub use stored::{redis_values, snapshot};
pub use texts::{dn_parser, filter_text, subschema};
pub use wire::{ber_reader, feed_messages, framer, proxy_header, stripping};

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::wire::split_into_frames;
    use super::*;
    use crate::cache::{Answer, Key, Partition, SavedAnswer};
    use crate::ldap::{Entry, Search, build, put_envelope};

    /// Generates the body (operation and controls) of an entry. Some of its attributes are, or look
    /// like, those that the proxy adds to a fetch.
    fn entry() -> impl Strategy<Value = Vec<u8>> {
        let names = ["cn", "TTL", "entryTtl;x", "2.5.4.0", "objectclass", "ttls", "member", ""];
        vec((select(names.to_vec()), ".{0,60}"), 0..6).prop_map(|attributes| {
            let values: Vec<_> = attributes.iter().map(|(_, value)| [value.as_str()]).collect();
            let named =
                attributes.iter().zip(&values).map(|((name, _), values)| (*name, &values[..]));
            Entry::encode("cn=a", &named.collect::<Vec<_>>())
        })
    }

    /// Generates the body of a message: an entry, a bind, a compare, or a search with a control.
    fn body() -> impl Strategy<Value = Vec<u8>> {
        let paging_control =
            b"\xa0\x23\x30\x21\x04\x161.2.840.113556.1.4.319\x04\x07\x30\x05\x02\x01\x05\x04\0";
        let deref_control = b"\xa0\x2b\x30\x29\x04\x191.3.6.1.4.1.4203.666.5.16\
            \x04\x0c\x30\x0a\x30\x08\x04\x01m\x30\x03\x04\x01u";
        prop_oneof![
            entry(),
            Just(b"\x6e\x0f\x04\x04cn=a\x30\x07\x04\x02sn\x04\x01b".to_vec()),
            Just([&build::read_entry(b"cn=a", &["cn"])[..], deref_control].concat()),
            Just(build::simple_bind("cn=a", b"\xe9")),
            Just([&build::read_entry(b"cn=a", &["cn"])[..], paging_control].concat()),
        ]
    }

    /// Generates a few whole messages, as they follow each other on a connection.
    fn stream() -> impl Strategy<Value = Vec<u8>> {
        vec((0..=0x7fff_ffff_u32, body()), 1..4).prop_map(|messages| {
            let mut stream = Vec::new();
            for (id, body) in messages {
                put_envelope(&mut stream, id, body.len());
                stream.extend(body);
            }
            stream
        })
    }

    /// A header in each of the two versions of the PROXY protocol.
    const PROXY_HEADERS: [&[u8]; 2] = [
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 389\r\n",
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x02\0\x01\x01\x85",
    ];

    /// Generates the bytes of one saved answer, whose key holds a well-formed search.
    fn saved_answer() -> impl Strategy<Value = Vec<u8>> {
        let request = build::read_entry(b"", &["cn"]);
        let key = Key::new(Partition::ANONYMOUS, &Search::parse(&request).unwrap());

        let mut bytes = Vec::new();
        SavedAnswer::encode(&Answer::example(&key, 10, 70), &mut bytes);
        Just(bytes)
    }

    /// Overwrites up to two bytes of each well-formed input. Wholly random bytes would rarely get
    /// past a parser's first check.
    fn damaged(well_formed: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
        (well_formed, vec(any::<(Index, u8)>(), 0..3)).prop_map(|(mut bytes, edits)| {
            for (index, byte) in edits {
                *index.get_mut(&mut bytes) = byte;
            }
            bytes
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(4511),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_well_formed_stream_is_framed_whole_when_split_at_any_offset(input in stream()) {
            for offset in 0..input.len() {
                let (frames, is_refused) = split_into_frames([&input[..offset], &input[offset..]]);
                prop_assert!(!is_refused && frames.concat() == input);
            }
        }

        #[test]
        fn framing_holds(input in damaged(stream())) {
            framer(&input);
        }

        #[test]
        fn reading_holds(input in damaged(body())) {
            ber_reader(&input);
        }

        #[test]
        fn dn_parsing_holds(input in r##"([a-c ]{1,3}=(#040141|"a,b"|([aAß ]|\\[2,+ ]C?){0,5})[,;+]?){0,4}"##) {
            dn_parser(input.as_bytes());
        }

        #[test]
        fn filter_texts_hold(input in r"(\(|\)|[&|!]|[ab]|[<>~:]?=|\*|:dn|\\2a| ){0,16}") {
            filter_text(input.as_bytes());
        }

        #[test]
        fn subschemas_hold(input in r"(\( [12] NAME '[ab]'( SUP [ab12]| COLLECTIVE| SYNTAX 1\{| '|é)*\)?\n){0,4}") {
            subschema(input.as_bytes());
        }

        #[test]
        fn feed_messages_hold(input in damaged(body())) {
            feed_messages(&input);
        }

        #[test]
        fn proxy_headers_hold(input in damaged(select(PROXY_HEADERS.map(Vec::from).to_vec()))) {
            proxy_header(&input);
        }

        #[test]
        fn saved_answers_hold(input in damaged(saved_answer())) {
            snapshot(&input);
            redis_values(&input);
        }

        #[test]
        fn stripping_holds(input in damaged(entry())) {
            stripping(&input);
        }
    }
}
