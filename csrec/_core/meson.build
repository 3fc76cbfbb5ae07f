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

foreach name : [
  'active_set',
  'atoms',
  'blas',
  'coordinate',
  'denoise',
  'dense',
  'dictionary',
  'factor',
  'fftw',
  'fourier',
  'fused_lasso',
  'gram',
  'gram_omp',
  'hadamard',
  'hamming',
  'lstsq',
  'omp',
  'patches',
  'periodic',
  'periodogram',
  'pivoting',
  'planes',
  'posterior',
  'proximal',
  'rows',
  'select',
  'simd',
  'simplex',
  'sketch',
  'sparse',
  'splitting',
  'strips',
  'support',
  'survey',
  'tones',
  'two_stage',
  'variation',
  'wavelet',
  'whole',
]
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: cython_args,
    c_args: c_args,
    link_with: name == 'simd' ? loops : [],
    subdir: 'csrec/_core',
    install: true,
  )
  py.install_sources(name + '.pyi', subdir: 'csrec/_core')
endforeach

py.install_sources('__init__.py', subdir: 'csrec/_core')
