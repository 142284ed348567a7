//! The metrics, the health routes and the status page.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;

use crate::indexes::LOADED;
use crate::support::request::*;
use crate::support::*;
use crate::watch::FOLLOWING;

/// Starts a site that has had one search of each common kind.
fn busy_site() -> Site {
    let site = Site::with(&format!("{ADMIN_SIDE}[[watch]]\nbase = 'ou=\"groups\",{SUFFIX}'"));
    site.proxy.await_log(FOLLOWING, 1);
    site.slapd.admin().succeed(&add_person("zero", "cacheObject", "ttl: 0"));
    for uid in ["ann", "ann", "ann", "zero", "zero"] {
        site.ask(&lookup(uid));
    }
    site.ask(&lookup("ann").max_age("0"));
    site.ask(&read(""));
    site.proxy.admin().ask(&search(SUFFIX, "(&(userPassword=s3cret)(<script>a=x))"));
    site
}

#[test]
fn the_metrics_count_what_happened_and_pass_promtool() {
    let site = busy_site();
    site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
    site.ann();
    let _idle = site.proxy.admin();
    for (series, value) in [
        (r#"searches_total{outcome="hit"}"#, 2),
        (r#"searches_total{outcome="miss"}"#, 5),
        (r#"searches_total{outcome="bypass"}"#, 2),
        (r#"searches_total{outcome="error"}"#, 0),
        (r#"misses_total{reason="no_copy"}"#, 1),
        (r#"misses_total{reason="zero_lifetime"}"#, 2),
        (r#"misses_total{reason="max_age"}"#, 1),
        (r#"misses_total{reason="invalidated"}"#, 1),
        (r#"bypasses_total{reason="private"}"#, 1),
        (r#"bypasses_total{reason="root_dse"}"#, 1),
        (r#"search_duration_seconds_count{outcome="hit"}"#, 2),
        (r#"search_duration_seconds_bucket{outcome="bypass",le="+Inf"}"#, 2),
        (r#"invalidations_total{source="write"}"#, 1),
        (r#"feed_up{base="ou=\"groups\",dc=example,dc=org",as="anonymous"}"#, 1),
        (&format!(r#"upstream_up{{url="{}"}}"#, site.tap.url()), 1),
        ("cache_answers", 1),
        ("connections", 1),
    ] {
        eventually(series, || site.proxy.metric(&format!("ttldap_{series}")) == f64::from(value));
    }
    let file = site.proxy.path("metrics");
    fs::write(&file, site.proxy.http("GET /metrics").1).unwrap();
    run(command("promtool").args(["check", "metrics"]).stdin(File::open(file).unwrap()));
}

#[test]
fn evictions_keep_the_cache_within_its_size() {
    let site = Site::with(&format!("{ADMIN_SIDE}[cache]\nmax_size = '10KiB'"));
    let mut client = site.proxy.client();
    (0..50).for_each(|n| drop(client.succeed(&lookup(&format!("nobody{n}")))));
    let [answers, bytes, evictions] = ["answers", "bytes", "evictions_total"]
        .map(|name| site.proxy.metric(&format!("ttldap_cache_{name}")));
    assert_eq!(answers + evictions, 50.0);
    assert!((8000.0..=10240.0).contains(&bytes), "{bytes}");
}

#[test]
fn an_outage_takes_only_an_empty_proxy_out_of_rotation() {
    let mut site = Site::with(ADMIN_SIDE);
    let statuses = |proxy: &Proxy| ["GET /healthz", "GET /readyz"].map(|it| proxy.http(it).0);
    site.ann();
    site.slapd.kill();
    assert_eq!(site.ask(&lookup("bob")).code(), 52);
    assert_eq!(site.proxy.stats()["upstreams"][0]["up"], false);
    assert_eq!(statuses(&site.proxy), [200, 200]);

    let cold = Proxy::start(&[&site.slapd.url()], ADMIN_SIDE);
    eventually("it notices without a search", || statuses(&cold) == [200, 503]);
    site.slapd.resume();
    eventually("it recovers without a search", || statuses(&cold) == [200, 200]);
}

#[test]
fn a_draining_proxy_is_not_ready() {
    let site = Site::with(ADMIN_SIDE);
    site.tap.inject("ann", 1, Fault::Hold);
    let mut client = site.proxy.client();
    client.send(&lookup("ann"));
    site.tap.await_held(1);
    site.proxy.terminate();
    site.proxy.await_log("draining", 1);
    assert_eq!(site.proxy.http("GET /readyz"), (503, "draining\n".to_owned()));
}

#[test]
fn http_is_read_only_and_survives_garbage_and_silence() {
    let site = Site::with(ADMIN_SIDE);
    let connect = || TcpStream::connect(site.proxy.http_address()).unwrap();
    let _silent: Vec<_> = (0..20).map(|_| connect()).collect();
    connect().write_all(b"\x30\x84\xff\xff\xff\xff\0\0").unwrap();
    for (request, status) in [("POST /", 405), ("GET /other", 404), ("HEAD /metrics?a=b", 200)] {
        assert_eq!(site.proxy.http(request).0, status, "{request}");
    }
}

/// Returns the document at `url` as a browser has it once its scripts have run.
fn browse(site: &Site, url: &str) -> String {
    run(command("chromium")
        .args(["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"])
        .args(["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"])
        .args(["--virtual-time-budget=500", "--dump-dom"])
        .arg(format!("--user-data-dir={}", site.proxy.path("browser").display()))
        .arg(url))
}

/// A browser's window cannot be that narrow, so a copy of the drawn page is measured in a frame.
#[test]
fn the_status_page_fits_a_phone() {
    let site = busy_site();
    let urls = [&site.tap.url(), "ldapi://%2Frun%2Fa-socket-with-a-long-name-that-is-not-there"];
    assert!(site.proxy.reload(&urls, ADMIN_SIDE));
    eventually("it is down", || site.proxy.stats()["upstreams"][1]["up"] == false);

    let page = browse(&site, &format!("http://{}/", site.proxy.http_address()));
    let copy = page.replace("<script src=\"page.js\" defer=\"\"></script>", "");
    std::fs::write(site.proxy.path("page.css"), site.proxy.http("GET /page.css").1).unwrap();
    let frame = format!(
        "<iframe width=380 height=9000 srcdoc='{}' onload='document.title = \"too wide: \" +
           [...this.contentDocument.querySelectorAll(\"html, section, dl div\")]
             .filter((box) => box.scrollWidth > box.clientWidth).length'></iframe>",
        copy.replace('&', "&amp;").replace('\'', "&#39;")
    );
    std::fs::write(site.proxy.path("frame.html"), frame).unwrap();

    let measured = browse(&site, &format!("file://{}", site.proxy.path("frame.html").display()));
    assert_has(&measured, &["<title>too wide: 0</title>", "a-socket-with-a-long-name"]);
}

#[test]
fn the_status_page_draws_itself_in_a_browser_and_shows_no_values() {
    let site = busy_site();
    eventually("the plots have a hit", || {
        site.ann();
        site.proxy.http("GET /page.json").1.matches("\"hit\"").count() > 4
    });
    let page = browse(&site, &format!("http://{}/", site.proxy.http_address()));
    let shapes = ["(uid=?)", "zero_lifetime", "(&amp;(userPassword=?)(?=?))", "private"];
    assert_has(&page, &shapes);
    assert_has(
        &page,
        &["Directory spared", "<td class=\"\">bind</td>", ">connections<", ">success<"],
    );
    assert_has(&page, &[">ready<", &site.tap.url(), "RFC 4533", "<polygon", "class=\"hit\" d=\"M"]);
    assert!(
        !page.contains("s3cret") && !page.contains("NaN") && !page.contains("http://"),
        "{page}"
    );
}

#[test]
fn the_status_page_counts_indexed_entries_only_if_there_is_an_index() {
    let page_of = |site: &Site| browse(site, &format!("http://{}/", site.proxy.http_address()));
    let page = page_of(&Site::with(ADMIN_SIDE));
    assert!(page.contains(">Answers</dt>") && !page.contains("Indexed entries"), "{page}");

    let preload = format!("[[preload]]\nbase = '{PEOPLE}'\nfilter = '(uid=ann)'\nindex = 'uid'");
    let site = Site::with(&format!("{ADMIN_SIDE}{LONG_LIFETIMES}{preload}"));
    site.proxy.await_log(LOADED, 1);
    assert_has(&page_of(&site), &["Indexed entries</dt><dd class=\"\">1</dd>"]);
}
