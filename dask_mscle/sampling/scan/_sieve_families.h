/* Each family's terms for a block of rows, as stats/families has them. A row that these forms do
 * not suit gets a `fault` of NaN, and NumPy takes it. */

INLINE double times_log(double y, double x) { return y > 0 ? y * logarithm(x) : 0; }

/* Checks the response. `own` is the part of the loss that does not depend on the predictor. */
INLINE void read_response(const Work *w, const double *restrict y, const double *restrict trials,
                          double *restrict own, double *restrict fault) {
    const double whole = 4503599627370496.0;
    if (w->whole) EACH fault[i] = y[i] + whole - whole == y[i] ? fault[i] : NAN;
    if (w->has_zeros) EACH fault[i] = y[i] >= 0 ? fault[i] : NAN;
    switch (w->family) {
    case GAUSSIAN: case LOG_GAUSSIAN: break;
    case POISSON: EACH own[i] = times_log(y[i], y[i]) - y[i]; break;
    case GAMMA: EACH own[i] = -1 - logarithm(y[i]); break;
    case NEGATIVE_BINOMIAL:
        EACH own[i] = times_log(y[i], y[i]), fault[i] = y[i] < w->tabled ? fault[i] : NAN;
        break;
    case TWEEDIE: {
        const double power = w->power, factor = 1 / ((1 - power) * (2 - power)), at_zero = w->has_zeros ? 0 : NAN;
        double logs[BLOCK];
        EACH logs[i] = logarithm(y[i]);
        exponentials(logs, 2 - power, own);
        EACH own[i] = y[i] == 0 ? at_zero : own[i] * factor + 0 * logs[i];
        break;
    }
    default:
        if (w->has_classes) EACH own[i] = 0;
        else EACH {
            const double m = trials[i], rest = m - y[i];
            own[i] = times_log(y[i], y[i] / m) + times_log(rest, rest / m);
            fault[i] = (rest >= 0) & (m + whole - whole == m) ? fault[i] : NAN;
        }
    }
}

/* From the chance p of an event, its log and that of no event, their slopes and their bends. */
#define BINARY_TERMS(p, log_p, log_q, p_slope, q_slope, p_bend, q_bend)                      \
    const double events = y[i], others = trials[i] - events;                                 \
    t->loss[i] = own[i] - events * (log_p) - others * (log_q);                               \
    t->score[i] = events * (p_slope) - others * (q_slope);                                   \
    t->observed[i] = events * (p_bend) + others * (q_bend);                                  \
    t->expected[i] = trials[i] * (p_slope) * (q_slope), t->deviation[i] = fabs(events - trials[i] * (p))

INLINE void binary_terms(int family, const double *restrict eta, const double *restrict y,
                         const double *restrict trials, const double *restrict own, Terms *restrict t) {
    double x[BLOCK], e[BLOCK];
    if (family == LOGIT) {
        EACH x[i] = fabs(eta[i]);
        exponentials(x, -1, e);
        EACH {
            const double large = 1 / (1 + e[i]), small = e[i] * large, sum = logarithm(1 + e[i]);
            const double p = eta[i] < 0 ? small : large, q = eta[i] < 0 ? large : small;
            BINARY_TERMS(p, (eta[i] - x[i]) / 2 - sum, -(eta[i] + x[i]) / 2 - sum, q, p, p * q, p * q);
        }
    } else if (family == PROBIT) {
        double ratio[BLOCK];
        EACH x[i] = eta[i] * eta[i], ratio[i] = scaled_normal_tail(fabs(eta[i]));
        exponentials(x, -0.5, e);
        EACH {
            const double small = e[i] * ratio[i], density = 0.3989422804014327;
            const double log_small = logarithm(ratio[i]) - x[i] / 2, log_large = logarithm(1 - small);
            const double steep = density / ratio[i], flat = density * e[i] / (1 - small);
            const double a = eta[i] < 0 ? steep : flat, b = eta[i] < 0 ? flat : steep;
            BINARY_TERMS(eta[i] < 0 ? small : 1 - small, eta[i] < 0 ? log_small : log_large,
                         eta[i] < 0 ? log_large : log_small, a, b, a * (a + eta[i]), b * (b - eta[i]));
        }
    } else if (family == CLOGLOG) {
        exponentials(eta, 1, x);
        exponentials(x, -1, e);
        EACH {
            const double z = x[i], series = z * (1 - z * (1. / 2 - z * (1. / 6 - z * (1. / 24 - z / 120))));
            const double p = z < 3e-3 ? series : 1 - e[i], a = z * e[i] / p;
            BINARY_TERMS(p, logarithm(p), -z, a, z, a * (a + z - 1), z);
        }
    } else {
        exponentials(eta, 1, e);
        EACH {
            const double q = eta[i] < -1e-4 ? 1 - e[i] : NAN, b = e[i] / q;
            BINARY_TERMS(e[i], eta[i], logarithm(q), 1, b, 0, b / q);
        }
    }
}

INLINE void negative_binomial_terms(double alpha, const double *restrict eta, const double *restrict mean,
                                    const double *restrict y, const double *restrict own, Terms *restrict t) {
    const double size = 1 / alpha;
    EACH {
        const double share = size / (size + mean[i]), z = (y[i] - mean[i]) * share * alpha;
        const double gap = logarithm(1 + z), slope = size * (gap - z);
        t->loss[i] = own[i] - y[i] * eta[i] - (y[i] + size) * gap;
        t->score[i] = z * size, t->expected[i] = mean[i] * share;
        t->observed[i] = t->expected[i] * (1 + z);
        t->shape_slope[i] = slope, t->shape_cross[i] = z * t->expected[i];
        t->shape_bend[i] = -slope - t->score[i] * t->score[i] / (y[i] + size);
    }
}

INLINE void log_link_terms(const Work *w, const double *restrict eta, int equal, const double *restrict y,
                           const double *restrict own, Terms *restrict t) {
    double mean[BLOCK], slope[BLOCK];
    exponentials_if(equal, eta, 1, mean);
    EACH t->deviation[i] = fabs(y[i] - mean[i]);
    switch (w->family) {
    case POISSON:
        EACH t->loss[i] = own[i] - y[i] * eta[i] + mean[i], t->score[i] = y[i] - mean[i];
        EACH t->observed[i] = t->expected[i] = mean[i];
        break;
    case LOG_GAUSSIAN:
        EACH t->loss[i] = t->deviation[i] * t->deviation[i] / 2, t->score[i] = (y[i] - mean[i]) * mean[i];
        EACH t->expected[i] = mean[i] * mean[i], t->observed[i] = t->expected[i] - t->score[i];
        break;
    case GAMMA:
        EACH t->observed[i] = y[i] / mean[i], t->expected[i] = 1;
        EACH t->loss[i] = own[i] + t->observed[i] + eta[i], t->score[i] = t->observed[i] - 1;
        break;
    case NEGATIVE_BINOMIAL: negative_binomial_terms(w->alpha, eta, mean, y, own, t); break;
    default: {
        const double first = 1 - w->power, second = 2 - w->power, by_first = 1 / first, by_second = 1 / second;
        exponentials_if(equal, eta, first, slope);
        EACH {
            const double seen = y[i] * slope[i], fitted = mean[i] * slope[i];
            t->loss[i] = own[i] - seen * by_first + fitted * by_second, t->score[i] = seen - fitted;
            t->observed[i] = second * fitted - first * seen, t->expected[i] = fitted;
        }
    }
    }
}

/* For a single output, without the prior weights. The null model's predictors may all be `equal`. */
INLINE void find_terms(const Work *w, const double *restrict eta, int equal, const double *restrict y,
                       const double *restrict trials, const double *restrict own, Terms *restrict t,
                       double *restrict fault) {
    if (w->family == GAUSSIAN) EACH {
        t->score[i] = y[i] - eta[i], t->deviation[i] = fabs(t->score[i]);
        t->loss[i] = t->score[i] * t->score[i] / 2, t->observed[i] = t->expected[i] = 1;
    }
    else if (w->family <= LOG_RISK) binary_terms(w->family, eta, y, trials, own, t);
    else log_link_terms(w, eta, equal, y, own, t);
    const double widest = w->family == GAUSSIAN ? INFINITY : 100;
    EACH fault[i] += fabs(eta[i]) < widest ? t->loss[i] * 0 : NAN;
}

/* Fills in the probabilities, the residuals and the loss, and gives the residuals' squared size. */
INLINE void softmax_terms(Work *w, const int32_t *restrict label, double *restrict size, double *restrict fault) {
    double total[BLOCK], baseline[BLOCK], *restrict loss = w->terms->loss;
    EACH total[i] = 1, baseline[i] = size[i] = 0;
    for (Py_ssize_t k = 0; k < w->outputs; k++) {
        const double *restrict log_odds = w->eta + k * BLOCK;
        double *restrict odds = w->probability + k * BLOCK;
        EACH fault[i] = log_odds[i] < 600 ? fault[i] : NAN;
        exponentials(log_odds, 1, odds);
        EACH total[i] += odds[i];
    }
    EACH loss[i] = logarithm(total[i]), total[i] = 1 / total[i];
    for (int32_t k = 0; k < w->outputs; k++) {
        const double *restrict log_odds = w->eta + k * BLOCK;
        double *restrict r = w->residual + k * BLOCK, *restrict p = w->probability + k * BLOCK;
        EACH {
            const double is = label[i] == k + 1 ? 1.0 : 0.0;
            p[i] *= total[i], r[i] = is - p[i], loss[i] -= is * log_odds[i];
            size[i] += r[i] * r[i], baseline[i] += r[i];
        }
    }
    EACH size[i] += baseline[i] * baseline[i];
}
