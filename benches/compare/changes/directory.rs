//! The three directories, each set up to keep `memberOf`, repair references and stamp logins.
//!
//! OpenLDAP is started here. 389 DS and Samba are already running in the private namespaces that
//! `scripts/bench` has made with tests/interop/directories.sh.

use std::fs;
use std::net::TcpStream;

use tempfile::NamedTempFile;

use super::bridge;
use crate::server::{SLAPD_PREAMBLE, Server};
use crate::support::request::{add, bind, replace, replace_all};
use crate::support::{
    ADMIN, Client, PASSWORD, PEOPLE, SUFFIX, command, eventually, public_with_file, run,
};

/// The DN of the parent of the groups, except on Samba.
pub const GROUPS: &str = "ou=groups,dc=example,dc=org";

const DS389_PORT: u16 = 3890;
const DS389_SOCKET: &str = "/run/slapd-interop.socket";
const DS389_ADMIN: &str = "cn=Directory Manager";

/// The port of the relay that adds the TLS that Samba demands.
const SAMBA_PORT: u16 = 3891;
const SAMBA_ADMIN: &str = r"EXAMPLE\administrator";
/// The public account on Samba, which refuses anonymous searches. The proxy takes this name and
/// `SAMBA_ADMIN` for two accounts, so the writer stays private.
const SAMBA_READER: &str = "administrator@example.org";

/// The end of OpenLDAP's slapd.conf.
const SLAPD_DATABASE: &str = "moduleload memberof
moduleload refint
moduleload lastbind
database mdb
suffix dc=example,dc=org
rootdn cn=admin,dc=example,dc=org
rootpw open-sesame
directory .
maxsize 1073741824
dbnosync
index objectClass,uid,mail,member,entryCSN,entryUUID eq
access to attrs=userPassword by self write by * auth
access to * by * read
overlay syncprov
overlay memberof
overlay refint
refint_attributes member
overlay lastbind
";

/// A make of directory server.
#[derive(Clone, Copy, PartialEq)]
pub enum Product {
    OpenLdap,
    Ds389,
    Samba,
}

/// A running directory, and the names with which to read and write it.
pub struct LiveDirectory {
    pub product: Product,
    /// Its port for plain LDAP on loopback.
    pub port: u16,
    admin_name: &'static str,
    admin_password: String,
    /// A file with the administrator's password, for the proxy's `[[public]]` table.
    password_file: NamedTempFile,
    /// The server, if it ends with this value.
    _slapd: Option<Server>,
}

impl Product {
    /// Returns its name in headings.
    pub fn name(self) -> &'static str {
        match self {
            Self::OpenLdap => "OpenLDAP",
            Self::Ds389 => "389 DS",
            Self::Samba => "Samba AD",
        }
    }

    /// Returns the attribute in which it records a user's last login.
    pub fn login_stamp(self) -> &'static str {
        match self {
            Self::OpenLdap => "authTimestamp",
            Self::Ds389 => "lastLoginTime",
            Self::Samba => "lastLogonTimestamp",
        }
    }
}

impl LiveDirectory {
    /// Starts a new OpenLDAP, or sets up the running 389 DS or Samba.
    pub fn open(product: Product) -> Self {
        let admin_password = match product {
            Product::OpenLdap => PASSWORD.to_owned(),
            _ => std::env::var("INTEROP_PASSWORD").expect("run this through scripts/bench"),
        };
        let password_file = NamedTempFile::new().unwrap();
        fs::write(&password_file, &admin_password).unwrap();

        let (port, admin_name, _slapd) = match product {
            Product::OpenLdap => {
                let slapd = start_slapd();
                (slapd.port, ADMIN, Some(slapd))
            }
            Product::Ds389 => {
                turn_on_389ds_plugins(&admin_password);
                (bridge::start(DS389_SOCKET), DS389_ADMIN, None)
            }
            Product::Samba => {
                index_samba(&admin_password);
                (SAMBA_PORT, SAMBA_ADMIN, None)
            }
        };
        Self { product, port, admin_name, admin_password, password_file, _slapd }
    }

    /// Connects as the administrator to `port`, which is the directory's or a proxy's.
    pub fn admin_at(&self, port: u16) -> Client {
        log_in(port, self.admin_name, &self.admin_password)
    }

    /// Connects as the public reader to `port`, which is the directory's or a proxy's.
    pub fn reader_at(&self, port: u16) -> Client {
        match self.product {
            Product::Samba => log_in(port, SAMBA_READER, &self.admin_password),
            _ => Client::connect(port),
        }
    }

    /// Returns the proxy's `[[public]]` table for the reader, or nothing if that is anonymous.
    pub fn public_table(&self) -> String {
        match self.product {
            Product::Samba => public_with_file(SAMBA_READER, &self.password_file),
            _ => String::new(),
        }
    }

    /// Returns the proxy's `[[watch]]` table that follows the whole suffix as the reader.
    pub fn watch_table(&self) -> String {
        match self.product {
            Product::Samba => format!("[[watch]]\nbase = '{SUFFIX}'\nas = '{SAMBA_READER}'\n"),
            _ => format!("[[watch]]\nbase = '{SUFFIX}'\n"),
        }
    }
}

/// Connects and binds, which must succeed.
pub fn log_in(port: u16, name: &str, password: &str) -> Client {
    let mut client = Client::connect(port);
    client.succeed(&bind(name, password));
    client
}

/// Starts an OpenLDAP that holds only the suffix and the parents of the users and the groups.
fn start_slapd() -> Server {
    let folder = tempfile::tempdir().unwrap();
    let config = format!("{SLAPD_PREAMBLE}{SLAPD_DATABASE}");
    fs::write(folder.path().join("slapd.conf"), config).unwrap();
    let slapd = Server::slapd("slapd", folder);

    let mut admin = slapd.client().bound_as(ADMIN);
    admin.succeed(&add(SUFFIX, "domain", "dc: example"));
    admin.succeed(&add(PEOPLE, "organizationalUnit", "ou: people"));
    admin.succeed(&add(GROUPS, "organizationalUnit", "ou: groups"));
    slapd
}

/// Turns on `memberOf`, referential integrity and the tracking of logins, and restarts 389 DS so
/// that they take effect.
fn turn_on_389ds_plugins(password: &str) {
    let mut admin = log_in(DS389_PORT, DS389_ADMIN, password);
    for name in ["MemberOf Plugin", "referential integrity postoperation", "Account Policy Plugin"]
    {
        let plugin = format!("cn={name},cn=plugins,cn=config");
        admin.succeed(&replace(&plugin, "nsslapd-pluginEnabled", &["on"]));
    }
    admin.succeed(&replace_all(
        "cn=config,cn=Account Policy Plugin,cn=plugins,cn=config",
        "alwaysRecordLogin: yes; stateAttrName: lastLoginTime",
    ));
    drop(admin);

    run(command("dsctl").args(["interop", "restart"]));
    eventually("389 DS listens", || TcpStream::connect(("127.0.0.1", DS389_PORT)).is_ok());
}

/// Has Samba index `uid` and `member`, as the other two do. This only shortens the run.
fn index_samba(password: &str) {
    let mut admin = log_in(SAMBA_PORT, SAMBA_ADMIN, password);
    // The lowest bit asks for an index. The other bit of `uid` is its default.
    for (name, flags) in [("uid", "9"), ("Member", "1")] {
        let definition = format!("CN={name},CN=Schema,CN=Configuration,{SUFFIX}");
        admin.succeed(&replace(&definition, "searchFlags", &[flags]));
    }
    admin.succeed(&replace("", "schemaUpdateNow", &["1"]));
}
