//! What is known of attributes and classes by their names, because no schema says it.
//!
//! The lists cover OpenLDAP, 389 DS and Active Directory. All names are in lower case.

/// The attributes that list a group's members by DN.
pub const MEMBER_LISTS: &[&str] = &["member", "2.5.4.31", "uniquemember", "2.5.4.50"];

/// The attributes in which servers show an entry's groups or roles. They may include nested ones.
pub const GROUP_LISTS: &[&str] = &[
    "memberof",
    "ismemberof",
    "dgmemberof",
    "nsrole",
    "tokengroups",
    "tokengroupsglobalanduniversal",
    "tokengroupsnogcacceptable",
    "msds-memberoftransitive",
    "msds-membertransitive",
];

/// The attributes that hold a DN, but that no server repairs or derives a back link from.
pub const NOT_LINKS: &[&str] = &[
    "creatorsname",
    "distinguishedname",
    "dsentrydn",
    "entrydn",
    "internalcreatorsname",
    "nsrole",
    "objectcategory",
    "subschemasubentry",
];

/// The attributes that a server renews on every change to an entry.
pub const STAMPS: &[&str] = &[
    "entrycsn",
    "entryusn",
    "internalmodifiersname",
    "internalmodifytimestamp",
    "modifiersname",
    "modifytimestamp",
    "replpropertymetadata",
    "usnchanged",
    "whenchanged",
];

/// Parts of the names of attributes that logins and changes of password alter.
pub const ACCOUNT_STATE_PARTS: &[&str] = &[
    "password",
    "pwd",
    "authtimestamp",
    "lastlog",
    "logoncount",
    "lockout",
    "shadowlastchange",
    "krblast",
    "krbloginfailed",
    "krbextradata",
    "krbprincipalkey",
];

/// The attributes that record a successful login, and nothing else.
pub const LOGIN_STAMPS: &[&str] = &[
    "authtimestamp",
    "krblastsuccessfulauth",
    "lastloginhistory",
    "lastlogintime",
    "lastlogon",
    "lastlogontimestamp",
    "logoncount",
    "pwdlastsuccess",
];

/// The attributes by which clients usually look up one entry or a few.
pub const IDENTIFYING: &[&str] = &[
    "cn",
    "distinguishedname",
    "entrydn",
    "entryuuid",
    "gidnumber",
    "krbprincipalname",
    "mail",
    "mailalternateaddress",
    "maillocaladdress",
    "member",
    "memberuid",
    "proxyaddresses",
    "samaccountname",
    "uid",
    "uidnumber",
    "uniquemember",
    "userprincipalname",
];

/// The attributes that decide for how long an entry may be cached, besides those of DNS data.
pub const LIFETIMES: &[&str] = &["ttl", "entryttl", "objectclass"];

/// The attributes that tell of an entry's children.
pub const SUBORDINATES: &[&str] =
    &["hassubordinates", "numsubordinates", "msds-approx-immed-subordinates"];

/// Further attributes whose values change while their entry does not.
pub const VOLATILE: &[&str] = &["contextcsn", "entryttl", "tombstonenumsubordinates"];

/// The attributes whose change may alter any other attribute of their entry.
pub const AFFECT_WHOLE_ENTRY: &[&str] =
    &["objectclass", "useraccountcontrol", "grouptype", "samaccounttype"];

/// The attributes whose change may alter other entries, or who may read them.
pub const DEFINITIONS: &[&str] = &[
    "aci",
    "openldapaci",
    "ntsecuritydescriptor",
    "aliasedobjectname",
    "ref",
    "memberurl",
    "primarygroupid",
    "nsrolefilter",
    "subtreespecification",
    "lockoutduration",
    "maxpwdage",
];

/// The classes of entries that define what other entries show, or that lead searches elsewhere.
pub const DEFINITION_CLASSES: &[&str] = &[
    "alias",
    "referral",
    "subentry",
    "ldapsubentry",
    "costemplate",
    "cossuperdefinition",
    "nsroledefinition",
    "groupofurls",
    "pwdpolicy",
    "passwordpolicy",
    "accountpolicy",
    "msds-passwordsettings",
];

/// The classes of people and other accounts.
pub const ACCOUNT_CLASSES: &[&str] =
    &["person", "account", "posixaccount", "nsperson", "nsaccount"];

/// The classes with "group" in their name that do not list their members by DN.
pub const GROUPS_WITHOUT_MEMBER_LISTS: &[&str] =
    &["posixgroup", "nisnetgroup", "sambagroupmapping"];

/// The usual links, for when the directory's schema cannot be read.
pub const COMMON_LINKS: &[&str] =
    &["manager", "managedby", "owner", "secretary", "seealso", "roleoccupant", "nsroledn"];
