cc = meson.get_compiler('c')
math = cc.find_library('m', required: false)
headers = include_directories('.', 'include')

# Neither flag relaxes IEEE arithmetic: they allow fused multiply-add, and an inline square root.
common_flags = cc.get_supported_arguments('-fno-math-errno', '-Wno-psabi')
kernel_flags = common_flags + cc.get_supported_arguments('-ffp-contract=fast')

# name: [doubles in a vector, flags]
instruction_sets = {'baseline': [2, []]}
if cc.get_id() in ['gcc', 'clang', 'clang-cl']
  instruction_sets += {'wide': [8, []]}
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

core_library = static_library(
  'enkfml_core',
  'parallel.c',
  'analysis/ensemble.c',
  'analysis/etkf.c',
  'analysis/finite_size.c',
  'analysis/ledger.c',
  'analysis/lensrf.c',
  'analysis/letkf.c',
  'analysis/local.c',
  'analysis/serial.c',
  'api/etkf.c',
  'linalg/basis.c',
  'linalg/chebyshev.c',
  'linalg/decompose.c',
  'models/system.c',
  'simd/select.c',
  c_args: common_flags,
  include_directories: headers,
  link_whole: kernel_libraries,
  dependencies: math,
  gnu_symbol_visibility: 'hidden',
  pic: true,
)
