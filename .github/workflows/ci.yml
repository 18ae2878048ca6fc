# This has not been run on a hosted service yet. All that it does is in .ci/run, which has been run.
name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm # Debian's Chromium is a plain package, where Ubuntu's is a snap
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: bash .ci/run
