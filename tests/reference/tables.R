# Writes tables.json. Run from this directory: Rscript tables.R
suppressMessages({library(vcd); library(MASS)})
set.seed(11)
htest <- function(h) list(statistic = unname(h$statistic), df = unname(h$parameter), p_value = h$p.value)
chi <- function(statistic, df) list(statistic = statistic, df = df, p_value = pchisq(statistic, df, lower.tail = FALSE))
poisson_fit <- function(formula, data) glm(formula, poisson, data, control = list(epsilon = 1e-13, maxit = 100))
lack_of_fit <- function(fit) chi(deviance(fit), df.residual(fit))
long <- function(x) setNames(as.data.frame(as.table(x)), c("r", "c", if (length(dim(x)) == 3) "s", "n"))

two_way <- function(x) {
  test <- suppressWarnings(chisq.test(x, correct = FALSE))
  d <- long(x); u <- as.integer(d$r); v <- as.integer(d$c)
  uniform <- poisson_fit(n ~ r + c + I(u * v), cbind(d, u, v))
  axes <- corresp(x, nf = min(dim(x)) - 1)
  list(data = d, expect = list(
    pearson = htest(test), likelihood_ratio = lack_of_fit(poisson_fit(n ~ r + c, d)),
    cramers_v = assocstats(x)$cramer,
    table = list(counts = x, expected = test$expected, standardized_residuals = test$stdres),
    linear_by_linear = c(chi((sum(x) - 1) * cor(rep(u, d$n), rep(v, d$n))^2, 1), list(model = list(
      estimate = unname(tail(coef(uniform), 1)), std_error = sqrt(tail(c(vcov(uniform)), 1)),
      goodness_of_fit = lack_of_fit(uniform)))),
    correspondence = list(inertias = I(axes$cor^2))),
    row_coordinates = as.matrix(axes$rscore) %*% diag(axes$cor, length(axes$cor)),
    column_coordinates = as.matrix(axes$cscore) %*% diag(axes$cor, length(axes$cor)))
}

square <- function(x) {
  d <- long(x); u <- as.integer(d$r); v <- as.integer(d$c)
  d$pair <- factor(paste(pmin(u, v), pmax(u, v)))
  k <- nrow(x); gap <- (rowSums(x) - colSums(x))[-k]
  covariance <- (diag(rowSums(x) + colSums(x)) - x - t(x))[-k, -k]
  list(data = long(x), expect = list(
    symmetry = htest(mcnemar.test(x, correct = FALSE)),
    marginal_homogeneity = chi(c(gap %*% solve(covariance, gap)), k - 1),
    quasi_symmetry = lack_of_fit(poisson_fit(n ~ pair + r, d)),
    quasi_independence = lack_of_fit(poisson_fit(n ~ r + c, d[u != v, ]))))
}

three_way <- function(x) {
  d <- long(x)
  test <- mantelhaen.test(x, correct = FALSE)
  formulas <- c("r+c+s", "r*c+s", "r*s+c", "c*s+r", "r*c+r*s", "r*c+c*s", "r*s+c*s", "(r+c+s)^2", "r*c*s")
  models <- lapply(formulas, function(f) {
    fit <- poisson_fit(as.formula(paste("n ~", f)), d)
    list(deviance = deviance(fit), pearson = sum(resid(fit, "pearson")^2), df = df.residual(fit), aic = AIC(fit))
  })
  expect <- list(mantel_haenszel = htest(test), log_linear = models)
  if (all(dim(x)[1:2] == 2)) {
    psi <- unname(test$estimate)
    expect$mantel_haenszel$odds_ratio <- list(estimate = psi, conf_low = test$conf.int[1], conf_high = test$conf.int[2])
    # The expected counts under the common odds ratio come from a fit with that ratio as an offset.
    fit <- poisson_fit(n ~ r * s + c * s + offset(first), cbind(d, first = log(psi) * (d$r == "A" & d$c == "A")))
    m <- array(fitted(fit), dim(x)); gap <- (x - m)[1, 1, ]; variance <- 1 / apply(1 / m, 3, sum)
    expect$breslow_day <- chi(sum(gap^2 / variance) - sum(gap)^2 / sum(variance), dim(x)[3] - 1)
  }
  list(data = d, expect = expect)
}

draw <- function(shape, mean) array(rpois(prod(shape), mean * rgamma(prod(shape), 6, 6)), shape)
exact <- function(x) list(table = x, p_value = fisher.test(x, workspace = 2e7)$p.value)
shapes <- list(c(2, 2), c(2, 3), c(3, 2), c(3, 3), c(2, 9), c(3, 5), c(4, 4), c(6, 3))
tables <- c(lapply(shapes, draw, 3), list(draw(c(2, 2), 5000), draw(c(3, 3), 25), draw(c(5, 5), 1.2),
  diag(12, 3) + 1, matrix(c(400, 3, 2, 500), 2), matrix(4, 3, 3), diag(7), matrix(c(5, 0, 0, 4), 2)))
fourfold <- matrix(c(12, 5, 7, 16), 2)
conditional <- fisher.test(fourfold, conf.level = 0.9)
woolf <- confint(loddsratio(fourfold, log = FALSE), level = 0.9)

writeLines(jsonlite::toJSON(list(
  analyses = list(
    two_way = two_way(draw(c(4, 5), 20)), two_rows = two_way(draw(c(2, 4), 30)),
    square = square(draw(c(5, 5), 12) + diag(40, 5)),
    fourfold_strata = three_way(draw(c(2, 2, 5), 15)), wide_strata = three_way(draw(c(3, 4, 3), 12))),
  fisher = lapply(tables, exact),
  fourfold = list(table = fourfold, woolf = c(woolf), conditional = unname(c(conditional$estimate, conditional$conf.int)))
), auto_unbox = TRUE, digits = I(13), dataframe = "columns"), "tables.json")
