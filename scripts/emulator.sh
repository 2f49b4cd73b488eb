# shellcheck shell=bash
# Sourced by the scripts that run a command on a stock Debian kernel in an emulator. They set `kernel`,
# `mem` and `limit`, and define `keep_kernel`.
# shellcheck disable=SC2154,SC2034 # those variables are shared with them
set -Eeuo pipefail
trap 'exit 125' ERR
name=${0##*/}
die() { echo "$name: $1" >&2; exit "${2:-125}"; }
usage() { die "$(sed -n 's/^# Usage/usage/p' "$0")"; }

unpack() ( # DIR PACKAGE...
  mkdir "$1" && cd "$1" && shift
  echo "$name: fetching $1" >&2
  apt-get -qq download "$@" 2>log >&2 || die "$(<log)"
  for deb in *.deb; do dpkg-deb -x "$deb" .; done
  rm log ./*.deb
)

add_module() { # NAME, after its dependencies; built-in modules have no file
  local file dep ko=$run/linux/modules/$1.ko
  file=$(find "$run/deb" -name "${1//[-_]/[-_]}.ko*")
  [[ -n $file && ! -e $ko ]] || return 0
  if [[ $file == *.xz ]]; then "$tools/bin/busybox" xzcat "$file"; else cat "$file"; fi >"$ko"
  for dep in $(tr '\0,' '\n ' <"$ko" | LC_ALL=C sed -n 's/^depends=//p'); do add_module "$dep"; done
  echo "$1" >>"$run/linux/modules/order"
}

# Makes the folder `run` for this run, and fills `tools` and `linux` if they are not in the cache.
prepare() { # 'PACKAGE...' 'MODULE...'
  local meta cache packages missing image module
  [[ $mem =~ ^[1-9][0-9]*$ && $limit =~ ^[0-9]+$ ]] || usage
  case $kernel in
    6.1) meta='linux-image-amd64' ;;
    6.12) meta='linux-image-6.12-amd64' ;;
    *) usage ;;
  esac
  cache=$(realpath -m "${XDG_CACHE_HOME:-$HOME/.cache}/$name")
  tools=$cache/tools linux=$cache/linux-$kernel
  mkdir -p "$cache"
  run=$(mktemp -d "$cache/run.XXXXXX") vm=
  trap '[[ -z $vm ]] || kill "$vm" 2>/dev/null || :; wait; rm -rf "$run"' EXIT
  {
    flock 9
    if [[ ! -d $tools || ! -d $linux ]] && ((EUID == 0)); then apt-get -qq update >&2 || :; fi
    if [[ ! -d $tools ]]; then
      # Installing QEMU would make apt remove a qemu-utils from backports.
      read -ra packages <<<"$1 busybox-static"
      missing=$(apt-get -s install --no-install-recommends "${packages[@]}" | awk '/^Inst /{print $2}')
      mapfile -t -O "${#packages[@]}" packages < <(printf %s "$missing")
      unpack "$run/tools" "${packages[@]}"
      mv "$run/tools" "$tools"
    fi
    if [[ ! -d $linux ]]; then
      image=$(apt-cache depends "$meta" | grep -o "linux-image-$kernel\..*") ||
        die "apt offers no $kernel kernel through $meta"
      unpack "$run/deb" "$image"
      mkdir -p "$run/linux/modules"
      keep_kernel "$run"/deb/boot/vmlinuz-* "$run/linux/vmlinuz"
      for module in $2; do add_module "$module"; done
      mv "$run/linux" "$linux"
    fi
  } 9>"$cache/lock"
}

# Runs the emulator in `run`, passes on what arrives in io/stdout and io/stderr, and exits with what
# arrives in io/status. If none does, it shows the end of each *.log.
emulate() { # COMMAND...
  local status=0 start=$SECONDS
  touch io/stdout io/stderr
  LD_LIBRARY_PATH=$tools/usr/lib/x86_64-linux-gnu:$tools/lib/x86_64-linux-gnu \
    timeout -k 5 "$limit" "$@" </dev/null >emulator.log 2>&1 &
  vm=$!
  tail -c +1 -f -s 0.1 --pid "$vm" io/stdout &
  tail -c +1 -f -s 0.1 --pid "$vm" io/stderr >&2 &
  wait "$vm" 2>/dev/null || status=$?
  vm=
  wait
  [[ ! -s io/status ]] || exit "$(<io/status)"
  ((limit == 0 || SECONDS - start < limit)) || die "timed out after $limit s" 124
  tail -n 40 ./*.log >&2
  die "the emulator ended with status $status before the command finished"
}
