name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # .ci/run clones the checkout
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.13
      # .ci/run looks for a browser of this name, and could not install one without root.
      - run: command -v chromium || sudo ln -s "$(command -v google-chrome)" /usr/local/bin/chromium
      - run: bash .ci/run
