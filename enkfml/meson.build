add_languages('cython', native: false)
python = import('python').find_installation(pure: false)

foreach name, folder : {'core': '_native', 'capi': '.'}
  python.extension_module(
    name, folder / name + '.pyx',
    include_directories: headers,
    link_with: core_library,
    dependencies: math,
    # The generated C is Cython's to keep free of warnings.
    override_options: ['warning_level=0', 'werror=false', 'optimization=1'],
    limited_api: '3.11',
    install: true,
    subdir: folder == '.' ? 'enkfml' : 'enkfml' / folder,
  )
endforeach

install_subdir(
  meson.current_source_dir(),
  install_dir: python.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: [
    'meson.build',
    'capi.pyx',
    '_native/c.pxd',
    '_native/core.pyx',
    '_native/engine.pxi',
    '_native/ensemble.pxi',
    '_native/ledger.pxi',
    '_native/local.pxi',
    '_native/system.pxi',
    '_native/weights.pxi',
  ],
  exclude_directories: [
    '__pycache__', '_native/__pycache__', 'analysis/__pycache__', 'cli/__pycache__',
    'experiments/__pycache__', 'filters/__pycache__', 'io/__pycache__', 'models/__pycache__',
    'tables/__pycache__',
  ],
)
install_data('../csrc/include/enkfml.h', install_dir: python.get_install_dir() / 'enkfml/include')
