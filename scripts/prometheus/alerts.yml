# Example rules for Prometheus. They expect one cluster, scraped by a job named dfs.
groups:
  - name: dfs
    rules:
      - alert: DfsNoLeader
        expr: max(dfs_meta_leader) == 0 or absent(dfs_meta_leader)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No metadata server leads, so mounts wait. Start more than half of them.
      - alert: DfsUnavailable
        expr: max(dfs_health and on (instance) dfs_meta_leader == 1) == 2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some files cannot be read or written. Run `dfs status`.
      - alert: DfsStripesLost
        expr: max(dfs_stripes{state="lost"} and on (instance) dfs_meta_leader == 1) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} stripes have too few shards. Bring back the silent servers; `dfs fsck` names the files."
      - alert: DfsDegraded
        expr: max(dfs_health and on (instance) dfs_meta_leader == 1) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The cluster has less redundancy than was asked for. Run `dfs status` and `dfs jobs`.
      - alert: DfsServersSilent
        expr: max(dfs_servers_silent and on (instance) dfs_meta_leader == 1) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The leader does not hear {{ $value }} servers. Run `dfs doctor`."
      - alert: DfsNearlyFull
        expr: max(dfs_free_bytes / (dfs_free_bytes + dfs_used_bytes) and on (instance) dfs_meta_leader == 1) < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the space is free. Add a disk."
      - alert: DfsBackupOld
        expr: max(dfs_backup_age_seconds and on (instance) dfs_meta_leader == 1) > 2 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The newest metadata backup is over two days old. Run `dfs jobs`.
      - alert: DfsProcessDown
        expr: up{job="dfs"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Read its journal."
      - alert: DfsDiskNearlyFull
        expr: dfs_block_free_bytes < 5 * 2 ^ 30
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} has under 5 GiB free. Add a disk to its host."
      - alert: DfsDiskErrors
        expr: increase(dfs_block_disk_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} reports errors. Drain and replace it."
      - alert: DfsMountDisconnected
        expr: dfs_mount_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The mount {{ $labels.instance }} reaches no leader. Run `dfs doctor` on its host."
      - alert: DfsMountErrors
        expr: increase(dfs_mount_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Calls on the mount {{ $labels.instance }} have failed. Read its log."
      - alert: DfsCertificateExpiring
        expr: dfs_certificate_expiry_seconds < 30 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not renewed its certificate. Read its log."
