//! The directory behind every measurement: a slapd that holds the benchmark's users.
//!
//! `main` starts one and hands it to each part, which puts its proxies in front of it.

use std::fs;

use crate::dataset::{USERS, users_ldif};
use crate::server::{SLAPD_PREAMBLE, Server};
use crate::support::request::read;
use crate::support::{PEOPLE, SUFFIX, command, run};

/// The databases in its slapd.conf. `syncprov` gives it a change feed, and `monitor` counts its
/// searches.
const DATABASE: &str = "database mdb
suffix dc=example,dc=org
rootdn cn=admin,dc=example,dc=org
rootpw open-sesame
directory .
maxsize 4294967296
dbnosync
index objectClass,uid,mail,gidNumber,entryCSN,entryUUID eq
overlay syncprov
database monitor
";

/// A running slapd with entries of its own, as opposed to one that acts as a proxy.
pub struct Directory {
    pub server: Server,
}

impl Directory {
    /// Starts a directory that holds the users of `dataset`.
    pub fn start() -> Self {
        Self::holding(&users_ldif(USERS))
    }

    /// Starts a directory that holds the entries in `ldif`, which lie below ou=people.
    pub fn holding(ldif: &str) -> Self {
        let top = format!(
            "dn: {SUFFIX}\nobjectClass: domain\n\ndn: {PEOPLE}\nobjectClass: organizationalUnit\n"
        );

        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("slapd.conf"), format!("{SLAPD_PREAMBLE}{DATABASE}")).unwrap();
        fs::write(folder.path().join("all.ldif"), top + ldif).unwrap();
        run(command("slapadd")
            .args(["-q", "-f", "slapd.conf", "-l", "all.ldif"])
            .current_dir(&folder));

        Self { server: Server::slapd("slapd", folder) }
    }

    /// Runs `work`. Returns its result, and how many searches the directory was sent meanwhile.
    pub fn count_searches<T>(&self, work: impl FnOnce() -> T) -> (T, u64) {
        let before = self.searches();
        let result = work();

        // The second reading of the counter is itself a search.
        let searches = self.searches() - before - 1;
        (result, searches)
    }

    /// Returns how many searches the directory has been sent. Each call adds one.
    fn searches(&self) -> u64 {
        let count = read("cn=Search,cn=Operations,cn=Monitor").attributes("monitorOpInitiated");
        let answer = self.server.client().succeed(&count);
        answer.values("monitorOpInitiated")[0].parse().unwrap()
    }
}
