name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  tox:
    name: ${{ matrix.os }} ${{ matrix.python }} ${{ matrix.env }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
        env: [py-pyqt6, py-pyside6]
        include:
          - { os: ubuntu-latest, python: "3.11", env: "lint,package,oldest" }
          - { os: ubuntu-latest, python: "3.13", env: files }
          - { os: windows-latest, python: "3.14", env: py-pyqt6 }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - run: python -m pip install tox
      - run: python -m tox -e ${{ matrix.env }}
