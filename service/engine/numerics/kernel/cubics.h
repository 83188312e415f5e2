/* Piecewise cubics that share their knots, at many points. */
#ifndef GLM_CUBICS_H
#define GLM_CUBICS_H

#include "job.h"

#define POINTS 64 /* are searched for together, so that no comparison waits for the one before it */

typedef struct {
    const double *knots;
    const double *pieces; /* (n_knots + 1) x width x 4: from the cube down, in the distance from the knot before */
    ptrdiff_t n_knots, width;
} cubics;

/* Function j at x[i] goes to out[j * length + i]. The first piece lies before the first knot, and
   is measured from it. */
static void evaluate_cubics(cubics own, const double *x, ptrdiff_t start, ptrdiff_t stop, double *out,
                            ptrdiff_t length) {
    for (ptrdiff_t row = start; row < stop; row += POINTS) {
        const ptrdiff_t count = stop - row < POINTS ? stop - row : POINTS;
        ptrdiff_t knot[POINTS] = {0};
        const double *piece[POINTS];
        double distance[POINTS];
        for (ptrdiff_t left = own.n_knots; left > 1; left -= left / 2)
            for (ptrdiff_t i = 0; i < count; i++)
                knot[i] += left / 2 & -(ptrdiff_t)(own.knots[knot[i] + left / 2] <= x[row + i]);
        for (ptrdiff_t i = 0; i < count; i++) {
            distance[i] = x[row + i] - own.knots[knot[i]];
            piece[i] = own.pieces + (knot[i] + (distance[i] >= 0)) * own.width * 4;
        }
        for (ptrdiff_t j = 0; j < own.width; j++)
            for (ptrdiff_t i = 0; i < count; i++) {
                const double *c = piece[i] + 4 * j, t = distance[i];
                out[j * length + row + i] = ((c[0] * t + c[1]) * t + c[2]) * t + c[3];
            }
    }
}

#endif
