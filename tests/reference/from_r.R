# Makes from_r.json. Run it in this folder with: Rscript from_r.R
library(survival)
library(msm)
library(cmprsk)

json <- function(x, depth = 0) {
  gap <- if (depth < 2) "\n" else ""
  if (is.list(x)) {
    fields <- paste0(gap, strrep(" ", min(depth, 1)), '"', names(x), '": ', sapply(x, json, depth + 1))
    return(paste0("{", paste(fields, collapse = ","), "}"))
  }
  if (is.matrix(x)) return(paste0("[", paste(apply(x, 1, json, 2), collapse = ", "), "]"))
  text <- if (is.character(x)) paste0('"', x, '"') else ifelse(is.na(x), "NaN", sprintf("%.13g", x))
  paste0("[", paste(text, collapse = ", "), "]")
}
first <- function(x) head(unname(x), 25)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
exact <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
out <- list(versions = list(survival = as.character(packageVersion("survival")), msm = as.character(packageVersion("msm"))))

# Months tie heavily. Every fifth woman enters late.
g <- transform(gbsg, month = ceiling(rfstime / 30), w = 1 + size / 50, id = seq_along(age) %/% 3, off = log1p(pgr) / -5)
g$entry <- ifelse(seq_len(nrow(g)) %% 5 == 0, g$month %/% 2, 0)
new <- data.frame(hormon = c(0, 1), age = c(45, 60), nodes = c(8, 2), meno = c(0, 1), off = c(0, -0.5))
months <- c(6, 24, 50.5, 80)

for (ties in c("efron", "breslow")) {
  full <- coxph(Surv(entry, month, status) ~ hormon + age + nodes + strata(meno) + offset(off), g,
                weights = w, cluster = id, ties = ties, control = tight)
  plain <- coxph(Surv(month, status) ~ hormon + age + nodes, g, ties = ties, robust = TRUE, control = tight)
  layered <- coxph(Surv(entry, month, status) ~ hormon + age + nodes + strata(meno), g, ties = ties, control = tight)
  naive <- update(plain, robust = FALSE)
  curves <- summary(survfit(naive, new), times = months)
  by_stratum <- summary(survfit(layered, new), times = months)
  base <- basehaz(layered, centered = FALSE)
  out[[paste0("cox_full_", ties)]] <- list(
    coef = coef(full), se_robust = sqrt(diag(full$var)), se_model = sqrt(diag(full$naive.var)), loglik = full$loglik[2],
    dfbeta = first(residuals(full, "dfbeta", collapse = g$id, weighted = TRUE)),
    martingale = first(residuals(full, "martingale")))
  out[[paste0("cox_plain_", ties)]] <- list(
    coef = coef(plain), se_robust = sqrt(diag(plain$var)), se_model = sqrt(diag(plain$naive.var)), loglik = plain$loglik[2],
    dfbeta = first(residuals(plain, "dfbeta")), martingale = first(residuals(plain, "martingale")),
    deviance = first(residuals(plain, "deviance")), schoenfeld = first(residuals(plain, "schoenfeld")),
    scaledsch = first(residuals(naive, "scaledsch")),
    survival = t(curves$surv), survival_se = t(curves$std.err),
    median = c(quantile(survfit(naive, new, conf.type = "log-log"), 0.25)$quantile),
    median_lower = c(quantile(survfit(naive, new, conf.type = "log-log"), 0.25)$lower),
    median_upper = c(quantile(survfit(naive, new, conf.type = "log-log"), 0.25)$upper),
    rmst = summary(survfit(naive, new), rmean = 60)$table[, "rmean"],
    zph_km = cox.zph(naive)$table[, "chisq"], zph_log = cox.zph(naive, "log")$table[, "chisq"],
    zph_rank = cox.zph(naive, "rank")$table[, "chisq"], zph_identity = cox.zph(naive, "identity")$table[, "chisq"])
  out[[paste0("cox_layered_", ties)]] <- list(
    base = sapply(split(base, base$strata), function(b) b$hazard[findInterval(months, b$time)]),
    survival = matrix(by_stratum$surv, 2, byrow = TRUE), survival_se = matrix(by_stratum$std.err, 2, byrow = TRUE))
}

for (dist in c("weibull", "lognormal", "loglogistic")) {
  f <- survreg(Surv(rfstime, status) ~ hormon + age + nodes, g, dist = dist, control = exact)
  q <- predict(f, new, type = "quantile", p = c(0.1, 0.5, 0.9), se.fit = TRUE)
  out[[paste0("aft_", dist)]] <- list(
    coef = coef(f), scale = f$scale, se_model = sqrt(diag(f$var)), loglik = f$loglik[2],
    se_robust = sqrt(diag(update(f, robust = TRUE)$var)), dfbeta = first(residuals(f, "dfbeta")),
    quantile = q$fit, quantile_se = q$se.fit)
}
f <- survreg(Surv(rfstime, status) ~ hormon + age + offset(off), g, control = exact)
out$aft_offset <- list(coef = coef(f), scale = f$scale, loglik = f$loglik[2])

f <- coxph(Surv(time, status) ~ log(age) + factor(ph.ecog) + sex * wt.loss, lung, robust = TRUE, control = tight)
out$lung_formula <- list(coef = coef(f), se_robust = sqrt(diag(f$var)), n = f$n)

km <- summary(survfit(Surv(entry, month, status) ~ 1, g, conf.type = "log-log"), times = months)
wkm <- summary(survfit(Surv(entry, month, status) ~ 1, g, weights = w, id = seq_len(nrow(g)), cluster = id, robust = TRUE), times = months)
out$kaplan_meier <- list(survival = km$surv, se = km$std.err, lower = km$lower, upper = km$upper,
                         cumhaz = km$cumhaz, cumhaz_se = km$std.chaz, weighted = wkm$surv, weighted_se = wkm$std.err)

# Yearly visits make intervals. Every fourth event is seen exactly.
year <- g$rfstime / 365.25
seen <- seq_along(year) %% 4 == 0
lower <- ifelse(g$status == 0 | seen, year, floor(year))
upper <- ifelse(g$status == 0, NA, ifelse(seen, year, floor(year) + 1))
for (dist in c("weibull", "lognormal")) {
  f <- survreg(Surv(ifelse(lower == 0, NA, lower), upper, type = "interval2") ~ hormon + nodes, g, dist = dist, control = exact)
  out[[paste0("interval_", dist)]] <- list(coef = coef(f), scale = f$scale, se_model = sqrt(diag(f$var)), loglik = f$loglik[2])
}

# Illness and death. A progression in the month of the last contact is put half a month earlier.
m <- transform(mgus2, ptime = ifelse(pstat == 1 & ptime == futime, ptime - 0.5, ptime))
ill <- subset(m, pstat == 1)
rows <- rbind(
  data.frame(id = m$id, from = 1, to = ifelse(m$pstat == 1, 2, 3 * m$death), entry = 0, time = m$ptime),
  data.frame(id = ill$id, from = 2, to = 3 * ill$death, entry = ill$ptime, time = ill$futime))
aj <- summary(survfit(Surv(entry, time, factor(to, c(0, 2, 3))) ~ 1, rows, id = id), times = c(12, 60, 120, 300))
out$aalen_johansen <- list(probability = aj$pstate, se = aj$std.err)
visits <- rbind(data.frame(id = m$id, state = 1, time = 0),
                with(rows, data.frame(id = id, state = ifelse(to == 0, from, to), time = time)))
visits <- visits[order(visits$id, visits$time), ]
f <- msm(state ~ time, id, data = visits, qmatrix = rbind(c(0, 0.001, 0.005), c(0, 0, 0.03), 0), exacttimes = TRUE,
         control = list(reltol = 1e-16, fnscale = 10000))
moves <- cbind(c(1, 1, 2), c(2, 3, 3))
out$msm <- list(rate = qmatrix.msm(f)$estimates[moves], se_model = qmatrix.msm(f)$SE[moves], loglik = -f$minus2loglik / 2,
                p60 = unclass(pmatrix.msm(f, 60)), stay = totlos.msm(f, tot = 60))

# Groups and curves.
out$log_rank <- list(
  plain = survdiff(Surv(month, status) ~ grade, g)$chisq, expected = survdiff(Surv(month, status) ~ grade, g)$exp,
  layered = survdiff(Surv(month, status) ~ grade + strata(meno), g, rho = 1)$chisq,
  robust = coxph(Surv(entry, month, status) ~ factor(grade) + strata(meno), g, weights = w, cluster = id, ties = "breslow")$rscore[1])
groups <- function(curve) {
  at <- summary(curve, times = months, extend = TRUE)
  q <- quantile(curve, c(0.25, 0.5))
  list(at_risk = at$n.risk, events = at$n.event, quantile = q$quantile, lower = q$lower, upper = q$upper,
       rmst = summary(curve, rmean = 60)$table[, c("rmean", "se(rmean)")])
}
out$groups <- groups(survfit(Surv(month, status) ~ hormon, g, conf.type = "log-log"))
out$weighted_groups <- groups(survfit(Surv(entry, month, status) ~ hormon, g, weights = w, cluster = id, conf.type = "log-log"))
out$scales <- sapply(c("log", "plain", "logit", "arcsin"), simplify = FALSE, function(scale)
  with(summary(survfit(Surv(month, status) ~ 1, g, conf.type = scale), times = months), rbind(lower, upper)))
figures <- function(found) c(found$concordance, sqrt(found$var))
out$concordance <- list(
  plain = figures(concordance(Surv(month, status) ~ nodes, g, reverse = TRUE)),
  full = figures(concordance(Surv(entry, month, status) ~ nodes + strata(meno), g, weights = w, cluster = id, reverse = TRUE)))

# Terms, and effects that change with time.
f <- coxph(Surv(month, status) ~ factor(grade) + nodes + splines::ns(age, knots = c(45, 60)), g, control = tight)
episodes <- survSplit(Surv(entry, month, status) ~ ., transform(g, person = seq_along(age)), cut = c(12, 30.5))
late <- coxph(Surv(entry, month, status) ~ hormon + I(hormon * (entry >= 12)), episodes, cluster = person, control = tight)
out$terms <- list(loglik = f$loglik[2], zph = cox.zph(f)$table[, "chisq"], grade = sum(coef(f)[1:2] * solve(vcov(f)[1:2, 1:2], coef(f)[1:2])),
                  rows = nrow(episodes), coef = coef(late), se = sqrt(diag(vcov(late))))

# Competing risks. Every fifth patient enters late.
r <- transform(mgus2, time = ifelse(pstat == 1, ptime, futime), cause = ifelse(pstat == 1, 1, 2 * death), male = 1 * (sex == "M"))
r$entry <- ifelse(r$id %% 5 == 0, r$time %/% 2, 0)
r$w <- 1 + r$id %% 3
subdistribution <- function(rows) {
  f <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + male, rows, weights = fgwt, cluster = id, control = tight)
  list(coef = coef(f), se = sqrt(diag(vcov(f))), incidence = 1 - summary(survfit(f, data.frame(age = 70, male = 1)), times = c(60, 240))$surv)
}
out$fine_gray <- subdistribution(finegray(Surv(time, factor(cause)) ~ age + male + id, r, etype = "1"))
out$fine_gray_entry <- subdistribution(finegray(Surv(entry, time, factor(cause)) ~ age + male + id, r, id = id, etype = "1"))
out$fine_gray_weights <- subdistribution(finegray(Surv(time, factor(cause)) ~ age + male + id, r, weights = w, etype = "1"))
out$gray <- list(plain = cuminc(r$time, r$cause, r$id %% 3)$Tests[, "stat"],
                 layered = cuminc(r$time, r$cause, r$sex, strata = r$age > 70, rho = 1)$Tests[, "stat"])
rows$age <- m$age[match(rows$id, m$id)]
f <- coxph(Surv(entry, time, factor(to, c(0, 2, 3))) ~ age, rows, id = id, ties = "breslow", control = tight)
out$cox_states <- list(probability = drop(summary(survfit(f, data.frame(age = 70)), times = c(12, 60, 120, 300))$pstate))

writeLines(json(out), "from_r.json")
