#!/usr/bin/env bash
# Apache's mod_dav on port $1.
set -euo pipefail
mkdir files lock
chmod 755 .
chmod 777 files lock
for module in mpm_event authz_core dav dav_fs; do
  echo "LoadModule ${module}_module /usr/lib/apache2/modules/mod_$module.so"
done >httpd.conf
cat >>httpd.conf <<END
ServerName 127.0.0.1
Listen 127.0.0.1:$1
User nobody
Group nogroup
PidFile httpd.pid
ErrorLog error.log
DavLockDB lock/db
DocumentRoot files
<Directory $PWD/files>
  Dav On
</Directory>
END
exec /usr/sbin/apache2 -X -d "$PWD" -f httpd.conf
