# The stages of .ci/run that use the package as its users get it.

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

# environment NAME PYTHON REQUIREMENT ...
environment() {
  local folder=$scratch/$1 python=$2
  shift 2
  "$python" -m venv --clear "$folder"
  "$folder/bin/pip" install --quiet --no-compile "$@"
}

# demo NAME: from that environment, outside the checkout.
demo() {
  (cd "$scratch" && "$1/bin/enkfml" demo 2>/dev/null | tail -n 3)
}

stage_git() {
  environment from-git python3 "git+file://$root"
  demo from-git
}

stage_wheel() {
  need_tools
  local python name job jobs=() tested=(oldest)
  # Installing uses one core at most, so the environments are made side by side.
  environment from-wheel python3 "$wheel" & jobs+=($!)
  environment oldest python3 "${wheel}[test]" 'numpy==1.26.*' 'scipy==1.13.*' 'pandas==2.2.*' & jobs+=($!)
  # One wheel serves every version, so the last of the others stands for them.
  for python in $(pythons | tail -n +2 | tail -n 1); do
    tested+=("newest-${#tested[@]}")
    environment "${tested[-1]}" "$python" "${wheel}[test]" & jobs+=($!)
  done
  for job in "${jobs[@]}"; do wait "$job"; done

  demo from-wheel
  # The tests are the sdist's own. The long runs are left to the first stage, and a
  # newer Python has the same compiled code, so it runs the tests that depend on the interpreter.
  local paths
  for name in "${tested[@]}"; do
    paths=(tests/{analysis,fitting/test_fit.py,io,native,offline} tests/test_{package,release,result}.py)
    [ "$name" = oldest ] || paths=(tests/test_{package,release}.py tests/experiments/test_sweep.py)
    "$scratch/$name/bin/python" -c 'import sys, numpy, scipy; print(sys.version, numpy.__version__, scipy.__version__)'
    (cd "$scratch/sdist" && "$scratch/$name/bin/python" -m pytest -q -n 2 --dist worksteal -rf -m 'not long' "${paths[@]}")
  done
}
