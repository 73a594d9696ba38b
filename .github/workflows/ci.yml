name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # The installation check clones the checkout.
      - uses: actions/setup-python@v5 # For the installs with the binary wheel.
        with:
          python-version: "3.12"
      - uses: mamba-org/setup-micromamba@v2
      - run: .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: build/site

  docker:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f docker/Dockerfile -t pdeland .
      - run: docker run --rm --shm-size=1g pdeland mpirun -n 4 python demos/coefficient.py
      - run: docker run --rm --shm-size=1g pdeland pytest -n 2 --dist worksteal
