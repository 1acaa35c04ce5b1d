name: Test

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "0 4 1,15 * *"

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11" }
          - { python: "3.11", constraint: .ci/lowest.txt }
          - { python: "3.12" }
          - { python: "3.13" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: PYTHON=python OLDEST_PYTHON=python .ci/run
        if: ${{ !matrix.constraint }}
      - run: pip install -c ${{ matrix.constraint }} -e ".[test]" && pytest -n 2
        if: ${{ matrix.constraint }}

  ecosystem:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: pip install -e ".[ecosystem]" && pytest -m ecosystem
