# This workflow has never run: it was written where there is no GitHub.
name: hosts

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  kernels:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    env:
      TILE_PTXAS: none
    steps:
      - uses: actions/checkout@v4
      - name: Install the oldest Rust that tile supports
        run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - name: Add LLVM, where Rust has no shared one
        if: runner.os != 'Linux'
        run: rustup component add llvm-tools
      - name: Run the kernels on the reference, the CPU and the simulators
        run: cargo test --locked -p conformance -p quickstart
      - name: Install the tool
        run: cargo install --locked --path cargo-tile
      - name: Use it as a new user would
        run: |
          cargo tile new "$RUNNER_TEMP/demo"
          cd "$RUNNER_TEMP/demo"
          cargo tile build
          cargo tile test
          cargo tile bench --device cpu --shape n=4096,alpha=2 --time 50ms
          cargo tile explain saxpy --html saxpy.html
