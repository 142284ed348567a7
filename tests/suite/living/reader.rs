//! One public identity with its standing searches, which it asks of the directory and the proxies.

use super::answers::is_same;
use super::directory::{Login, Subtree};
use super::searches::{Form, Search};
use crate::interop::{Kind, log_in};
use crate::support::{Answer, Client, Proxy, Request};

/// A public identity, with a connection to the directory and one to each proxy.
pub struct Reader {
    pub login: Login,
    pub searches: Vec<Search>,
    /// For each search, the directory's latest answer.
    pub expected: Vec<Answer>,
    /// For each search, whether the directory's answer has ever changed.
    pub has_changed: Vec<bool>,
    requests: Vec<Request>,
    /// How many searches are sent at once.
    depth: usize,
    direct: Client,
    proxied: Vec<Client>,
}

impl Reader {
    /// Connects to the directory and to the proxies, and gets the directory's answers.
    pub fn new(
        login: &Login,
        subtree: &Subtree,
        proxies: &[&Proxy],
        searches: Vec<Search>,
    ) -> Self {
        let requests: Vec<_> = searches.iter().map(Search::request).collect();
        // 389 DS often pauses before it reads the next of several requests on one connection.
        let depth = if subtree.kind == Kind::Ds389 { 1 } else { 16 };
        let mut direct = log_in(subtree.port, login);
        Self {
            login: login.clone(),
            expected: ask_all(&mut direct, &requests, depth),
            has_changed: vec![false; searches.len()],
            searches,
            requests,
            depth,
            direct,
            proxied: proxies.iter().map(|proxy| log_in(proxy.port, login)).collect(),
        }
    }

    /// Renews `expected`, and returns the searches whose answers have changed.
    pub fn ask_directory(&mut self) -> Vec<Search> {
        let mut changed = Vec::new();
        for (index, answer) in
            ask_all(&mut self.direct, &self.requests, self.depth).into_iter().enumerate()
        {
            if !is_same(&answer, &self.expected[index]) {
                self.has_changed[index] = true;
                changed.push(self.searches[index].clone());
            }
            self.expected[index] = answer;
        }
        changed
    }

    /// Returns, for each proxy, its answers to all the searches.
    pub fn ask_proxies(&mut self) -> Vec<Vec<Answer>> {
        for (search, request) in self.searches.iter().zip(&mut self.requests) {
            if search.form == Form::NeverRepeated {
                *request = search.request();
            }
        }
        self.proxied.iter_mut().map(|client| ask_all(client, &self.requests, self.depth)).collect()
    }

    /// Returns the answer of proxy number `proxy` to one search.
    pub fn ask_proxy(&mut self, proxy: usize, search: &Search) -> Answer {
        self.proxied[proxy].ask(&search.request())
    }
}

fn ask_all(client: &mut Client, requests: &[Request], depth: usize) -> Vec<Answer> {
    let mut answers = Vec::new();
    for batch in requests.chunks(depth) {
        let ids = client.send_all(batch);
        answers.extend(ids.into_iter().map(|id| client.answer(id)));
    }
    answers
}
