#!/usr/bin/env bash
# git's own HTTP backend under Apache, on port $1, with one empty repository at /notes.git.
set -euo pipefail
git init --quiet --bare --shared=all --initial-branch=main notes.git
chmod -R a+rwX .
printf '[safe]\ndirectory = *\n[http]\nreceivepack = true\n' >gitconfig
{
  for module in mpm_prefork authz_core alias cgi env; do
    echo "LoadModule ${module}_module /usr/lib/apache2/modules/mod_$module.so"
  done
  cat <<END
ServerName 127.0.0.1
Listen 127.0.0.1:$1
PidFile pid
ErrorLog error.log
User nobody
Group nogroup
SetEnv GIT_PROJECT_ROOT $PWD
SetEnv GIT_CONFIG_GLOBAL $PWD/gitconfig
SetEnv GIT_HTTP_EXPORT_ALL 1
ScriptAlias / /usr/lib/git-core/git-http-backend/
END
} >httpd.conf
exec /usr/sbin/apache2 -X -d "$PWD" -f httpd.conf -C "KeepAlive Off"
