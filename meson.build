project(
  'csrec',
  'c',
  'cython',
  version: '0.2.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

subdir('csrec/_core')

# Meson excludes folders by their full path, so every package's bytecode folder is listed.
bytecode = run_command(
  py,
  '-c',
  'import glob; print(*(p[6:-11] + "__pycache__" for p in glob.glob("csrec/**/__init__.py", recursive=True)))',
  check: true,
).stdout().split()
install_subdir(
  'csrec',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['_core'] + bytecode,
)
