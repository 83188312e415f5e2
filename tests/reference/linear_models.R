# Writes linear_models.json. Run from this directory: Rscript linear_models.R
suppressMessages({library(nlme); library(plm); library(quantreg); library(sandwich)})
set.seed(5)
estimates <- function(b, v) list(term = I(names(b)), estimate = I(unname(b)), std_error = I(unname(sqrt(diag(v)))))

# Generalised least squares
n <- 60
series <- data.frame(x = round(rnorm(n), 2), g = rep(c("a", "b", "c"), each = 20),
  t = c(replicate(3, sort(sample(26, 20)))), w = round(runif(n, 0.5, 2), 2), row = 1:n)
series$y <- round(1 + series$x + c(arima.sim(list(ar = 0.6), n)), 3)
series$holed <- replace(series$y, c(7, 8, 30), NA)
series$zigzag <- round(series$x + c(arima.sim(list(ar = -0.7), n)), 3)
gls_case <- function(model, formula, ...) {
  fit <- gls(formula, series, ..., na.action = na.omit, control = glsControl(tolerance = 1e-10, msTol = 1e-12))
  summary <- list(log_likelihood = c(logLik(fit)), aic = AIC(fit), bic = BIC(fit), sigma = fit$sigma)
  if (!is.null(model$correlation)) summary$rho <- unname(coef(fit$modelStruct$corStruct, FALSE))
  list(model = c(list(type = "gls", formula = deparse(formula)), model),
    coefficients = estimates(coef(fit), vcov(fit)), summary = summary)
}
ar1 <- list(correlation = "ar1")
gls_cases <- list(
  reml = gls_case(ar1, y ~ x + g, corAR1()),
  ml = gls_case(c(ar1, method = "ml"), y ~ x + g, corAR1(), method = "ML"),
  negative = gls_case(ar1, zigzag ~ x, corAR1()),
  holes = gls_case(ar1, holed ~ x, corAR1(form = ~row)),
  groups = gls_case(c(ar1, group = "g"), y ~ x, corAR1(form = ~ 1 | g)),
  times = gls_case(c(ar1, group = "g", time = "t"), y ~ x, corAR1(form = ~ t | g)),
  weights = gls_case(c(ar1, weights = "w"), y ~ x, corAR1(), weights = varFixed(~ I(1 / w))),
  independent = gls_case(list(), y ~ x),
  # The test supplies this one's matrix, 0.5^|i - j|.
  given = gls_case(list(), holed ~ x, corAR1(0.5, form = ~row, fixed = TRUE), weights = varFixed(~ I(1 / w))))
gls_cases$given$model$weights <- "w"

# Quantile regression
n <- 150
spread <- data.frame(x = round(runif(n, 0, 4), 3), z = round(rnorm(n), 3), w = round(runif(n, 0.5, 2), 2))
spread$y <- round(with(spread, 1 + x - z + (1 + x / 2) * rnorm(n)), 4)
rq_case <- function(quantile, weighted = FALSE) {
  fit <- rq(y ~ x + z, quantile, spread, weights = if (weighted) w)
  null <- suppressWarnings(rq(y ~ 1, quantile, spread, weights = if (weighted) w))
  # The `rho` and logLik of a weighted fit leave the weights out, so they are not compared.
  loss <- function(f) sum((if (weighted) spread$w else 1) * resid(f) * (quantile - (resid(f) < 0)))
  list(model = c(list(type = "quantile", formula = "y ~ x + z", quantile = quantile), if (weighted) list(weights = "w")),
    coefficients = estimates(coef(fit), suppressWarnings(summary(fit, "nid", covariance = TRUE))$cov),
    summary = c(list(check_loss = loss(fit), pseudo_r2 = 1 - loss(fit) / loss(null)),
      if (!weighted) list(log_likelihood = c(logLik(fit)), aic = c(AIC(fit)))))
}
slopes <- suppressWarnings(anova(rq(y ~ x + z, c(0.25, 0.5, 0.75), spread)))$table

# Panels
full <- expand.grid(t = 1:7, id = 1:12)
full$x <- round(rnorm(84) + rnorm(12)[full$id], 2); full$v <- round(rnorm(84), 2)
full$z <- round(rnorm(12), 2)[full$id]; full$w <- round(runif(84, 0.5, 2), 2)
full$y <- round(with(full, 1 + x - v + z + 1.5 * rnorm(12)[id] + rnorm(84)), 3)
full$holed <- replace(full$y, c(3, 10, 11, 20, 43:46, 60, 78), NA)
kinds <- c(pooled = "pooling", within = "within", between = "between", first_difference = "fd", random = "random")
test <- function(h) list(statistic = unname(h$statistic), df = unname(h$parameter[1]), p_value = unname(h$p.value))
panel_case <- function(effects, formula) {
  run <- function(kind) plm(formula, full, index = c("id", "t"), model = kind)
  fit <- run(kinds[[effects]]); shown <- summary(fit)
  case <- list(model = list(type = "panel", formula = deparse(formula), entity = "id", time = "t", effects = effects),
    coefficients = estimates(coef(fit), vcov(fit)), p_values = I(unname(shown$coefficients[, 4])),
    summary = list(n_obs = nobs(fit), df_residual = df.residual(fit), r_squared = shown$r.squared[[1]], adj_r_squared = shown$r.squared[[2]]))
  if (effects != "between") case$robust <- sapply(paste0("HC", 0:3), function(type) I(unname(sqrt(diag(vcovHC(fit, type = type))))), simplify = FALSE)
  # For first differences plm's HC1 is smaller than its HC0: it divides by the undifferenced rows.
  if (effects == "first_difference") case$robust$HC1 <- case$robust$HC0 * sqrt(nobs(fit) / df.residual(fit))
  if (effects == "random") case$details <- list(
    variance_components = setNames(as.list(ercomp(fit)$sigma2), c("idiosyncratic", "entity")),
    f_test = test(pFtest(run("within"), run("pooling"))), breusch_pagan = test(plmtest(run("pooling"), type = "bp")),
    hausman = test(phtest(run("within"), fit)))
  case
}
formulas <- list(balanced = y ~ x + v, unbalanced = holed ~ x + v + z, trend = y ~ x + z + square)
full$square <- full$t^2
panel_cases <- unlist(lapply(formulas, function(f) sapply(names(kinds), panel_case, f, simplify = FALSE)), recursive = FALSE)
dummies <- lm(holed ~ x + v + factor(id), full, weights = w)
new <- data.frame(x = c(0, 1), v = c(2, -1), id = c(2, 7))
pooled <- lm(holed ~ x + v, full)

writeLines(jsonlite::toJSON(list(
  gls = list(data = series, cases = gls_cases),
  quantile = list(data = spread, equal_slopes = list(statistic = slopes$Tn, df = slopes$ndf),
    cases = list(median = rq_case(0.5), upper = rq_case(0.83), extreme = rq_case(0.03), weighted = rq_case(0.3, TRUE))),
  panel = list(data = full, cases = panel_cases, clustered_by_time = unname(sqrt(diag(vcovCL(pooled, ~t, type = "HC1")))),
    dummies = list(coefficients = estimates(coef(dummies)[2:3], vcov(dummies)[2:3, 2:3]),
      summary = list(log_likelihood = c(logLik(dummies)), aic = AIC(dummies), sigma = sigma(dummies)),
      new = new, confidence = unname(predict(dummies, new, interval = "confidence"))))
), auto_unbox = TRUE, digits = I(12), dataframe = "columns", na = "null"), "linear_models.json")
