//! Makes a change by either route, and checks which cached answers follow it and which still hit.

use crate::support::*;
use crate::watch::{FOLLOWING, watch};

/// The way by which the proxy learns of a change.
#[derive(Clone, Copy, Debug)]
pub enum Route {
    /// The change is a write through the proxy, which has no watch.
    ThroughProxy,
    /// The change is made directly, and the proxy has an anonymous watch on the whole directory.
    UnderWatch,
}

/// Every `Route`.
pub const ROUTES: [Route; 2] = [Route::ThroughProxy, Route::UnderWatch];

impl Route {
    /// Starts a site with long lifetimes in front of `slapd`, and waits for its feed if it has one.
    /// `settings` continues the `[upstream]` table.
    pub fn site(self, slapd: Slapd, settings: &str) -> Site {
        let tables = match self {
            Self::ThroughProxy => LONG_LIFETIMES.to_owned(),
            Self::UnderWatch => watch(SUFFIX),
        };
        let site = Site::of(slapd, &format!("{settings}{ADMIN_SIDE}{tables}"));
        if matches!(self, Self::UnderWatch) {
            site.proxy.await_log(FOLLOWING, 1);
        }
        site
    }

    /// Connects the administrator whose writes take this route.
    pub fn writer(self, site: &Site) -> Client {
        match self {
            Self::ThroughProxy => site.proxy.admin(),
            Self::UnderWatch => site.slapd.admin(),
        }
    }

    /// Caches the searches anonymously, and makes the change. The altered answers must follow it,
    /// and the spared ones must still hit.
    #[track_caller]
    pub fn check(self, site: &Site, change: &Request, altered: &[Request], spared: &[Request]) {
        let mut reader = Reader::of(site);
        let cached = reader.cache(altered, spared);
        self.writer(site).succeed(change);
        self.assert_seen(&mut reader, &cached);
    }

    /// Checks the cache after a change that took this route. Only a feed may take a while.
    #[track_caller]
    pub fn assert_seen(self, reader: &mut Reader, cached: &Cached) {
        // The test's output is shown only if it fails, and then says which route was the last.
        println!("checking a change {self:?}");
        match self {
            Self::ThroughProxy => reader.assert_current(cached),
            Self::UnderWatch => reader.await_current(cached),
        }
    }
}

/// One identity's connections to a proxy and to its directory, for comparing their answers.
///
/// It tells hits by the proxy's own counter, since the proxy also sends the directory searches of
/// its own. So the proxy needs `ADMIN_SIDE`, and no other client may search meanwhile.
pub struct Reader<'a> {
    pub proxy: &'a Proxy,
    pub proxied: Client,
    pub direct: Client,
}

/// The searches whose answers were cached before a change.
pub struct Cached {
    /// The searches that the change alters, each with the directory's answer before it.
    altered: Vec<(Request, Answer)>,
    /// The searches whose copies the change must leave alone.
    spared: Vec<Request>,
}

impl<'a> Reader<'a> {
    /// Connects anonymously to a proxy and its directory.
    pub fn new(proxy: &'a Proxy, slapd: &Slapd) -> Self {
        Self { proxy, proxied: proxy.client(), direct: slapd.client() }
    }

    /// Connects anonymously to a site.
    pub fn of(site: &'a Site) -> Self {
        Self::new(&site.proxy, &site.slapd)
    }

    /// Binds both connections as `dn`.
    pub fn bound_as(self, dn: &str) -> Self {
        Self { proxied: self.proxied.bound_as(dn), direct: self.direct.bound_as(dn), ..self }
    }

    /// Searches through the proxy, which must give the directory's answer, and tells whether that
    /// was a hit.
    #[track_caller]
    pub fn is_hit(&mut self, search: &Request) -> bool {
        let kind = if search.body()[0] == protocol::tag::COMPARE_REQUEST {
            "compares"
        } else {
            "searches"
        };
        let hits = || self.proxy.metric(&format!("ttldap_{kind}_total{{outcome=\"hit\"}}"));
        let before = hits();
        let proxied = self.proxied.ask(search);
        let direct = self.direct.ask(search);

        assert!(are_alike(&proxied, &direct), "wrong: {search:?}\n{proxied:?}\n{direct:?}");
        hits() > before
    }

    /// Repeats each search until it hits.
    #[track_caller]
    pub fn cache(&mut self, altered: &[Request], spared: &[Request]) -> Cached {
        for search in altered.iter().chain(spared) {
            eventually(&format!("{search:?} is cached"), || self.is_hit(search));
        }

        let altered = altered.iter().map(|search| (search.clone(), self.direct.ask(search)));
        Cached { altered: altered.collect(), spared: spared.to_vec() }
    }

    /// Waits until the directory has changed each altered answer. Then the proxy must give the new
    /// answers at the first try, and the spared searches must hit.
    #[track_caller]
    pub fn assert_current(&mut self, cached: &Cached) {
        self.await_directory(cached);
        for (search, _) in &cached.altered {
            self.is_hit(search);
        }
        self.assert_spared(cached);
    }

    /// Checks like `assert_current`, but gives the proxy time to hear of the change.
    #[track_caller]
    pub fn await_current(&mut self, cached: &Cached) {
        self.await_directory(cached);
        for (search, _) in &cached.altered {
            eventually(&format!("the proxy follows {search:?}"), || {
                are_alike(&self.proxied.ask(search), &self.direct.ask(search))
            });
        }
        self.assert_spared(cached);
    }

    /// Waits until the directory has changed each altered answer, which some do after the result.
    #[track_caller]
    fn await_directory(&mut self, cached: &Cached) {
        for (search, before) in &cached.altered {
            eventually(&format!("the directory changes {search:?} from {before:?}"), || {
                !are_alike(&self.direct.ask(search), before)
            });
        }
    }

    #[track_caller]
    fn assert_spared(&mut self, cached: &Cached) {
        let dropped: Vec<_> = cached.spared.iter().filter(|search| !self.is_hit(search)).collect();
        assert!(dropped.is_empty(), "dropped for nothing: {dropped:#?}");
    }
}

/// Tells whether two answers have the same result and the same entries, in any order.
pub fn are_alike(one: &Answer, other: &Answer) -> bool {
    one.done() == other.done() && one.unordered() == other.unordered()
}
