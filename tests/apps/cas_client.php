<?php
// An app with phpCAS in its SAML 1.1 mode. CAS_URL is the server, and APP_URL this app.
require '/usr/share/php/CAS.php';

$cas = getenv('CAS_URL');
session_save_path(getcwd());
phpCAS::client(SAML_VERSION_1_1, '127.0.0.1', 443, '', getenv('APP_URL'));
phpCAS::setServerLoginURL("$cas/login?service=" . urlencode(getenv('APP_URL') . '/app?page=1'));
phpCAS::setServerSamlValidateURL("$cas/samlValidate");
phpCAS::setNoCasServerValidation();
phpCAS::forceAuthentication();
echo json_encode([phpCAS::getUser(), phpCAS::getAttributes()]);
