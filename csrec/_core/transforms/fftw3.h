/* Stands in for FFTW's header, of which pyFFTW's declarations need this one name. Nothing is
   linked: transforms run through the function pointer that a pyFFTW plan hands out. */
typedef struct fftw_iodim_do_not_use_me fftw_iodim;
