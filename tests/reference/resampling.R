# Rscript tests/reference/resampling.R
library(boot)
library(splines)
set.seed(11)
n <- 60
d <- data.frame(x = round(rexp(n), 2), z = round(rnorm(n), 2), g = rep(c("a", "b", "c"), c(30, 18, 12)),
                site = rep(1:20, 3), fold = rep(1:4, 15), w = sample(1:3, n, TRUE))
d$y <- round(1 + d$x + rexp(n), 2)
d$event <- rbinom(n, 1, plogis(d$x - 1 + d$z / 2))
d$count <- rpois(n, exp(0.3 + 0.4 * d$x))
tight <- glm.control(1e-14, 100)
out <- list(data = d)

# Limits from given replicates.
b <- boot(d$y, function(v, i) c(mean(v[i]), var(v[i]) / n), 250)
influence <- d$y - mean(d$y)
ci <- boot.ci(b, 0.9, L = influence)
out$limits <- list(estimate = b$t0[1], error = sqrt(b$t0[2]), values = b$t[, 1], errors = sqrt(b$t[, 2]),
                   acceleration = sum(influence^3) / (6 * sum(influence^2)^1.5),
                   normal = ci$normal[2:3], basic = ci$basic[4:5], studentized = ci$student[4:5],
                   percentile = ci$percent[4:5], bca = ci$bca[4:5])

# The slope of x as a function of weights, which ABC may make negative.
slope <- function(response, family) function(data, w) {
  X <- cbind(1, data$x, data$z)
  beta <- glm.fit(X, data[[response]], family = family)$coefficients
  for (step in 1:60) {
    eta <- drop(X %*% beta)
    mu <- family$linkinv(eta)
    ratio <- c(w) * family$mu.eta(eta) / family$variance(mu)
    beta <- beta + solve(crossprod(X, X * ratio * family$mu.eta(eta)), crossprod(X, ratio * (data[[response]] - mu)))
  }
  beta[2]
}
slopes <- list(gaussian = slope("y", gaussian()), logit = slope("event", binomial()),
               probit = slope("event", binomial("probit")), poisson = slope("count", poisson()))
sixth <- function(L) sum(L^3) / (6 * sum(L^2)^1.5)
out$abc <- lapply(slopes, function(s) abc.ci(d, s, eps = 0.001)[2:3])
out$acceleration <- lapply(slopes, function(s) {
  L <- empinf(data = d, statistic = s, type = "inf", stype = "w", eps = 1e-4)
  list(rows = sixth(L), strata = sixth(L - ave(L, d$g)), cluster = sixth(tapply(L, d$site, sum)))
})

held_out <- function(formula, family, folds) {
  fit <- numeric(n)
  for (k in unique(folds)) {
    model <- glm(formula, family, d[folds != k, ], weights = w, control = tight)
    fit[folds == k] <- predict(model, d[folds == k, ], type = "response")
  }
  fit
}
out$held_out <- list(
  gaussian = held_out(y ~ x + g, gaussian(), 1:n), logit = held_out(event ~ x + z, binomial(), 1:n),
  gamma = held_out(y ~ x + g, Gamma("log"), 1:n), spline = held_out(count ~ ns(x, df = 3), poisson(), d$fold))
p <- out$held_out$logit
out$logit_metrics <- list(
  brier = weighted.mean((d$event - p)^2, d$w), mae = weighted.mean(abs(d$event - p), d$w),
  log_loss = -weighted.mean(dbinom(d$event, 1, p, log = TRUE), d$w),
  accuracy = weighted.mean((p > 0.5) == d$event, d$w),
  mean_deviance = mean(binomial()$dev.resids(d$event, p, d$w)),
  auc = as.numeric(pROC::auc(rep(d$event, d$w), rep(p, d$w), direction = "<", quiet = TRUE)))

jsonlite::write_json(out, "tests/reference/resampling.json", digits = 11, auto_unbox = TRUE, dataframe = "columns")
