cc = meson.get_compiler('c')

# These let square roots and comparisons vectorise.
plain_math = cc.get_supported_arguments('-fno-math-errno', '-fno-trapping-math')

have_avx2 = host_machine.cpu_family() == 'x86_64' and cc.has_multi_arguments('-mavx2', '-mfma')
builds = [
  static_library('baseline', 'loops/loops.c', c_args: ['-DTABLE=csrec_loops_baseline', plain_math]),
]
if have_avx2
  builds += static_library(
    'avx2',
    'loops/loops.c',
    c_args: ['-DTABLE=csrec_loops_avx2', '-mavx2', '-mfma', '-ffp-contract=fast', plain_math],
  )
endif
loops = static_library(
  'dispatch',
  'loops/dispatch.c',
  c_args: have_avx2 ? ['-DCSREC_HAVE_AVX2'] : [],
  link_with: builds,
)

numpy_include = run_command(
  py, '-c', 'import numpy; print(numpy.get_include())', check: true,
).stdout().strip()

cython_args = [
  '--include-dir', meson.project_source_root(),
  '--shared=csrec._core._shared',
  '-Xwraparound=False,cdivision=True,initializedcheck=False',
]
cython_args += get_option('boundscheck') ? '-Xboundscheck=True' : '-Xboundscheck=False'
# Plain complex arithmetic: C99's checks every product for infinities.
c_args = ['-DCYTHON_CCOMPLEX=0', '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION', '-I' + numpy_include]
c_args += plain_math

# One copy of Cython's memoryview code for all modules, which halves the build.
shared = custom_target(
  output: '_shared.c',
  command: [meson.get_compiler('cython').cmd_array(), '-3', '--generate-shared=@OUTPUT@'],
)
py.extension_module('_shared', shared, c_args: c_args, subdir: 'csrec/_core', install: true)

kernels = {
  'convex': [
    'active_set',
    'block_descent',
    'certificate',
    'group_newton',
    'proximal',
    'simplex',
    'whole_pivoting',
    'working_set_fit',
  ],
  'dictionary': ['atom_update'],
  'greedy': ['hamming', 'stepwise_omp', 'updated_cholesky', 'whole_omp', 'whole_two_stage'],
  'images': ['low_rank', 'patch_planes', 'patch_shrinkage', 'tv_line', 'tv_splitting', 'tv_sweeps'],
  'linalg': [
    'blas',
    'dense_columns',
    'gram_gather',
    'matrix_survey',
    'normal_equations',
    'row_norms',
    'select',
    'sparse_columns',
    'sparse_vectors',
  ],
  'loops': ['simd'],
  'sketches': ['sketch_columns'],
  'spectra': ['periodogram', 'spectrum_posterior', 'tone_fit'],
  'transforms': ['fft_filter', 'fftw', 'hadamard', 'periodic_filter', 'sampled_fft', 'wavelet'],
  'vamp': ['mixture_denoiser'],
  'whole': ['unit_atoms', 'whole_solve'],
}
foreach family, names : kernels
  folder = 'csrec/_core' / family
  foreach name : names
    py.extension_module(
      name,
      family / name + '.pyx',
      cython_args: cython_args + ['--module-name', f'csrec._core.@family@.@name@'],
      c_args: c_args,
      include_directories: ['loops', 'transforms'],
      link_with: name == 'simd' ? loops : [],
      subdir: folder,
      install: true,
    )
    py.install_sources(family / name + '.pyi', subdir: folder)
  endforeach
  py.install_sources(family / '__init__.py', subdir: folder)
endforeach

py.install_sources('__init__.py', subdir: 'csrec/_core')
