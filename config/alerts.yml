# Prometheus alerting rules for ttldap. docs/alerts.md says how to load them, and what to do about
# each alert. Only TtldapDown depends on the name of the scrape job, which it expects to be "ttldap".

groups:
  - name: ttldap
    rules:
      - alert: TtldapDown
        expr: up{job="ttldap"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Prometheus cannot reach the proxy at {{ $labels.instance }}."

      - alert: TtldapDirectoryUnreachable
        expr: max without (url) (ttldap_upstream_up) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} can reach none of the directory's servers."

      # Searches that a listener's allow_filters refuses count too.
      - alert: TtldapSearchesFailing
        expr: |
          sum without (outcome) (rate(ttldap_searches_total{outcome="error"}[5m]))
            / sum without (outcome) (rate(ttldap_searches_total[5m]))
            > 0.01
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its searches."

      # It stays quiet while every server is down, which TtldapDirectoryUnreachable reports.
      - alert: TtldapUpstreamDown
        expr: |
          ttldap_upstream_up == 0
            and ignoring (url) max without (url) (ttldap_upstream_up) == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.url }}."

      - alert: TtldapAccountRefused
        expr: increase(ttldap_bypasses_total{reason="account_refused"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "The directory refuses a public account's password_file on {{ $labels.instance }}."

      - alert: TtldapChangeFeedDown
        expr: ttldap_feed_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not follow the change feed of {{ $labels.base }}."

      - alert: TtldapFleetDown
        expr: ttldap_fleet_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis, and works alone."

      - alert: TtldapReloadFailed
        expr: increase(ttldap_reloads_total{result="failed"}[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} could not reload its settings in the last hour."

      - alert: TtldapConnectionsRefused
        expr: increase(ttldap_connections_refused_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has refused clients because of a limit on connections."

      - alert: TtldapMissesSlow
        expr: |
          histogram_quantile(0.9, rate(ttldap_search_duration_seconds_bucket{outcome="miss"}[5m]))
            > 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "More than a tenth of the misses on {{ $labels.instance }} take over a second."

      # Evictions alone are normal, since answers that nobody asks for again make room for others.
      - alert: TtldapCacheTooSmall
        expr: |
          rate(ttldap_cache_evictions_total[15m]) > 0
            and
          sum without (outcome) (rate(ttldap_searches_total{outcome="miss"}[15m]))
            > sum without (outcome) (rate(ttldap_searches_total{outcome="hit"}[15m]))
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "The cache of {{ $labels.instance }} is full, and has more misses than hits."

      - alert: TtldapTtlUnreadable
        expr: increase(ttldap_unreadable_ttl_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} gets cacheObject entries that show no ttl."

      - alert: TtldapLogLinesLost
        expr: |
          increase(ttldap_log_lost_lines_total[15m])
            + increase(ttldap_access_log_lost_lines_total[15m])
            > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has lost lines of its log or its access log."
