#!/usr/bin/env bash
# Trac on port $1, from the peers in $2. Every user has the password `s3cret`.
set -euo pipefail
"$2/venv/bin/trac-admin" trac initenv Demo sqlite:db/trac.db
for user in alice bob; do echo "$user:$(openssl passwd -apr1 s3cret)"; done >htpasswd
exec "$2/venv/bin/tracd" --single-env --hostname 127.0.0.1 --port "$1" --basic-auth '*,htpasswd,trac' trac
