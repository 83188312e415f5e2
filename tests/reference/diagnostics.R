# Rscript tests/reference/diagnostics.R
# Residuals, influence, tests of fit and of least squares' assumptions, and ROC curves.
# A long array is stored as its product with cos(1), cos(2), ..., which keeps the file small.
suppressMessages({library(MASS); library(car); library(lmtest); library(nortest); library(pROC); library(statmod)})
set.seed(7)
n <- 130
d <- data.frame(x = round(rnorm(n), 2), z = round(runif(n, 1, 3), 2), g = sample(c("a", "b", "c"), n, TRUE),
                w = sample(1:4, n, TRUE), m = sample(3:12, n, TRUE))
d$z <- round(d$z + 0.2 * abs(d$x), 2)
eta <- 0.6 * d$x + 0.3 * (d$g == "b") - 0.2
d$y <- round(5 + eta + as.numeric(arima.sim(list(ar = 0.25), n)) * 0.6, 3)
d$positive <- round(rgamma(n, 6, 6 / exp(eta)), 3)
d$count <- rnbinom(n, size = 3, mu = d$z * exp(eta + 0.5))
d$event <- rbinom(n, 1, plogis(2 * eta))
d$k <- rbinom(n, d$m, plogis(eta))
d$grade <- pmin(pmax(round(d$x + rnorm(n)), -2), 2)
d$amount <- round(d$positive * (d$count > 1), 3)
tight <- glm.control(1e-9, 200)
# Each round starts at the last estimate, so that the final weights are the converged ones.
fit <- function(formula, family, ...) {
  call <- match.call(); call[[1]] <- quote(glm); call$data <- quote(d); call$control <- tight
  for (round in 1:20) { model <- eval(call, globalenv()); call$start <- replace(coef(model), is.na(coef(model)), 0) }
  model
}
digest <- function(values) if (is.matrix(values)) as.list(colSums(values * cos(1:n))) else sum(values * cos(1:n))
test <- function(found) list(statistic = unname(found$statistic), p_value = unname(found$p.value))

models <- list(
  least_squares = lm(y ~ x + g + z, d, weights = w),
  no_intercept = lm(y ~ 0 + x + z, d),
  aliased = fit(event ~ x + I(2 * x) + g, binomial),
  grouped = fit(cbind(k, m - k) ~ x * g, binomial("cloglog")),
  poisson = fit(count ~ x + g + offset(log(z)), poisson),
  quasipoisson = fit(count ~ x + poly(z, 2), quasipoisson),
  gamma = fit(positive ~ x + g, Gamma("log"), weights = w),
  inverse_gaussian = fit(positive ~ x + g, inverse.gaussian("log")),
  tweedie = fit(amount ~ x, tweedie(1.5, 0)))
residual_table <- function(m) lapply(list(
  fitted = fitted(m), response = residuals(m, "response"), working = residuals(m, "working"),
  pearson = residuals(m, "pearson"), deviance = residuals(m, "deviance"),
  standardized_pearson = if (inherits(m, "glm")) rstandard(m, type = "pearson") else rstandard(m),
  standardized_deviance = rstandard(m), studentized = rstudent(m), leverage = hatvalues(m),
  cooks_distance = cooks.distance(m), dffits = dffits(m), dfbeta = dfbeta(m), dfbetas = dfbetas(m),
  partial = residuals(m, "partial")), digest)

assumptions <- function(formula, rows) {
  m <- lm(formula, d[1:rows, ]); e <- residuals(m)
  list(formula = deparse(formula), rows = rows, shapiro_wilk = test(shapiro.test(e)),
       anderson_darling = test(ad.test(e)), cramer_von_mises = test(suppressWarnings(cvm.test(e))),
       lilliefors = test(lillie.test(e)), breusch_pagan = test(bptest(m)), durbin_watson = test(dwtest(m, iterations = 100)))
}
cases <- c(lapply(c(9, 14, 20, 30, 45, 60, 130), function(rows) assumptions(y ~ x + z, rows)),
           lapply(c(25, 70, 130), function(rows) assumptions(positive ~ x + g, rows)))
inflation <- function(m) list(gvif = unname(vif(m)[, 1]), adjusted_gvif = unname(vif(m)[, 3]))
outlier <- function(m) with(outlierTest(m, cutoff = Inf, n.max = 1), list(
  row = as.integer(names(rstudent)) - 1, statistic = unname(rstudent), unadjusted_p_value = unname(p)))
scaled <- model.matrix(models$least_squares) * sqrt(d$w)

hosmer_lemeshow <- function(y, p, cuts) {
  bin <- droplevels(cut(p, unique(cuts), include.lowest = TRUE))
  size <- table(bin); observed <- tapply(y, bin, sum); expected <- tapply(p, bin, sum)
  list(statistic = sum((observed - expected)^2 / (expected * (1 - expected / size))), df = nlevels(bin) - 2,
       events = as.vector(observed))
}
tied <- fit(event ~ grade + g, binomial); p <- round(fitted(tied), 12)
binary <- fit(event ~ x + z + w + m, binomial); q <- fitted(binary); lp <- predict(binary)
d$up <- pmax(lp, 0)^2; d$down <- pmin(lp, 0)^2
# Hosmer and Lemeshow's recipe, for rows that are all distinct.
v <- q * (1 - q); lean <- lm((1 - 2 * q) / v ~ x + z + w + m, d, weights = v)
counts <- models$poisson; excess <- ((d$count - fitted(counts))^2 - d$count) / fitted(counts)
nb <- glm.nb(count ~ x + g + offset(log(z)), d, control = glm.control(1e-12, 100))
nb_null <- glm.nb(count ~ offset(log(z)), d, control = glm.control(1e-12, 100))
powers <- powerTransform(lm(positive ~ x + g, d, weights = w))
profile <- boxcox(lm(positive ~ x + g, d, y = TRUE), lambda = c(-1, 0, 0.5, 1), plotit = FALSE)
curve <- function(score) roc(d$event, score, levels = 0:1, direction = "<", quiet = TRUE)
paired <- roc.test(curve(d$x), curve(d$grade), method = "delong")

jsonlite::write_json(list(
  data = d[setdiff(names(d), c("up", "down"))], residuals = lapply(models, residual_table),
  quantile = list(gamma = digest(qresid(models$gamma)), inverse_gaussian = digest(qresid(models$inverse_gaussian, summary(models$inverse_gaussian)$dispersion))),
  assumptions = cases,
  vif = lapply(models[c("least_squares", "poisson")], inflation),
  outlier = lapply(models[c("least_squares", "poisson")], outlier),
  condition_number = kappa(sweep(scaled, 2, sqrt(colSums(scaled^2)), "/"), exact = TRUE),
  hosmer_lemeshow = list(quantile = hosmer_lemeshow(d$event, p, quantile(p, 0:10 / 10)),
                         fixed = hosmer_lemeshow(d$event, p, 0:10 / 10)),
  stukel = anova(binary, fit(event ~ x + z + w + m + up + down, binomial), test = "Rao")$Rao[2],
  osius_rojek = (sum(residuals(binary, "pearson")^2) - n) / sqrt(deviance(lean)),
  overdispersion = test(t.test(excess))$statistic,
  overdispersion_lr = 2 * as.numeric(logLik(nb) - logLik(counts)),
  residuals_nb = residual_table(nb),
  mcfadden_nb = 1 - as.numeric(logLik(nb) / logLik(nb_null)),
  box_cox = list(lambda = unname(powers$lambda), profile = profile$y - profile$y[4]),
  roc = list(auc = as.numeric(auc(curve(d$grade))), variance = var(curve(d$grade)), versus = test(paired),
             limits = paired$conf.int, youden = as.list(coords(curve(d$x), "best")[1, -1]))),
  "tests/reference/diagnostics.json", dataframe = "columns", auto_unbox = TRUE, digits = I(12))
