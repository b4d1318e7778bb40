cc = meson.get_compiler('c')
math = cc.find_library('m', required: false)
headers = include_directories('.', 'include')

# Neither flag relaxes IEEE arithmetic: they allow fused multiply-add, and an inline square root.
common_flags = cc.get_supported_arguments('-fno-math-errno', '-Wno-psabi')
kernel_flags = common_flags + cc.get_supported_arguments('-ffp-contract=fast')

# name: [doubles in a vector, flags]
instruction_sets = {'baseline': [2, []]}
if cc.get_id() in ['gcc', 'clang', 'clang-cl']
  instruction_sets += {'wide': [8, ['-O1']]}  # only tests use it, and in full it takes long to build
  common_flags += '-DEK_HAVE_WIDE'
  if host_machine.cpu_family() == 'x86_64'
    common_flags += '-DEK_HAVE_X86'
    # GCC on Windows spills wide vectors to a stack that it has not aligned.
    if host_machine.system() == 'windows' and cc.get_id() == 'gcc'
      kernel_flags += '-Wa,-muse-unaligned-vector-move'
    endif
    instruction_sets += {
      'avx2': [4, ['-mavx2', '-mfma']],
      'avx512': [8, ['-mavx512f', '-mfma']],
    }
  endif
endif

kernel_libraries = []
foreach name, settings : instruction_sets
  kernel_libraries += static_library(
    'kernels_' + name, 'simd/table.c',
    c_args: kernel_flags + settings[1] + ['-DEK_ISA=' + name, '-DEK_WIDTH=@0@'.format(settings[0])],
    include_directories: headers,
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

core_sources = files(
  'parallel.c',
  'adaptation/errors.c',
  'adaptation/forgetting.c',
  'adaptation/inflation.c',
  'adaptation/noise.c',
  'adaptation/scales.c',
  'analysis/bounds.c',
  'analysis/equivalent.c',
  'analysis/likelihood.c',
  'analysis/ensemble.c',
  'analysis/etkf.c',
  'analysis/few.c',
  'analysis/finite_size.c',
  'analysis/lensrf.c',
  'analysis/letkf.c',
  'analysis/local.c',
  'analysis/neighbours.c',
  'analysis/serial.c',
  'api/advance.c',
  'api/etkf.c',
  'api/local.c',
  'api/observations.c',
  'api/status.c',
  'linalg/basis.c',
  'linalg/chebyshev.c',
  'linalg/decompose.c',
  'linalg/householder.c',
  'linalg/poles.c',
  'linalg/ridge.c',
  'linalg/svd.c',
  'linalg/symmetric.c',
  'linalg/tiling.c',
  'linalg/triangle.c',
  'simd/select.c',
)
subdir('models')
subdir('fitting')

shared_settings = {
  'include_directories': headers,
  'link_whole': kernel_libraries,
  'gnu_symbol_visibility': 'hidden',
}

if get_option('python')
  core_library = static_library(
    'enkfml_core', core_sources,
    c_args: common_flags, dependencies: math, pic: true, kwargs: shared_settings,
  )
else
  lapack = []
  foreach name : get_option('lapack')
    found = dependency(name, required: false)
    lapack += found.found() ? found : cc.find_library(name)
  endforeach
  standalone = library(
    'enkfml', core_sources, 'api/system_lapack.c',
    c_args: common_flags + '-DEK_BUILDING_LIBRARY',
    dependencies: [math, lapack],
    soversion: 0,
    install: true,
    kwargs: shared_settings,
  )
  install_headers('include/enkfml.h')
  import('pkgconfig').generate(
    standalone, description: 'Ensemble Kalman analyses that also learn parameters',
  )
  test('c', executable(
    'test_c', '../tests/c/test_api.c',
    include_directories: include_directories('include'), link_with: standalone, dependencies: math,
  ), timeout: 600)
endif
