name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.13
      - run: bash .ci/run

  laptops:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install ".[export,queue,s3,symbolic,test,xlsx]"
      - run: pytest -n auto -m "not slow"
      - name: Run a sweep on two local workers
        working-directory: ${{ runner.temp }}
        run: >-
          ecosweep run leslie-gower-effort --vary a1=0.3:0.8:64 --vary c=0.3:2:64 --t-end 200 --workers 2
          -o map.zarr --plot map.png
