# shellcheck shell=bash
# Sourced by the other scripts.

PATH=$PATH:/usr/sbin:/sbin

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs the Debian packages that are absent, and starts none of their services.
need_packages() {
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian, so make sure yourself that these are installed: $*" >&2
    return
  fi
  local absent=() package policy=/usr/sbin/policy-rc.d owns_policy='' status=0
  for package in "$@"; do
    if [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" != installed ]; then
      absent+=("$package")
    fi
  done
  [ ${#absent[@]} -gt 0 ] || return 0
  echo "Installing ${absent[*]}" >&2
  if [ ! -e $policy ]; then
    owns_policy=yes
    printf '#!/bin/sh\nexit 101\n' | as_root tee $policy >/dev/null
    as_root chmod +x $policy
  fi
  as_root apt-get update -qq &&
    as_root env DEBIAN_FRONTEND=noninteractive \
      apt-get install -qq --no-install-recommends "${absent[@]}" >/dev/null || status=$?
  [ -z "$owns_policy" ] || as_root rm $policy
  return $status
}

# download_packages FOLDER PACKAGE...: fetches the Debian packages that are absent, with the absent
# ones that they depend on, and installs nothing. It does so only once for the same list.
download_packages() {
  local folder=$1
  shift
  [ "$(cat "$folder/list" 2>/dev/null)" != "$*" ] || return 0
  mkdir -p "$folder/partial"
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian, so make sure yourself that these are installed: $*" >&2
    return
  fi
  echo "Downloading $*" >&2
  rm -f "$folder"/*.deb
  as_root apt-get update -qq
  apt-get install -qq --download-only --no-install-recommends -o Debug::NoLocking=true \
    -o Dir::Cache::archives="$(realpath "$folder")" "$@" >/dev/null
  echo "$*" >"$folder/list"
}
