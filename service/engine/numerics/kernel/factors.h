/* The factors' part of a pass: their gradients and products are sums by level. */
#ifndef GLM_FACTORS_H
#define GLM_FACTORS_H

#include "job.h"
#include "vectors.h"

/* `by_row` holds, for each row, what its level's sums from the `first` on gain. `values` may be NULL.
   A factor's level `width` collects the rows with no column. */
INLINE void add_levels(const pass *job, const uint32_t *codes, const double *values, double *sums,
                       ptrdiff_t count, ptrdiff_t first, const double *by_row) {
    const ptrdiff_t length = sums_length(job, LANES);
    sums += first;
    if (!values) {
        for (ptrdiff_t i = 0; i < count; i++) AT(sums + codes[i] * length) += AT(by_row + i * LANES);
        return;
    }
    vec place;
    for (int k = 0; k < LANES; k++) place[k] = first + k;
    const mask squared = (mask)(place == (double)job->n_numbers);
    for (ptrdiff_t i = 0; i < count; i++) {
        vec scale = PICK(squared, ALL(values[i] * values[i]), ALL(values[i]));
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
    /* A row outside the table goes to a cell on the diagonal, which `finish_factors` overwrites. That
       is quicker than a branch. */
    const ptrdiff_t outside = job->factors[f].position - job->factors[g].position;
    ptrdiff_t cells[BLOCK];
    if (!height || !breadth) return;
    for (ptrdiff_t i = 0; i < count; i++)
        cells[i] = (rows[i] < height) & (columns[i] < breadth) ? (ptrdiff_t)rows[i] * p + columns[i] : outside;
    for (ptrdiff_t i = 0; i < count; i++)
        corner[cells[i]] += weight[i] * (first ? first[i] : 1) * (second ? second[i] : 1);
}

/* Each row's combination of the joined factors' levels. */
INLINE void join_codes(const pass *job, ptrdiff_t count, uint32_t *restrict joint) {
    for (ptrdiff_t i = 0; i < count; i++) joint[i] = 0;
    for (ptrdiff_t f = 0; f < job->n_factors; f++) {
        const uint32_t *codes = job->codes + f * BLOCK, radix = job->factors[f].radix;
        for (ptrdiff_t i = 0; i < count && radix; i++) joint[i] += radix * codes[i];
    }
}

INLINE void transpose(const double *const *from, ptrdiff_t padded, double *restrict by_row) {
    for (ptrdiff_t i = 0; i < padded; i++)
        for (int k = 0; k < LANES; k++) by_row[i * LANES + k] = from[k][i];
}

/* `spare` has room for 2 `LANES` rows. */
INLINE void add_factors(const pass *job, ptrdiff_t count, ptrdiff_t padded, const double *score,
                        const double *weight, double *spare) {
    const ptrdiff_t m = job->n_numbers;
    const factor *factors = job->factors;
    if (!job->information || !job->n_factors) {
        for (ptrdiff_t f = 0; f < job->n_factors; f++) add_level_scores(job, f, count, score);
        return;
    }
    double *by_row = spare + LANES * STRIDE;
    uint32_t joint[BLOCK];
    if (job->n_joint) join_codes(job, count, joint);
    for (ptrdiff_t first = 0; first < m + 2; first += LANES) {
        const double *from[LANES];
        for (ptrdiff_t j = first, k = 0; k < LANES; j++, k++)
            from[k] = j < m ? multiply(weight, job->columns[j], padded, spare + k * STRIDE) : j == m ? weight : score;
        transpose(from, padded, by_row);
        if (job->n_joint) add_levels(job, joint, NULL, job->joint_sums, count, first, by_row);
        for (ptrdiff_t f = 0; f < job->n_factors; f++)
            if (!factors[f].radix)
                add_levels(job, job->codes + f * BLOCK, job->columns[m + f], factors[f].sums, count, first, by_row);
    }
    for (ptrdiff_t f = 0; f < job->n_factors; f++)
        for (ptrdiff_t g = 0; g < f; g++)
            if (!factors[f].radix || !factors[g].radix) add_crossed(job, f, g, count, weight);
}

INLINE uint32_t level_in(uint32_t combination, const factor *own) {
    return own->radix ? combination / own->radix % (uint32_t)(own->width + 1) : own->width;
}

/* The joined factors' own sums and cross-tabulations are margins of the joint sums. */
INLINE void add_margins(const pass *job) {
    const ptrdiff_t length = sums_length(job, LANES);
    for (const factor *own = job->factors; own < job->factors + job->n_factors; own++)
        for (uint32_t combination = 0; combination < job->n_joint; combination++) {
            const double *sums = job->joint_sums + combination * length;
            const ptrdiff_t level = level_in(combination, own);
            if (level == own->width) continue;
            for (ptrdiff_t j = 0; j < length; j += LANES) AT(own->sums + level * length + j) += AT(sums + j);
            double *row = job->information + (own->position + level) * job->width;
            for (const factor *other = job->factors; other < own; other++) {
                const ptrdiff_t column = level_in(combination, other);
                if (column < other->width) row[other->position + column] += sums[job->n_numbers];
            }
        }
}

/* Move the factors' sums to their places in the gradient and the information's lower triangle. */
INLINE void finish_factors(const pass *job) {
    const ptrdiff_t m = job->n_numbers, p = job->width;
    double *out = job->information;
    add_margins(job);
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
}

#endif
