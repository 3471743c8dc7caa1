<?php
$lab = SimpleSAML\Configuration::getInstance()->getArray('lab');

if (!empty($lab['sp_entity_id'])) {
    $metadata[$lab['sp_entity_id']] = [
        'prp' => $lab['sp_acs'][0],
        'simplesaml.nameidattribute' => 'uid',
    ];
}
