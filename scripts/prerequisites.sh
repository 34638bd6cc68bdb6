# shellcheck shell=bash
# Installs what is missing on Debian or Ubuntu. Sourced by the other scripts, from the repository's root.

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

need_packages() {
  local package missing=()
  for package; do
    [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  echo "Installing ${missing[*]}"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Distributions' own Rust is too old, so this uses rustup.
need_rust() {
  local least have
  least=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
  PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
  have=$(cargo --version 2>/dev/null | cut -d' ' -f2) || true
  [[ $have && $(printf '%s\n' "$least" "$have" | sort -V | head -n 1) == "$least" ]] && return 0
  echo "Installing Rust, as dfs needs $least or later"
  if command -v rustup >/dev/null; then
    rustup toolchain install stable --no-self-update
    export RUSTUP_TOOLCHAIN=stable
  else
    need_packages curl ca-certificates
    curl --proto '=https' --tlsv1.2 -fsS https://sh.rustup.rs | sh -s -- -y --no-modify-path
  fi
}

has_node() {
  local have
  have=$(node --version 2>/dev/null) && command -v npm >/dev/null &&
    [[ $(printf '%s\n' v20.19 "$have" | sort -V | head -n 1) == v20.19 ]]
}

fetch_node() {
  local site=https://nodejs.org/dist/latest-v22.x machine sum file
  machine=$(uname -m | sed 's/x86_64/x64/; s/aarch64/arm64/')
  need_packages curl ca-certificates
  read -r sum file < <(curl -fsS "$site/SHASUMS256.txt" | grep "linux-$machine.tar.gz$") &&
    mkdir -p target/tools/node &&
    curl -fsS -o target/tools/node.tar.gz "$site/$file" &&
    sha256sum --check --quiet <<<"$sum  target/tools/node.tar.gz" &&
    tar -xf target/tools/node.tar.gz -C target/tools/node --strip-components 1
}

# The web app's tools need a later Node than Debian 12 has. Without one, all but the app is still built.
need_node() {
  PATH=$PWD/target/tools/node/bin:$PATH
  has_node && return 0
  echo "Installing Node under target/tools"
  if command -v micromamba >/dev/null; then
    micromamba create -y -q -p "$PWD/target/tools/node" -c conda-forge 'nodejs>=22' >/dev/null
  else
    fetch_node
  fi || echo "Could not install Node 20.19 or later, so dfs will lack its web app." >&2
}

need_build_tools() {
  if ! command -v apt-get >/dev/null; then
    echo "This script is for Debian and Ubuntu. For other systems, see docs/development.md." >&2
    exit 1
  fi
  need_packages build-essential libclang-dev librocksdb-dev fuse3
  need_rust
  need_node
}

need_rust_linters() {
  if ! cargo fmt --version >/dev/null 2>&1 || ! cargo clippy --version >/dev/null 2>&1; then
    rustup component add rustfmt clippy
  fi
}

need_crate() {
  local name=$1 version=$2 optimisation=$3
  [[ -x target/tools/bin/$name ]] ||
    CARGO_PROFILE_DEV_OPT_LEVEL=$optimisation CARGO_PROFILE_DEV_DEBUG=0 CARGO_PROFILE_DEV_DEBUG_ASSERTIONS=false \
      CARGO_PROFILE_DEV_OVERFLOW_CHECKS=false cargo install --quiet --locked --debug --root target/tools "$name@$version"
}

# Tools that no distribution packages go under target/tools.
need_test_tools() {
  need_packages acl attr dpkg-dev e2fsprogs git libacl1-dev python3-venv rsync shellcheck sqlite3 systemd util-linux vim
  need_packages chromium curl fonts-dejavu-core iproute2 libfaketime litmus nftables procps rclone
  need_crate pjdfstest 0.2.2 0
  need_crate fsx 0.3.2 1
  if [[ ! -x target/tools/python/bin/ruff ]]; then
    python3 -m venv target/tools/python
    target/tools/python/bin/pip install --quiet --disable-pip-version-check 'ruff==0.14.*'
  fi
}
