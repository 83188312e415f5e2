# Writes selection.json. Run from this directory: Rscript selection.R
suppressMessages({library(glmnet); library(pls); library(MASS); library(nnet); library(pscl)})
set.seed(11)
n <- 90
d <- data.frame(a = round(rnorm(n, 2), 2), b = round(rnorm(n, 50, 10), 1), c = round(runif(n), 2),
  g = sample(c("p", "q", "r"), n, TRUE), h = sample(c("u", "v"), n, TRUE),
  w = round(runif(n, 0.5, 2), 1), o = round(rnorm(n) / 3, 2), size = sample(2:9, n, TRUE),
  fold = sample(rep(1:5, length.out = n)))
d$e <- round(d$a + rnorm(n) / 2, 2)
d$twice <- 2 * d$a
signal <- with(d, (a - 2) * (0.5 + (h == "v")) - 0.04 * (b - 50) + 0.7 * (g == "q"))
d$y <- round(3 + 2 * signal + rnorm(n, sd = 1.5), 2)
d$event <- rbinom(n, 1, plogis(signal))
d$hits <- rbinom(n, d$size, plogis(signal / 2))
d$count <- rnbinom(n, 4, mu = exp(1 + signal / 2)) * rbinom(n, 1, 0.85)
d$class <- as.character(cut(signal + rlogis(n) / 2, c(-Inf, -0.5, 0.8, Inf), c("k1", "k2", "k3")))
d$holed <- replace(d$o, c(3, 20, 41, 77), NA)

# The elastic net
side <- "a + b + c + e + g + h"
responses <- list(gaussian = "y", binomial = "event", grouped = "cbind(hits, size - hits)", poisson = "count")
net <- function(fitter, kind, alpha, extras = FALSE, intercept = TRUE, ...) {
  x <- model.matrix(as.formula(paste("~", side, if (!intercept) "- 1")), d)
  y <- if (kind == "grouped") with(d, cbind(size - hits, hits)) else d[[responses[[kind]]]]
  family <- if (kind == "grouped") "binomial" else kind
  model <- list(formula = paste(responses[[kind]], "~", side, if (!intercept) "- 1"), family = family,
    penalty = list(alpha = alpha))
  if (extras) model <- c(model, weights = "w", offset = "o")
  list(model = model, fit = fitter(if (intercept) x[, -1] else x, y, family = family, alpha = alpha,
    intercept = intercept, weights = if (extras) d$w else rep(1, n), offset = if (extras) d$o,
    thresh = 1e-22, maxit = 1e8, ...))
}
fits <- list()
for (kind in names(responses)) for (alpha in c(0, 0.4, 1)) for (form in c("plain", "extras", "origin", "raw")) {
  found <- net(glmnet, kind, alpha, form != "plain", form != "origin", lambda = 0.06, standardize = form != "raw")
  found$model$penalty <- list(alpha = alpha, lambda = 0.06, standardize = form != "raw")
  b <- as.numeric(coef(found$fit))
  fits[[paste(kind, alpha, form)]] <- list(model = found$model,
    estimate = if (form == "origin") b[-1] else b, deviance_explained = found$fit$dev.ratio)
}
path_case <- function(kind, alpha, extras) {
  whole <- net(glmnet, kind, alpha, extras)
  cv <- net(cv.glmnet, kind, alpha, extras, lambda = whole$fit$lambda, foldid = d$fold)$fit
  at <- unique(round(seq(2, length(cv$lambda), length.out = 8)))
  list(model = whole$model, length = length(whole$fit$lambda), at = at - 1, lambda = cv$lambda[at],
    n_nonzero = whole$fit$df[at], deviance_explained = whole$fit$dev.ratio[at], a = unname(whole$fit$beta["a", at]),
    cv_deviance = cv$cvm[at], cv_std_error = cv$cvsd[at], lambda_min = cv$lambda.min, lambda_1se = cv$lambda.1se)
}
paths <- list(lasso = path_case("gaussian", 1, FALSE), ridge = path_case("gaussian", 0, FALSE),
  weighted = path_case("gaussian", 0.5, TRUE), logit = path_case("binomial", 1, FALSE),
  grouped = path_case("grouped", 0.5, TRUE), poisson = path_case("poisson", 1, TRUE))

# Stepwise searches
step_case <- function(formula, family, direction, criterion = "aic", keep = NULL, start = NULL, extras = FALSE) {
  rows <<- d[complete.cases(d[all.vars(as.formula(formula))]), ]
  lower <- reformulate(c("1", keep))
  first <- if (direction == "forward" || !is.null(start)) update(as.formula(formula), reformulate(c("1", keep, start))) else as.formula(formula)
  fit <- eval(bquote(glm(.(first), .(as.name(family)), rows, weights = .(if (extras) quote(w)), offset = .(if (extras) quote(o)))))
  found <- step(fit, list(lower = lower, upper = as.formula(formula)), direction = direction, trace = 0,
    k = if (criterion == "aic") 2 else log(nrow(rows)))
  model <- c(list(formula = formula, family = family), if (extras) list(weights = "w", offset = "o"))
  request <- list(model = model, direction = direction, criterion = criterion)
  if (!is.null(keep)) request$keep <- I(keep)
  if (!is.null(start)) request$start <- I(start)
  with(found$anova, list(request = request, step = I(as.character(Step)), df = I(abs(Df)), deviance = I(Deviance),
    df_residual = I(`Resid. Df`), residual_deviance = I(`Resid. Dev`), score = I(AIC)))
}
steps <- list(
  backward = step_case("y ~ (a + b + g + h)^2 + c + e", "gaussian", "backward"),
  forward = step_case("y ~ (a + b + g + h)^2 + c + e", "gaussian", "forward", "bic", extras = TRUE),
  both = step_case("event ~ a * h + b * g + c + e", "binomial", "both"),
  returning = step_case("y ~ a * h + b + c + e + g", "gaussian", "both", start = c("c", "e")),
  kept = step_case("count ~ a * h + b + c + e + g", "poisson", "both", "bic", keep = "c", extras = TRUE),
  grouped = step_case("cbind(hits, size - hits) ~ a * h + b + c + g", "binomial", "forward", keep = "c"),
  missing = step_case("y ~ poly(a, 2) + b + holed + g", "gaussian", "backward"),
  aliased = step_case("y ~ a + twice + b + c", "gaussian", "backward"))
chosen <- function(fit) list(terms = I(attr(terms(fit), "term.labels")), aic = AIC(fit))
d$ordered <- factor(d$class)
invisible(capture.output(others <- list(
  multinomial = chosen(step(multinom(class ~ a * h + b + c + e + g, d, reltol = 1e-14, maxit = 1000), trace = 0)),
  ordinal = chosen(step(polr(ordered ~ a * h + b + c + e + g, d), trace = 0)),
  negative_binomial = chosen(step(glm.nb(count ~ a * h + b + c + e + g, d), trace = 0)))))
d$ordered <- NULL

# Principal components
component_case <- function(scale) {
  pca <- prcomp(model.matrix(~ a + b + c + e + g, d)[, -1], scale. = scale)
  fit <- pcr(y ~ a + b + c + e + g, ncomp = 3, data = d, scale = scale)
  list(std_dev = pca$sdev, loadings = unname(pca$rotation), scores = unname(pca$x[1:4, ]),
    slopes = c(coef(fit, 3)) / if (scale) unname(fit$scale) else 1, fitted = unname(fitted(fit)[1:4, 1, 3]),
    r_squared = c(R2(fit)$val)[-1])
}
components <- list(raw = component_case(FALSE), standardized = component_case(TRUE))

# Discriminant analysis
lda_case <- function(formula, ...) {
  fit <- lda(as.formula(formula), d, ...)
  list(formula = formula, prior = unname(fit$prior), means = unname(fit$means), scaling = unname(fit$scaling),
    svd = I(fit$svd), posterior = unname(predict(fit)$posterior[1:6, ]),
    confusion = unclass(unname(table(d[[all.vars(as.formula(formula))[1]]], predict(fit)$class))))
}
discriminants <- list(plain = lda_case("class ~ a + b + c + g"), two = lda_case("event ~ a * h + b"),
  priors = lda_case("class ~ a + b + c + g", prior = c(0.6, 0.3, 0.1)))

jsonlite::write_json(list(data = d, fits = fits, paths = paths, steps = steps, others = others,
  components = components, discriminants = discriminants),
  "selection.json", dataframe = "columns", digits = I(10), auto_unbox = TRUE, na = "null")
