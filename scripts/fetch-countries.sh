#!/bin/sh
# Puts the default country database, with its attribution notice, in a folder.
set -eu
out=$1
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

if ! command -v apt-get >/dev/null; then
  echo "This is not Debian or Ubuntu, so there is no default country database: give --country-db."
  exit 0
fi

echo "Downloading the country database (Debian's tor-geoipdb; IPFire data, CC BY-SA 4.0)"
"$(dirname "$0")/unpack-package.sh" tor-geoipdb "$work"

mkdir -p "$out"
cat >"$out/NOTICE" <<NOTICE
geoip and geoip6 are the IPFire Location database (https://location.ipfire.org/), as converted by the
Tor Project and packaged in tor-geoipdb $(dpkg-deb -f "$work"/*.deb Version). They are unchanged.
Licence: CC BY-SA 4.0 (https://creativecommons.org/licenses/by-sa/4.0/).
NOTICE
cp "$work/usr/share/tor/geoip6" "$work/usr/share/tor/geoip" "$out"
