# Writes inference.json: Rscript tests/reference/inference.R
suppressMessages({library(MASS); library(car); library(sandwich); library(brglm2); library(splines)})
set.seed(31)
n <- 72
d <- data.frame(
  x = round(rnorm(n), 2), z = round(runif(n, 0.5, 4), 2), w = round(runif(n, 0.5, 2), 1),
  a = sample(c("p", "q", "r"), n, TRUE), b = sample(c("u", "v"), n, TRUE),
  k = sample(c(2, 4, 8), n, TRUE), g = sample(18, n, TRUE), m = sample(20:40, n, TRUE)
)
eta <- with(d, 0.5 * x + 0.6 * log(z) + 0.5 * (a == "q") - 0.4 * (b == "v"))
d$y <- round(eta + rnorm(n) / sqrt(d$w), 2)
d$hit <- rbinom(n, 1, plogis(eta - 0.3))
d$events <- rbinom(n, d$m, plogis(eta - 0.3))
d$count <- rnbinom(n, mu = exp(eta + 0.7), size = 2)
d$cost <- round(rgamma(n, 4, 4 / exp(eta)), 3)
d$sure <- as.numeric(d$x + d$z > 2.3)
d$twice <- 2 * d$x - d$z

tight <- glm.control(1e-14, 200)
families <- list(gaussian = gaussian, binomial = binomial, poisson = poisson, gamma = Gamma,
                 quasipoisson = quasipoisson)
fit <- function(model) {
  arguments <- list(formula = as.formula(model$formula), data = d, control = tight)
  # glm ties its test for aliasing to the tolerance.
  if (grepl("twice", model$formula)) arguments$control <- glm.control(1e-10)
  if (!is.null(model$weights)) arguments$weights <- d[[model$weights]]
  if (!is.null(model$contrasts)) arguments$contrasts <- lapply(model$contrasts, \(x) "contr.sum")
  if (model$family == "negative_binomial") {
    theta <- do.call(glm.nb, arguments[c("formula", "data")])$theta
    arguments$control <- glm.control(1e-12, 200)
    return(do.call(glm.nb, c(arguments, init.theta = theta)))
  }
  family <- families[[model$family]]
  arguments$family <- if (is.null(model$link)) family() else family(model$link)
  if (identical(model$estimator, "bias_reduced")) {
    arguments$control <- list(type = "AS_mean", epsilon = 1e-11, maxit = 2000, slowit = 0.5)
    arguments$method <- "brglmFit"
  }
  do.call(glm, arguments)
}
spec <- function(formula, family, ...) list(formula = formula, family = family, ...)
sums <- list(a = "sum", b = "sum")
models <- list(
  weighted = spec("y ~ x + a * b", "gaussian", weights = "w", contrasts = sums),
  probit = spec("hit ~ a * x + b", "binomial", link = "probit", contrasts = sums),
  grouped = spec("cbind(events, m - events) ~ a + log(z) + b", "binomial"),
  offset = spec("count ~ a * b + x + offset(log(z))", "poisson", contrasts = sums),
  quasi = spec("count ~ a + x * z", "quasipoisson"),
  gamma = spec("cost ~ poly(x, 2) + a", "gamma", link = "log", weights = "w"),
  no_intercept = spec("count ~ 0 + x + a", "poisson"),
  negative_binomial = spec("count ~ x + a + b", "negative_binomial"),
  aliased = spec("hit ~ x + z + twice + a", "binomial"),
  aliased_linear = spec("y ~ x + z + twice + a", "gaussian")
)
fits <- lapply(models, fit)

anova_cases <- list()
add <- function(name, type, test, df, statistic, p) {
  keep <- seq_along(attr(terms(fits[[name]]), "term.labels")) + (type == "I")
  anova_cases[[length(anova_cases) + 1]] <<- list(
    model = name, type = type, test = test, df = df[keep], statistic = statistic[keep], p_value = p[keep])
}
for (name in names(fits)) suppressWarnings({
  f <- fits[[name]]
  theta <- name == "negative_binomial"
  phi <- if (theta) 1 else summary(f)$dispersion
  t <- anova(f, test = "Chisq"); add(name, "I", "lr", t$Df, t$Deviance / phi, t[["Pr(>Chi)"]])
  if (!theta) {
    t <- anova(f, test = "F"); add(name, "I", "f", t$Df, t$F, t[["Pr(>F)"]])
    if (!name %in% c("no_intercept", "offset")) {
      t <- anova(f, test = "Rao"); add(name, "I", "score", t$Df, t$Rao / phi, t[["Pr(>Chi)"]])
    }
  }
  aliased <- startsWith(name, "aliased")
  for (type in c("II", if (!aliased) "III")) {
    t <- Anova(f, type = type, singular.ok = TRUE); add(name, type, "lr", t$Df, t[[1]], t[[3]])
    if (aliased || theta) next
    t <- Anova(f, type = type, test.statistic = "F"); add(name, type, "f", t$Df, t[[3]], t[[4]])
    t <- Anova(f, type = type, test.statistic = "Wald"); t <- t[rownames(t) != "(Intercept)", ]
    add(name, type, "wald", t$Df, t$Chisq, t[[3]])
  }
})

covariances <- list()
for (name in c("weighted", "probit", "grouped", "gamma", "negative_binomial", "aliased"))
  for (type in paste0("HC", 0:3)) suppressWarnings(
    covariances[[length(covariances) + 1]] <- list(
      model = name, type = type, rows = unname(sqrt(diag(vcovHC(fits[[name]], type = type)))),
      clusters = if (name != "aliased")
        unname(sqrt(diag(vcovCL(fits[[name]], cluster = d$g, type = type))))))
robust <- Anova(fits$offset, test.statistic = "Wald", vcov. = vcovHC(fits$offset, "HC1"))

profiled <- c("probit", "offset", "quasi", "gamma", "negative_binomial")
profiles <- lapply(fits[profiled], \(f) unname(confint(profile(f, del = 0.1, maxsteps = 60))))
profiles$weighted <- unname(confint(lm(y ~ x + a * b, d, weights = w,
                                       contrasts = list(a = "contr.sum", b = "contr.sum"))))

reduced <- c(
  lapply(c("logit", "probit", "cloglog", "cauchit"),
         \(link) spec("hit ~ x + a", "binomial", link = link)),
  lapply(c("logit", "probit"), \(link) spec("sure ~ x + z", "binomial", link = link)),
  list(spec("cbind(events, m - events) ~ x + a", "binomial", link = "probit"),
       spec("count ~ x + a + offset(log(z))", "poisson"), spec("count ~ a", "poisson", link = "sqrt")))
reduced <- lapply(reduced, \(model) {
  model$estimator <- "bias_reduced"; f <- fit(model); stopifnot(f$converged)
  list(model = model, estimate = unname(coef(f)), std_error = unname(sqrt(diag(vcov(f)))))
})

# The penalised profile and test from their definition, by a general optimiser.
X <- model.matrix(~ x + z, d)
penalised <- function(beta) {
  e <- drop(X %*% beta)
  -2 * sum(plogis((2 * d$sure - 1) * e, log.p = TRUE)) - c(determinant(crossprod(X * sqrt(dlogis(e))))$modulus)
}
best <- reduced[[5]]$estimate
held <- function(value) optim(best[-2] * value / best[2], \(rest) penalised(c(rest[1], value, rest[2])),
                              control = list(reltol = 1e-15, maxit = 5000))$value - penalised(best)
limit <- function(range) uniroot(\(value) held(value) - qchisq(0.95, 1), range, tol = 1e-10)$root
firth <- list(limits = c(limit(c(0.1, 1) * best[2]), limit(c(1, 6) * best[2])), statistic = held(0))

share <- d$events / d$m
normit <- lm(qnorm(share) ~ x + a, d, weights = m * dnorm(qnorm(share))^2 / (share * (1 - share)))
berkson <- list(estimate = unname(coef(normit)), robust = unname(sqrt(diag(vcovHC(normit, "HC1")))),
                std_error = unname(sqrt(diag(summary(normit)$cov.unscaled))))

pair <- function(family, formulas, test) {
  t <- do.call(anova, c(lapply(formulas, \(formula) fit(spec(formula, family))), test = test))
  list(family = family, formulas = formulas, p_value = t[[ncol(t)]],
       test = c(F = "f", Chisq = "lr", Rao = "score")[[test]])
}
comparisons <- list(
  pair("quasipoisson", c("count ~ x", "count ~ x + a", "count ~ x * a + b"), "F"),
  pair("gaussian", c("y ~ poly(x, 3) + a", "y ~ x"), "Chisq"),
  pair("binomial", c("hit ~ k", "hit ~ factor(k) + x"), "Rao"),
  pair("poisson", c("count ~ x + offset(log(z))", "count ~ x + log(z)"), "Chisq"),
  pair("negative_binomial", c("count ~ x", "count ~ x + a"), "Chisq"))

restrictions <- c("poly(x, 2)1 = 2", "aq - 2 * ar = 0.1")
C <- rbind(c(0, 1, 0, 0, 0), c(0, 0, 0, 1, -2))
t <- linearHypothesis(fits$gamma, C, c(2, 0.1), test = "F")
hypothesis <- list(hypotheses = restrictions, statistic = t$F[2], p_value = t[2, "Pr(>F)"])

effect_model <- spec("cbind(events, m - events) ~ ns(x, df = 3) + a * log(z) + factor(k)", "binomial")
f <- fit(effect_model)
averages <- function(beta) {
  f$coefficients <- beta
  at <- function(name, value) { e <- d; e[[name]] <- value; weighted.mean(predict(f, e, type = "response"), d$m) }
  slope <- function(name) (at(name, d[[name]] + 1e-4) - at(name, d[[name]] - 1e-4)) / 2e-4
  c(slope("x"), at("a", "q") - at("a", "p"), at("a", "r") - at("a", "p"), slope("z"),
    at("k", 4) - at("k", 2), at("k", 8) - at("k", 2))
}
J <- apply(diag(1e-4, length(coef(f))), 2, \(h) (averages(coef(f) + h) - averages(coef(f) - h)) / 2e-4)
marginal <- list(model = effect_model, estimate = averages(coef(f)),
                 std_error = sqrt(diag(J %*% vcov(f) %*% t(J))))
dose <- dose.p(fits$grouped, c(1, 4), c(0.5, 0.6))

jsonlite::write_json(list(
  data = as.list(d), models = models, anova = anova_cases, covariances = covariances,
  robust_anova = robust$Chisq, profiles = profiles, bias_reduced = reduced, firth = firth,
  berkson = berkson, comparisons = comparisons, hypothesis = hypothesis, marginal = marginal,
  dose = list(estimate = as.vector(dose), std_error = as.vector(attr(dose, "SE")))
), "tests/reference/inference.json", auto_unbox = TRUE, digits = I(10), na = "null", null = "null")
