# Writes insurance.json. Run from this directory: Rscript insurance.R
suppressMessages({library(glmnet); library(mgcv); library(statmod); library(MASS); library(glmmTMB)})
set.seed(5)
n <- 150
d <- data.frame(x = round(rnorm(n), 2), z = round(runif(n), 2), g = sample(c("a", "b", "c"), n, TRUE),
  w = round(runif(n, 0.5, 2), 1), o = round(rnorm(n) / 10, 2), fold = rep(1:3, length.out = n))
signal <- with(d, 0.4 * x + 0.3 * (g == "b"))
d$cost <- round(rTweedie(exp(2 + signal), p = 1.35, phi = 5), 3)
d$size <- round(rgamma(n, 6, 6 / (3 + signal)), 3)
d$count <- rnbinom(n, 3, mu = exp(1.5 + signal))
d$event <- rbinom(n, 1, plogis(2 * signal))
d$rare <- rbinom(n, 1, exp(signal - 1.7))
tight <- list(epsilon = 1e-14, maxit = 200)

# The power, by profiling mgcv's density over statmod's fits
profile <- function(p, formula, weights) {
  fit <- do.call(glm, list(formula, statmod::tweedie(p, 0), d, weights, control = tight))
  at <- function(rho) sum(ldTweedie(d$cost, fitted(fit), rho = rho - log(weights), theta = rep(qlogis(p - 1), n), a = 1 + 1e-12, b = 2 - 1e-12)[, 1])
  best <- optimize(at, c(-3, 5), maximum = TRUE, tol = 1e-10)
  list(fit = fit, log_likelihood = best$objective, dispersion = exp(best$maximum))
}
power <- function(formula, weights = rep(1, n)) {
  at <- function(p) profile(p, formula, weights)$log_likelihood
  p <- optimize(at, c(1.1, 1.9), maximum = TRUE, tol = 1e-9)$maximum
  best <- profile(p, formula, weights)
  list(coefficients = unname(coef(summary(best$fit))[, 1:2, drop = FALSE]), at_half = at(1.5), summary = list(
    variance_power = p, log_likelihood = best$log_likelihood, dispersion_ml = best$dispersion,
    variance_power_std_error = 1e-3 / sqrt(2 * at(p) - at(p + 1e-3) - at(p - 1e-3))))
}
powers <- list(plain = power(cost ~ x + g), weighted = power(cost ~ x + g + offset(o), d$w), null = power(cost ~ 1),
  glmmTMB_aic = AIC(glmmTMB(cost ~ x + g, d, family = glmmTMB::tweedie())))

# The elastic net with family objects
glmnet.control(epsnr = 1e-15, mxitnr = 500)
x <- model.matrix(~ x + z + g, d)[, -1]
case <- function(y, object, ...) list(y = y, object = object, model = list(formula = paste(y, "~ x + z + g"), ...))
cases <- list(
  tweedie = case("cost", statmod::tweedie(1.5, 0), family = "tweedie", variance_power = 1.5),
  gamma_log = case("size", Gamma("log"), family = "gamma", link = "log"),
  gamma = case("size", Gamma(), family = "gamma"),
  inverse_gaussian = case("size", inverse.gaussian("log"), family = "inverse_gaussian", link = "log"),
  gaussian_log = case("size", gaussian("log"), family = "gaussian", link = "log"),
  negative_binomial = case("count", negative.binomial(3), family = "negative_binomial", theta = 3),
  quasipoisson = case("count", quasipoisson(), family = "quasipoisson"),
  poisson_sqrt = case("count", poisson("sqrt"), family = "poisson", link = "sqrt"),
  probit = case("event", binomial("probit"), family = "binomial", link = "probit"),
  cloglog = case("event", binomial("cloglog"), family = "binomial", link = "cloglog"),
  cauchit = case("event", binomial("cauchit"), family = "binomial", link = "cauchit"))
nets <- lapply(cases, function(one) {
  fit <- glmnet(x, d[[one$y]], family = one$object, alpha = 0.6, lambda = 0.03, weights = d$w, offset = d$o / 5, thresh = 1e-22)
  list(model = c(one$model, list(weights = "w", offset = "o / 5", penalty = list(alpha = 0.6, lambda = 0.03))),
    estimate = as.numeric(coef(fit)))
})
paths <- lapply(cases[c("tweedie", "gamma_log")], function(one) {
  lambda <- glmnet(x, d[[one$y]], family = one$object, nlambda = 12, thresh = 1e-22)$lambda
  cv <- cv.glmnet(x, d[[one$y]], family = one$object, lambda = lambda, foldid = d$fold, thresh = 1e-22)
  list(model = one$model, lambda = lambda, cv_deviance = cv$cvm, cv_std_error = cv$cvsd)
})
jsonlite::write_json(list(data = as.list(d), powers = powers, nets = nets, paths = paths), "insurance.json",
  auto_unbox = TRUE, digits = 12)
