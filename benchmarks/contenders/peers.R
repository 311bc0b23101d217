# The R peers. Like harness.py, this prints the time from a frame in memory, the extra peak memory and the objective.
arguments <- commandArgs(trailingOnly = TRUE)
task <- jsonlite::fromJSON(arguments[1])
frame <- as.data.frame(data.table::fread(task$csv, stringsAsFactors = TRUE))
params <- modifyList(list(alpha = 0), as.list(task$params))
formula_of <- function(terms) as.formula(paste("y ~", paste(terms, collapse = " + ")))

read_matrix <- function(stored) {
  read <- function(path, what, size) readBin(path, what, file.size(path) / size)
  values <- read(stored$values, "double", 8)
  if (!stored$is_sparse) return(matrix(values, stored$shape[1], byrow = TRUE))
  columns <- read(stored$columns, "integer", 4)
  Matrix::sparseMatrix(j = columns, p = read(stored$starts, "integer", 4), x = values, dims = stored$shape, index1 = FALSE)
}
given_matrix <- if (!is.null(task$matrix)) read_matrix(task$matrix)
folds <- if (!is.null(params$nfolds)) (seq_len(nrow(frame)) - 1) %% params$nfolds + 1
if (!is.null(params$fold_column)) folds <- frame[[params$fold_column]] + 1

# glmnet takes no missing value. They get the mean of all rows, which spares it an imputation in each fold.
model_matrix <- function() {
  is_factor <- sapply(frame[task$x], is.factor)
  numbers <- frame[task$x[!is_factor]]
  for (name in names(Filter(anyNA, numbers))) numbers[[name]][is.na(numbers[[name]])] <- mean(numbers[[name]], na.rm = TRUE)
  x <- as.matrix(numbers)
  if (!identical(params$standardize, FALSE)) x <- scale(x)
  factors <- as.list(frame[task$x[is_factor]])
  if (!is.null(params$interaction_pairs)) factors$pair <- interaction(frame[params$interaction_pairs[1, ]])
  for (values in factors) x <- cbind(x, Matrix::t(Matrix::fac2sparse(values)))
  x
}

fit_glmnet <- function() {
  glmnet::glmnet.control(fdev = 0, devmax = 1)  # It then finishes each path.
  x <- if (is.null(given_matrix)) model_matrix() else given_matrix
  # For least squares, glmnet divides the ridge by the response's standard deviation. This undoes that.
  spread <- if (task$family == "gaussian") sqrt(mean((frame$y - mean(frame$y))^2)) else 1
  total <- params$alpha + (1 - params$alpha) * spread
  options <- list(x = x, y = frame$y, family = task$family, alpha = params$alpha / total, lambda = task$lambdas * total, standardize = FALSE)
  if (!is.null(params$offset_column)) options$offset <- frame[[params$offset_column]]
  if (is.null(folds)) return(do.call(glmnet::glmnet, options))
  do.call(glmnet::cv.glmnet, c(options, list(foldid = folds)))
}

objective_glmnet <- function(model) {
  if (!is.null(folds)) return(min(model$cvm) / 2)
  last <- length(model$lambda)
  b <- if (is.list(model$beta)) unlist(lapply(model$beta, function(one) one[, last])) else model$beta[, last]
  net <- params$alpha * sum(abs(b)) + (1 - params$alpha) / 2 * sum(b^2)
  deviance(model)[last] / (2 * nrow(frame)) + task$lambdas[last] * net
}

glmmTMB_on <- function(threads) list(
  package = "glmmTMB",
  fit = function() {
    control <- glmmTMB::glmmTMBControl(parallel = threads)
    glmmTMB::glmmTMB(as.formula(task$formula), frame, task$family, control = control)
  },
  objective = function(model) -as.numeric(logLik(model))
)

contenders <- list(
  glmnet = list(package = "glmnet", fit = fit_glmnet, objective = objective_glmnet),
  mgcv = list(
    package = "mgcv",
    fit = function() {
      terms <- c(task$x, sprintf("s(%s, bs = 'cr', k = %d)", params$gam_columns, params$num_knots))
      formula <- if (is.null(task$formula)) formula_of(terms) else as.formula(task$formula)
      mgcv::bam(formula, family = task$family, data = frame, discrete = TRUE, nthreads = 2)
    },
    # Its own deviance is of the rounded columns.
    objective = function(model) {
      mu <- predict(model, frame, type = "response", discrete = FALSE)
      mean(model$family$dev.resids(frame$y, mu, 1)) / 2
    }
  ),
  car = list(
    package = "car",
    fit = function() {
      options(contrasts = c("contr.sum", "contr.poly"))
      frame$v0 <- frame$v0 - mean(frame$v0)
      car::Anova(lm(formula_of(sprintf("(%s)^2", paste(task$x, collapse = " + "))), frame), type = 3)
    },
    objective = function(table) sum(table[-1, "Sum Sq"])
  ),
  ordinal = list(
    package = "ordinal",
    fit = function() ordinal::clm(formula_of(task$x), data = frame),
    objective = function(model) -as.numeric(logLik(model)) / nrow(frame)
  ),
  lme4 = list(
    package = "lme4",
    fit = function() {
      lme4::lmer(as.formula(task$formula), frame, REML = FALSE, control = lme4::lmerControl(calc.derivs = FALSE))
    },
    objective = function(model) -as.numeric(logLik(model))
  ),
  glmmTMB = glmmTMB_on(threads = 1),  # which is its default
  `glmmTMB parallel` = glmmTMB_on(threads = 2)
)

megabytes <- function(field) as.numeric(gsub("[^0-9]", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1000
contender <- contenders[[arguments[2]]]
suppressMessages(library(contender$package, character.only = TRUE))
invisible(gc())
cat("5", file = "/proc/self/clear_refs")
before <- megabytes("VmRSS")
seconds <- system.time(model <- contender$fit())[["elapsed"]]
peak <- megabytes("VmHWM") - before
if (seconds < task$budget) seconds <- min(seconds, system.time(contender$fit())[["elapsed"]])
blas <- basename(dirname(extSoftVersion()[["BLAS"]]))
figures <- list(seconds = seconds, megabytes = peak, objective = contender$objective(model), blas = blas)
cat(jsonlite::toJSON(figures, auto_unbox = TRUE, digits = 15))
