# Rscript tests/reference/design.R
# Names and values of model.matrix, on training rows and on new rows that lie outside their range.
# A column is stored as its product with cos(1), cos(2), ..., which keeps the file small.
library(splines)
invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(1)
simulate <- function(n, spread) data.frame(
  y = round(rnorm(n), 2), x = round(runif(n, 3 - spread, 3 + spread), 2), z = round(rnorm(n, 0, spread), 3),
  k = sample(rep_len(c(4, 10, 8), n)), a = sample(rep_len(c("p", "Q"), n)),
  b = sample(rep_len(c("lo", "mid", "hi"), n)), g = sample(rep_len(letters[1:6], n)),
  flag = sample(rep_len(c(TRUE, FALSE), n)), tied = pmax(0, round(rnorm(n, 0.1, spread), 1)),
  `body mass` = round(runif(n), 2), `größe` = round(runif(n), 2), `if` = round(runif(n), 2),
  check.names = FALSE
)
train <- simulate(36, 1)
new <- simulate(8, 2.5)

formulas <- c(
  "1", "0 + x", "x - 1", "-1 + a + b", "x + a - 1", "x - 0", "0 + a + 1", "x + -1", "a * b", "a:b",
  "a:b - 1", "a + a:b", "b + a:b", "a:b + a + b", "b:a + a + b", "a / b", "a / (b + x)",
  "(a + b) / x", "a / b / x", "b + a %in% b", "(a + x) %in% (b + flag)", "x:a", "x:a - 1",
  "x + x:a - 1", "x:a + x:b", "x:z:a + x:b", "a:b:flag + a:b", "a:x + a:b", "a * b * x - a:b:x",
  "a * b * flag - a", "(a + b + x)^2", "(x + z + a + flag)^3 - x:z", "(a + b:x)^2", "x^2 + x",
  "(x + z) * (a + flag)", "(x + z):(a + b)", "(1 + x) * a", "x + z - (x - z)", "flag", "flag - 1",
  "flag:x", ". - g - b", "(. - g - b - a - flag - k - tied - x - z)^2", "`body mass` * a + größe + `if` + `x`",
  "factor(k)", "as.factor(k):x", "factor(k) * a - 1", "factor(x > 3)", "factor(k / 10 * 3)", "factor(flag)",
  "I(x/z) + I(x*z) + I(x**2) + I(-x^2+2*z) + I(2^-x) + I((x+1)*(z-1)) + I(x^z^2)",
  "I(k%%3) + I(k%/%3) + I(z %% -0.7) + I(x - z - 1) + I(x / 2 / z * 3) + I(- -x) + I(+x)",
  "I(x*100000) + I(x*10000) + I(x*.0001) + I(x*0.001) + I(x*1.50) + I(x*123456789012) + I(x*1e-15) + I(x*0.1234567890123456789)",
  "I(x>3) + I(z<=0) + I(k==4) + I(k!=8):x", "I(x > 3 & z < 0 | !flag) + I(!x > 3) + I((x > 3) * z) + I(flag + 1)",
  "I(b == 'lo') + I(\"p\" != a) + I(k == '4') + I(flag == TRUE):x + I(factor(k) == 8)", "I(b) + I(x > 100)",
  "log(x) + log2(x) + log10(x) + log1p(x) + exp(z) + sqrt(x) + abs(z) + sin(2*pi*x) + cos(z)",
  "log(x, 3) + log(x, base = 2) + log(base = k, x) + log(x + 1, exp(1))",
  "scale(x) + scale(z, scale = FALSE) + scale(k, center = FALSE) + scale(tied, center = 1, scale = 2) + scale(log(x), center = F, scale = T)",
  "poly(x, 1)", "poly(x)", "poly(x, 2L)", "poly(x, degree = 6)", "poly(x,3,raw=TRUE) + poly(z, 1, raw = T)",
  "poly(log(x), 2) * b", "b * poly(x, 2)", "poly(x, 2):poly(z, 2)", "a:poly(x, 2):b", "poly(x, 2):z:b",
  "ns(x)", "ns(x, 2)", "ns(x, df = 5)", "ns(x, df = 4, intercept = TRUE) - 1", "ns(z, knots = c(0.5, -0.5))",
  "ns(x, knots = 3, Boundary.knots = c(2.5, 3.5))", "ns(x, df = 3, Boundary.knots = c(2.2, 3.7))", "ns(x, 3):a",
  "ns(tied, df = 4)", "bs(x)", "bs(x, df = 6)", "bs(x, df = 3, degree = 1)", "bs(x, degree = 2, knots = c(2.5, 3))",
  "bs(x, df = 6, intercept = TRUE) - 1", "bs(z, knots = c(0, 0), Boundary.knots = c(-1, 1))", "bs(tied, df = 6)",
  "ns(x, knots = c(3, 3, 3, 3, 3))", "bs(x, knots = c(3, 3), degree = 1)",
  "x + offset(log(k)) + offset(z)"
)
cases <- lapply(formulas, function(rhs) list(rhs = rhs))
for (contrast in c("sum", "helmert", "poly")) {
  for (rhs in c("g", "a * b", "b * x - 1", "x + a:b")) {
    used <- intersect(c("a", "b", "g"), all.vars(str2lang(rhs)))
    cases[[length(cases) + 1]] <- list(rhs = rhs, contrasts = as.list(setNames(rep(contrast, length(used)), used)))
  }
}
cases[[length(cases) + 1]] <- list(rhs = "b * k", levels = list(b = c("mid", "lo", "hi"), k = c(10, 4, 8)))

summarise <- function(matrix) I(as.vector(crossprod(matrix, cos(seq_len(nrow(matrix))))))
describe <- function(case) {
  for (name in names(case$levels)) {
    train[[name]] <- factor(train[[name]], case$levels[[name]])
    new[[name]] <- factor(new[[name]], case$levels[[name]])
  }
  contrasts <- if (length(case$contrasts)) lapply(case$contrasts, function(name) paste0("contr.", name))
  frame <- model.frame(as.formula(paste("y ~", case$rhs)), train)
  model <- terms(frame)
  fresh <- suppressWarnings(model.frame(model, new, xlev = .getXlevels(model, frame)))
  matrix <- model.matrix(model, frame, contrasts)
  c(case, list(
    names = I(colnames(matrix)), assign = I(attr(matrix, "assign")), labels = I(attr(model, "term.labels")),
    train = summarise(matrix), new = summarise(model.matrix(model, fresh, contrasts)),
    offset = sum(model.offset(fresh))
  ))
}
jsonlite::write_json(
  list(train = as.list(train), new = as.list(new), cases = lapply(cases, describe)),
  "tests/reference/design.json", auto_unbox = TRUE, digits = I(12)
)
