# Rscript tests/reference/likelihood.R
# Needs nnet, MASS, ordinal, VGAM, survival, pscl, nlme, sandwich, numDeriv and jsonlite.
suppressMessages({library(survival); library(sandwich); library(numDeriv)})
set.seed(8)
n <- 240
d <- data.frame(x = round(rnorm(n), 2), z = round(runif(n, -1, 1), 2),
                g = sample(c("a", "b", "c"), n, TRUE), o = round(runif(n, 0, 0.8), 2),
                w = round(runif(n, 0.5, 2), 1), f = sample(3, n, TRUE), site = rep(1:40, each = 6))
signal <- 0.7 * d$x - 0.5 * d$z + 0.5 * (d$g == "b")
d$grade <- findInterval(signal + rlogis(n), c(-1, 0.2, 1.3)) + 1
d$count <- rnbinom(n, 2.5, mu = exp(0.9 + signal / 2 + d$o)) * rbinom(n, 1, plogis(0.9 - d$z))
d$y <- round(signal + rnorm(n, sd = exp(0.6 * d$z)), 3)
d$amount <- round(rgamma(n, 4 * exp(-d$z), 4 * exp(-d$z) / exp(1 + signal / 3)), 3)
d$event <- rbinom(n, 1, plogis(signal - 0.5))
d$set <- c(rep(1:20, each = 2), rep(21:30, each = 5), rep(31:32, each = 15), rep(33, 120))
e <- transform(d, grade = factor(grade))
new <- e[1:4, ]

cases <- list()
add <- function(name, model, estimate, covariance, log_likelihood, ...) {
  cases[[name]] <<- list(model = model, estimate = unname(estimate),
                         std_error = unname(sqrt(diag(covariance))),
                         log_likelihood = as.numeric(log_likelihood), ...)
}
errors <- function(covariance) unname(sqrt(diag(covariance)))
# Maximises the sum of `rows`, a log-likelihood for each row, by numerical derivatives.
direct <- function(rows, start) {
  total <- function(p) sum(rows(p))
  p <- optim(start, total, method = "BFGS", control = list(fnscale = -1, maxit = 500))$par
  for (i in 1:4) p <- p - solve(hessian(total, p), grad(total, p))
  bread <- solve(-hessian(total, p))
  list(p = p, covariance = bread, value = total(p),
       hc0 = bread %*% crossprod(jacobian(rows, p)) %*% bread)
}
X <- model.matrix(~ x + z + g, d)
Z <- model.matrix(~ z, d)

m <- nnet::multinom(grade ~ x + z + g, e, weights = w, reltol = 1e-15, maxit = 1000, trace = FALSE)
add("multinomial", list(type = "multinomial", formula = "grade ~ x + z + g", weights = "w"),
    c(t(coef(m))), vcov(m), logLik(m), terms = rownames(vcov(m)),
    fit = unname(predict(m, new, "probs")),
    null_deviance = deviance(nnet::multinom(grade ~ 1, e, weights = w, reltol = 1e-15, trace = FALSE)))

for (link in c("logit", "probit", "cloglog", "loglog")) {
  m <- ordinal::clm(grade ~ x + z + g + offset(o), data = e, weights = w, link = link,
                    control = list(gradTol = 1e-10))
  at <- c(4:7, 1:3)
  p <- predict(m, new[names(new) != "grade"], se.fit = TRUE)
  add(paste("ordinal", link),
      list(type = "ordinal", formula = "grade ~ x + z + g + offset(o)", weights = "w", link = link),
      coef(m)[at], vcov(m)[at, at], logLik(m), terms = names(coef(m))[at],
      fit = unname(p$fit), fit_std_error = unname(p$se.fit),
      null_deviance = -2 * c(logLik(update(m, . ~ offset(o)))))
}
# The Cauchy tails are heavy enough to show that clm puts the outer cut points at finite values.
m <- direct(function(p) {
  cuts <- c(-Inf, cummax(p[5:7]), Inf)
  eta <- drop(X[, -1] %*% p[1:4])
  log(pcauchy(cuts[d$grade + 1] - eta) - pcauchy(cuts[d$grade] - eta))
}, c(0.5, -0.5, 0.5, 0, -1, 0.2, 1.3))
add("ordinal cauchit", list(type = "ordinal", formula = "grade ~ x + z + g", link = "cauchit"),
    m$p, m$covariance, m$value, hc0 = errors(m$hc0))
m <- MASS::polr(grade ~ x + z + g, e, Hess = TRUE, control = list(reltol = 1e-15))
add("ordinal plain", list(type = "ordinal", formula = "grade ~ x + z + g"), c(coef(m), m$zeta),
    vcov(m), logLik(m), hc0 = errors(sandwich(m)),
    clustered_hc1 = errors(vcovCL(m, cluster = d$site, type = "HC1")))

# Rao's test from VGAM: one scoring step of the general model, from the parallel fit.
vglm <- function(family, ...) VGAM::vglm(ordered(grade) ~ x + z + g, family, e, ...)
parallel <- vglm(VGAM::cumulative(parallel = TRUE), epsilon = 1e-12)
rao <- function(free) {
  general <- vglm(VGAM::cumulative(parallel = free))
  design <- VGAM::model.matrix(general, type = "vlm")
  weights <- VGAM::weights(parallel, type = "working", deriv.arg = TRUE)
  blocks <- VGAM::m2a(weights$weights, M = 3)
  information <- Reduce(`+`, lapply(1:n, function(i) {
    rows <- design[3 * i - 2:0, ]
    t(rows) %*% blocks[, , i] %*% rows
  }))
  score <- crossprod(design, c(t(weights$deriv)))
  c(crossprod(score, solve(information, score)))
}
proportional_odds <- suppressWarnings(c(rao(FALSE), rao(FALSE ~ x), rao(FALSE ~ z), rao(FALSE ~ g)))

tight <- glm.control(1e-14, 100)
stages <- do.call(rbind, lapply(1:3, function(k) transform(d[d$grade >= k, ], stage = k, stop = grade == k)))
for (link in c("logit", "cloglog")) {
  fits <- lapply(1:3, function(k) glm(stop ~ x + g, binomial(link), stages[stages$stage == k, ],
                                      offset = o, control = tight))
  stop <- sapply(fits, predict, new, "response")
  add(paste("sequential", link), list(type = "sequential", formula = "grade ~ x + g", offset = "o", link = link),
      unlist(lapply(fits, coef)), diag(unlist(lapply(fits, function(m) diag(vcov(m))))),
      sum(sapply(fits, logLik)), terms = paste0(rep(1:3, each = 4), ":", names(coef(fits[[1]]))),
      fit = unname(cbind(stop, 1) * cbind(1, t(apply(1 - stop, 1, cumprod)))),
      hc0 = unlist(lapply(fits, function(m) errors(sandwich(m)))),
      null_deviance = sum(sapply(fits, function(m) m$null.deviance)))
}

for (set in c("set", "site")) {
  e$s <- d[[set]]
  m <- clogit(event ~ x + z + g + offset(o) + strata(s), e, eps = 1e-11)
  add(paste("conditional_logit", set),
      list(type = "conditional_logit", formula = "event ~ x + z + g", offset = "o", strata = set),
      coef(m), vcov(m), m$loglik[2], terms = names(coef(m)), null_deviance = -2 * m$loglik[1])
}

for (type in c("hurdle", "zero_inflated")) for (dist in c("poisson", "negbin")) for (link in c("logit", "probit")) {
  fitter <- if (type == "hurdle") pscl::hurdle else pscl::zeroinfl
  text <- "count ~ x + z + g + offset(o) | z + offset(o)"
  # Rows are repeated, since with weights zeroinfl stops short of the negative binomial's maximum.
  fit <- function(text) fitter(as.formula(text), d[rep(1:n, d$f), ], dist = dist, link = link, reltol = 1e-15)
  m <- fit(text)
  add(paste(type, dist, link),
      list(type = type, formula = text, weights = "f", zero_link = link,
           family = if (dist == "negbin") "negative_binomial" else dist),
      coef(m), vcov(m), logLik(m), terms = names(coef(m)), fit = unname(predict(m)[as.character(1:4)]),
      null_deviance = -2 * c(logLik(fit("count ~ offset(o) | offset(o)"))))
  if (dist == "negbin") cases[[length(cases)]]$summary <-
    list(theta = unname(m$theta), theta_std_error = unname(m$theta * m$SE.logtheta))
}
for (type in c("hurdle", "zero_inflated")) {
  m <- (if (type == "hurdle") pscl::hurdle else pscl::zeroinfl)(count ~ x + z, d, offset = o, reltol = 1e-15)
  add(paste(type, "one part"), list(type = type, formula = "count ~ x + z", offset = "o"),
      coef(m), vcov(m), logLik(m), hc0 = errors(sandwich(m)),
      clustered_hc1 = errors(vcovCL(m, cluster = d$site, type = "HC1")))
}

m <- direct(function(p) {
  mu <- exp(drop(X %*% p[1:5]) + d$o)
  d$w * dnbinom(d$count, size = mu / exp(p[6]), mu = mu, log = TRUE)
}, c(0.5, 0, 0, 0, 0, 0))
add("nb1", list(type = "nb1", formula = "count ~ x + z + g", offset = "o", weights = "w"),
    m$p[1:5], m$covariance[1:5, 1:5], m$value, hc0 = errors(m$hc0)[1:5],
    fit = unname(exp(drop(X %*% m$p[1:5]) + d$o)[1:4]),
    summary = list(alpha = exp(m$p[6]), alpha_std_error = exp(m$p[6]) * errors(m$covariance)[6]))

# Estimates from the exact likelihood; the mean's errors from glm at the fitted dispersions.
joint <- function(name, response, family, density, information) {
  y <- d[[response]]
  m <- direct(function(p) density(y, family$linkinv(drop(X %*% p[1:5])), exp(drop(Z %*% p[6:7])) / d$w),
              c(1, rep(0, 6)))
  precision <- d$w / exp(drop(Z %*% m$p[6:7]))
  mean <- glm(y ~ X - 1, family, weights = precision, start = m$p[1:5], control = tight)
  variances <- c(diag(vcov(mean)), diag(solve(crossprod(Z, information(precision) * Z))))
  add(paste("double_glm", name),
      list(type = "double_glm", formula = paste(response, "~ x + z + g"), dispersion_formula = "~ z",
           family = name, link = family$link, weights = "w"),
      m$p, diag(variances), m$value, terms = c(colnames(X), paste0("dispersion_", colnames(Z))),
      fit = unname(fitted(mean)[1:4]), fit_std_error = unname(predict(mean, type = "response", se.fit = TRUE)$se.fit[1:4]))
}
joint("gaussian", "y", gaussian(), function(y, mu, phi) dnorm(y, mu, sqrt(phi), TRUE), function(v) 0.5)
joint("gamma", "amount", Gamma("log"), function(y, mu, phi) dgamma(y, 1 / phi, scale = mu * phi, log = TRUE),
      function(v) v^2 * trigamma(v) - v)
joint("inverse_gaussian", "amount", inverse.gaussian("log"),
      function(y, mu, phi) statmod::dinvgauss(y, mu, dispersion = phi, log = TRUE), function(v) 0.5)
m <- nlme::gls(y ~ x + z + g, d, weights = nlme::varExp(form = ~ z), method = "ML")
gls <- list(estimate = unname(c(coef(m), 2 * log(m$sigma), 2 * coef(m$modelStruct))),
            std_error = errors(vcov(m)), log_likelihood = c(logLik(m)))

jsonlite::write_json(list(data = d, cases = cases, proportional_odds = proportional_odds, gls = gls),
                     "tests/reference/likelihood.json", dataframe = "columns", auto_unbox = TRUE, digits = 9)
