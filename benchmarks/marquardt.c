/* marquardt.h on a CPU, for one fit after another. Define MODEL too. */
#include <tgmath.h>

#define FUNCTION static inline
#include "marquardt.h"

/* The models of workloads.py. Each returns its value and fills in its slopes. */

static inline real inversion_recovery(real time, const real *p, real *slope) {
    real rate = 1 / p[2], decay = exp(-time * rate);
    slope[0] = 1 - 2 * p[1] * decay;
    slope[1] = -2 * p[0] * decay;
    slope[2] = slope[1] * p[1] * time * rate * rate;
    return p[0] * slope[0];
}

static inline real spectral_line(real frequency, const real *p, real *slope) {
    const real log_2 = 0.693147;
    real narrowness = 1 / p[2], offset = (frequency - p[1]) * narrowness;
    real lorentz = 1 / (1 + offset * offset), gauss = exp(-log_2 * offset * offset);
    real fall = p[3] * lorentz * lorentz + (1 - p[3]) * log_2 * gauss;
    slope[0] = p[3] * lorentz + (1 - p[3]) * gauss;
    slope[1] = 2 * p[0] * fall * offset * narrowness;
    slope[2] = slope[1] * offset;
    slope[3] = p[0] * (lorentz - gauss);
    slope[4] = 1;
    return p[0] * slope[0] + p[4];
}

static inline real dose_response(real log_dose, const real *p, real *slope) {
    const real log_10 = 2.302585;
    real share = 1 / (1 + exp(log_10 * p[3] * (log_dose - p[2])));
    real fall = log_10 * (p[1] - p[0]) * share * (1 - share);
    slope[0] = 1 - share;
    slope[1] = share;
    slope[2] = fall * p[3];
    slope[3] = fall * (p[2] - log_dose);
    return p[0] + (p[1] - p[0]) * share;
}

FUNCTION void evaluate(const real *restrict xdata, const real *restrict y, Point *restrict point) {
    real residual[POINTS], jacobian[SIZE][POINTS];
    for (int k = 0; k < POINTS; k++) {
        real slope[SIZE];
        residual[k] = MODEL(xdata[k], point->x, slope) - y[k];
        for (int i = 0; i < SIZE; i++) jacobian[i][k] = slope[i];
    }
    point->cost = dot(residual, residual) / 2;
    for (int i = 0; i < SIZE; i++) {
        point->gradient[i] = dot(jacobian[i], residual);
        for (int j = 0; j <= i; j++) point->normal[i][j] = dot(jacobian[i], jacobian[j]);
    }
}

void fit_all(int64_t count, double tol, const real *xdata, const real *ydata, const real *start,
             const real *lower, const real *upper, real *x, real *errors, int32_t *evaluations,
             bool *success) {
    for (int64_t k = 0; k < count; k++) {
        const real *y = ydata + k * POINTS;
        evaluations[k] = fit(xdata, y, start, lower, upper, tol, x + k * SIZE, errors + k * SIZE);
        success[k] = evaluations[k] < MAX_EVALS;
    }
}
