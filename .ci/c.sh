# The stages of .ci/run that check the C code on its own.

stage_sanitizers() {
  need_tools
  need_packages liblapack-dev libblas-dev pkg-config
  meson setup "$scratch/asan" -Dpython=false -Dwerror=true -Doptimization=1 \
    -Db_sanitize=address,undefined -Db_lundef=false -Dc_args='-g1 -fno-sanitize-recover=all' >/dev/null
  meson compile -C "$scratch/asan" >/dev/null
  "$scratch/asan/csrc/test_c"

  # The serial filter, the adaptive schemes and the surrogates are reached only through Python.
  python3 -m venv "$scratch/asan-python"
  "$scratch/asan-python/bin/pip" install --quiet pytest pytest-xdist hypothesis . \
    -Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false -Csetup-args=-Doptimization=1
  # Python itself leaks by design, so the leak check above is the one that counts.
  LD_PRELOAD="$(cc -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1 PYTHONMALLOC=malloc \
    "$scratch/asan-python/bin/pytest" -q -n 2 -rf -k 'not memory and not wide and not baseline' \
    tests/native tests/models/test_tendencies.py tests/analysis
}

# The team of worker threads, and several Python threads on one object, under ThreadSanitizer.
stage_threads() {
  local python=$scratch/tsan-python/bin/python fixed=()
  # Older sanitizers cannot cope with the wider address randomisation of newer kernels.
  if setarch -R true 2>/dev/null; then fixed=(setarch -R); fi
  python3 -m venv "$scratch/tsan-python"
  "${fixed[@]}" "$python" -m pip install --quiet pytest hypothesis . \
    -Csetup-args=-Db_sanitize=thread -Csetup-args=-Db_lundef=false -Csetup-args=-Doptimization=1
  # OpenBLAS is not instrumented, so its own threads would look like races.
  "${fixed[@]}" env LD_PRELOAD="$(cc -print-file-name=libtsan.so)" OPENBLAS_NUM_THREADS=1 \
    TSAN_OPTIONS="halt_on_error=1 report_thread_leaks=0" \
    "$python" -m pytest -q -rf --capture=sys -m 'not long' \
    -k '(native or thread or workers or take_turns) and not (fork or memory or wide or baseline or avx512)' \
    tests/native tests/analysis tests/filters tests/models
}

# cross_compile TARGET KERNELS...: every C source for another platform, warnings as errors.
cross_compile() {
  local target=$1 folder=$scratch/$1 kernels flags
  shift
  mkdir -p "$folder"
  zig=(python -m ziglang cc -target "$target" -std=c11 -O2 -Wall -Wextra -Werror -Wno-psabi
    "-I$root/csrc" "-I$root/csrc/include")
  [ $# -gt 1 ] && zig+=(-DEK_HAVE_X86)
  for kernels in "$@"; do
    case $kernels in
      baseline) flags=(-DEK_WIDTH=2) ;;
      avx2) flags=(-DEK_WIDTH=4 -mcpu=x86_64_v3) ;;
      avx512) flags=(-DEK_WIDTH=8 -mcpu=x86_64_v4) ;;
    esac
    "${zig[@]}" "${flags[@]}" "-DEK_ISA=$kernels" -c csrc/simd/table.c -o "$folder/$kernels.o"
  done
  for source in $(git ls-files 'csrc/*.c' | grep -v simd/table.c); do
    "${zig[@]}" -DEK_BUILDING_LIBRARY -c "$source" -o "$folder/${source//\//_}.o"
  done
  echo "compiled for $target"
}

stage_cross() {
  need_tools
  export ZIG_GLOBAL_CACHE_DIR=$scratch/zig ZIG_LOCAL_CACHE_DIR=$scratch/zig
  cross_compile aarch64-macos baseline &
  local mac=$!
  cross_compile x86_64-windows-gnu baseline avx2 avx512
  wait $mac
  cross_compile aarch64-linux-gnu baseline

  # Debian's own aarch64 LAPACK is unpacked beside the build, so the system is left as it is.
  need_packages qemu-user
  local arm=$scratch/arm apt
  mkdir -p "$arm"/{lists/partial,debs,root}
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root
    -o "Dir::State::Lists=$arm/lists" -o Dir::State::Status=/dev/null -o "Dir::Cache=$arm")
  "${apt[@]}" update
  (cd "$arm/debs" && "${apt[@]}" download libc6 libgcc-s1 libgfortran5 libblas3 liblapack3)
  for package in "$arm"/debs/*.deb; do dpkg-deb --extract "$package" "$arm/root"; done
  [ -e "$arm/root/lib" ] || ln -s usr/lib "$arm/root/lib"
  local libraries=/usr/lib/aarch64-linux-gnu
  "${zig[@]}" tests/c/test_api.c "$scratch"/aarch64-linux-gnu/*.o -o "$arm/test_c" \
    "$arm/root$libraries/lapack/liblapack.so.3" "$arm/root$libraries/blas/libblas.so.3"
  qemu-aarch64 -L "$arm/root" -E "LD_LIBRARY_PATH=$libraries/lapack:$libraries/blas" "$arm/test_c"
}
