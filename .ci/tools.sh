# Installs what the stages of .ci/run need, each thing once.

need_packages() {
  dpkg -s "$@" >/dev/null 2>&1 && return
  local sudo=
  [ "$(id -u)" = 0 ] || sudo=sudo
  $sudo apt-get update -qq
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# An sdist of the committed files, unpacked in $scratch/sdist; the wheel built from it; and an
# environment with that wheel and the linters.
need_tools() {
  [ -d "$scratch/tools" ] && return
  python3 -m venv "$scratch/tools"
  export PATH=$scratch/tools/bin:$PATH
  pip install --quiet --upgrade pip
  pip install --quiet --group lint --group packaging
  python -m build --outdir "$scratch/dist" -Csetup-args=-Dwerror=true . >"$scratch/build.log" 2>&1 ||
    { cat "$scratch/build.log"; return 1; }
  auditwheel repair --wheel-dir "$scratch/wheels" "$scratch"/dist/*.whl 2>"$scratch/repair.log" ||
    { cat "$scratch/repair.log"; return 1; }
  tar -xzf "$scratch"/dist/*.tar.gz -C "$scratch" --one-top-level=sdist --strip-components=1
  wheel=$(echo "$scratch"/wheels/*.whl)
  pip install --quiet "${wheel}[test]"
}

# The stand-alone C library, where pkg-config finds it.
need_library() {
  need_packages gfortran liblapack-dev libblas-dev pkg-config
  meson setup "$scratch/library" -Dpython=false -Dwerror=true --prefix "$scratch/prefix" --libdir lib >/dev/null
  meson install --quiet -C "$scratch/library" >/dev/null
  export PKG_CONFIG_PATH=$scratch/prefix/lib/pkgconfig
}
