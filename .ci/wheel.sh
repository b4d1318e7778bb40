# The stage of .ci/run that uses the package as its users get it.

# Every Python from 3.11 on that is installed, one for each version.
pythons() {
  local python version seen=
  for python in $(type -ap python3 python3.{11..20} || true) "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
    version=$("$python" -c 'import sys, ensurepip; print(sys.version_info.minor)' 2>/dev/null) || continue
    if [ "$version" -ge 11 ] && [[ " $seen " != *" $version "* ]]; then
      seen+=" $version"
      "$python" -c 'import sys; print(sys.executable)'
    fi
  done
}

# test_wheel PYTHON [REQUIREMENT ...]. The long statistical runs are left to the first stage.
test_wheel() {
  local python=$1 environment=$scratch/wheel-test
  shift
  "$python" -m venv --clear "$environment"
  "$environment/bin/pip" install --quiet --no-compile "${wheel}[test]" "$@"
  "$environment/bin/python" -c 'import sys, numpy, scipy; print(sys.version, numpy.__version__, scipy.__version__)'
  "$environment/bin/python" -m pytest -q -n 2 -rf ${WHEEL_TESTS--m 'not long'}
}

stage_wheel() {
  need_tools
  local source python
  for source in "$wheel" "git+file://$root"; do
    python3 -m venv --clear "$scratch/demo"
    (cd "$scratch" && demo/bin/pip install --quiet "$source" && demo/bin/enkfml demo 2>/dev/null | tail -n 3)
  done
  test_wheel python3 'numpy==1.26.*' 'scipy==1.13.*' 'pandas==2.2.*'
  for python in $(pythons | tail -n +2); do
    test_wheel "$python"
  done
}
