//! The schema files. Every other test loads `ttl.schema` through slapd.conf.

use crate::support::request::*;
use crate::support::*;

fn definitions(slapd: &Slapd) -> Vec<String> {
    let schema =
        slapd.client().ask(&read("cn=Subschema").attributes("attributeTypes objectClasses"));
    let all = [schema.values("attributeTypes"), schema.values("objectClasses")].concat();
    all.into_iter()
        .filter(|text| text.contains("'ttl'") || text.contains("'cacheObject'"))
        .collect()
}

#[test]
fn the_ldif_loads_into_cn_config_and_defines_the_same_as_the_schema_file() {
    let from_file = definitions(&Slapd::start());
    assert!(from_file[0].starts_with("( 1.3.6.1.4.1.250.1.60 NAME 'ttl'"));
    assert!(from_file[1].starts_with("( 1.3.6.1.4.1.250.3.18 NAME 'cacheObject'"));

    let mut slapd = Slapd::start();
    let bare = format!("database config\nrootpw {PASSWORD}\n");
    slapd.restart_with(&bare);
    assert!(definitions(&slapd).is_empty());
    let ldif = concat!(env!("CARGO_MANIFEST_DIR"), "/schema/ttl.ldif");
    run(command("ldapadd").args([
        "-x",
        "-H",
        &slapd.url(),
        "-D",
        "cn=config",
        "-w",
        PASSWORD,
        "-f",
        ldif,
    ]));
    assert_eq!(definitions(&slapd), from_file);
}
