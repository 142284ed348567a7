//! Encodes every kind of search filter from its text (RFC 4515).

use super::ber::{element, nested, string};
use super::protocol::tag;

// The parts of a substring term.
const INITIAL_SUBSTRING: u8 = 0x80;
const ANY_SUBSTRING: u8 = 0x81;
const FINAL_SUBSTRING: u8 = 0x82;

// The fields of an extensible term.
const MATCHING_RULE: u8 = 0x81;
const MATCH_TYPE: u8 = 0x82;
const MATCH_VALUE: u8 = 0x83;
const DN_ATTRIBUTES: u8 = 0x84;

/// Encodes a filter. In a value, `\xx` stands for one byte.
pub fn encode(mut text: &str) -> Vec<u8> {
    let encoded = take_filter(&mut text);
    assert_eq!(text, "", "text follows the filter");
    encoded
}

/// Takes one filter off the front of `text`, and encodes it.
fn take_filter(text: &mut &str) -> Vec<u8> {
    *text = text.strip_prefix('(').unwrap();
    let operator = match &text[..1] {
        "&" => Some(tag::AND),
        "|" => Some(tag::OR),
        "!" => Some(tag::NOT),
        _ => None,
    };

    let encoded = if let Some(operator) = operator {
        *text = &text[1..];
        let mut operands = Vec::new();
        while text.starts_with('(') {
            operands.push(take_filter(text));
        }
        nested(operator, &operands)
    } else {
        let (item, rest) = text.split_at(text.find(')').unwrap());
        *text = rest;
        encode_term(item)
    };

    *text = text.strip_prefix(')').unwrap();
    encoded
}

fn encode_term(term: &str) -> Vec<u8> {
    let (left, value) = term.split_once('=').unwrap();
    let (name, sign) = left.split_at(left.len() - 1);
    match sign {
        ">" => nested(tag::GREATER_OR_EQUAL, &[string(name), string(unescape(value))]),
        "<" => nested(tag::LESS_OR_EQUAL, &[string(name), string(unescape(value))]),
        "~" => nested(tag::APPROXIMATE, &[string(name), string(unescape(value))]),
        ":" => encode_extensible(name, value),
        _ if value == "*" => element(tag::PRESENT, left),
        _ if value.contains('*') => encode_substrings(left, value),
        _ => nested(tag::EQUALITY, &[string(left), string(unescape(value))]),
    }
}

fn encode_substrings(name: &str, pattern: &str) -> Vec<u8> {
    let last = pattern.matches('*').count();
    let mut parts = Vec::new();
    for (index, part) in pattern.split('*').enumerate().filter(|(_, part)| !part.is_empty()) {
        let kind = match index {
            0 => INITIAL_SUBSTRING,
            _ if index == last => FINAL_SUBSTRING,
            _ => ANY_SUBSTRING,
        };
        parts.push(element(kind, unescape(part)));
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
    fields.push(element(MATCH_VALUE, unescape(value)));
    if options.contains(&"dn") {
        fields.push(element(DN_ATTRIBUTES, [0xff]));
    }
    nested(tag::EXTENSIBLE, &fields)
}

/// Turns each `\xx` in a filter's value into its byte.
fn unescape(value: &str) -> Vec<u8> {
    let mut pieces = value.split('\\');
    let mut bytes = pieces.next().unwrap().as_bytes().to_vec();
    for piece in pieces {
        bytes.push(u8::from_str_radix(&piece[..2], 16).unwrap());
        bytes.extend(piece[2..].bytes());
    }
    bytes
}
