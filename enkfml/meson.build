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

# Neither the Cython sources nor a working tree's byte code belong in a wheel.
sources = ['meson.build', 'capi.pyx', '_native/core.pyx']
foreach name : ['c', 'c_fitting', 'c_models']
  sources += '_native' / name + '.pxd'
endforeach
foreach name : [
  'batches', 'bounds', 'cycle', 'engine', 'ensemble', 'errors', 'fitting', 'forecast', 'inflation',
  'local', 'noise', 'observer', 'parts', 'recorder', 'system', 'weights',
]
  sources += '_native' / name + '.pxi'
endforeach
byte_code = ['__pycache__']
foreach folder : [
  '_native', 'adaptation', 'analysis', 'cli', 'data', 'data/tables', 'experiments', 'filters',
  'filters/iterative', 'fitting', 'fitting/fields', 'io', 'models', 'models/text', 'results',
]
  byte_code += folder / '__pycache__'
endforeach

install_subdir(
  meson.current_source_dir(),
  install_dir: python.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: sources,
  exclude_directories: byte_code,
)
install_data('../csrc/include/enkfml.h', install_dir: python.get_install_dir() / 'enkfml/include')
