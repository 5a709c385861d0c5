/* The board has no C library. These come from the compiler's own runtime. */
#define INFINITY __builtin_inf()
#define NAN __builtin_nan("")
#define fabs __builtin_fabs
#define floor __builtin_floor
double exp(double), log(double), sin(double), sqrt(double), fmod(double, double);
