# shellcheck shell=bash
# What scripts/check-hosts checks once the cluster is deployed. Each check leaves it healthy.
# The scripts in single quotes are expanded on the hosts.
# shellcheck disable=SC2016

# shellcheck disable=SC2034
CHECKS=(
  servers_are_unprivileged_and_serve_metrics
  the_client_works_while_each_host_is_off
  everything_returns_after_reboots_in_any_order
  the_watchdog_restarts_frozen_servers
  an_unmounted_disk_is_refused
  doctor_finds_blocked_udp
  an_upgrade_restarts_the_servers_and_a_purge_keeps_the_data
  an_automount_works_before_the_servers_are_up
)
# How long a client is up before the servers: longer than any one attempt to connect.
EARLY_SECONDS=15
UNITS='dfs-meta dfs-block@1 dfs-block@2'

is_whole() {
  local status
  status=$(on nas1 'dfs status --json') || return
  jq -c '{health, tolerates, stripes, notes}' <<<"$status"
  jq -e '.health == "ok" and .tolerates.hosts == 1 and .tolerates.disks == 2
    and ([.metas[] | select(.up and .voter)] | length) == 3 and ([.blocks[] | select(.up)] | length) == 6' <<<"$status"
}

await_health() {
  await "all nine servers are up, and a host may fail" is_whole
}

# Through the mount in fstab. The checksums stay on the client's own disk.
write_files() {
  must desk 'cd /mnt/dfs; [[ $(findmnt -nt fuse.dfs /mnt/dfs) ]]; folder=$(mktemp -d XXXXXX)
    for size in 100 70000 6000000; do
      head -c $size /dev/urandom | tee $folder/$size | sha256sum | sed "s|-|$folder/$size|" >>/root/sums
    done'
}

# Also through a new mount, which has nothing cached and is given one address.
read_files() {
  must desk "cd /mnt/dfs; sha256sum --quiet -c /root/sums
    mkdir -p /mnt/fresh; mount -t dfs ${ADDRESS[${1:-nas1}]}:/ /mnt/fresh
    (cd /mnt/fresh; sha256sum --quiet -c /root/sums); umount /mnt/fresh"
}

# A program that holds a file open, and writes and reads without a pause until it is told to stop.
start_load() {
  must desk 'rm -f /root/stop; systemd-run --quiet --unit=load --remain-after-exit bash -euo pipefail -c "
    cd /mnt/dfs; exec 3>log; n=0
    until [[ -e /root/stop ]]; do
      head -c 300000 /dev/urandom >/root/load; cp /root/load load; cmp /root/load load
      n=\$\$((n + 1)); echo \$\$n >&3; sync log; sleep 0.1
    done
    seq \$\$n | cmp - log"'
}

stop_load() {
  must desk 'touch /root/stop; while [[ $(systemctl show -P SubState load) == running ]]; do sleep 0.2; done
    [[ $(systemctl show -P SubState load) == exited ]]; systemctl stop load'
}

# No server has failed, timed out or been killed since the hosts were made.
expect_clean_stops() {
  local host
  for host in "${HOSTS[@]}"; do
    must "$host" '! journalctl -q _PID=1 | grep -E "dfs.*(Failed with result|timed out|Killing process)"'
  done
}

servers_are_unprivileged_and_serve_metrics() {
  local host
  for host in "${STORAGE[@]}"; do
    must "$host" "for unit in $UNITS; do"'
        status=/proc/$(systemctl show -P MainPID $unit)/status
        grep -qP "^Uid:\t$(id -u dfs)\t" $status; grep -qP "^Seccomp:\t2" $status; grep -qP "^CapBnd:\t0+$" $status
      done
      [[ ! $(find /etc/dfs -type f -perm /077) ]]
      for port in 7400 7401 7402; do
        curl -fsS 127.0.0.1:$port/health >/dev/null
        curl -fsS 127.0.0.1:$port/metrics
      done'
  done >"${work:?}/metrics"
  must desk 'mkdir -p /mnt/fresh; dfs mount /etc/dfs/client.toml /mnt/fresh -o metrics=127.0.0.1:7399; ls /mnt/fresh >/dev/null
    curl -fsS 127.0.0.1:7399/metrics; umount /mnt/fresh' >>"$work/metrics"
  local name
  while read -r name; do
    grep -q "^${name}[ {]" "$work/metrics" || fail "the alert rules use $name, which no process serves"
  done < <(grep -o 'dfs_[a-z_]*' scripts/prometheus/alerts.yml | sort -u)
}

the_client_works_while_each_host_is_off() {
  local how host other
  start_load
  for how in shut_down crash; do
    for host in "${STORAGE[@]}"; do
      step "  ${how/_/ }: $host"
      "$how" "$host"
      [[ $host == nas1 ]] && other=nas2 || other=nas1
      write_files
      read_files "$other"
      boot "$host"
      await_health
    done
  done
  stop_load
  expect_clean_stops
}

# reboot_all HOW HOST...: all go down in that order, and then each boots fully before the next.
reboot_all() {
  local how=$1 host
  shift
  step "  ${how/_/ } and boot: $*"
  for host; do "$how" "$host"; done
  for host; do boot "$host"; done
  read_files
  write_files
  await_health
}

# The client boots alone, and a read that begins then ends well once the servers are there.
reboot_client_first() {
  step "  shut down and boot: desk long before the others"
  shut_down "${HOSTS[@]}"
  boot desk
  must desk 'systemd-run --quiet --unit=early --remain-after-exit sh -c "cd /mnt/dfs && sha256sum -c /root/sums"'
  sleep "$EARLY_SECONDS"
  boot "${STORAGE[@]}"
  await "the early read ends" on desk '[[ $(systemctl show -P SubState early) != running ]]'
  must desk '[[ $(systemctl show -P SubState early) == exited ]]'
  write_files
  await_health
}

everything_returns_after_reboots_in_any_order() {
  reboot_all shut_down nas1 nas2 nas3 desk
  reboot_all shut_down desk nas3 nas2 nas1
  reboot_all crash nas2 desk nas1 nas3
  reboot_all crash nas3 nas1 desk nas2
  reboot_client_first
  expect_clean_stops
  must nas1 'dfs fsck --deep >/dev/null'
}

an_automount_works_before_the_servers_are_up() {
  local idle='[[ $(findmnt -no FSTYPE /mnt/dfs) == autofs ]]' read='(cd /mnt/dfs; sha256sum --quiet -c /root/sums)'
  # Emulation is slow.
  local PATIENCE_SECONDS=600
  shut_down desk
  make_machine
  step "  the page's commands"
  start_machine "until mountpoint -q /mnt/dfs; do sleep 1; done; $read
    $(sed -n '/^# On desk, optionally$/,/^```$/p' docs/deploying.md | sed '$d')
    $idle; $read"
  await_machine
  step "  a boot before the servers"
  shut_down "${STORAGE[@]}"
  start_machine "$idle; echo reading; $read; echo automounted >/mnt/dfs/from-the-machine"
  await "the virtual machine reads" machine_said reading
  sleep "$EARLY_SECONDS"
  boot "${STORAGE[@]}"
  await_machine
  boot desk
  must desk 'grep -q automounted /mnt/dfs/from-the-machine'
  await_health
}

the_watchdog_restarts_frozen_servers() {
  local unit
  start_load
  must nas3 'systemctl kill --signal=STOP dfs-meta dfs-block@1'
  for unit in dfs-meta dfs-block@1; do
    await "$unit is restarted" on nas3 "systemctl is-active $unit; ((\$(systemctl show -P NRestarts $unit) == 1))"
    must nas3 "journalctl -b -u $unit | grep 'Watchdog timeout' >/dev/null"
  done
  must nas3 '(($(systemctl show -P NRestarts dfs-block@2) == 0))'
  await_health
  stop_load
}

an_unmounted_disk_is_refused() {
  shut_down nas3
  sed -i '/disk2/s/^/#/' "$work/nas3/root/etc/fstab"
  start nas3
  await "the server says why it does not start" on nas3 'journalctl -b -u dfs-block@2 | grep "is the disk mounted"'
  must nas3 '[[ ! $(ls -A /srv/disk2) ]]; ! systemctl is-active --quiet dfs-block@2'
  read_files
  # It keeps trying, so mounting the disk is enough.
  must nas3 'sed -i "s/^#//" /etc/fstab; systemctl daemon-reload; mount /srv/disk2'
  await_health
}

doctor_finds_blocked_udp() {
  local rule=(to "${ADDRESS[desk]}" ipproto udp sport 7401 blackhole) report
  must desk 'dfs doctor >/dev/null'
  ip -n nas2 rule add "${rule[@]}"
  report=$(on desk 'dfs doctor --json' 2>/dev/null) && fail "doctor found nothing: $report"
  jq -er --arg address "${ADDRESS[nas2]}:7401" 'select(.problems == 1) | .findings[]
    | select(.message | contains($address) and contains("blocked")) | "      " + .message' <<<"$report" || fail "$report"
  read_files
  ip -n nas2 rule delete "${rule[@]}"
  must desk 'dfs doctor >/dev/null'
}

an_upgrade_restarts_the_servers_and_a_purge_keeps_the_data() {
  local host
  start_load
  for host in "${STORAGE[@]}"; do
    must "$host" "before=\$(systemctl show -P InvocationID $UNITS | grep .); dpkg -i dfs_*.deb >/dev/null
      systemctl is-active --quiet $UNITS; ! systemctl show -P InvocationID $UNITS | grep -F \"\$before\""
    await_health
  done
  must nas3 'dpkg --purge dfs >/dev/null; ! systemctl is-active --quiet dfs-meta dfs-block@1 dfs-block@2'
  must nas3 'dpkg -i dfs_*.deb >/dev/null'
  await_health
  stop_load
  read_files
}
