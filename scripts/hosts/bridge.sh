#!/usr/bin/env bash
# Serves one request of `bridge.c`: runs a Linux tool so that it answers as Rust for Windows would.
base=$1
trap 'echo $? >"$base.new" && mv "$base.new" "$base.status"' EXIT
exec >"$base.out" 2>"$base.err" </dev/null
set -euo pipefail

mapfile -d '' words <"$base.request"
for at in "${!words[@]}"; do
    [[ ${words[at]} == *[CZ]:\\* ]] || continue
    word=${words[at]//Z:\\//}
    word=${word//C:\\/$WINEPREFIX/drive_c/}
    words[at]=${word//\\//}
done
cd "${words[0]}"
tool=$(basename "${words[1]//\\//}" .exe)
set -- "${words[@]:2}"
unset CARGO TILE_PROGRESS TMP TEMP
export RUSTC=$BRIDGE_RUST/bin/rustc

case "$tool $*" in
'rustc --print=sysroot --print=host-tuple') printf '%s\n' "$BRIDGE_SYSROOT" "$BRIDGE_HOST" ;;
'rustc --print=host-tuple') echo "$BRIDGE_HOST" ;;
rustc*) "$RUSTC" "$@" ;;
cargo*) CARGO_BUILD_TARGET=x86_64-pc-windows-gnu "$BRIDGE_RUST/bin/cargo" -Zbuild-std --config "$(dirname "$0")/cargo.toml" "$@" ;;
rust-lld*) lld-22 "$@" ;;
*) "$tool-22" "$@" ;;
esac
