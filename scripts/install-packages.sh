#!/bin/sh
# Installs whichever of the named Debian or Ubuntu packages are missing, and says so.
# With NO_SUDO set, it fails where it would have used sudo.
set -eu

if ! command -v dpkg-query >/dev/null; then
  echo "This is not Debian or Ubuntu; assuming that you have the equivalents of: $*"
  exit 0
fi

for package in "$@"; do
  shift
  if [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" != installed ]; then
    set -- "$@" "$package"
  fi
done
[ $# -gt 0 ] || exit 0

if [ -n "${NO_SUDO:-}" ] && [ "$(id -u)" != 0 ]; then
  echo "System packages are missing. To install them: sudo apt-get install $*" >&2
  exit 1
fi

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# apt refuses to run twice at once.
exec 9<"$0"
flock 9

echo "Installing system packages: $*"
as_root apt-get update -qq || echo "Some package lists could not be updated; trying with those at hand."
as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "$@" >/dev/null
