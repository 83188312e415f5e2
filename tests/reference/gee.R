# Writes gee.json: Rscript tests/reference/gee.R
library(geepack)
set.seed(17)
d <- expand.grid(t = 1:5, id = 1:45)
n <- nrow(d)
shared <- rnorm(45)[d$id]
d$x <- round(rnorm(n), 2)
d$g <- c("a", "b", "c")[d$id %% 3 + 1]
d$w <- sample(1:4, n, TRUE)
u <- pnorm(0.6 * shared + 0.8 * rnorm(n))
eta <- 0.4 + 0.3 * d$x + 0.3 * (d$g == "b")
d$y <- round(eta + qnorm(u), 2)
d$event <- qbinom(u, 1, plogis(eta))
d$count <- qpois(u, d$w * exp(eta))
d$amount <- round(qgamma(u, 5, 5 / exp(eta)), 3)
d$wins <- qbinom(u, d$w, plogis(eta))
d <- d[runif(n) > 0.2, ]

one <- function(formula, family, link, correlation, weights = NULL) {
  d$prior <- if (is.null(weights)) 1 else d[[weights]]
  maker <- get(if (family == "gamma") "Gamma" else family)
  # geeglm's own `unstructured` cannot take gaps, so each pair of times is given its parameter.
  pairs <- combn(5, 2, paste, collapse = ":")
  seen <- unlist(lapply(split(d$t, d$id), function(t) if (length(t) > 1) combn(t, 2, paste, collapse = ":")))
  options <- list(corstr = correlation, waves = d$t)
  if (correlation == "unstructured") options <- list(corstr = "userdefined", zcor = 1 * outer(seen, pairs, "=="))
  m <- do.call(geeglm, c(options, list(formula = as.formula(formula), family = maker(link), data = d,
    weights = d$prior, id = d$id, control = geese.control(epsilon = 1e-12, maxit = 200))))
  model <- list(formula = formula, family = family, link = link, correlation = correlation)
  model$weights <- weights
  list(model = model, estimate = unname(coef(m)), std_error = sqrt(diag(m$geese$vbeta)),
    working = sqrt(diag(m$geese$vbeta.naiv)), alpha = I(unname(m$geese$alpha)), scale = unname(m$geese$gamma))
}
cases <- list()
for (correlation in c("independence", "exchangeable", "ar1", "unstructured")) {
  cases <- c(cases, list(
    one("y ~ x + g", "gaussian", "identity", correlation),
    one("event ~ x + g", "binomial", "probit", correlation),
    one("count ~ x + g + offset(log(w))", "poisson", "log", correlation),
    one("amount ~ x + g", "gamma", "inverse", correlation)
  ))
}
# geepack leaves weights out of the residuals that it correlates, so only this case is comparable.
weighted <- one("y ~ x + g", "gaussian", "identity", "independence", "w")
jsonlite::write_json(list(data = as.list(d), cases = cases, weighted = weighted),
  "tests/reference/gee.json", digits = 10, auto_unbox = TRUE)
