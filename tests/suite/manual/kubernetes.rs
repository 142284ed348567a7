//! Runs the proxy with the settings and the probes in docs/kubernetes.md. No cluster is involved.
//!
//! The manifests are read as text, which relies on the page's regular indentation.

use std::fs;

use super::examples::ExampleSite;
use super::markdown::blocks;
use crate::support::*;
use crate::watch::FOLLOWING;

const PAGE: &str = include_str!("../../../docs/kubernetes.md");
const DOCKERFILE: &str = include_str!("../../../Dockerfile");

#[test]
fn each_workload_has_settings_that_serve_and_probes_that_pass() {
    let workloads: Vec<_> =
        manifests().into_iter().filter(|text| values(text, "kind") == ["Deployment"]).collect();
    assert_eq!(workloads.len(), 2);

    for workload in workloads {
        let site = ExampleSite::start();
        let settings = mount_files(&workload, &site);
        site.install(&settings);
        let ttldap = || {
            let mut command = site.command();
            command.env("TTLDAP_ADMIN_SOCKET", site.folder.path().join("admin.sock"));
            command
        };
        run(ttldap().arg("check"));

        let proxy = Proxy::spawn(&mut ttldap());
        proxy.await_log(FOLLOWING, settings.matches("[[watch]]").count());
        let mut client = proxy.client();
        if settings.contains("url = \"ldaps://") {
            client = client.secured(&site.pki);
        }
        site.assert_serves(&proxy, client);
        run(ttldap().arg("stats"));

        let probes: Vec<_> = workload.split("httpGet:").skip(1).collect();
        assert!(probes.len() >= 2, "{workload}");
        for probe in probes {
            let path = values(probe, "path")[0];
            assert_eq!(proxy.http(&format!("GET {path}")).0, 200, "{path}");

            // The kubelet connects to the pod's address, at the port that has this name.
            let port_name = values(probe, "port")[0];
            let (_, port) = workload.split_once(&format!("- name: {port_name}\n")).unwrap();
            let number = values(port, "containerPort")[0];
            assert_has(&settings, &[&format!("http = \"0.0.0.0:{number}\"")]);
        }
        for number in values(&workload, "containerPort") {
            assert_has(&settings, &[&format!("0.0.0.0:{number}\"")]);
        }
        assert_fits_the_image(&workload);
    }
}

/// Checks the workload's user and folders against those that the Dockerfile sets.
fn assert_fits_the_image(workload: &str) {
    let user = values(workload, "runAsUser")[0];
    let group = values(workload, "runAsGroup")[0];
    let [settings, socket] = values(workload, "mountPath")[..] else { panic!("{workload}") };
    assert_has(
        DOCKERFILE,
        &[
            &format!("USER {user}:{group}"),
            &format!("TTLDAP_CONFIG={settings}/ttldap.toml"),
            &format!("TTLDAP_ADMIN_SOCKET={socket}/"),
        ],
    );
}

/// Fills the site's folder as the workload's projected volume would be filled, with real contents
/// for the Secrets' placeholders. Returns the settings from its ConfigMap.
fn mount_files(workload: &str, site: &ExampleSite) -> String {
    let pair = site.pki.local();
    let contents = [
        ("account.password", PASSWORD.to_owned()),
        ("ca.pem", fs::read_to_string(site.pki.ca_file()).unwrap()),
        ("tls.crt", fs::read_to_string(pair.cert).unwrap()),
        ("tls.key", fs::read_to_string(pair.key).unwrap()),
    ];
    for source in workload.split("- secret:").skip(1) {
        let secret = manifest("Secret", values(source, "name")[0]);
        for (key, content) in &contents {
            if !values(&secret, key).is_empty() {
                fs::write(site.folder.path().join(key), content).unwrap();
            }
        }
    }

    let (_, source) = workload.split_once("- configMap:").unwrap();
    let config_map = manifest("ConfigMap", values(source, "name")[0]);
    config_map.split_once("  ttldap.toml: |\n").unwrap().1.to_owned()
}

/// Returns each YAML document on the page.
fn manifests() -> Vec<String> {
    let mut manifests = Vec::new();
    for block in blocks(PAGE).iter().filter(|block| block.language == "yaml") {
        manifests.extend(block.text.split("\n---\n").map(str::to_owned));
    }
    manifests
}

fn manifest(kind: &str, name: &str) -> String {
    let is_wanted =
        |text: &String| values(text, "kind") == [kind] && values(text, "name")[0] == name;
    manifests().into_iter().find(is_wanted).unwrap_or_else(|| panic!("no {kind} named {name}"))
}

/// Returns the value of each line that reads `key: value`, at any depth.
fn values<'a>(yaml: &'a str, key: &str) -> Vec<&'a str> {
    let start = format!("{key}: ");
    yaml.lines().filter_map(|line| line.trim_start().strip_prefix(&start)).collect()
}
