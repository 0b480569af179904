# Builds the addon on each platform, packs one tarball that carries them all, and tries that tarball on each.
# This workflow has never run. It publishes nothing: take the `tarball` artifact and `npm publish` it.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  prebuild:
    strategy:
      matrix:
        # An addon needs the glibc that it was linked with, and 2.28 is the oldest that Node 20 runs on.
        include: &platforms
          - { name: linux-x64, runner: ubuntu-24.04, image: "almalinux:8" }
          - { name: linux-arm64, runner: ubuntu-24.04-arm, image: "almalinux:8" }
          - { name: linux-x64-musl, runner: ubuntu-24.04, image: "node:20-alpine" }
          - { name: linux-arm64-musl, runner: ubuntu-24.04-arm, image: "node:20-alpine" }
          - { name: darwin-x64, runner: macos-15-intel }
          - { name: darwin-arm64, runner: macos-15 }
    runs-on: ${{ matrix.runner }}
    env:
      BUILD: node scripts/build-addon.mjs --all --prebuild prebuilds
      IMAGE: ${{ matrix.image }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - run: npm ci --ignore-scripts --omit=dev
      - if: matrix.image == 'almalinux:8'
        run: >
          docker run --rm -v "$PWD:/package" -w /package "$IMAGE" bash -c
          "dnf -y module install nodejs:20 && dnf -y install gcc-toolset-13-gcc-c++ &&
          source /opt/rh/gcc-toolset-13/enable && $BUILD"
      - if: matrix.image == 'node:20-alpine'
        run: docker run --rm -v "$PWD:/package" -w /package "$IMAGE" sh -c "apk add g++ && $BUILD"
      - if: runner.os == 'macOS'
        run: MACOSX_DEPLOYMENT_TARGET=11.0 $BUILD
      - uses: actions/upload-artifact@v4
        with:
          name: prebuild-${{ matrix.name }}
          path: prebuilds
          if-no-files-found: error

  pack:
    needs: prebuild
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: { node-version: 24 }
      - uses: actions/download-artifact@v4
        with: { pattern: prebuild-*, path: prebuilds, merge-multiple: true }
      - run: npm ci --ignore-scripts && npx tsc && npm run docs
      - run: sudo apt-get update && sudo apt-get install -y g++-mingw-w64-x86-64-posix
      - run: node scripts/build-addon.mjs --all --target win32-x64 --prebuild prebuilds
      # Without scripts, or `prepack` would replace the Linux addon by one that needs this runner's glibc.
      - run: npm pack --ignore-scripts
      - uses: actions/upload-artifact@v4
        with: { name: tarball, path: longspan-*.tgz }
      - uses: actions/upload-artifact@v4
        with: { name: api-reference, path: build/api }

  try:
    needs: pack
    strategy:
      matrix:
        include: *platforms
    runs-on: ${{ matrix.runner }}
    env:
      TRY: npm install --ignore-scripts ./longspan-*.tgz && npx --no longspan train rec --backend native --epochs 1
      IMAGE: ${{ matrix.image }}
    steps:
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - uses: actions/download-artifact@v4
        with: { name: tarball }
      - if: matrix.image == 'almalinux:8'
        run: docker run --rm -v "$PWD:/try" -w /try "$IMAGE" bash -c "dnf -y module install nodejs:20/common && $TRY"
      - if: matrix.image == 'node:20-alpine'
        run: docker run --rm -v "$PWD:/try" -w /try "$IMAGE" sh -c "$TRY"
      - if: runner.os == 'macOS'
        run: sh -c "$TRY"

  try-windows:
    needs: pack
    runs-on: windows-2025
    steps:
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - uses: actions/download-artifact@v4
        with: { name: tarball }
      - shell: bash
        run: npm install --ignore-scripts ./longspan-*.tgz && npx --no longspan train rec --backend native --epochs 1
