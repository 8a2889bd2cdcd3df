/* A plain Levenberg-Marquardt with bounds for one small fit, in the C that CUDA also accepts.
 *
 * It is compiled once for each workload, so that every size is a constant: define REAL, POINTS and
 * SIZE, and FUNCTION as the qualifiers of a function. The damping is Nielsen's, on Marquardt's
 * scaling. Variables that the gradient presses against a bound are held, and the step of the others
 * is clipped to the box.
 */
#include <float.h>
#include <stdbool.h>
#include <stdint.h>

typedef REAL real;

#define EPS ((real)(sizeof(real) == sizeof(float) ? FLT_EPSILON : DBL_EPSILON))
#define MAX_EVALS (500 * (SIZE + 1))

/* Parameters with their cost r'r / 2, gradient J'r and the lower triangle of J'J. */
typedef struct {
    real x[SIZE], cost, gradient[SIZE], normal[SIZE][SIZE];
} Point;

/* L D L', with the reciprocals of D. That of a held variable is zero, and so is its step. */
typedef struct {
    real lower[SIZE][SIZE], reciprocal[SIZE];
} Factors;

FUNCTION real larger(real a, real b) { return a > b ? a : b; }
FUNCTION real smaller(real a, real b) { return a < b ? a : b; }

FUNCTION real dot(const real *a, const real *b) {
    real sum = 0;
    for (int k = 0; k < POINTS; k++) sum += a[k] * b[k];
    return sum;
}

/* The file that includes this one defines it. */
FUNCTION void evaluate(const real *xdata, const real *y, Point *point);

FUNCTION void factorise(const Point *point, real damping, const real *scale, const bool *held,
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

FUNCTION void solve(const Factors *f, const real *right, real *x) {
    for (int i = 0; i < SIZE; i++) {
        x[i] = right[i];
        for (int j = 0; j < i; j++) x[i] -= f->lower[i][j] * x[j];
    }
    for (int i = SIZE - 1; i >= 0; i--) {
        x[i] *= f->reciprocal[i];
        for (int j = i + 1; j < SIZE; j++) x[i] -= f->lower[j][i] * x[j];
    }
}

FUNCTION real predicted_decrease(const Point *point, const real *step) {
    real change = 0;
    for (int i = 0; i < SIZE; i++) {
        real slope = point->gradient[i] + point->normal[i][i] * step[i] / 2;
        for (int j = 0; j < i; j++) slope += point->normal[i][j] * step[j];
        change += slope * step[i];
    }
    return -change;
}

/* Where rounding hides the change in the cost, the trapezium rule on the gradients gives it. */
FUNCTION real actual_decrease(const Point *from, const Point *to, const real *step,
                              real data_norm) {
    real decrease = from->cost - to->cost;
    if (fabs(decrease) > 4 * EPS * data_norm * sqrt(2 * from->cost)) return decrease;
    decrease = 0;
    for (int i = 0; i < SIZE; i++) decrease -= (from->gradient[i] + to->gradient[i]) * step[i] / 2;
    return decrease;
}

FUNCTION void standard_errors(const Point *point, const bool *held, real *errors) {
    Factors factors;
    real no_scale[SIZE] = {0};
    factorise(point, 0, no_scale, held, &factors);
    for (int i = 0; i < SIZE; i++) {
        real unit[SIZE] = {0}, column[SIZE];
        unit[i] = 1;
        solve(&factors, unit, column);
        errors[i] = sqrt(column[i] * 2 * point->cost / (POINTS - SIZE));
    }
}

/* Returns the number of evaluations, which is MAX_EVALS if the fit did not converge. */
FUNCTION int fit(const real *xdata, const real *y, const real *start, const real *lower,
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
