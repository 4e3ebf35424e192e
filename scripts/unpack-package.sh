#!/bin/sh
# Unpacks a Debian or Ubuntu package into a folder. Installing it would start its daemon.
#
# usage: unpack-package.sh PACKAGE FOLDER
set -eu
mkdir -p "$2"
cd "$2"

download() { apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$1"; }
if ! download "$1" 2>/dev/null; then
  if [ "$(id -u)" = 0 ]; then
    apt-get update -qq || true
  elif [ -z "${NO_SUDO:-}" ]; then
    sudo apt-get update -qq || true
  fi
  download "$1"
fi
dpkg -x ./*.deb .
