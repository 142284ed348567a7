#!/usr/bin/env bash
# Tries what scripts/installs has put into /installed. It runs as root, in a throwaway container.
set -euo pipefail
[ "$0" = /installed/installed.sh ] || { echo "run this through scripts/installs" >&2; exit 2; }
prlimit --nofile=4096 slapd -u openldap -f /etc/sample/slapd.conf -h ldap://localhost

# search_through COMMAND...: a miss and a hit, and a clean stop.
search_through() {
  "$@" 2>/tmp/log &
  for _ in {1..100}; do
    grep -q listening /tmp/log && break
    sleep 0.1
  done
  for _ in 1 2; do
    ldapsearch -xLLL -H ldap://127.0.0.1:3389 -b dc=example,dc=org '(uid=steady)' | grep '^ttl: 300$' >/dev/null
  done
  # Only the package's settings have an admin socket.
  [ ! -e /etc/ttldap ] || ttldap stats | grep 'hit ratio *50'
  kill $!
  wait $!
  grep -q 'hit=1 miss=1' /tmp/log
  echo "ok    $*"
}

for way in crate git; do
  search_through /installed/$way/bin/ttldap --upstream ldap://localhost
done

# Slim images leave documentation out.
rm -f /etc/dpkg/dpkg.cfg.d/docker
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
  /installed/ttldap.deb man-db systemd >/dev/null
ttldap check
[ -s /usr/share/ttldap/config/alerts.yml ]
[ -s /usr/share/ttldap/recipes/sssd/sssd.conf ]
man ttldap-explain | grep 'page-size' >/dev/null
bash -c '. /usr/share/bash-completion/completions/ttldap && complete -p ttldap' >/dev/null
systemd-analyze verify /lib/systemd/system/ttldap.{service,socket}
systemd-analyze security --offline=true --threshold=20 /lib/systemd/system/ttldap.service | tail -n 1
install -d -o ttldap /run/ttldap
read -ra start < <(sed -n 's/^ExecStart=//p' /lib/systemd/system/ttldap.service)
search_through setpriv --reuid ttldap --regid ttldap --clear-groups "${start[@]}"
dpkg --purge ttldap >/dev/null
[ ! -e /etc/ttldap ]
