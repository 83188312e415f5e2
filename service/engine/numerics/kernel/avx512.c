/* The same pass, eight doubles at a time. */
#include "job.h"

#ifdef HAS_AVX512
#include <immintrin.h>
#include <string.h>
#pragma GCC target("avx512f,avx512dq,avx512vl,fma")
#define LANES 8
#include "passes.h"

void run_avx512(pass *jobs, ptrdiff_t count) { run_pass(jobs, count); }
#endif
