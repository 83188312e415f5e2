/* Each row's deviance, score and weight: the twin of families/families.py. */
#ifndef GLM_FAMILIES_H
#define GLM_FAMILIES_H

#include "links.h"

#define BINOMIAL_WEIGHT_FLOOR 1e-20

/* `half` is half of the deviance, and not finite where the linear predictor is out of its range.
   The last two are the parts of theta's score, and of its derivative, that depend on the mean. */
typedef struct { vec half, score, expected, observed, pearson, theta_score, theta_bend; } terms;

/* The log-likelihood of a proportion that is fitted exactly. */
INLINE vec saturated(vec y) {
    vec rest = 1.0 - y;
    return y * vec_log(at_least(y, TINY)) + rest * vec_log_near_one(rest, -y);
}

INLINE terms logit_terms(vec y, vec eta, int proportions) {
    vec size = vec_abs(eta), odds = vec_exp(-size), sum = 1.0 + odds;
    vec large = 1.0 / sum, small = odds * large, rest = 1.0 - y;
    vec score = y * PICK(eta < 0.0, large, small) - rest * PICK(eta < 0.0, small, large);
    vec half = vec_log(sum) + (odds - (sum - 1.0)) * large + size * PICK(eta < 0.0, y, rest);
    if (proportions) half += saturated(y);
    vec variance = small * large, weight = at_least(variance, BINOMIAL_WEIGHT_FLOOR);
    return (terms){half, score, weight, weight, score * score / variance};
}

INLINE vec log_probability(outcome one) { return vec_any_log(one.base) + one.extra; }

INLINE terms binomial_terms(vec y, curve at, int proportions) {
    vec rest = 1.0 - y, up = at.event.hazard, down = at.other.hazard, weight = up * down;
    vec half;
    if (proportions) half = saturated(y) - y * log_probability(at.event) - rest * log_probability(at.other);
    else half = -log_probability(either((mask)(y > 0.5), at.event, at.other));
    vec score = PICK(at.event.base > 0.0, PICK(at.other.base > 0.0, y * up - rest * down, UNDEFINED), UNDEFINED);
    vec observed = y * up * (up - at.bend) + rest * down * (down + at.bend);
    return (terms){half + (score - score), score, at_least(weight, BINOMIAL_WEIGHT_FLOOR), observed,
                   score * score / at_least(weight, TINY)};
}

/* Half of a power family's deviance over mean^(2 - power), from y/mean. */
INLINE vec relative_loss(vec ratio, double power) {
    vec gap = ratio - 1.0;
    if (power == 1) return ratio * vec_log(at_least(ratio, TINY)) - gap;
    if (power == 3) return gap * gap / (2.0 * ratio);
    if (power == 1.5) {
        vec root_gap = gap / (vec_sqrt(ratio) + 1.0);
        return 2.0 * root_gap * root_gap;
    }
    vec log = vec_any_log(ratio);
    if (power == 2) return gap - log;
    return (vec_expm1((2 - power) * log) * (1 / (2 - power)) - gap) * (1 / (1 - power));
}

INLINE terms poisson_log_terms(vec y, vec eta) {
    vec mean = vec_exp(eta), ratio = y / mean, score = y - mean;
    return (terms){mean * relative_loss(ratio, 1), score, mean, mean, score * (ratio - 1.0)};
}

INLINE terms power_log_terms(vec y, vec eta, double power) {
    vec ratio = PICK(y == 0.0, ZERO, y * vec_exp(-eta)), gap = ratio - 1.0;
    vec weight = ONE;
    if (power != 2) weight = vec_exp((2 - power) * eta);
    vec half = PICK(eta > -LEAST_EXPONENT, INFINITE, weight * relative_loss(ratio, power));
    vec observed = weight * ((2 - power) + (power - 1) * ratio);
    return (terms){half, weight * gap, weight, observed, weight * gap * gap};
}

/* A mean that underflows is a limit, not an invalid value, if the link only tends to 0. */
INLINE vec positive_mean(vec mean, int link) {
    vec underflow = link == IDENTITY || link == SQRT ? UNDEFINED : ALL(TINY);
    return PICK(mean > 0.0, mean, PICK(mean == 0.0, underflow, UNDEFINED));
}

/* `spread` is the variance's slope in the mean. */
INLINE terms from_variance(vec half, vec residual, curve at, vec variance, vec spread) {
    vec ratio = at.slope / variance, score = residual * ratio, weight = at.slope * ratio;
    return (terms){half, score, weight, weight - score * (at.bend - ratio * spread), residual * residual / variance};
}

INLINE terms power_terms(vec y, curve at, likelihood model) {
    const double power = model.parameter;
    if (power == 0) return from_variance(0.5 * (y - at.mean) * (y - at.mean), y - at.mean, at, ONE, ZERO);
    vec mean = positive_mean(at.mean, model.link);
    vec index = ONE; /* the variance over the mean */
    if (power == 2) index = mean;
    else if (power == 3) index = mean * mean;
    else if (power != 1) index = vec_exp((power - 1) * vec_any_log(mean));
    return from_variance(mean / index * relative_loss(y / mean, power), y - mean, at, index * mean, power * index);
}

INLINE terms negative_binomial_terms(vec y, curve at, likelihood model) {
    const double theta = model.parameter;
    vec mean = positive_mean(at.mean, model.link), gap = y - mean;
    vec over_mean = 1.0 / (mean + theta), over_count = 1.0 / (y + theta), scale = over_count / mean;
    /* Two terms of the size of the result, whether the counts or theta are the larger. */
    vec first = vec_log_near_one(y * (mean + theta) * scale, theta * gap * scale);
    vec shift = gap * over_mean, second = vec_log_near_one((y + theta) * over_mean, shift);
    vec excess = mean * (1 / theta), half = PICK(y == 0.0, ZERO, y * first) - theta * second;
    terms row = from_variance(half, gap, at, mean + mean * excess, 1.0 + 2.0 * excess);
    row.theta_score = second - shift, row.theta_bend = shift * shift * over_count;
    return row;
}

/* The canonical logit and the log link have shorter forms. */
INLINE terms terms_at(likelihood model, vec y, vec eta, int proportions) {
    const double power = model.parameter;
    switch (model.variance) {
    case BINOMIAL:
        if (model.link == LOGIT) return logit_terms(y, eta, proportions);
        return binomial_terms(y, curve_at(model.link, eta), proportions);
    case POWER:
        if (model.link != LOG || power == 0) return power_terms(y, curve_at(model.link, eta), model);
        return power == 1 ? poisson_log_terms(y, eta) : power_log_terms(y, eta, power);
    default: return negative_binomial_terms(y, curve_at(model.link, eta), model);
    }
}

#endif
