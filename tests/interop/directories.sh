#!/usr/bin/env bash
# Starts 389 DS and Samba AD, and runs the given command. It must be the first process of new
# network, mount and process namespaces, as scripts/interop arranges, so that the fixed ports and
# paths are private and everything ends with it.
set -euo pipefail
[ $$ = 1 ] || { echo "run this through scripts/interop" >&2; exit 2; }
schema=$(cd "$(dirname "$0")/../../schema" && pwd)
export PATH=/usr/sbin:/usr/bin:$PATH
password=Open-sesame-1

ip link set lo up
for folder in /run /var/log /var/cache/samba; do
  mount -t tmpfs -o mode=755 none $folder
done
mount -t tmpfs none /dev/shm
mkdir -p /run/lock /run/interop/samba
install -d -o nslcd -g nslcd /run/nslcd
work=/run/interop

# privately PATH: replaces a file or folder with a copy, for this namespace only.
privately() {
  local copy=$work/${1//\//_}
  cp -a "$1" "$copy"
  mount --bind "$copy" "$1"
}

# Adds the files of the packages in $INTEROP_PACKAGES to /usr and to the private /etc.
unpack_packages() {
  local root=$work/packages package folder
  mkdir -p $root/usr/lib $root/etc
  ln -s usr/lib $root/lib
  for package in "$INTEROP_PACKAGES"/*.deb; do
    [ -e "$package" ] || continue
    dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C $root
  done
  for folder in bin sbin lib libexec share; do
    mkdir -p $root/usr/$folder
    mount -t overlay -o lowerdir=$root/usr/$folder:/usr/$folder none /usr/$folder
  done
  tar -c -C $root/etc . | tar -x --skip-old-files -C /etc
}

# Gives the servers empty folders under /var/lib, some of which this machine may not have.
empty_state_folders() {
  local layers=$work/var-lib name
  mkdir -p $layers/{upper,work}
  mount -t overlay -o lowerdir=/var/lib,upperdir=$layers/upper,workdir=$layers/work none /var/lib
  for name in dirsrv dovecot samba sss; do
    mkdir -p /var/lib/$name
    mount -t tmpfs -o mode=755 none /var/lib/$name
  done
}

# quietly COMMAND...: shows the output only on failure.
quietly() {
  local output
  output=$("$@" 2>&1) || { echo "$output" >&2; return 1; }
}

await_port() {
  for _ in {1..600}; do
    (: <"/dev/tcp/127.0.0.1/$1") 2>/dev/null && return
    sleep 0.1
  done
  echo "nothing listens on port $1" >&2
  return 1
}

start_389ds() {
  install -d -o dirsrv -g dirsrv /run/dirsrv /run/lock/dirsrv
  cat >$work/389ds.inf <<INF
[general]
full_machine_name = localhost
[slapd]
instance_name = interop
port = 3890
root_password = $password
secure_port = 6360
[backend-userroot]
suffix = dc=example,dc=org
sample_entries = yes
INF
  quietly dscreate from-file $work/389ds.inf
  # These keep memberOf, and repair references after a delete or a rename. They need a restart.
  quietly dsconf interop plugin memberof enable
  quietly dsconf interop plugin referential-integrity enable
  quietly dsconf interop plugin referential-integrity set \
    --membership-attr member uniqueMember owner seeAlso manager
  quietly dsctl interop restart
  await_port 3890
  chmod 666 /run/slapd-interop.socket
}

start_samba() {
  quietly samba-tool domain provision --targetdir=$work/samba --realm=EXAMPLE.ORG --domain=EXAMPLE \
    --host-name=dc --server-role=dc --dns-backend=NONE --use-rfc2307 --adminpass=$password \
    --configfile=/dev/null --option='vfs objects=dfs_samba4 acl_xattr xattr_tdb'
  # The second option only lets the schema below be loaded.
  samba -i -M single -s $work/samba/etc/smb.conf --option='server services=ldap' \
    --option='dsdb:schema update allowed=true' >$work/samba.log 2>&1 &
  await_port 636
  # Samba takes a password only over TLS. Through this port, a client that asks it directly, or a
  # tap that must read the requests, needs no TLS of its own.
  socat TCP-LISTEN:3891,bind=127.0.0.1,fork,nodelay,backlog=128 \
    OPENSSL:127.0.0.1:636,nodelay,cafile=$work/samba/private/tls/ca.pem,commonname=DC.example.org \
    2>$work/socat.log &
  await_port 3891
  sed 's/DC=X$/DC=example,DC=org/' "$schema/active-directory.ldif" |
    quietly ldapmodify -x -H ldap://127.0.0.1:3891 -D administrator@example.org -w $password
}

privately /etc
[ -z "${INTEROP_PACKAGES:-}" ] || unpack_packages
empty_state_folders
for path in /usr/lib/*/dirsrv /usr/share/dirsrv/inf; do
  privately "$path"
done
sed -i 's/^with_systemd = 1/with_systemd = 0/' /usr/share/dirsrv/inf/defaults.inf
# It may be a link to a file outside /etc.
rm /etc/nsswitch.conf
printf '%s: files ldap\n' passwd group >/etc/nsswitch.conf

start_389ds &
ds=$!
start_samba
wait $ds
INTEROP_PASSWORD=$password "$@"
