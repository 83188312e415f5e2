# Run from the project's root: Rscript tests/reference/smoothing.R
suppressMessages({library(acepack); library(wavethresh)})
set.seed(11)
n <- 120
d <- data.frame(x = round(runif(n, 0, 10), 1), w = sample(1:4, n, TRUE) / 2)
d$y <- round(sin(d$x) + d$x / 5 + rnorm(n, sd = 0.3), 3)
at <- seq(0.5, 9.5, 1)

local_fit <- function(span, degree, weighted) {
  d$v <- if (weighted) d$w else 1
  fit <- loess(y ~ x, d, weights = v, span = span, degree = degree,
               surface = "direct", statistics = "exact")
  p <- predict(fit, data.frame(x = at), se = TRUE)
  list(span = span, degree = degree, weighted = weighted, fit = unname(p$fit),
       std_error = unname(p$se.fit), sigma = fit$s, df = fit$trace.hat)
}
spline_fit <- function(...) {
  fit <- smooth.spline(d$x, d$y, all.knots = TRUE, ...)
  list(fit = predict(fit, at)$y, df = fit$df, lambda = fit$lambda, score = fit$cv.crit)
}

mixed <- round(c(rnorm(90), rnorm(60, 4, 0.7)), 3)
kde <- density(mixed, n = 2^14)

time <- 1:256
signal <- 3 * (time > 80) + 2 * sin(time / 20)
noisy <- round(signal + rnorm(256, sd = 0.4), 3)
shrunk <- function(number, family, type, bc = "periodic") {
  w <- wd(noisy, number, family, bc = bc)
  cut <- mad(accessD(w, 7), 0) * sqrt(2 * log(256))
  wr(threshold(w, levels = 3:7, type = type, policy = "manual", value = cut))
}

m <- 300
a <- data.frame(u = round(runif(m, 0, 2 * pi), 3), v = round(runif(m, -1, 1), 3), g = sample(3, m, TRUE))
a$y <- signif(exp(sin(a$u) + 2 * a$v^2 + c(0, 1, 0.3)[a$g] + rnorm(m, sd = 0.3)), 5)
recovery <- function(fit) list(
  r_squared = 1 - sum((fit$ty - rowSums(predictors(fit)))^2) / sum(fit$ty^2),
  response = abs(cor(fit$ty, log(a$y))),
  u = abs(cor(predictors(fit)[, 1], sin(a$u))), v = abs(cor(predictors(fit)[, 2], a$v^2)))
predictors <- function(fit) if (nrow(fit$tx) == m) fit$tx else t(fit$tx)
x <- as.matrix(a[1:3])

left <- model.matrix(~ u + factor(g), a)[, -1]
right <- cbind(log(a$y), a$v)
cc <- cancor(left, right)
wilks <- summary(manova(right ~ left), test = "Wilks")$stats[1, ]

jsonlite::write_json(list(
  scatter = as.list(d), at = at,
  ksmooth = ksmooth(d$x, d$y, "normal", bandwidth = 0.5 * qnorm(0.75) / 0.25, x.points = at)$y,
  loess = list(local_fit(0.75, 2, FALSE), local_fit(0.3, 1, FALSE), local_fit(0.4, 2, TRUE)),
  spline = list(gcv = spline_fit(), df = spline_fit(df = 6, control.spar = list(tol = 1e-8)),
                weighted = spline_fit(w = d$w, lambda = 1e-3)),
  density = list(x = mixed, nrd0 = kde$bw, sj = bw.SJ(mixed, nb = 100000L, tol = 1e-8),
                 at = -2:6, fit = approx(kde$x, kde$y, -2:6)$y),
  wavelet = list(y = noisy, soft = shrunk(1, "DaubExPhase", "soft"),
                 hard = shrunk(1, "DaubExPhase", "hard"),
                 error = sqrt(mean((shrunk(8, "DaubLeAsymm", "soft") - signal)^2))),
  additive = as.list(a), ace = recovery(ace(x, a$y, cat = 3)), avas = recovery(avas(x, a$y, cat = 3)),
  cancor = list(cor = cc$cor, x = unname(cc$xcoef[, 1:2]) * sqrt(m - 1),
                y = unname(cc$ycoef) * sqrt(m - 1), wilks = unname(wilks[2:6]))
), "tests/reference/smoothing.json", auto_unbox = TRUE, digits = I(11))
