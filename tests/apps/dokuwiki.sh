#!/usr/bin/env bash
# Debian's DokuWiki, copied here, on port $1. Users alice and bob have the password `inside`.
set -euo pipefail
cp -rL /usr/share/dokuwiki wiki
rm -f wiki/inc/preload.php
[[ -d wiki/conf ]] || mkdir wiki/conf
find /etc/dokuwiki -maxdepth 1 -type f -readable -exec cp -t wiki/conf {} +
mkdir -p wiki/data/{attic,cache,index,locks,log,media,media_attic,media_meta,meta,pages,tmp}
rm -f wiki/conf/{local,acl.auth,users.auth}.php
cat >wiki/conf/local.php <<END
<?php
\$conf['savedir'] = '$PWD/wiki/data';
\$conf['useacl'] = 1;
\$conf['updatecheck'] = 0;
\$conf['dnslookups'] = 0;
END
printf '*\t@ALL\t1\n*\t@user\t16\n' >wiki/conf/acl.auth.php
hash=$(printf inside | md5sum | cut -c1-32)
for user in alice bob; do echo "$user:$hash:$user:$user@example.org:user"; done >wiki/conf/users.auth.php
exec php -S "127.0.0.1:$1" -t wiki
