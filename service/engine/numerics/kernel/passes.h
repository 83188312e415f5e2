/* One pass over a run of rows: the linear predictor, each row's terms, and their sums. */
#ifndef GLM_PASSES_H
#define GLM_PASSES_H

#include <string.h>

#include "factors.h"
#include "families.h"

#define TILED_NUMBERS 13 /* from here on there are about as many tiles of products as columns */
#define AHEAD (3 * BLOCK) /* rows: a narrow block is done before the memory has answered for the next */

/* A block of a series as contiguous doubles, padded to whole vectors. */
INLINE const double *load(series from, ptrdiff_t row, ptrdiff_t count, double absent, double *spare) {
    if (from.data && from.step == sizeof(double) && count % LANES == 0)
        return (const double *)from.data + row;
    if (!from.data || !from.step) {
        double value = from.data ? *(const double *)from.data : absent;
        for (ptrdiff_t i = 0; i < count; i++) spare[i] = value;
    } else {
        for (ptrdiff_t i = 0; i < count; i++)
            spare[i] = *(const double *)(from.data + (row + i) * from.step);
    }
    /* The padding repeats the first row, so that it is valid; its weight is set to zero. */
    for (ptrdiff_t i = count; i % LANES; i++) spare[i] = spare[0];
    return spare;
}

INLINE void add_numbers(const pass *job, ptrdiff_t padded, double *eta) {
    const double **x = job->columns;
    ptrdiff_t j = 0;
    for (; j + 4 <= job->n_numbers; j += 4) {
        double b[4];
        for (int k = 0; k < 4; k++) b[k] = job->coefficients[job->numbers[j + k].position];
        const double *x0 = x[j], *x1 = x[j + 1], *x2 = x[j + 2], *x3 = x[j + 3];
        for (ptrdiff_t i = 0; i < padded; i += LANES)
            AT(eta + i) += b[0] * AT(x0 + i) + b[1] * AT(x1 + i) + b[2] * AT(x2 + i) + b[3] * AT(x3 + i);
    }
    for (; j < job->n_numbers; j++) {
        double b = job->coefficients[job->numbers[j].position];
        const double *column = x[j];
        for (ptrdiff_t i = 0; i < padded; i += LANES) AT(eta + i) += b * AT(column + i);
    }
}

INLINE int has_proportions(const double *y, ptrdiff_t padded) {
    vec sum = ZERO;
    for (ptrdiff_t i = 0; i < padded; i += LANES) sum += vec_abs(AT(y + i) * (1.0 - AT(y + i)));
    return lane_sum(sum) != 0;
}

/* Ask the memory for a cache line, `AHEAD` of `row`. Spread among the arithmetic, these
   requests cost no time, and one past the end of an array does no harm. */
INLINE void fetch(series from, ptrdiff_t row) {
    __builtin_prefetch((const void *)((uintptr_t)from.data + (row + AHEAD) * from.step), 0, 2);
}

/* The numbers are left to `add_products` if it will run, since it takes the longest. Jobs that share
   a block each fetch some of them. */
INLINE void fetch_ahead(const pass *job, ptrdiff_t row) {
    const int in_products = job->information && job->n_numbers >= TILED_NUMBERS;
    for (ptrdiff_t j = job->turn; j < job->n_numbers && !in_products; j += job->turns) fetch(job->numbers[j].values, row);
    if (job->response.data) fetch(job->response, row);
    if (job->weights.data) fetch(job->weights, row);
    for (const factor *own = job->factors; own < job->factors + job->n_factors; own++)
        fetch((series){own->codes, own->step}, row);
}

INLINE void row_terms(pass *job, likelihood model, ptrdiff_t row, ptrdiff_t padded, const double *y,
                      const double *eta, const double *prior, double *score, double *weight) {
    if (job->kind == SCORE) {
        for (ptrdiff_t i = 0; i < padded; i += LANES) {
            if (i % 8 == 0) fetch_ahead(job, row + i);
            terms own = terms_at(model, AT(y + i), AT(eta + i), 0);
            AT(score + i) = AT(prior + i) * own.score;
            if (job->information) AT(weight + i) = AT(prior + i) * own.observed;
        }
        return;
    }
    const int proportions = model.variance == BINOMIAL && has_proportions(y, padded);
    const int observed = job->kind == OBSERVED;
    vec half = ZERO, pearson = ZERO, theta_score = ZERO, theta_bend = ZERO, least = ALL(job->least_weight);
    for (ptrdiff_t i = 0; i < padded; i += LANES) {
        if (i % 8 == 0) fetch_ahead(job, row + i);
        terms own = terms_at(model, AT(y + i), AT(eta + i), proportions);
        vec w = AT(prior + i);
        half += w * at_least(own.half, 0);
        pearson += PICK(w == 0.0, ZERO, w * own.pearson); /* it may overflow in a valid row */
        theta_score += w * own.theta_score;
        theta_bend += w * own.theta_bend;
        least = PICK(own.expected < least, own.expected, least);
        AT(score + i) = w * own.score;
        AT(weight + i) = w * (observed ? own.observed : own.expected);
    }
    job->deviance += 2 * lane_sum(half);
    job->pearson += lane_sum(pearson);
    job->theta_score += lane_sum(theta_score);
    job->theta_bend += lane_sum(theta_bend);
    for (int k = 0; k < LANES; k++)
        if (least[k] < job->least_weight) job->least_weight = least[k];
}

INLINE void add_gradient(const pass *job, ptrdiff_t padded, const double *score) {
    const ptrdiff_t last = job->n_numbers - 1;
    for (ptrdiff_t j = 0; j <= last; j += 4) {
        const double *x[4];
        vec sums[4] = {{0}};
        for (int k = 0; k < 4; k++) x[k] = job->columns[j + k < last ? j + k : last];
        for (ptrdiff_t i = 0; i < padded; i += LANES) {
            vec own = held_at(score + i);
            for (int k = 0; k < 4; k++) sums[k] += own * AT(x[k] + i);
        }
        for (int k = 0; k < 4 && j + k <= last; k++)
            job->vector[job->numbers[j + k].position] += lane_sum(sums[k]);
    }
}

/* The lower triangle of the numbers' products, in square tiles that stay in registers. Only one
   tile's columns are weighted at a time, so that the block stays in the nearest cache. */
INLINE void add_products(const pass *job, ptrdiff_t first_row, ptrdiff_t padded, const double *weight, double *left) {
    const ptrdiff_t last = job->n_numbers - 1;
    vec *totals = (vec *)job->tiles;
    ptrdiff_t fetched = 0;
    for (ptrdiff_t j = 0; j <= last; j += TILE) {
        for (int a = 0; a < TILE; a++)
            multiply(weight, job->columns[j + a < last ? j + a : last], padded, left + a * STRIDE);
        for (ptrdiff_t k = 0; k <= j; k += TILE) {
            const double *right[TILE];
            vec sums[TILE][TILE] = {{{0}}};
            for (int b = 0; b < TILE; b++) right[b] = job->columns[k + b < last ? k + b : last];
            const series ahead = job->numbers[fetched < last ? fetched++ : last].values;
            for (ptrdiff_t i = 0; i < padded; i += LANES) {
                fetch(ahead, first_row + i);
                vec weighted[TILE];
                for (int a = 0; a < TILE; a++) weighted[a] = held_at(left + a * STRIDE + i);
                for (int b = 0; b < TILE; b++) {
                    vec other = held_at(right[b] + i);
                    for (int a = 0; a < TILE; a++) sums[a][b] += weighted[a] * other;
                }
            }
            for (int a = 0; a < TILE; a++)
                for (int b = 0; b < TILE; b++) *totals++ += sums[a][b];
        }
    }
}

/* Move the sums to their places, and mirror the lower triangle. */
INLINE void finish(const pass *job) {
    const ptrdiff_t p = job->width;
    double *out = job->information;
    finish_factors(job);
    if (!out) return;
    for (ptrdiff_t j = 0; j < job->n_numbers; j++)
        for (ptrdiff_t k = 0; k <= j; k++) {
            const double *tile = job->tiles + tiles_length(j - j % TILE, LANES) + k / TILE * TILE * TILE * LANES;
            const vec sums = AT(tile + (j % TILE * TILE + k % TILE) * LANES);
            out[job->numbers[j].position * p + job->numbers[k].position] = lane_sum(sums);
        }
    for (ptrdiff_t row = 0; row < p; row++)
        for (ptrdiff_t column = 0; column < row; column++) out[column * p + row] = out[row * p + column];
}

/* Numbers that will be read many times are copied to where no vector straddles two lines of the cache. */
INLINE void load_block(pass *job, ptrdiff_t row, ptrdiff_t count, double *spare, int copy) {
    const ptrdiff_t m = job->n_numbers;
    for (ptrdiff_t j = 0; j < m; j++) {
        double *own = spare + j * STRIDE;
        const double *column = load(job->numbers[j].values, row, count, 1, own);
        for (ptrdiff_t i = 0; i < count && copy && column != own; i += LANES) AT(own + i) = AT(column + i);
        job->columns[j] = copy ? own : column;
    }
    for (ptrdiff_t f = 0; f < job->n_factors; f++) {
        const factor *own = job->factors + f;
        job->columns[m + f] = own->values.data ? load(own->values, row, count, 1, spare + (m + f) * STRIDE) : NULL;
        uint32_t *restrict codes = job->codes + f * BLOCK, none = own->width;
        const char *from = own->codes + row * own->step;
        const ptrdiff_t step = own->step;
        const uint32_t *given = (const uint32_t *)from;
        if (step == sizeof(uint32_t))
            for (ptrdiff_t i = 0; i < count; i++) codes[i] = given[i] < none ? given[i] : none;
        else
            for (ptrdiff_t i = 0; i < count; i++) {
                const uint32_t code = *(const uint32_t *)(from + i * step);
                codes[i] = code < none ? code : none;
            }
        for (ptrdiff_t i = count; i % LANES; i++) codes[i] = codes[0];
    }
}

INLINE void linear_predictor(pass *job, ptrdiff_t row, ptrdiff_t count, ptrdiff_t padded, double *eta) {
    const double *offset = load(job->offset, row, count, 0, eta);
    if (offset != eta) memcpy(eta, offset, padded * sizeof(double));
    add_numbers(job, padded, eta);
    for (ptrdiff_t f = 0; f < job->n_factors; f++) {
        const double *values = job->columns[job->n_numbers + f], *effects = job->factors[f].effects;
        const uint32_t *codes = job->codes + f * BLOCK;
        for (ptrdiff_t i = 0; i < padded; i += LANES) {
            vec own;
            for (int k = 0; k < LANES; k++) own[k] = effects[codes[i + k]];
            if (values) AT(eta + i) += AT(values + i) * own;
            else AT(eta + i) += own;
        }
    }
}

INLINE void run_block(pass *job, ptrdiff_t row, ptrdiff_t count) {
    const ptrdiff_t padded = (count + LANES - 1) / LANES * LANES;
    double *eta = job->scratch, *score = eta + STRIDE, *weight = score + STRIDE;
    double *spare_y = weight + STRIDE, *spare_prior = spare_y + STRIDE, *weighted = spare_prior + STRIDE;
    if (job->kind != GIVEN) linear_predictor(job, row, count, padded, eta);
    if (job->kind == PREDICT) {
        /* The memory stands idle while effects are looked up; numbers alone keep it busy. */
        for (ptrdiff_t i = 0; i < count && job->n_factors; i += 8) fetch_ahead(job, row + i);
        memcpy(job->vector + row, eta, count * sizeof(double));
        return;
    }
    const double *y = load(job->response, row, count, 0, spare_y);
    const double *prior = load(job->weights, row, count, 1, spare_prior);
    for (ptrdiff_t i = count; i < padded; i++) spare_prior[i] = 0;
    if (job->kind == GIVEN) {
        memcpy(score, y, count * sizeof(double));
        memcpy(weight, prior, padded * sizeof(double));
        for (ptrdiff_t i = count; i < padded; i++) score[i] = 0;
    } else {
        /* The usual models get loops of their own, with no choice left to make inside them. */
#define ROW_TERMS(...) row_terms(job, (likelihood){__VA_ARGS__}, row, padded, y, eta, prior, score, weight)
        const likelihood model = job->model;
        if (model.variance == BINOMIAL && model.link == LOGIT) ROW_TERMS(BINOMIAL, LOGIT, 0);
        else if (model.variance == POWER && model.link == LOG && model.parameter) ROW_TERMS(POWER, LOG, model.parameter);
        else ROW_TERMS(model.variance, model.link, model.parameter);
    }
    if (job->row_scores) {
        memcpy(job->row_scores + row, score, count * sizeof(double));
        memcpy(job->row_weights + row, weight, count * sizeof(double));
        return;
    }
    add_gradient(job, padded, score);
    if (job->information) add_products(job, row, padded, weight, weighted);
    add_factors(job, count, padded, score, weight, weighted);
}

/* The jobs have one matrix and one scratch, and take turns at each block while it is in the cache. */
INLINE void run_pass(pass *jobs, ptrdiff_t n_jobs) {
    double *spare = jobs->scratch + WORKING_ROWS * STRIDE;
    for (ptrdiff_t row = jobs->start; row < jobs->stop; row += BLOCK) {
        ptrdiff_t count = jobs->stop - row < BLOCK ? jobs->stop - row : BLOCK;
        load_block(jobs, row, count, spare, n_jobs > 1 || jobs->information);
        for (ptrdiff_t k = 0; k < n_jobs; k++) run_block(jobs + k, row, count);
    }
    for (ptrdiff_t k = 0; k < n_jobs && jobs->kind != PREDICT; k++) finish(jobs + k);
}

#endif
