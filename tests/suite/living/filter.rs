//! Encodes every kind of search filter from its text (RFC 4515).

use crate::support::ber::{element, nested, string};
use crate::support::protocol::tag;
use crate::support::request::take_filter;

// The kinds of term that `protocol::tag` lacks.
const GREATER_OR_EQUAL: u8 = 0xa5;
const LESS_OR_EQUAL: u8 = 0xa6;
const APPROXIMATE: u8 = 0xa8;
const EXTENSIBLE: u8 = 0xa9;

// The later parts of a substring term.
const ANY_SUBSTRING: u8 = 0x81;
const FINAL_SUBSTRING: u8 = 0x82;

// The fields of an extensible term.
const MATCHING_RULE: u8 = 0x81;
const MATCH_TYPE: u8 = 0x82;
const MATCH_VALUE: u8 = 0x83;
const DN_ATTRIBUTES: u8 = 0x84;

/// Encodes a filter. Values have no escapes: a backslash stands for itself, as a DN needs it.
pub fn encode(mut text: &str) -> Vec<u8> {
    let encoded = take_filter(&mut text, encode_term);
    assert_eq!(text, "", "text follows the filter");
    encoded
}

fn encode_term(term: &str) -> Vec<u8> {
    let (left, value) = term.split_once('=').unwrap();
    let (name, sign) = left.split_at(left.len() - 1);
    match sign {
        ">" => nested(GREATER_OR_EQUAL, &[string(name), string(value)]),
        "<" => nested(LESS_OR_EQUAL, &[string(name), string(value)]),
        "~" => nested(APPROXIMATE, &[string(name), string(value)]),
        ":" => encode_extensible(name, value),
        _ if value == "*" => element(tag::PRESENT, left),
        _ if value.contains('*') => encode_substrings(left, value),
        _ => nested(tag::EQUALITY, &[string(left), string(value)]),
    }
}

fn encode_substrings(name: &str, pattern: &str) -> Vec<u8> {
    let last = pattern.matches('*').count();
    let mut parts = Vec::new();
    for (index, part) in pattern.split('*').enumerate().filter(|(_, part)| !part.is_empty()) {
        let kind = match index {
            0 => tag::INITIAL_SUBSTRING,
            _ if index == last => FINAL_SUBSTRING,
            _ => ANY_SUBSTRING,
        };
        parts.push(element(kind, part));
    }
    nested(tag::SUBSTRINGS, &[string(name), nested(tag::SEQUENCE, &parts)])
}

/// Encodes an extensible term, whose `description` is `[name][:dn][:rule]`.
fn encode_extensible(description: &str, value: &str) -> Vec<u8> {
    let words: Vec<_> = description.split(':').collect();
    let (name, options) = words.split_first().unwrap();

    let mut fields = Vec::new();
    if let Some(rule) = options.iter().find(|&&option| option != "dn") {
        fields.push(element(MATCHING_RULE, rule));
    }
    if !name.is_empty() {
        fields.push(element(MATCH_TYPE, name));
    }
    fields.push(element(MATCH_VALUE, value));
    if options.contains(&"dn") {
        fields.push(element(DN_ATTRIBUTES, [0xff]));
    }
    nested(EXTENSIBLE, &fields)
}
