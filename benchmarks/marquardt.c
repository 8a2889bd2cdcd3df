/* A plain Levenberg-Marquardt with bounds, for one small fit after another.
 *
 * It is compiled once for each workload, so that every size is a constant: define REAL, MODEL,
 * POINTS and SIZE. The damping is Nielsen's, on Marquardt's scaling. Variables that the gradient
 * presses against a bound are held, and the step of the others is clipped to the box.
 */
#include <float.h>
#include <stdbool.h>
#include <stdint.h>
#include <tgmath.h>

typedef REAL real;

#define EPS ((real)(sizeof(real) == sizeof(float) ? FLT_EPSILON : DBL_EPSILON))
#define MAX_EVALS (500 * (SIZE + 1))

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

/* Parameters with their cost r'r / 2, gradient J'r and the lower triangle of J'J. */
typedef struct {
    real x[SIZE], cost, gradient[SIZE], normal[SIZE][SIZE];
} Point;

/* L D L', with the reciprocals of D. That of a held variable is zero, and so is its step. */
typedef struct {
    real lower[SIZE][SIZE], reciprocal[SIZE];
} Factors;

static inline real larger(real a, real b) { return a > b ? a : b; }
static inline real smaller(real a, real b) { return a < b ? a : b; }

static inline real dot(const real *a, const real *b) {
    real sum = 0;
    for (int k = 0; k < POINTS; k++) sum += a[k] * b[k];
    return sum;
}

static void evaluate(const real *restrict xdata, const real *restrict y, Point *restrict point) {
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

static inline void factorise(const Point *point, real damping, const real *scale, const bool *held,
                             Factors *f) {
    for (int i = 0; i < SIZE; i++) {
        real row[SIZE], pivot = point->normal[i][i] + damping * scale[i];
        for (int j = 0; j < i; j++) {
            row[j] = point->normal[i][j];
            for (int k = 0; k < j; k++) row[j] -= row[k] * f->lower[j][k];
            f->lower[i][j] = row[j] * f->reciprocal[j];
            pivot -= row[j] * f->lower[i][j];
        }
        f->reciprocal[i] = held[i] || pivot <= 0 ? 0 : 1 / pivot;
    }
}

static inline void solve(const Factors *f, const real *right, real *x) {
    for (int i = 0; i < SIZE; i++) {
        x[i] = right[i];
        for (int j = 0; j < i; j++) x[i] -= f->lower[i][j] * x[j];
    }
    for (int i = SIZE - 1; i >= 0; i--) {
        x[i] *= f->reciprocal[i];
        for (int j = i + 1; j < SIZE; j++) x[i] -= f->lower[j][i] * x[j];
    }
}

static inline real predicted_decrease(const Point *point, const real *step) {
    real change = 0;
    for (int i = 0; i < SIZE; i++) {
        real slope = point->gradient[i] + point->normal[i][i] * step[i] / 2;
        for (int j = 0; j < i; j++) slope += point->normal[i][j] * step[j];
        change += slope * step[i];
    }
    return -change;
}

/* Where rounding hides the change in the cost, the trapezium rule on the gradients gives it. */
static inline real actual_decrease(const Point *from, const Point *to, const real *step,
                                   real data_norm) {
    real decrease = from->cost - to->cost;
    if (fabs(decrease) > 4 * EPS * data_norm * sqrt(2 * from->cost)) return decrease;
    decrease = 0;
    for (int i = 0; i < SIZE; i++) decrease -= (from->gradient[i] + to->gradient[i]) * step[i] / 2;
    return decrease;
}

static void standard_errors(const Point *point, const bool *held, real *errors) {
    Factors factors;
    factorise(point, 0, (real[SIZE]){0}, held, &factors);
    for (int i = 0; i < SIZE; i++) {
        real unit[SIZE] = {0}, column[SIZE];
        unit[i] = 1;
        solve(&factors, unit, column);
        errors[i] = sqrt(column[i] * 2 * point->cost / (POINTS - SIZE));
    }
}

/* Returns the number of evaluations, which is MAX_EVALS if the fit did not converge. */
static int fit(const real *xdata, const real *y, const real *start, const real *lower,
               const real *upper, real tol, real *x, real *errors) {
    Point best, trial;
    bool held[SIZE];
    real damping = 1e-3, growth = 2, scale[SIZE] = {0}, data_norm = sqrt(dot(y, y));
    int evaluations = 1;
    for (int i = 0; i < SIZE; i++) best.x[i] = start[i];
    evaluate(xdata, y, &best);

    for (; evaluations < MAX_EVALS; evaluations++) {
        Factors factors;
        real uphill[SIZE], step[SIZE], decrease = 0;
        for (int i = 0; i < SIZE; i++) {
            held[i] = best.gradient[i] > 0 ? best.x[i] <= lower[i] : best.x[i] >= upper[i];
            scale[i] = larger(scale[i], best.normal[i][i]);
        }
        factorise(&best, damping, scale, held, &factors);
        solve(&factors, best.gradient, uphill);

        /* jaxbound's test: a step could remove no more than the share `tol` of the residual. */
        for (int i = 0; i < SIZE; i++) decrease += best.gradient[i] * uphill[i] / 2;
        if (decrease <= tol * tol * best.cost) break;

        for (int i = 0; i < SIZE; i++) {
            trial.x[i] = smaller(larger(best.x[i] - uphill[i], lower[i]), upper[i]);
            step[i] = trial.x[i] - best.x[i];
        }
        evaluate(xdata, y, &trial);
        real predicted = predicted_decrease(&best, step);
        real actual = actual_decrease(&best, &trial, step, data_norm);
        if (predicted > 0 && actual > 0) {
            real excess = 2 * actual / predicted - 1;
            damping *= larger((real)1 / 3, 1 - excess * excess * excess);
            growth = 2;
            best = trial;
        } else {
            damping *= growth;
            growth *= 2;
        }
    }
    for (int i = 0; i < SIZE; i++) x[i] = best.x[i];
    standard_errors(&best, held, errors);
    return evaluations;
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
