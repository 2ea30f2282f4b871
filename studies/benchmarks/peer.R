# Rscript peer.R CASE METHOD TABLE.csv
# Fits one of the cases of waiting.py with nlmixr2, on one thread, with the model and the starts of ppnlme's catalogue.
# The last line has the CPU seconds of the fit, those of the C compiler included, and the typical values.
suppressPackageStartupMessages(library(nlmixr2))
rxode2::setRxThreads(1L)

models <- list(
  theophylline = function() {
    ini({
      log_ka <- log(1); log_V <- log(20); log_CL <- log(1); sigma <- 1
      eta_ka ~ 0.5; eta_V ~ 0.5; eta_CL ~ 0.5
    })
    model({
      ka <- exp(log_ka + eta_ka)
      V <- exp(log_V + eta_V)
      CL <- exp(log_CL + eta_CL)
      linCmt() ~ add(sigma)
    })
  },
  mavoglurant = function() {
    ini({
      log_CL <- log(0.03); log_V <- log(0.05); log_Q <- log(0.03); log_Vp <- log(0.1); sigma <- 0.2
      eta_CL ~ 0.2; eta_V ~ 0.2; eta_Q ~ 0.2; eta_Vp ~ 0.2
    })
    model({
      CL <- exp(log_CL + eta_CL)
      V <- exp(log_V + eta_V)
      Q <- exp(log_Q + eta_Q)
      Vp <- exp(log_Vp + eta_Vp)
      linCmt() ~ lnorm(sigma)
    })
  },
  michaelis_menten = function() {
    ini({
      log_ka <- log(1); log_V <- log(50); log_Vmax <- log(800); log_Km <- log(200); sigma <- 0.3
      eta_ka ~ 0.2; eta_V ~ 0.2; eta_Vmax ~ 0.2; eta_Km ~ 0.2
    })
    model({
      ka <- exp(log_ka + eta_ka)
      V <- exp(log_V + eta_V)
      Vmax <- exp(log_Vmax + eta_Vmax)
      Km <- exp(log_Km + eta_Km)
      concentration <- central / V
      d/dt(depot) <- -ka * depot
      d/dt(central) <- ka * depot - Vmax * concentration / (Km + concentration)
      concentration ~ lnorm(sigma)
    })
  }
)

given <- commandArgs(trailingOnly = TRUE)
program <- models[[given[1]]]
records <- read.csv(given[3])
before <- proc.time()
fit <- nlmixr2(program, records, est = given[2], control = list(print = 0), table = list(cwres = FALSE))
spent <- proc.time() - before
seconds <- sum(spent[c("user.self", "sys.self", "user.child", "sys.child")], na.rm = TRUE)
typical <- exp(fit$theta[startsWith(names(fit$theta), "log_")])
figures <- sprintf('"%s": %g', c("seconds", sub("log_", "", names(typical))), c(seconds, typical))
cat(sprintf('\n{%s, "version": "%s"}\n', paste(figures, collapse = ", "), packageVersion("nlmixr2")))
