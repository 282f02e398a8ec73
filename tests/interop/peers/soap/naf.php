<?php
// A NAF on PHP's SoapClient. Arguments: WSDL URL, CA, certificate, key, B-TID, NAF-Id in base64, GSIDs.

[, $wsdl, $ca, $cert, $key, $btid, $nafid] = $argv;
$tls = stream_context_create(['ssl' => ['cafile' => $ca, 'local_cert' => $cert, 'local_pk' => $key]]);
$client = new SoapClient($wsdl, [
    'stream_context' => $tls,
    'cache_wsdl' => WSDL_CACHE_NONE,
    'soap_version' => getenv('SOAP_12') ? SOAP_1_2 : SOAP_1_1,
] + (getenv('GZIP_BODY') ? ['compression' => SOAP_COMPRESSION_GZIP | SOAP_COMPRESSION_ACCEPT | 9] : []));
try {
    $answer = $client->requestBootstrappingInfo([
        'btid' => $btid,
        'nafid' => base64_decode($nafid),
        'gsid' => array_slice($argv, 7),
        'gbaUAware' => true,
    ]);
    $fields = [
        'impi' => $answer->impi ?? '',
        'me_key' => base64_encode($answer->meKeyMaterial),
        'uicc_key' => base64_encode($answer->uiccKeyMaterial ?? ''),
        'expires' => $answer->keyExpiryTime,
        'uss_list' => $answer->ussList ?? '',
    ];
} catch (SoapFault $fault) {
    $fields = ['fault' => $fault->detail->requestBootstrappingInfoFault->errorCode ?? throw $fault];
}
foreach (array_filter($fields) as $name => $value) {
    echo "$name=$value\n";
}
