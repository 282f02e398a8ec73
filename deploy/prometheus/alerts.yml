# For nodes that are scraped as the job "zn-gateway". docs/reference/monitoring.md says what to do about each.
groups:
  - name: zn-gateway
    rules:
      - alert: ZnGatewayDown
        expr: up{job="zn-gateway"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus"

      - alert: ZnGatewayAllDown
        expr: absent(up{job="zn-gateway"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No node answers Prometheus"

      - alert: ZnGatewayStoreAway
        expr: zn_gateway_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its store"

      - alert: ZnGatewayStoreForgetful
        expr: min by (job) (zn_gateway_store_durable) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Redis keeps no append-only file, so a crash can bring revoked keys back"

      - alert: ZnGatewayStoreRolledBack
        expr: time() - max by (job) (zn_gateway_store_rollback_timestamp_seconds > 0) < 3600
        labels: {severity: critical}
        annotations:
          summary: "Redis has gone back to older data, and may serve revoked keys"

      - alert: ZnGatewayStoreEvicting
        expr: time() - max by (job) (zn_gateway_store_eviction_timestamp_seconds > 0) < 3600
        labels: {severity: critical}
        annotations:
          summary: "Redis has evicted keys, so valid sessions may get 5403"

      - alert: ZnGatewayStoreErrors
        expr: rate(zn_gateway_store_errors_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Calls to the store keep failing on {{ $labels.instance }}"

      - alert: ZnGatewayRequestsFailing
        expr: |
          sum by (job, backend) (rate(zn_gateway_requests_total{result="5012"}[5m]))
            / sum by (job, backend) (rate(zn_gateway_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of the Zn requests to the {{ $labels.backend }} backend get 5012"

      - alert: ZnGatewayUnknownBtids
        expr: |
          sum by (job) (rate(zn_gateway_requests_total{result="5403"}[5m]))
            / sum by (job) (rate(zn_gateway_requests_total[5m])) > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 20% of the Zn requests get 5403"

      - alert: ZnGatewayNafRefused
        expr: |
          sum by (job, naf) (rate(zn_gateway_requests_total{result="5402", naf!=""}[5m]))
            / sum by (job, naf) (rate(zn_gateway_requests_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 10% of the requests of {{ $labels.naf }} get 5402"

      - alert: ZnGatewayStrangers
        expr: |
          sum by (job, edge) (rate(zn_gateway_requests_total{result="5402", naf=""}[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "An unlisted caller keeps asking over {{ $labels.edge }}"

      - alert: ZnGatewayRateLimited
        expr: sum by (job, naf) (rate(zn_gateway_requests_total{result="3004"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.naf }} is over a limit"

      - alert: ZnGatewaySlow
        expr: |
          histogram_quantile(0.99,
            sum by (job, backend, le) (rate(zn_gateway_request_duration_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "1% of the Zn requests to the {{ $labels.backend }} backend take over 500 ms"

      - alert: ZnGatewayBootstrapsFailing
        expr: |
          sum by (job, reason) (rate(zn_gateway_ub_requests_total{result="failed"}[5m]))
            / ignoring (reason) group_left
            sum by (job) (rate(zn_gateway_ub_requests_total{result=~"failed|bootstrapped"}[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the bootstraps fail with the reason {{ $labels.reason }}"

      - alert: ZnGatewayConnectionLimit
        expr: rate(zn_gateway_connections_refused_total{reason="limit"}[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.listener }} listener of {{ $labels.instance }} is full"

      - alert: ZnGatewayHandshakesFailing
        expr: |
          sum by (job, listener) (rate(zn_gateway_connections_refused_total{reason="handshake"}[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Handshakes keep failing on the {{ $labels.listener }} listener"

      - alert: ZnGatewayPeerDown
        expr: zn_gateway_diameter_peer_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no link to {{ $labels.peer }}"

      - alert: ZnGatewayHlrDown
        expr: zn_gateway_hlr_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the HLR"

      - alert: ZnGatewayCertificateExpiring
        expr: zn_gateway_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A certificate in {{ $labels.file }} on {{ $labels.instance }} has under 14 days left"

      - alert: ZnGatewayReloadFailed
        expr: zn_gateway_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its new files"

      - alert: ZnGatewayRestartNeeded
        expr: zn_gateway_restart_needed == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has changes that only a restart applies"
