//! Parses the definitions in a directory's subschema (RFC 4512, 4.1).
//!
//! A definition is one value of `attributeTypes`, `objectClasses` or `dITContentRules`, such as
//! `( 2.5.4.3 NAME ( 'cn' 'commonName' ) SUP name )`. The proxy reads them to learn, above all,
//! which filters a change to an entry may affect. Servers differ in spacing and quoting, so the
//! parser is lenient, and skips the fields that it does not need.

/// An attribute type, an object class or a content rule, as far as the proxy cares. All its text is
/// in lower case.
#[derive(Debug, Default, PartialEq)]
pub struct Definition {
    /// The OID, followed by the names.
    pub names: Vec<String>,
    /// The names or OIDs of the supertype or the superclasses (`SUP`).
    pub superiors: Vec<String>,
    /// The name or OID of an attribute's equality rule.
    pub equality: Option<String>,
    /// The OID of an attribute's syntax, with its length bound if it has one, as in `1.2.3{64}`.
    pub syntax: Option<String>,
    /// Whether the attribute is operational, so that `*` does not bring it.
    pub is_operational: bool,
    /// Whether only the server may change the attribute (`NO-USER-MODIFICATION`).
    pub is_read_only: bool,
    /// Whether the attribute is shown on entries that do not hold it (RFC 3671).
    pub is_collective: bool,
    /// The attributes that a class or a content rule requires or allows (`MUST` and `MAY`).
    pub attributes: Vec<String>,
    /// The auxiliary classes that a content rule allows (`AUX`).
    pub auxiliary_classes: Vec<String>,
}

impl Definition {
    /// Parses one definition. Returns `None` if the text is not UTF-8, has no OID, or ends where a
    /// keyword's value should be.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
        let mut tokens = Tokens { rest: &text };

        let _opening_parenthesis = tokens.next()?;
        let oid = tokens.next()?;
        let mut definition = Self { names: vec![oid.to_owned()], ..Self::default() };

        while let Some(keyword) = tokens.next() {
            match keyword {
                // These keywords have no value, and `)` closes the definition.
                "no-user-modification" => definition.is_read_only = true,
                "collective" => definition.is_collective = true,
                "single-value" | "obsolete" | "abstract" | "structural" | "auxiliary" | ")" => {}

                // Every other keyword has a value, or a list of them.
                "name" => definition.names.extend(tokens.take_values()?),
                "sup" => definition.superiors = tokens.take_values()?,
                "equality" => definition.equality = tokens.take_values()?.pop(),
                "must" | "may" => definition.attributes.extend(tokens.take_values()?),
                "aux" => definition.auxiliary_classes = tokens.take_values()?,
                "syntax" => definition.syntax = tokens.take_values()?.pop(),
                "usage" => {
                    definition.is_operational = tokens.take_values()? != ["userapplications"]
                }
                _ => {
                    tokens.take_values()?;
                }
            }
        }
        Some(definition)
    }
}

/// An iterator over the tokens of a definition: parentheses, bare words, and quoted texts without
/// their quotes. It skips the `$` between the items of a list, and ends early at a quote that is
/// never closed.
struct Tokens<'a> {
    /// The text that has not been read yet.
    rest: &'a str,
}

impl Tokens<'_> {
    /// Consumes what follows a keyword: a single value, or a list of values in parentheses.
    /// Returns `None` if no token is left.
    fn take_values(&mut self) -> Option<Vec<String>> {
        let first = self.next()?;
        if first != "(" {
            return Some(vec![first.to_owned()]);
        }
        Some(self.take_while(|token| *token != ")").map(String::from).collect())
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let text = self.rest.trim_start_matches(|c: char| c.is_whitespace() || c == '$');
        let (token, rest) = match text.chars().next()? {
            '\'' => text[1..].split_once('\'')?,
            '(' | ')' => text.split_at(1),
            _ => {
                let ends_word = |c: char| c.is_whitespace() || "()'$".contains(c);
                let word_len = text.find(ends_word).unwrap_or(text.len());
                text.split_at(word_len)
            }
        };
        self.rest = rest;
        Some(token)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn definitions_are_read_in_each_servers_style() {
        let parse = |text: &str| Definition::parse(text.as_bytes()).unwrap();

        let cn = parse("( 2.5.4.3 NAME ( 'cn' 'commonName' ) DESC 'name (SUP x)' SUP name )");
        assert_eq!(cn.names, ["2.5.4.3", "cn", "commonname"]);
        assert_eq!((cn.superiors, cn.is_operational), (vec!["name".to_owned()], false));

        let linked = parse("(1.2 NAME 'memberOf' SYNTAX '1.3.12' NO-USER-MODIFICATION)");
        assert_eq!((linked.syntax.as_deref(), linked.is_read_only), (Some("1.3.12"), true));

        let operational = parse("( 1.2 NAME 'a' SINGLE-VALUE USAGE dSAOperation X-ORIGIN 'b' )");
        assert!(operational.is_operational);

        let class = parse("( 1.3 NAME 'b' SUP ( top $ c ) STRUCTURAL MUST cn MAY (sn$l ) )");
        assert_eq!(class.superiors, ["top", "c"]);
        assert_eq!(class.attributes, ["cn", "sn", "l"]);
    }
}
