# shellcheck shell=bash
# Sourced by every peer. A peer lives in DIR/NAME, and its processes in NAME.proc files there.
set -euo pipefail
HERE=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
DEPS=${LAB_DEPS:-$HERE/../../../target/tmp/peers}
PATH=$DEPS/venv/bin:$PATH:/usr/sbin
export NODE_PATH=$DEPS/node_modules
unset http_proxy https_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY

die() { echo "${0##*/}: $*" >&2; exit 1; }

# begin MIN_ARGS "$@": makes DIR/NAME, enters it, and sets DIR, PORT and BASE.
begin() {
  if (($# <= $1)); then sed -n '/^# shellcheck/q; s/^# //p' "$0" >&2; exit 2; fi
  DIR=$(realpath -m "$2") PORT=$3
  export BASE=http://127.0.0.1:$PORT
  local home=$DIR/${0##*/}
  [[ ! -e $home ]] || die "$home exists: stop it and remove it, or use another DIR"
  ! listening "$PORT" || die "port $PORT is in use"
  umask 022
  mkdir -p "$home" && cd "$home"
  trap 'if (($?)); then tail -n 15 ./*.log >&2 || :; "$HERE/stop" "$PWD"; fi' EXIT
}

# The start time tells a process from a later one with the same pid. Empty once it has ended.
started() { awk '{ sub(/.*\) /, "") } $1 != "Z" { print $20 }' "/proc/$1/stat" 2>/dev/null || :; }

# launch NAME COMMAND...: runs it in a process group of its own, logging to NAME.log.
launch() {
  setsid "${@:2}" </dev/null >>"$1.log" 2>&1 &
  LAST=$!
  echo "$LAST $(started "$LAST")" >"$1.proc"
}

# await COMMAND...: up to 60 s for it to succeed, as long as the last launch lives.
await() {
  local deadline=$((SECONDS + 60))
  until "$@" >/dev/null 2>&1; do
    [[ -n $(started "$LAST") && $SECONDS -lt $deadline ]] || die "not ready: $*"
    sleep 0.2
  done
}

listening() { [[ -n $(ss -Hltn "sport = :$1") ]]; }
get() { curl -qfsS --max-time 30 "$@"; }

# key.pem, and a self-signed cert.pem that also serves for TLS on loopback.
make_key() {
  openssl req -x509 -newkey rsa:2048 -nodes -days 3650 -subj "/CN=lab ${0##*/}" \
    -addext subjectAltName=IP:127.0.0.1,DNS:localhost -addext basicConstraints=critical,CA:FALSE \
    -keyout key.pem -out cert.pem 2>/dev/null
}

# apache MODULE... <SITE: Apache with the same pool as the SAML peers, so that figures compare.
apache() {
  {
    cat <<END
ServerRoot "$PWD"
ServerName $BASE
UseCanonicalName On
Listen 127.0.0.1:$PORT
DefaultRuntimeDir .
PidFile httpd.pid
ErrorLog apache.log
DocumentRoot /usr/lib/apache2
User nobody
Group nogroup
ServerLimit 2
StartServers 2
ThreadLimit 128
ThreadsPerChild 128
MaxRequestWorkers 256
MinSpareThreads 128
MaxSpareThreads 512
AsyncRequestWorkerFactor 8
ListenBacklog 4096
KeepAliveTimeout 60
MaxKeepAliveRequests 0
END
    for module in mpm_event authn_core authz_core authz_user headers proxy proxy_http "$@"; do
      echo "LoadModule ${module}_module /usr/lib/apache2/modules/mod_$module.so"
    done
    printf '<Directory />\n  AllowOverride None\n  Require all denied\n</Directory>\n'
    cat
  } >httpd.conf
  launch apache apache2 -DFOREGROUND -f "$PWD/httpd.conf"
  await listening "$PORT"
}
