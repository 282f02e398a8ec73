# promtool test rules alerts.test.yml
#
# Each alert is silent at first. After 20 minutes it fires for the series at fault, and for no other.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="zn-gateway",instance="gw1"}'
        values: 0x30
      - series: 'up{job="zn-gateway",instance="gw2"}'
        values: 1x30
      - series: 'up{job="other",instance="db"}'
        values: 0x30
    alert_rule_test:
      - {alertname: ZnGatewayDown, eval_time: 1m}
      - alertname: ZnGatewayDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, instance: gw1, severity: warning}
            exp_annotations:
              summary: gw1 does not answer Prometheus

  - interval: 1m
    input_series:
      - series: 'up{job="zn-gateway",instance="gw1"}'
        values: 0x30
      - series: 'up{job="zn-gateway",instance="gw2"}'
        values: 1x10 0x20
    alert_rule_test:
      - {alertname: ZnGatewayAllDown, eval_time: 5m}
      - alertname: ZnGatewayAllDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No node answers Prometheus

  - interval: 1m
    input_series:
      - series: 'zn_gateway_store_up{instance="gw1"}'
        values: 0x30
      - series: 'zn_gateway_store_up{instance="gw2"}'
        values: 1x19 0 1x10
    alert_rule_test:
      - {alertname: ZnGatewayStoreAway, eval_time: 0m}
      - alertname: ZnGatewayStoreAway
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: gw1, severity: critical}
            exp_annotations:
              summary: gw1 cannot use its store

  - interval: 1m
    input_series:
      - series: 'zn_gateway_store_errors_total{instance="gw1"}'
        values: 0+1x30
      - series: 'zn_gateway_store_errors_total{instance="gw2"}'
        values: 0x17 500x12
    alert_rule_test:
      - {alertname: ZnGatewayStoreErrors, eval_time: 9m}
      - alertname: ZnGatewayStoreErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: gw1, severity: warning}
            exp_annotations:
              summary: Calls to the store keep failing on gw1

  - interval: 1m
    input_series:
      - series: 'zn_gateway_requests_total{job="zn-gateway",backend="soap",result="5012"}'
        values: 0+2x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",backend="soap",result="2001"}'
        values: 0+98x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",backend="local",result="5012"}'
        values: 0+1x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",backend="local",result="2001"}'
        values: 0+199x30
    alert_rule_test:
      - {alertname: ZnGatewayRequestsFailing, eval_time: 4m}
      - alertname: ZnGatewayRequestsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, backend: soap, severity: critical}
            exp_annotations:
              summary: Over 1% of the Zn requests to the soap backend get 5012

  - interval: 1m
    input_series:
      - series: 'zn_gateway_requests_total{job="zn-gateway",result="5403"}'
        values: 0+30x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",result="2001"}'
        values: 0+70x30
    alert_rule_test:
      - {alertname: ZnGatewayUnknownBtids, eval_time: 14m}
      - alertname: ZnGatewayUnknownBtids
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, severity: warning}
            exp_annotations:
              summary: Over 20% of the Zn requests get 5403

  - interval: 1m
    input_series:
      - series: 'zn_gateway_requests_total{job="zn-gateway",naf="portal",result="5402"}'
        values: 0+20x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",naf="portal",result="2001"}'
        values: 0+80x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",naf="shop",result="5402"}'
        values: 0+5x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",naf="shop",result="2001"}'
        values: 0+95x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",result="5402"}'
        values: 0+50x30
    alert_rule_test:
      - {alertname: ZnGatewayNafRefused, eval_time: 14m}
      - alertname: ZnGatewayNafRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, naf: portal, severity: warning}
            exp_annotations:
              summary: Over 10% of the requests of portal get 5402

  - interval: 1m
    input_series:
      - series: 'zn_gateway_requests_total{job="zn-gateway",edge="soap",result="5402"}'
        values: 0+60x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",edge="diameter",naf="portal",result="5402"}'
        values: 0+60x30
    alert_rule_test:
      - {alertname: ZnGatewayStrangers, eval_time: 14m}
      - alertname: ZnGatewayStrangers
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, edge: soap, severity: warning}
            exp_annotations:
              summary: An unlisted caller keeps asking over soap

  - interval: 1m
    input_series:
      - series: 'zn_gateway_requests_total{job="zn-gateway",naf="portal",result="3004"}'
        values: 0+1x30
      - series: 'zn_gateway_requests_total{job="zn-gateway",naf="shop",result="3004"}'
        values: 7x30
    alert_rule_test:
      - {alertname: ZnGatewayRateLimited, eval_time: 9m}
      - alertname: ZnGatewayRateLimited
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, naf: portal, severity: warning}
            exp_annotations:
              summary: portal is over a limit

  - interval: 1m
    input_series:
      - series: 'zn_gateway_request_duration_seconds_bucket{backend="soap",le="0.5"}'
        values: 0+950x30
      - series: 'zn_gateway_request_duration_seconds_bucket{backend="soap",le="2.0"}'
        values: 0+1000x30
      - series: 'zn_gateway_request_duration_seconds_bucket{backend="soap",le="+Inf"}'
        values: 0+1000x30
      - series: 'zn_gateway_request_duration_seconds_bucket{backend="local",le="0.5"}'
        values: 0+995x30
      - series: 'zn_gateway_request_duration_seconds_bucket{backend="local",le="2.0"}'
        values: 0+1000x30
      - series: 'zn_gateway_request_duration_seconds_bucket{backend="local",le="+Inf"}'
        values: 0+1000x30
    alert_rule_test:
      - {alertname: ZnGatewaySlow, eval_time: 9m}
      - alertname: ZnGatewaySlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {backend: soap, severity: warning}
            exp_annotations:
              summary: 1% of the Zn requests to the soap backend take over 500 ms

  - interval: 1m
    input_series:
      - series: 'zn_gateway_ub_requests_total{job="zn-gateway",result="failed",reason="timeout"}'
        values: 0+7x30
      - series: 'zn_gateway_ub_requests_total{job="zn-gateway",result="failed",reason="store"}'
        values: 0+1x30
      - series: 'zn_gateway_ub_requests_total{job="zn-gateway",result="bootstrapped"}'
        values: 0+92x30
      - series: 'zn_gateway_ub_requests_total{job="zn-gateway",result="challenged"}'
        values: 0+100x30
    alert_rule_test:
      - {alertname: ZnGatewayBootstrapsFailing, eval_time: 4m}
      - alertname: ZnGatewayBootstrapsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, reason: timeout, severity: critical}
            exp_annotations:
              summary: Over 5% of the bootstraps fail with the reason timeout

  - interval: 1m
    input_series:
      - series: 'zn_gateway_connections_refused_total{instance="gw1",listener="ub",reason="limit"}'
        values: 0+1x30
      - series: 'zn_gateway_connections_refused_total{instance="gw1",listener="soap",reason="handshake"}'
        values: 0+1x30
    alert_rule_test:
      - {alertname: ZnGatewayConnectionLimit, eval_time: 4m}
      - alertname: ZnGatewayConnectionLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: gw1, listener: ub, reason: limit, severity: critical}
            exp_annotations:
              summary: The ub listener of gw1 is full

  - interval: 1m
    input_series:
      - series: 'zn_gateway_connections_refused_total{listener="soap",reason="handshake"}'
        values: 0+120x30
      - series: 'zn_gateway_connections_refused_total{listener="ub",reason="handshake"}'
        values: 0+30x30
    alert_rule_test:
      - {alertname: ZnGatewayHandshakesFailing, eval_time: 14m}
      - alertname: ZnGatewayHandshakesFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {listener: soap, severity: warning}
            exp_annotations:
              summary: Handshakes keep failing on the soap listener

  - interval: 1m
    input_series:
      - series: 'zn_gateway_diameter_peer_up{instance="gw1",peer="hss1"}'
        values: 0x30
      - series: 'zn_gateway_diameter_peer_up{instance="gw1",peer="hss2"}'
        values: 1x30
    alert_rule_test:
      - {alertname: ZnGatewayPeerDown, eval_time: 1m}
      - alertname: ZnGatewayPeerDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: gw1, peer: hss1, severity: warning}
            exp_annotations:
              summary: gw1 has no link to hss1

  - interval: 1m
    input_series:
      - series: 'zn_gateway_hlr_ready{instance="gw1"}'
        values: 0x30
      - series: 'zn_gateway_hlr_ready{instance="gw2"}'
        values: 1x30
    alert_rule_test:
      - {alertname: ZnGatewayHlrDown, eval_time: 1m}
      - alertname: ZnGatewayHlrDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: gw1, severity: critical}
            exp_annotations:
              summary: gw1 cannot reach the HLR

  - interval: 1m
    input_series:
      - series: 'zn_gateway_certificate_expiry_timestamp_seconds{instance="gw1",file="server.pem"}'
        values: 1123200x30
      - series: 'zn_gateway_certificate_expiry_timestamp_seconds{instance="gw1",file="ca.pem"}'
        values: 1296000x30
    alert_rule_test:
      - {alertname: ZnGatewayCertificateExpiring, eval_time: 4m}
      - alertname: ZnGatewayCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: gw1, file: server.pem, severity: warning}
            exp_annotations:
              summary: A certificate in server.pem on gw1 has under 14 days left

  - interval: 1m
    input_series:
      - series: 'zn_gateway_last_reload_successful{instance="gw1"}'
        values: 0x30
      - series: 'zn_gateway_last_reload_successful{instance="gw2"}'
        values: 0x10 1x20
    alert_rule_test:
      - {alertname: ZnGatewayReloadFailed, eval_time: 4m}
      - alertname: ZnGatewayReloadFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: gw1, severity: warning}
            exp_annotations:
              summary: gw1 has refused its new files

  - interval: 1m
    input_series:
      - series: 'zn_gateway_restart_needed{instance="gw1"}'
        values: 1x30
      - series: 'zn_gateway_restart_needed{instance="gw2"}'
        values: 0x30
    alert_rule_test:
      - {alertname: ZnGatewayRestartNeeded, eval_time: 14m}
      - alertname: ZnGatewayRestartNeeded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: gw1, severity: warning}
            exp_annotations:
              summary: gw1 has changes that only a restart applies

  - interval: 1m
    input_series:
      - series: 'zn_gateway_store_durable{job="zn-gateway",instance="gw1"}'
        values: 0x30
      - series: 'zn_gateway_store_durable{job="other",instance="gw2"}'
        values: 1x30
    alert_rule_test:
      - {alertname: ZnGatewayStoreForgetful, eval_time: 5m}
      - alertname: ZnGatewayStoreForgetful
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, severity: warning}
            exp_annotations:
              summary: Redis keeps no append-only file, so a crash can bring revoked keys back

  - interval: 1m
    input_series:
      - series: 'zn_gateway_store_rollback_timestamp_seconds{job="zn-gateway",instance="gw1"}'
        values: 0x9 600x80
      - series: 'zn_gateway_store_rollback_timestamp_seconds{job="other",instance="gw2"}'
        values: 0x90
    alert_rule_test:
      - {alertname: ZnGatewayStoreRolledBack, eval_time: 5m}
      - alertname: ZnGatewayStoreRolledBack
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, severity: critical}
            exp_annotations:
              summary: Redis has gone back to older data, and may serve revoked keys
      - {alertname: ZnGatewayStoreRolledBack, eval_time: 75m}

  - interval: 1m
    input_series:
      - series: 'zn_gateway_store_eviction_timestamp_seconds{job="zn-gateway",instance="gw1"}'
        values: 0x9 600x80
      - series: 'zn_gateway_store_eviction_timestamp_seconds{job="other",instance="gw2"}'
        values: 0x90
    alert_rule_test:
      - {alertname: ZnGatewayStoreEvicting, eval_time: 5m}
      - alertname: ZnGatewayStoreEvicting
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: zn-gateway, severity: critical}
            exp_annotations:
              summary: Redis has evicted keys, so valid sessions may get 5403
      - {alertname: ZnGatewayStoreEvicting, eval_time: 75m}
