add_languages('cython', native: false)
python = import('python').find_installation(pure: false)

foreach name, folder : {'core': '_native', 'capi': '.'}
  python.extension_module(
    name, folder / name + '.pyx',
    include_directories: headers,
    link_with: core_library,
    dependencies: math,
    # The generated C is Cython's to keep free of warnings.
    # Its calls through a base class lack a cast, which GCC 14 takes for an error.
    c_args: cc.get_supported_arguments('-Wno-incompatible-pointer-types'),
    override_options: ['warning_level=0', 'werror=false', 'optimization=1'],
    limited_api: '3.11',
    install: true,
    subdir: folder == '.' ? 'enkfml' : 'enkfml' / folder,
  )
endforeach

# Neither the Cython sources nor a working tree's byte code belong in a wheel.
listing = '''
import pathlib, sys
for pattern in sys.argv[2:]:
    for path in pathlib.Path(sys.argv[1]).glob(pattern):
        print(path.relative_to(sys.argv[1]).as_posix())
'''
matching = [python, '-c', listing, meson.current_source_dir()]
sources = run_command(matching, '**/*.pyx', '_native/*.px[di]', check: true).stdout().split()
byte_code = run_command(matching, '**/__pycache__', check: true).stdout().split()

install_subdir(
  meson.current_source_dir(),
  install_dir: python.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: ['meson.build', sources],
  exclude_directories: byte_code,
)
install_data('../csrc/include/enkfml.h', install_dir: python.get_install_dir() / 'enkfml/include')
