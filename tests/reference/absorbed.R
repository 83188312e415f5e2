# Absorbed factors by fixest. Run: Rscript tests/reference/absorbed.R
library(fixest)
set.seed(17)
n <- 200
d <- data.frame(x = round(rnorm(n), 2), z = round(rnorm(n), 2), firm = c(sample(30, n - 2, TRUE), 31, 32),
                year = sample(6, n, TRUE), w = round(runif(n, 0.5, 2), 2))
d$region <- d$firm %% 8
eta <- with(d, 0.4 * x - 0.3 * z + rnorm(32, 0, 0.5)[firm] + year / 10)
d$y <- round(eta + rnorm(n), 2)
d$count <- rpois(n, exp(eta)) * (d$firm > 2)
d$event <- rbinom(n, 1, plogis(eta))
case <- function(response, family, absorb, cluster, weights = NULL) {
  formula <- as.formula(paste(response, "~ x + z |", paste(sub(":", "^", absorb), collapse = "+")))
  m <- feglm(formula, d, family, weights = if (length(weights)) d$w else rep(1, n), cluster = cluster,
             fixef.tol = 1e-10, glm.tol = 1e-12, notes = FALSE, ssc = ssc(G.df = "conventional"))
  model <- list(formula = paste(response, "~ x + z"), family = family, absorb = I(absorb))
  model$weights <- weights
  list(model = model, cluster = cluster, estimate = unname(coef(m)), std_error = as.numeric(se(m)),
       n_obs = nobs(m), deviance = deviance(m))
}
cases <- list(case("y", "gaussian", c("firm", "year"), "firm"),
              case("y", "gaussian", "firm", "region", "w"),
              case("y", "gaussian", c("firm", "year"), "w"),
              case("y", "gaussian", c("firm", "year"), c("firm", "w")),
              case("y", "gaussian", "region:year", "firm"),
              case("count", "poisson", c("firm", "year"), "region"),
              case("event", "binomial", c("firm", "year"), "firm"))
values <- function(v) if (is.list(v)) {
  inner <- vapply(v, values, "")
  if (is.null(names(v))) sprintf("[%s]", toString(inner))
  else sprintf("{%s}", toString(sprintf('"%s": %s', names(v), inner)))
} else {
  text <- toString(if (is.character(v)) sprintf('"%s"', v) else sprintf("%.15g", v))
  if (length(v) > 1 || inherits(v, "AsIs")) sprintf("[%s]", text) else text
}
writeLines(values(list(data = d, cases = cases)), "tests/reference/absorbed.json")
