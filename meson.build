project(
  'csrec',
  'c',
  'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

subdir('csrec/_core')
install_subdir(
  'csrec',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['_core', '__pycache__', 'diagnostics/__pycache__', 'operators/__pycache__', 'sketches/__pycache__', 'solvers/__pycache__'],
)
