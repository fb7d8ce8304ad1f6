name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      # PyPI's torch for Linux brings several GB of CUDA. The Makefile keeps the one that it finds.
      - name: Install torch for the CPU
        run: |
          python -m venv .venv
          .venv/bin/python -m pip install --no-compile --no-deps --constraint constraints.txt \
            --index-url https://download.pytorch.org/whl/cpu torch
      - name: Let Chromium start its sandbox
        run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: .ci/run
