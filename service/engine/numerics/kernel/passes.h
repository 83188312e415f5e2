/* One pass over a run of rows: the linear predictor, each row's terms, and their sums. */
#ifndef GLM_PASSES_H
#define GLM_PASSES_H

#include <string.h>

#include "families.h"

#define TILED_NUMBERS 12 /* from here on there are about as many tiles of products as columns */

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

/* Ask the memory for a cache line, a block ahead of `row`. Spread among the arithmetic, these
   requests cost no time, and one past the end of an array does no harm. */
INLINE void fetch(series from, ptrdiff_t row) {
    __builtin_prefetch((const void *)((uintptr_t)from.data + (row + BLOCK) * from.step), 0, 2);
}

/* The numbers are left to `add_products` if it will run, since it takes the longest. */
INLINE void fetch_ahead(const pass *job, ptrdiff_t row, int leads) {
    const int in_products = job->information && job->n_numbers >= TILED_NUMBERS;
    for (ptrdiff_t j = 0; j < job->n_numbers && leads && !in_products; j++) fetch(job->numbers[j].values, row);
    if (job->response.data) fetch(job->response, row);
    if (job->weights.data) fetch(job->weights, row);
    for (const factor *own = job->factors; own < job->factors + job->n_factors; own++)
        fetch((series){own->codes, own->step}, row);
}

INLINE void row_terms(pass *job, ptrdiff_t row, ptrdiff_t padded, const double *y, const double *eta,
                      const double *prior, double *score, double *weight, int leads) {
    const likelihood model = job->model;
    if (job->kind == SCORE) {
        for (ptrdiff_t i = 0; i < padded; i += LANES) {
            if (i % 8 == 0) fetch_ahead(job, row + i, leads);
            AT(score + i) = AT(prior + i) * terms_at(model, AT(y + i), AT(eta + i), 0).score;
        }
        return;
    }
    const int proportions = model.variance == BINOMIAL && has_proportions(y, padded);
    const int observed = job->kind == OBSERVED;
    vec half = ZERO, pearson = ZERO, theta_score = ZERO, theta_bend = ZERO, least = ALL(job->least_weight);
    for (ptrdiff_t i = 0; i < padded; i += LANES) {
        if (i % 8 == 0) fetch_ahead(job, row + i, leads);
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
        for (ptrdiff_t i = 0; i < padded; i += LANES)
            for (int k = 0; k < 4; k++) sums[k] += AT(score + i) * AT(x[k] + i);
        for (int k = 0; k < 4 && j + k <= last; k++)
            job->vector[job->numbers[j + k].position] += lane_sum(sums[k]);
    }
}

/* Each column is also copied to where no vector straddles two lines of the cache. */
INLINE void weigh_numbers(pass *job, ptrdiff_t padded, const double *weight, double *weighted, double *copies) {
    for (ptrdiff_t j = 0; j < job->n_numbers; j++) {
        const double *column = job->columns[j];
        for (ptrdiff_t i = 0; i < padded; i += LANES) {
            vec x = AT(column + i);
            AT(weighted + j * STRIDE + i) = AT(weight + i) * x;
            AT(copies + j * STRIDE + i) = x;
        }
        job->columns[j] = copies + j * STRIDE;
    }
}

/* The lower triangle of the numbers' products, in tiles of 3 x 4 that stay in registers. */
INLINE void add_products(const pass *job, ptrdiff_t first_row, ptrdiff_t padded, const double *weighted) {
    const ptrdiff_t last = job->n_numbers - 1;
    ptrdiff_t fetched = 0;
    for (ptrdiff_t j = 0; j <= last; j += 3) {
        const double *left[3];
        for (int a = 0; a < 3; a++) left[a] = weighted + (j + a < last ? j + a : last) * STRIDE;
        for (ptrdiff_t k = 0; k <= j + 2 && k <= last; k += 4) {
            const double *right[4];
            vec sums[3][4] = {{{0}}};
            for (int b = 0; b < 4; b++) right[b] = job->columns[k + b < last ? k + b : last];
            const series ahead = job->numbers[fetched < last ? fetched++ : last].values;
            for (ptrdiff_t i = 0; i < padded; i += LANES) {
                fetch(ahead, first_row + i);
                vec l0 = AT(left[0] + i), l1 = AT(left[1] + i), l2 = AT(left[2] + i);
                for (int b = 0; b < 4; b++) {
                    vec r = AT(right[b] + i);
                    sums[0][b] += l0 * r;
                    sums[1][b] += l1 * r;
                    sums[2][b] += l2 * r;
                }
            }
            double totals[3][4];
            for (int a = 0; a < 3; a++)
                for (int b = 0; b < 4; b++) totals[a][b] = lane_sum(sums[a][b]);
            for (int a = 0; a < 3 && j + a <= last; a++) {
                double *row = job->information + job->numbers[j + a].position * job->width;
                for (int b = 0; b < 4 && k + b <= j + a; b++)
                    row[job->numbers[k + b].position] += totals[a][b];
            }
        }
    }
}

/* A factor's products are sums by level. Level `width` collects the rows with no column.
   `by_row` holds, for each row, what its level's sums from the `first` on gain. */
INLINE void add_levels(const pass *job, ptrdiff_t f, ptrdiff_t count, ptrdiff_t first, const double *by_row) {
    const ptrdiff_t m = job->n_numbers, length = sums_length(job, LANES);
    const uint32_t *codes = job->codes + f * BLOCK;
    const double *values = job->columns[m + f];
    double *sums = job->factors[f].sums + first;
    if (!values) {
        for (ptrdiff_t i = 0; i < count; i++) AT(sums + codes[i] * length) += AT(by_row + i * LANES);
        return;
    }
    vec place;
    for (int k = 0; k < LANES; k++) place[k] = first + k;
    for (ptrdiff_t i = 0; i < count; i++) {
        vec scale = PICK(place == (double)m, ALL(values[i] * values[i]), ALL(values[i]));
        AT(sums + codes[i] * length) += scale * AT(by_row + i * LANES);
    }
}

INLINE void add_level_scores(const pass *job, ptrdiff_t f, ptrdiff_t count, const double *score) {
    const uint32_t *codes = job->codes + f * BLOCK;
    const double *values = job->columns[job->n_numbers + f];
    double *sums = job->factors[f].sums;
    for (ptrdiff_t i = 0; i < count; i++) sums[codes[i]] += values ? values[i] * score[i] : score[i];
}

/* Two factors' products are a cross-tabulation. */
INLINE void add_crossed(const pass *job, ptrdiff_t f, ptrdiff_t g, ptrdiff_t count, const double *weight) {
    const uint32_t *rows = job->codes + f * BLOCK, *columns = job->codes + g * BLOCK;
    const uint32_t height = job->factors[f].width, breadth = job->factors[g].width, p = job->width;
    const double *first = job->columns[job->n_numbers + f], *second = job->columns[job->n_numbers + g];
    double *corner = job->information + job->factors[f].position * p + job->factors[g].position;
    /* A row outside the table goes to a cell on the diagonal, which `finish` overwrites. That is
       quicker than a branch. */
    const ptrdiff_t outside = job->factors[f].position - job->factors[g].position;
    ptrdiff_t cells[BLOCK];
    if (!height || !breadth) return;
    for (ptrdiff_t i = 0; i < count; i++)
        cells[i] = (rows[i] < height) & (columns[i] < breadth) ? (ptrdiff_t)rows[i] * p + columns[i] : outside;
    for (ptrdiff_t i = 0; i < count; i++)
        corner[cells[i]] += weight[i] * (first ? first[i] : 1) * (second ? second[i] : 1);
}

INLINE void transpose(const double *const *from, ptrdiff_t padded, double *restrict by_row) {
    for (ptrdiff_t i = 0; i < padded; i++)
        for (int k = 0; k < LANES; k++) by_row[i * LANES + k] = from[k][i];
}

INLINE void add_factors(const pass *job, ptrdiff_t count, ptrdiff_t padded, const double *score,
                        const double *weight, const double *weighted, double *by_row) {
    const ptrdiff_t m = job->n_numbers;
    if (!job->information) {
        for (ptrdiff_t f = 0; f < job->n_factors; f++) add_level_scores(job, f, count, score);
        return;
    }
    for (ptrdiff_t first = 0; first < m + 2 && job->n_factors; first += LANES) {
        const double *from[LANES];
        for (ptrdiff_t j = first; j < first + LANES; j++)
            from[j - first] = j < m ? weighted + j * STRIDE : j == m ? weight : score;
        transpose(from, padded, by_row);
        for (ptrdiff_t f = 0; f < job->n_factors; f++) add_levels(job, f, count, first, by_row);
    }
    for (ptrdiff_t f = 0; f < job->n_factors; f++)
        for (ptrdiff_t g = 0; g < f; g++) add_crossed(job, f, g, count, weight);
}

/* Move the factors' sums to their places, and mirror the lower triangle. */
static void finish(const pass *job) {
    const ptrdiff_t m = job->n_numbers, p = job->width;
    double *out = job->information;
    for (const factor *own = job->factors; own < job->factors + job->n_factors; own++)
        for (ptrdiff_t level = 0; level < own->width; level++) {
            const double *sums = own->sums + level * sums_length(job, LANES);
            ptrdiff_t at = own->position + level;
            job->vector[at] = sums[out ? m + 1 : 0];
            if (!out) continue;
            out[at * p + at] = sums[m];
            for (ptrdiff_t j = 0; j < m; j++) {
                ptrdiff_t other = job->numbers[j].position;
                out[at > other ? at * p + other : other * p + at] = sums[j];
            }
        }
    for (ptrdiff_t row = 0; out && row < p; row++)
        for (ptrdiff_t column = 0; column < row; column++) out[column * p + row] = out[row * p + column];
}

INLINE void load_block(pass *job, ptrdiff_t row, ptrdiff_t count, double *spare) {
    const ptrdiff_t m = job->n_numbers;
    for (ptrdiff_t j = 0; j < m; j++)
        job->columns[j] = load(job->numbers[j].values, row, count, 1, spare + j * STRIDE);
    for (ptrdiff_t f = 0; f < job->n_factors; f++) {
        const factor *own = job->factors + f;
        job->columns[m + f] = own->values.data ? load(own->values, row, count, 1, spare + (m + f) * STRIDE) : NULL;
        uint32_t *restrict codes = job->codes + f * BLOCK, none = own->width;
        const char *from = own->codes + row * own->step;
        const ptrdiff_t step = own->step;
        if (step == sizeof(uint32_t)) memcpy(codes, from, count * step);
        else for (ptrdiff_t i = 0; i < count; i++) codes[i] = *(const uint32_t *)(from + i * step);
        for (ptrdiff_t i = 0; i < count; i++) codes[i] = codes[i] < none ? codes[i] : none;
    }
}

INLINE void linear_predictor(pass *job, ptrdiff_t row, ptrdiff_t count, ptrdiff_t padded, double *eta) {
    const double *offset = load(job->offset, row, count, 0, eta);
    if (offset != eta) memcpy(eta, offset, padded * sizeof(double));
    add_numbers(job, padded, eta);
    for (ptrdiff_t f = 0; f < job->n_factors; f++) {
        const double *values = job->columns[job->n_numbers + f], *effects = job->factors[f].effects;
        const uint32_t *codes = job->codes + f * BLOCK;
        for (ptrdiff_t i = 0; i < count; i++) eta[i] += (values ? values[i] : 1) * effects[codes[i]];
    }
    for (ptrdiff_t i = count; i < padded; i++) eta[i] = eta[0];
}

/* `leads` is set for the first of the jobs that share the block, which fetches the next. */
INLINE void run_block(pass *job, ptrdiff_t row, ptrdiff_t count, double *spare, int leads) {
    const ptrdiff_t padded = (count + LANES - 1) / LANES * LANES;
    double *eta = job->scratch, *score = eta + STRIDE, *weight = score + STRIDE;
    double *spare_y = weight + STRIDE, *spare_prior = spare_y + STRIDE, *weighted = spare_prior + STRIDE;
    double *by_row = spare + (job->n_numbers + job->n_factors) * STRIDE;
    if (job->kind != GIVEN) linear_predictor(job, row, count, padded, eta);
    if (job->kind == PREDICT) {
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
        row_terms(job, row, padded, y, eta, prior, score, weight, leads);
    }
    if (job->row_scores) {
        memcpy(job->row_scores + row, score, count * sizeof(double));
        memcpy(job->row_weights + row, weight, count * sizeof(double));
        return;
    }
    add_gradient(job, padded, score);
    if (job->information) {
        weigh_numbers(job, padded, weight, weighted, spare);
        add_products(job, row, padded, weighted);
    }
    add_factors(job, count, padded, score, weight, weighted, by_row);
}

/* The jobs have one matrix and one scratch, and take turns at each block while it is in the cache. */
INLINE void run_pass(pass *jobs, ptrdiff_t n_jobs) {
    double *spare = jobs->scratch + (5 + jobs->n_numbers) * STRIDE;
    for (ptrdiff_t row = jobs->start; row < jobs->stop; row += BLOCK) {
        ptrdiff_t count = jobs->stop - row < BLOCK ? jobs->stop - row : BLOCK;
        load_block(jobs, row, count, spare);
        for (ptrdiff_t j = 0; j < jobs->n_numbers && n_jobs > 1; j++) /* as `weigh_numbers` copies */
            if (jobs->columns[j] != spare + j * STRIDE)
                jobs->columns[j] = memcpy(spare + j * STRIDE, jobs->columns[j], count * sizeof(double));
        for (ptrdiff_t k = 0; k < n_jobs; k++) run_block(jobs + k, row, count, spare, k == 0);
    }
    for (ptrdiff_t k = 0; k < n_jobs && jobs->kind != PREDICT; k++) finish(jobs + k);
}

#endif
