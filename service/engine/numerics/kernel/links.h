/* Each link's mean and tails from the linear predictor: the twin of families/links.py. */
#ifndef GLM_LINKS_H
#define GLM_LINKS_H

#include "job.h"
#include "vectors.h"

#define LOG_ROOT_TWO_PI 0.9189385332046728
#define SQUARABLE_EXPONENT 300.0

/* One outcome of a trial. Its log-probability is log(base) + extra, which keeps its digits where the
   probability underflows or rounds to 1. `hazard` is the mean's slope over that probability. */
typedef struct { vec base, extra, hazard; } outcome;

/* `bend` is the mean's second derivative over its first. A mean outside the link's range is NaN. */
typedef struct { vec mean, slope, bend; outcome event, other; } curve;

/* The outcome whose probability is 1 - `tail`. */
INLINE outcome all_but(vec tail, vec slope) {
    vec base = 1.0 - tail;
    return (outcome){base, PICK(tail < 0.5, (1.0 - base) - tail, ZERO), slope / base};
}

INLINE outcome either(mask test, outcome yes, outcome no) {
    return (outcome){PICK(test, yes.base, no.base), PICK(test, yes.extra, no.extra), PICK(test, yes.hazard, no.hazard)};
}

/* A distribution function that is symmetric about 0, from its smaller `tail`. */
INLINE curve symmetric(vec eta, vec tail, outcome rare, vec slope, vec bend) {
    outcome usual = all_but(tail, slope);
    mask left = (mask)(eta < 0.0);
    return (curve){PICK(left, tail, usual.base), slope, bend, either(left, rare, usual), either(left, usual, rare)};
}

INLINE curve from_mean(vec mean, vec slope, vec bend) {
    return (curve){mean, slope, bend, {mean, ZERO, slope / mean}, all_but(mean, slope)};
}

INLINE curve log_curve(vec eta) {
    vec mean = vec_exp_to_zero(eta), rest = -vec_expm1(eta);
    outcome other = {rest, PICK(mean < 0.5, (1.0 - rest) - mean, ZERO), mean / rest};
    return (curve){mean, mean, ONE, {ONE, eta, ONE}, other};
}

INLINE curve logit_curve(vec eta) {
    vec odds = vec_exp_to_zero(-vec_abs(eta)), large = 1.0 / (1.0 + odds), small = odds * large;
    vec bend = PICK(eta < 0.0, large - small, small - large);
    return symmetric(eta, small, (outcome){large, -vec_abs(eta), large}, small * large, bend);
}

INLINE curve probit_curve(vec eta) {
    vec ratio = mills_ratio(vec_abs(eta)), log_density = -0.5 * eta * eta - LOG_ROOT_TWO_PI;
    vec density = vec_exp_to_zero(log_density);
    return symmetric(eta, density * ratio, (outcome){ratio, log_density, 1.0 / ratio}, density, -eta);
}

INLINE curve cauchit_curve(vec eta) {
    vec tail = arc_cotangent(vec_abs(eta)) * (1 / PI), height = 1.0 / (1.0 + eta * eta), density = height * (1 / PI);
    return symmetric(eta, tail, (outcome){tail, ZERO, density / tail}, density, -2.0 * eta * height);
}

/* The complementary log-log, or if `mirrored` the log-log. */
INLINE curve extreme_value_curve(vec eta, int mirrored) {
    if (mirrored) eta = -eta;
    vec rate = vec_exp(at_most(eta, SQUARABLE_EXPONENT));
    vec mean = -vec_expm1(-rate), rest = vec_exp_to_zero(-rate), slope = rate * rest;
    vec extra = PICK(rest < 0.5, (1.0 - mean) - rest, at_most(eta - LEAST_EXPONENT, 0));
    outcome some = {mean, extra, slope / mean}, none = {ONE, -rate, rate};
    return mirrored ? (curve){rest, slope, rate - 1.0, none, some} : (curve){mean, slope, 1.0 - rate, some, none};
}

INLINE curve curve_at(int link, vec eta) {
    switch (link) {
    case IDENTITY: return from_mean(eta, ONE, ZERO);
    case LOG: return log_curve(eta);
    case LOGIT: return logit_curve(eta);
    case PROBIT: return probit_curve(eta);
    case CLOGLOG:
    case LOGLOG: return extreme_value_curve(eta, link == LOGLOG);
    case CAUCHIT: return cauchit_curve(eta);
    case INVERSE: {
        vec mean = 1.0 / eta;
        return from_mean(mean, -mean * mean, -2.0 * mean);
    }
    case INVERSE_SQUARED: {
        vec inverse = PICK(eta > 0.0, 1.0 / eta, UNDEFINED), mean = vec_sqrt(inverse);
        return from_mean(mean, -0.5 * mean * inverse, -1.5 * inverse);
    }
    default: return from_mean(PICK(eta >= 0.0, eta * eta, UNDEFINED), 2.0 * eta, 1.0 / eta);
    }
}

#endif
