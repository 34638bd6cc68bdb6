# shellcheck shell=bash
# Boots a copy of the host `desk` as a virtual machine with Debian's kernel, since systemd in a container cannot
# automount. QEMU comes from the hosts' image, so this machine's own stays as it is.

make_machine() {
  local tools=${work:?}/machine/root root=$work/desk/root disk
  [[ $(dpkg --print-architecture) == amd64 ]] || fail "the virtual machine needs an amd64 host"
  mkdir -p "$work"/machine/{root,upper,work}
  mount -t overlay overlay -o "lowerdir=${image:?},upperdir=$work/machine/upper,workdir=$work/machine/work" "$tools"
  # shellcheck disable=SC2016
  chroot "$tools" sh -ec 'apt-get install -y --no-install-recommends kmod qemu-system-x86
    apt-get download $(apt-cache depends linux-image-cloud-amd64 | sed -n "s/.*Depends: //p")
    dpkg -x linux-image-*.deb kernel; mv kernel/boot/vmlinuz-* vmlinuz
    [ ! -d kernel/usr/lib/modules ] || ln -s usr/lib kernel/lib
    depmod -b kernel $(ls kernel/lib/modules)' >"$work/log" 2>&1 || fail "$(tail "$work/log")"
  mount --bind /dev "$tools/dev"
  mount -t proc proc "$tools/proc"

  truncate -s 4G "$tools/desk.img"
  mkfs.ext4 -qE lazy_journal_init -d "$root" "$tools/desk.img"
  disk=$work/machine/disk
  mkdir "$disk"
  mount -o loop,noinit_itable "$tools/desk.img" "$disk"
  cp -a "$tools/kernel/lib/modules" "$disk/usr/lib/"
  printf '%s\n' fuse virtio_pci virtio_net >"$disk/etc/modules-load.d/machine.conf"
  cat >"$disk/etc/systemd/system/address.service" <<END
[Unit]
Before=network-online.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sh -c 'ip address add ${ADDRESS[desk]}/24 dev eth0 && ip link set eth0 up'
[Install]
WantedBy=network-online.target
END
  cat >"$disk/etc/systemd/system/script.service" <<'END'
[Unit]
After=remote-fs.target network-online.target
Wants=network-online.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=bash -euxo pipefail /root/script
StandardOutput=file:/dev/ttyS0
[Install]
WantedBy=multi-user.target
END
  systemctl --quiet --root="$disk" enable address.service script.service
  systemctl --quiet --root="$disk" mask e2scrub_reap.service kmod-static-nodes.service serial-getty@.service
  umount "$disk"
  ip -n switch tuntap add name machine mode tap
  ip -n switch link set dev machine up master bridge0
}

# Boots in the background, runs the script, and powers off. It takes desk's place, so desk must be off.
start_machine() {
  mount -o loop,noinit_itable "$work/machine/root/desk.img" "$work/machine/disk"
  printf '%s\n' "$1" 'echo "script" "passed"' >"$work/machine/disk/root/script"
  umount "$work/machine/disk"
  ip netns exec switch chroot "$work/machine/root" qemu-system-x86_64 -nodefaults -display none -no-reboot \
    -serial stdio -m 1G -cpu Westmere -kernel /vmlinuz \
    -append 'root=/dev/nvme0n1 rw rootwait console=ttyS0 quiet panic=-1' \
    -drive file=/desk.img,format=raw,if=none,id=root -device nvme,drive=root,serial=root \
    -netdev tap,id=net,ifname=machine,script=no,downscript=no \
    -device "virtio-net-pci,netdev=net,romfile=,mac=$(ip -n desk -j link show eth0 | jq -r '.[0].address')" \
    </dev/null >"$work/machine/console" 2>&1 &
  machine=$!
}

machine_said() {
  tail -n 30 "$work/machine/console"
  grep -q "^$1" "$work/machine/console"
}

await_machine() {
  await "the virtual machine powers off" has_ended "$machine"
  machine=''
  machine_said 'script passed' >"$work/log" || fail "in the virtual machine: $(cat "$work/log")"
}
