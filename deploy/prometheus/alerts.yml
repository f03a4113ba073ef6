# Example alerts. They expect the scrape job to be called localcached; tune the thresholds.
groups:
  - name: localcached
    rules:
      - alert: LocalcachedDown
        expr: up{job="localcached"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon on {{ $labels.instance }} does not answer.

      - alert: LocalcachedDiskFailing
        expr: localcached_disk_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The disk of {{ $labels.instance }} is full or failing, and writes are refused.

      - alert: LocalcachedUpstreamLost
        expr: localcached_upstream_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot confirm its upstream, so reads fail or are stale."

      - alert: LocalcachedHostShortOfMemory
        expr: localcached_pressure_state{state="hot"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Memory pressure on {{ $labels.instance }} keeps the cache small.

      - alert: LocalcachedTooSmall
        expr: |
          sum without (path, result) (rate(localcached_reads_total{result="hit"}[15m]))
            / sum without (path, result) (rate(localcached_reads_total[15m])) < 0.5
          and ignoring (cause) rate(localcached_evictions_total{cause="memory"}[15m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Most reads on {{ $labels.instance }} miss while it evicts. Raise --max-memory.

      - alert: LocalcachedValuesHeldTooLong
        expr: localcached_memory_pinned_dead_bytes / localcached_memory_max_bytes > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Readers on {{ $labels.instance }} hold on to dead values. `localcached stats` names them.

      - alert: LocalcachedRefusingConnections
        expr: increase(localcached_connections_refused_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses connections. Its log says why."

      - alert: LocalcachedSinkFailing
        expr: localcached_sink_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sink }} takes no records from {{ $labels.instance }}."

      - alert: LocalcachedSinkDropping
        expr: increase(localcached_sink_dropped_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Records for {{ $labels.sink }} are being lost on {{ $labels.instance }}.
