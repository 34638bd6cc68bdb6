# shellcheck shell=bash
# The hosts of scripts/check-hosts: systemd containers on a bridge that leads nowhere else.

STORAGE=(nas1 nas2 nas3)
HOSTS=("${STORAGE[@]}" desk)
declare -A ADDRESS=([nas1]=192.0.2.11 [nas2]=192.0.2.12 [nas3]=192.0.2.13 [desk]=192.0.2.21)
# The process of systemd-nspawn for each host that is on.
declare -A NSPAWN=()
PATIENCE_SECONDS=180

work=$(mktemp -d -p /var/tmp dfs-hosts-XXXXXX)
image=${IMAGE:-$work/image}
cgroups=()
# The process of QEMU, while it runs.
machine=''
trap clean_up EXIT
trap 'exit 1' INT TERM

step() {
  printf '[%4d s] %s\n' "$SECONDS" "$*"
}

fail() {
  echo "FAILED: $*" >&2
  local host
  for host in "${!NSPAWN[@]}"; do
    echo "--- $host, whose systemd is process $(init_of "$host")" >&2
    on "$host" 'journalctl -b --no-pager -n 15' >&2 || tail -n 15 "$work/$host/console" >&2
  done
  if [[ ${HOLD:-} ]]; then
    echo "Holding: look with nsenter -a -t PROCESS, then kill $$" >&2
    while sleep 1; do :; done
  fi
  exit 1
}

# await WHAT COMMAND...
await() {
  local what=$1 deadline=$((SECONDS + PATIENCE_SECONDS))
  shift
  until "$@" >"$work/last" 2>&1; do
    ((SECONDS < deadline)) || fail "it never happened that $what: $(cat "$work/last")"
    sleep 0.5
  done
}

init_of() {
  pgrep -xP "${NSPAWN[$1]}" 'systemd|systemd-shutdow'
}

# on HOST SCRIPT
on() {
  local init
  init=$(init_of "$1") || return
  timeout -k 5 "$PATIENCE_SECONDS" nsenter --all --target "$init" \
    env -i -C /root HOME=/root PATH=/usr/sbin:/usr/bin bash -euo pipefail -c "$2" </dev/null
}

must() {
  on "$@" || fail "on $1: $2"
}

# The package's dependencies are only downloaded, so that installing it shows whether it names them all.
make_image() {
  local release mirror
  if [[ ! -x $image/usr/bin/sudo || -d $image/debootstrap ]]; then
    release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Codename: $release" | sed -n 1p)
    [[ $mirror ]] || fail "apt knows no Debian mirror: run apt-get update"
    debootstrap --variant=minbase --include=curl,dbus,iproute2,sudo,systemd,systemd-sysv "$release" "$image" "$mirror" \
      >"$work/log" 2>&1 || fail "$(tail "$work/log")"
  fi
  cp "$1" "$image/tmp/dfs.deb"
  chroot "$image" sh -c 'apt-get update && apt-get install -y --download-only /tmp/dfs.deb && rm /tmp/dfs.deb' \
    >"$work/log" 2>&1 || fail "$(tail "$work/log")"
}

make_hosts() {
  local host root disk folder
  for folder in /run/netns /run/systemd/nspawn; do
    mkdir -p "$folder"
    mount -t tmpfs tmpfs "$folder"
  done
  ip netns add switch
  ip -n switch link add name bridge0 up type bridge
  for host in "${HOSTS[@]}"; do
    ip netns add "$host"
    ip -n switch link add name "$host" up master bridge0 type veth peer name eth0 netns "$host"
    ip -n "$host" address add "${ADDRESS[$host]}/24" dev eth0
    ip -n "$host" link set lo up

    root=$work/$host/root
    mkdir -p "$work/$host"/{root,upper,work,disks}
    mount -t overlay overlay -o "lowerdir=$image,upperdir=$work/$host/upper,workdir=$work/$host/work" "$root"
    echo "$host" >"$root/etc/hostname"
    printf '127.0.0.1 localhost\n127.0.1.1 %s\n' "$host" >"$root/etc/hosts"
    systemd-id128 new >"$root/etc/machine-id"
    : >"$root/etc/resolv.conf"
    : >"$root/etc/fstab"
    cp "$1" "$root/root/"
    [[ $host == desk ]] && continue
    # A container has no block devices, so its fstab binds filesystems that are mounted out here.
    for disk in disk1 disk2; do
      mkdir "$work/$host/disks/$disk" "$root/srv/$disk"
      truncate -s 16G "$work/$host/$disk.img"
      mkfs.ext4 -qE lazy_journal_init "$work/$host/$disk.img"
      mount -o loop,noinit_itable "$work/$host/$disk.img" "$work/$host/disks/$disk"
      echo "/disks/$disk /srv/$disk none bind,nofail 0 0" >>"$root/etc/fstab"
    done
  done
}

# Where no systemd gives each container a cgroup, these do. They lie below this process's own.
cgroups_for() {
  local controller path mount
  while IFS=: read -r _ controller path; do
    case $controller in
      '') mount=$(findmnt -nfo TARGET -t cgroup2) ;;
      name=systemd) mount=/sys/fs/cgroup/systemd ;;
      *) continue ;;
    esac
    echo "$mount${path%/}/${work##*/}-$1"
  done </proc/self/cgroup
}

start() {
  local host=$1 own=() cgroup placing=(--property='DeviceAllow=/dev/fuse rw')
  if [[ ! -d /run/systemd/system ]]; then
    mapfile -t own < <(cgroups_for "$host")
    mkdir -p "${own[@]}"
    cgroups+=("${own[@]}")
    placing=(--keep-unit)
  fi
  ip -n "$host" link set eth0 up
  (
    for cgroup in "${own[@]}"; do echo "$BASHPID" >"$cgroup/cgroup.procs"; done
    exec systemd-nspawn --boot --quiet --register=no "${placing[@]}" --machine="${work##*/}-$host" --hostname="$host" \
      --directory="$work/$host/root" --network-namespace-path="/run/netns/$host" --resolv-conf=off --timezone=off \
      --link-journal=no --console=read-only --bind=/dev/fuse --bind="$work/$host/disks:/disks"
  ) </dev/null >>"$work/$host/console" 2>&1 &
  NSPAWN[$host]=$!
}

# Boots them together. Every unit must start, whatever the other hosts are doing.
boot() {
  local host
  for host; do start "$host"; done
  for host; do await "$host boots" on "$host" 'systemctl is-system-running || { systemctl --failed; false; }'; done
}

has_ended() {
  ! kill -0 "$1"
}

await_off() {
  local host
  for host; do
    await "$host is off" has_ended "${NSPAWN[$host]}"
    wait "${NSPAWN[$host]}" || true
    unset "NSPAWN[$host]"
    ip -n "$host" link set eth0 down
  done
}

shut_down() {
  local host
  for host; do kill -s RTMIN+4 "$(init_of "$host")"; done
  await_off "$@"
}

# Peers get no word of it. The disks lose nothing, as the kernel lives on.
crash() {
  local host
  for host; do
    ip -n "$host" link set eth0 down
    kill -KILL "$(init_of "$host")"
  done
  await_off "$@"
}

clean_up() {
  local host cgroup
  set +e
  for host in "${!NSPAWN[@]}"; do kill -KILL "$(init_of "$host" || echo "${NSPAWN[$host]}")"; done
  [[ $machine ]] && kill -KILL "$machine"
  wait
  for cgroup in "${cgroups[@]}"; do [[ -d $cgroup ]] && find "$cgroup" -depth -type d -delete; done
  findmnt -rno TARGET | grep "^$work/" | sort -r | xargs -r umount -l
  rm -rf --one-file-system "$work"
}
