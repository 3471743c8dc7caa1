<?php
$lab = SimpleSAML\Configuration::getInstance()->getArray('lab');

$metadata["$lab[base]/wsfed"] = [
    'host' => '__DEFAULT__',
    'auth' => 'lab',
    'privatekey' => 'key.pem',
    'certificate' => 'cert.pem',
];
