# Rscript tests/reference/gam.R  (R 4.2.2, with mgcv and jsonlite)
library(mgcv)
set.seed(4)
n <- 250
d <- data.frame(x = round(runif(n), 3), z = round(runif(n), 3), u = round(runif(n), 3),
                g = sample(c("a", "b"), n, TRUE), w = sample(1:3, n, TRUE))
signal <- sin(6 * d$x) + 3 * (d$z - 0.5)^2 + 0.4 * (d$g == "b")
d$y <- round(signal + rnorm(n, 0, 0.5), 3)
d$event <- rbinom(n, 1, plogis(2 * signal - 1))
d$count <- rpois(n, exp(signal))
d$spread <- rnbinom(n, mu = exp(1 + signal), size = 3)
d$amount <- round(rgamma(n, 4) * exp(signal), 3)
new <- data.frame(x = c(-0.1, seq(0.05, 0.95, 0.1), 1.1), z = seq(0.95, 0.07, -0.08), u = 0.3, g = c("a", "b"))

case <- function(formula, distribution, smoothness = "reml", ...) {
  model <- list(type = "gam", formula = formula, smoothness = smoothness, ...)
  data <- transform(d, g = factor(g), prior = if (is.null(model$weights)) 1 else w)
  fit <- gam(as.formula(formula), distribution, data, weights = prior,
             method = c(reml = "REML", gcv = "GCV.Cp")[[smoothness]], control = list(scale.est = "pearson"))
  predicted <- predict(fit, new, se.fit = TRUE)
  table <- summary(fit)$s.table
  list(model = model, fit = as.vector(predicted$fit), std_error = as.vector(predicted$se.fit),
       deviance = deviance(fit), terms = I(rownames(table)), df_effective = I(unname(table[, 1])),
       df_reference = I(unname(table[, 2])), p_value = I(unname(table[, 4])),
       theta = if (!is.null(fit$family$getTheta)) fit$family$getTheta(TRUE))
}
cases <- list(
  case("y ~ g + s(x) + s(z) + s(u)", gaussian()),
  case("y ~ g + s(x) + s(z)", gaussian(), "gcv"),
  case("y ~ s(x, bs = 'cr', k = 12) + s(z, bs = 'cr')", gaussian(), weights = "w"),
  case("y ~ g + s(x, by = g) + s(z, k = 5, fx = TRUE)", gaussian()),
  case("y ~ s(x) + s(z, by = u)", gaussian()),
  case("y ~ g + s(x, z)", gaussian()),
  case("event ~ g + s(x) + s(z)", binomial(), family = "binomial"),
  case("event ~ s(x) + s(z)", binomial("probit"), family = "binomial", link = "probit"),
  case("count ~ s(x) + s(z) + offset(log(1 + u))", poisson(), family = "poisson"),
  case("count ~ s(x) + s(z)", poisson(), "gcv", family = "poisson"),
  case("spread ~ s(x) + s(z)", quasipoisson(), family = "quasipoisson"),
  case("spread ~ s(x) + s(z)", nb(), family = "negative_binomial"),
  case("amount ~ s(x) + s(z)", Gamma("log"), family = "gamma", link = "log", weights = "w"),
  case("amount ~ s(x) + s(z)", Gamma("log"), "gcv", family = "gamma", link = "log"),
  case("amount ~ s(x) + s(z)", inverse.gaussian("log"), family = "inverse_gaussian", link = "log")
)
jsonlite::write_json(list(data = d, new_data = new, cases = cases), "tests/reference/gam.json",
                     digits = 10, dataframe = "columns", auto_unbox = TRUE, null = "null")
