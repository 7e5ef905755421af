# This workflow has not yet been run. It has only been checked with actionlint.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  # Everything, the CUDA stand-in included, which needs x86-64 Linux.
  full:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo apt-get update && sudo apt-get install -y haproxy
      - run: bash .ci/run

  # The script for GPU machines, on the stand-in.
  gpu-rehearsal:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      # Ubuntu lets only root make a network namespace.
      - run: sudo env "PATH=$PATH" make rehearse-gpu

  # The quick tests, without make, which Windows lacks.
  quick:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04-arm, macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install -c requirements/constraints.txt -e . -r requirements/dev.txt
      - run: tailbite doctor --blocks 100000
      - run: python -m pytest -n auto -m "not (cuda or install or recompile or slow)"
