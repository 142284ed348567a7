//! Checks of what must hold for any bytes that come from a client, a load balancer or the
//! directory.
//!
//! Fuzz targets and property tests call each public function with arbitrary input. It panics if an
//! invariant is broken. A *body* is an LDAP message without its envelope: the operation and its
//! controls.

use std::io::Cursor;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bytes::BytesMut;
use tokio::io::AsyncReadExt;
use tokio_util::codec::Decoder;

use crate::ldap::ber::{self, Reader};
use crate::ldap::control::Controls;
use crate::ldap::deref::{self, DerefRequest};
use crate::ldap::feed::{self, Protocol, Report};
use crate::ldap::paging::Page;
use crate::ldap::{
    self, AttributeType, Bind, Compare, Edit, Entry, Framer, Search, filter, password_policy,
};
use crate::net::Stream;
use crate::policy::{self, AttributeAction, EntryLifetime, Selection};
use crate::proxy::invalidation::Write;

/// How many places to split at are tried, which bounds the time for one input.
const MAX_SPLITS: usize = 256;
/// The size limit of a message. It is small, so that inputs often exceed it.
const MAX_MESSAGE_SIZE: usize = 4096;
/// The default of `limits.max_filter_depth`.
const MAX_FILTER_DEPTH: usize = 128;

/// Checks the splitting of a connection's bytes into messages. The messages together are a prefix
/// of the input, and do not depend on how the input was divided into reads.
pub fn framer(input: &[u8]) {
    let whole = split_into_frames([input]);
    let (frames, _is_refused) = &whole;
    assert!(input.starts_with(&frames.concat()));

    assert_eq!(split_into_frames(input.chunks(1)), whole);
    for offset in 0..input.len().min(MAX_SPLITS) {
        let reads = [&input[..offset], &input[offset..]];
        assert_eq!(split_into_frames(reads), whole, "split at {offset}");
    }
}

/// Gives `reads` to a [`Framer`] one after another. Returns the bytes of each whole message, and
/// whether the framer then refused the stream. The property tests use it too.
pub(super) fn split_into_frames<'a>(
    reads: impl IntoIterator<Item = &'a [u8]>,
) -> (Vec<Vec<u8>>, bool) {
    let mut buffer = BytesMut::new();
    let mut frames = Vec::new();
    for read in reads {
        buffer.extend_from_slice(read);
        loop {
            match (Framer { max_size: MAX_MESSAGE_SIZE }).decode(&mut buffer) {
                Ok(Some(frame)) => {
                    assert_eq!(frame.op(), Reader::new(frame.body()).element().unwrap().tag);
                    frames.push(frame.raw().to_vec());
                }
                Ok(None) => break,
                Err(_) => return (frames, true),
            }
        }
    }
    (frames, false)
}

/// Checks the BER reader, and the parsers of bodies that are built on it. None of them panics, and
/// what they accept reads the same after it has been encoded again.
pub fn ber_reader(input: &[u8]) {
    let mut rest = input;
    for element in Reader::new(input).map_while(Result::ok) {
        // Each element starts where the one before it ended.
        rest = rest.strip_prefix(element.raw).unwrap();

        let mut encoded = Vec::new();
        ber::put(&mut encoded, element.tag, element.content);
        assert_eq!(Reader::new(&encoded).content(element.tag), Ok(element.content));

        // Neither may panic. Each tag is tried as the kind of write that the whole input might be.
        let _ = filter::check(element, MAX_FILTER_DEPTH);
        let _ = Write::of(element.tag, input);
    }

    // These only have to return without a panic.
    let _ = ldap::is_notice_of_disconnection(input);
    let _ = policy::is_complete(input);
    let _ = Bind::parse(input);
    let _ = ldap::abandoned_id(input);
    let _ = ldap::describe_result(input);
    let _ = password_policy::is_plain_success(input);
    let _ = policy::bypassing_control(input);
    let _ = Entry::parse(input).map(|entry| deref::targets_of(&entry));

    // A compare's searches are about its entry.
    if let Ok(compare) = Compare::parse(input) {
        for search in [compare.equivalent_search(), compare.entry_search()] {
            assert_eq!(Search::parse(&search).unwrap().base, compare.dn);
        }
    }

    // A dereference control can be given other attributes, and keeps its links.
    if let Ok(Some(request)) = Controls::of(input).and_then(DerefRequest::among) {
        let rewritten_body = request.put_into(input, &[]);
        let rewritten = Controls::of(&rewritten_body).and_then(DerefRequest::among);
        assert_eq!(rewritten.unwrap().unwrap().links, request.links);
    }

    // A search can be given another attribute list, and keeps its base and filter.
    if let Ok(search) = Search::parse(input) {
        let rewritten_body = search.with_attributes([&b"ttl"[..]]);
        let rewritten = Search::parse(&rewritten_body).unwrap();
        assert_eq!((rewritten.base, rewritten.filter.raw), (search.base, search.filter.raw));
        assert_eq!(rewritten.attributes(), Ok(vec![&b"ttl"[..]]));

        // Encoded again as it is, it keeps its own list.
        assert_eq!(Search::parse(&search.to_body()).unwrap().attributes(), search.attributes());
    }

    // A paged results control can be given any other value. The input serves as an arbitrary
    // cookie.
    if Page::of(input).is_some() {
        let page = Page { size: 7, cookie: input };
        assert_eq!(Page::of(&page.put_into(input)), Some(page));
    }
}

/// Checks the removal of the attributes that the proxy adds to a fetch, with the input as an
/// entry's body. Just those attributes go, and nothing else changes.
pub fn stripping(input: &[u8]) {
    let Ok(entry) = Entry::parse(input) else { return };

    // Reading the entry's lifetime must not panic either.
    let uses_dns_ttl = true;
    let _ = EntryLifetime::of(&entry, uses_dns_ttl);

    // The proxy needs `ttl`, `entryTtl` and `objectClass`. The client has asked for the first, in
    // its own spelling, and no rule needs more. So the proxy adds the other two.
    let selection = Selection::new(&[b"TTL"], []);
    let was_not_added = |name: &[u8]| {
        !matches!(
            AttributeType::of(name),
            Some(AttributeType::EntryTtl | AttributeType::ObjectClass)
        )
    };

    let mut stripped = Vec::new();
    entry.rewrite(&mut stripped, |attribute| match selection.action_for(&entry, attribute) {
        // A probe would ask the directory whether the client gets the attribute. Here it does not.
        AttributeAction::Remove | AttributeAction::Probe(_) => Edit::Remove,
        AttributeAction::Keep => Edit::Keep,
    });

    let stripped = Entry::parse(&stripped).unwrap();
    assert_eq!(stripped.dn, entry.dn);
    assert_eq!(list_attributes(&stripped, |_| true), list_attributes(&entry, was_not_added));
}

/// Returns the name and the values of each attribute of `entry` whose name `is_wanted`, in order.
fn list_attributes(
    entry: &Entry,
    is_wanted: impl Fn(&[u8]) -> bool,
) -> Vec<(Vec<u8>, Vec<Vec<u8>>)> {
    let mut attributes = Vec::new();
    for attribute in entry.attributes() {
        if is_wanted(attribute.name) {
            let values = attribute.values().map(Vec::from).collect();
            attributes.push((attribute.name.to_vec(), values));
        }
    }
    attributes
}

/// Checks the reading of the directory's change feed, with the input as the body of a response. No
/// entry is ever taken for a response that reports nothing.
pub fn feed_messages(input: &[u8]) {
    let _ = feed::cookie(input);

    for protocol in Protocol::ALL {
        let is_ignored = matches!(protocol.report(input), Report::NoChange);
        assert!(!is_ignored || input[0] == ldap::op::INTERMEDIATE);
    }
}

/// Checks the reading of a load balancer's PROXY protocol header. A header is read to its end and
/// no further, so that the LDAP message behind it stays whole.
pub fn proxy_header(input: &[u8]) {
    // Returns the client's address and the unread bytes, or `None` if the header is refused.
    let read = |bytes: &[u8]| {
        let mut stream: Stream = Box::new(Cursor::new(bytes.to_vec()));
        let peer = poll_once(crate::server::proxy_header::read(&mut stream)).ok()?;
        let mut rest = Vec::new();
        poll_once(stream.read_to_end(&mut rest)).unwrap();
        Some((peer, rest))
    };

    let Some((peer, rest)) = read(input) else { return };
    let header = &input[..input.len() - rest.len()];

    let start_of_ldap = vec![ber::SEQUENCE];
    assert_eq!(read(&[header, &start_of_ldap].concat()), Some((peer, start_of_ldap)));
}

/// Returns the output of a future that never has to wait, without a runtime.
fn poll_once<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("reading from memory never waits"),
    }
}
