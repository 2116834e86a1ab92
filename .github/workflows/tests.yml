name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm # Debian has the packages that .ci/run installs
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v6
      - run: .ci/run

  windows:
    runs-on: windows-latest
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: choco install make --no-progress
      - run: python -m pip install --editable ".[dev]"
      - run: make test-windows WINDOWS_PYTHON=python
