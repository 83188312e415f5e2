# Rscript tests/reference/covariances.R  (R 4.2.2, with sandwich, survey and jsonlite)
suppressMessages({library(sandwich); library(survey)})
set.seed(21)
n <- 160
d <- data.frame(firm = sample(20, n, TRUE), year = sample(16, n, TRUE), area = sample(18, n, TRUE),
                day = sample(n), f = sample(c("a", "b", "c"), n, TRUE), w = round(runif(n, 5, 60), 1))
d$x <- round(rnorm(n) + rnorm(20)[d$firm] + rnorm(16)[d$year] + sin(d$day / 9), 2)
d$y <- round(d$x + rnorm(n) + rnorm(20)[d$firm] + rnorm(16)[d$year] + 2 * cos(d$day / 7), 2)
d$b <- as.numeric(d$y + rlogis(n) > 0)
d$k <- cut(d$y + rlogis(n), c(-Inf, -1, 1, Inf), labels = FALSE)
d$region <- d$firm %% 4
d$lone <- ifelse(d$firm == 7, 9, d$region)
d$gappy <- ifelse(d$firm == 3 | d$day < 6, NA, d$x)
exact <- list(epsilon = 1e-14)
fits <- list(linear = lm(y ~ x, d), logit = glm(b ~ x, binomial, d, control = exact))
errors <- function(v) unname(sqrt(diag(v)))

options(survey.lonely.psu = "adjust")
design <- function(ids = ~1, strata = NULL) svydesign(ids, strata = strata, weights = ~w, data = d, nest = TRUE)
table <- function(fit) {
  list(estimate = unname(coef(fit)), std_error = errors(vcov(fit)), df = fit$df.residual)
}
both <- design(~firm, ~region)
full <- svyglm(y ~ x + f, both)
term <- regTermTest(full, ~f)
ordinal <- svyolr(factor(k) ~ x, both, control = list(reltol = 1e-14))

jsonlite::write_json(list(
  data = as.list(d),
  two_ways = lapply(fits, function(fit) sapply(c("HC0", "HC1", "HC2", "HC3"), simplify = FALSE,
    function(type) errors(vcovCL(fit, ~ firm + year, type = type)))),
  three_ways = errors(vcovCL(fits$linear, ~ firm + year + area, type = "HC1")),
  newey_west = lapply(fits, function(fit) list(
    rows = errors(NeweyWest(fit, 3, prewhite = FALSE)),
    days = errors(NeweyWest(fit, 5, d$day, prewhite = FALSE)),
    automatic = errors(NeweyWest(fit, order.by = d$day, prewhite = FALSE)),
    years = errors(vcovPL(fit, d$firm, d$year, lag = 2, adjust = FALSE)))),
  survey = list(
    rows = table(svyglm(y ~ x, design())),
    strata = table(svyglm(y ~ x, design(strata = ~region))),
    nested = table(svyglm(y ~ x, design(~year, ~region))),
    probit = table(svyglm(b ~ x, both, family = quasibinomial("probit"), control = exact)),
    domain = table(svyglm(y ~ x, subset(both, firm > 5 & f != "a"))),
    domain_of_rows = table(svyglm(y ~ x, subset(design(strata = ~region), f != "a"))),
    missing = table(svyglm(y ~ gappy, both)),
    lone = table(svyglm(y ~ x, design(~firm, ~lone)))),
  term = list(statistic = c(term$Ftest), df = term$ddf, p_value = c(term$p)),
  ordinal = table(ordinal)
), "tests/reference/covariances.json", digits = 9, auto_unbox = TRUE, na = "null")
