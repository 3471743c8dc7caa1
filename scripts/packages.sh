# shellcheck shell=bash
# Sourced by the other scripts, from the top of the repository.

# shellcheck disable=SC2034
BUILD_PACKAGES=(build-essential libclang-dev libkrb5-dev libssl-dev libxmlsec1-dev pkg-config)

# need_packages NAME...: installs those that are missing, and says so first.
need_packages() {
  local name missing=() as_root=()
  if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu. If what follows fails, install your system's equivalents of: $*" >&2
    return
  fi
  for name in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed* ]] || missing+=("$name")
  done
  ((${#missing[@]})) || return 0
  echo "Installing these system packages with apt-get: ${missing[*]}" >&2
  if ((EUID != 0)); then
    command -v sudo >/dev/null || { echo "There is no sudo here; install them as root, then run this again." >&2; exit 1; }
    as_root=(sudo)
  fi
  # Without this answer, Glewlwyd's package fails to install.
  [[ " ${missing[*]} " != *" glewlwyd "* ]] ||
    "${as_root[@]}" debconf-set-selections <<<'glewlwyd glewlwyd/config_type select No configuration'
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

need_rust() {
  command -v cargo >/dev/null || { echo "Rust is needed; https://rustup.rs installs it." >&2; exit 1; }
}
