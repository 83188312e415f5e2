/* What a pass over a run of rows is given, and what it gives back. */
#ifndef GLM_JOB_H
#define GLM_JOB_H

#include <stddef.h>
#include <stdint.h>

#define BLOCK 192 /* rows, of which 20 columns fit the nearest cache */
#define TILE 3
#define MOST_LANES 8
#define STRIDE (BLOCK + MOST_LANES) /* scratch rows that are no power of two apart share no cache set */
#define WORKING_ROWS (5 + 2 * MOST_LANES) /* of the scratch; a row for each part of the matrix follows */

/* These three are as in __init__.py. */
enum kind { GIVEN, PREDICT, EXPECTED, OBSERVED, SCORE };
enum variance { BINOMIAL, POWER, NEGATIVE_BINOMIAL };
enum link { IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, LOGLOG, CAUCHIT, INVERSE, INVERSE_SQUARED, SQRT };

typedef struct { int variance, link; double parameter; /* the power, or theta */ } likelihood;

/* Doubles `step` bytes apart, where a step of 0 repeats one value. `data` may be NULL: absent. */
typedef struct { const char *data; ptrdiff_t step; } series;
typedef struct { series values; ptrdiff_t position; } number;
typedef struct {
    const char *codes;
    ptrdiff_t step, position, width;
    series values;
    uint32_t radix;  /* what a level adds to the code of a combination; 0 if the factor is not joined */
    double *sums;    /* for each level: its products with each number, with itself, with the score */
    double *effects; /* its coefficients, and a 0 for the rows with no column */
} factor;

typedef struct {
    enum kind kind;
    likelihood model;
    ptrdiff_t start, stop, width, n_numbers, n_factors;
    ptrdiff_t turn, turns; /* its place among the jobs that share the matrix, and their number */
    number *numbers;
    factor *factors;
    uint32_t n_joint;   /* combinations of the joined factors' levels, or 0 */
    double *joint_sums; /* for each, as a factor's `sums` */
    series response, weights, offset; /* for GIVEN, `response` is the vector to multiply by */
    const double *coefficients;
    double *vector;      /* out: the gradient, or for PREDICT the linear predictor */
    double *information; /* out, if not NULL: width x width, zero on entry */
    double *row_scores, *row_weights; /* out, if not NULL, in place of the sums of products */
    double deviance, pearson, least_weight, theta_score, theta_bend;
    double *tiles; /* the numbers' products so far, a vector of partial sums for each */
    double *scratch;
    const double **columns;
    uint32_t *codes;
} pass;

/* The length of a level's `sums`, in whole vectors. */
static inline ptrdiff_t sums_length(const pass *job, int lanes) {
    return job->information ? (job->n_numbers + 2 + lanes - 1) / lanes * lanes : 1;
}

/* The length of the `tiles` of so many numbers. */
static inline ptrdiff_t tiles_length(ptrdiff_t n_numbers, int lanes) {
    const ptrdiff_t side = (n_numbers + TILE - 1) / TILE;
    return side * (side + 1) / 2 * TILE * TILE * lanes;
}

#if defined(__x86_64__) && !defined(__clang__)
#define HAS_AVX512
__attribute__((visibility("hidden"))) void run_avx512(pass *jobs, ptrdiff_t count);
#endif

#endif
