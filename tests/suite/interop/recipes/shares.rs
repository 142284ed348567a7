//! Each client gives the same output through the proxy, and spares the directory the share that
//! docs/recipes.md states.

use super::deployment::{install, settings, start_proxy};
use super::directory::{Dereferencing, Directory};
use super::entries::{OUTSIDER, USERS};
use super::figures;
use super::files::Target;
use super::programs::{Login, Program, Start, dovecot, name_service, postfix, sudo, web};

/// How many logins the long run has, and the most connections that they may cost.
pub const MANY_LOGINS: usize = 1000;
pub const FEW_CONNECTIONS: usize = 5;

/// A client's work, which has one row in the page's table.
pub struct Case {
    /// The first cell of that row.
    pub client: &'static str,
    start: Start,
    dereferencing: Dereferencing,
    work: Work,
}

/// What a client does for each user.
#[derive(Clone, Copy, PartialEq)]
enum Work {
    Lookups,
    /// A login, which every user is allowed.
    Logins,
    /// A login, which only the members of `team` are allowed.
    TeamLogins,
    LookupsAndLogins,
}

/// Defines `CASES`, and a test for each case.
macro_rules! cases {
    ($($test:ident: $client:literal, $start:path, $dereferencing:ident, $work:ident;)*) => {
        /// Every case, in the order of the page's table.
        pub const CASES: &[Case] = &[$(Case {
            client: $client,
            start: $start,
            dereferencing: Dereferencing::$dereferencing,
            work: Work::$work,
        }),*];

        $(
            #[test]
            #[ignore = "scripts/interop runs it"]
            fn $test() {
                CASES.iter().find(|case| case.client == $client).unwrap().check();
            }
        )*
    };
}

cases! {
    sssd: "SSSD", name_service::sssd, Absent, LookupsAndLogins;
    sssd_dereferencing: "SSSD, with dereferencing", name_service::sssd, Offered, LookupsAndLogins;
    nslcd: "nslcd", name_service::nslcd, Offered, LookupsAndLogins;
    sudo_rules: "sudo", sudo::start, Absent, Lookups;
    postfix_postmap: "Postfix", postfix::new_processes, Absent, Lookups;
    dovecot_user_lookups: "Dovecot, user lookups", dovecot::start, Absent, Lookups;
    dovecot_logins: "Dovecot, logins", dovecot::start, Absent, Logins;
    apache: "Apache", web::apache, Absent, TeamLogins;
    php: "PHP", web::php, Absent, Logins;
    python_ldap3: "Python ldap3", web::ldap3, Absent, Logins;
    django: "Django", web::django, Absent, TeamLogins;
}

#[test]
#[ignore = "scripts/interop runs it"]
fn a_thousand_logins_cost_a_thousand_binds_and_a_few_connections() {
    let directory = Directory::start(Dereferencing::Absent);
    install(&directory, &settings());
    let _proxy = start_proxy();
    let logins: Vec<_> = USERS.cycle().take(MANY_LOGINS).map(Login::right).collect();
    let mut php = web::php(Target::Proxy);

    let (warming, _) = directory.cost(|| php.log_in(&logins[USERS]));
    let (counts, verdicts) = directory.cost(|| php.log_in(&logins));
    println!("{MANY_LOGINS} logins: {counts:?}, after warming the cache with {warming:?}");

    assert_eq!(verdicts.iter().filter(|verdict| verdict.is_accepted).count(), MANY_LOGINS);
    assert_eq!(counts.users_binds, MANY_LOGINS);
    assert!(counts.connections <= FEW_CONNECTIONS, "{counts:?}");
    // A new connection may need the account's bind, and a health check is a bind too.
    assert!(counts.others <= FEW_CONNECTIONS, "{counts:?}");
}

impl Case {
    /// Does the work directly, through an empty cache and through the warm cache, and compares.
    fn check(&self) {
        let directory = Directory::start(self.dereferencing);
        install(&directory, &settings());
        let run = |target| directory.cost(|| self.work.run((self.start)(target).as_mut()));

        let (direct, expected) = run(Target::Directory { port: directory.slapd.port });
        let _proxy = start_proxy();
        let (cold, cold_output) = run(Target::Proxy);
        let (warm, warm_output) = run(Target::Proxy);

        let percent_spared = 100.0 * (1.0 - warm.others as f64 / direct.others as f64);
        println!("{}: {percent_spared:.1}% spared", self.client);
        println!("  direct: {direct:?}\n  cold:   {cold:?}\n  warm:   {warm:?}");

        assert_eq!(cold_output, expected);
        assert_eq!(warm_output, expected);

        let stated = figures::of(self.client);
        for counts in [&direct, &cold, &warm] {
            assert_eq!(counts.users_binds, stated.users_binds);
        }
        // How many connections a client opens, and so how often it binds, depends on timing.
        assert!(direct.others.abs_diff(stated.others) <= stated.others / 10, "update the page");
        assert!(percent_spared >= stated.percent_spared as f64);
    }
}

impl Work {
    /// Does the work for every user, checks who was let in, and returns the program's output.
    fn run(self, program: &mut dyn Program) -> Vec<String> {
        let mut output = Vec::new();
        if matches!(self, Self::Lookups | Self::LookupsAndLogins) {
            output.extend(USERS.map(|user| program.look_up(user)));
        }
        if self == Self::Lookups {
            return output;
        }

        // The wrong password comes after the right one, which nothing may have remembered.
        let logins: Vec<_> = USERS.map(Login::right).chain([Login::wrong(0)]).collect();
        let is_allowed = |user| self != Self::TeamLogins || user != OUTSIDER;
        let expected: Vec<_> = USERS.map(is_allowed).chain([false]).collect();

        let verdicts = program.log_in(&logins);
        let accepted: Vec<_> = verdicts.iter().map(|verdict| verdict.is_accepted).collect();
        assert!(accepted == expected, "{verdicts:#?}");
        output.extend(verdicts.into_iter().map(|verdict| verdict.output));
        output
    }
}
