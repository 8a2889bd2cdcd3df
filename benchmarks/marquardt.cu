/* marquardt.h on a GPU, with a thread for each fit of the model `spot` of workloads.py. */
#include <math.h>

#define FUNCTION static __device__ __forceinline__
#include "marquardt.h"

#define BLOCK 64

FUNCTION void evaluate(const real *pixels, const real *y, Point *point) {
    const real *p = point->x;
    real narrowness = 1 / p[3], sharpness = narrowness * narrowness;
    real squares = 0, gradient[SIZE] = {0}, normal[SIZE][SIZE] = {{0}};
    for (int k = 0; k < POINTS; k++) {
        real down = pixels[k] - p[1], across = pixels[POINTS + k] - p[2];
        real distance = (down * down + across * across) * sharpness;
        real shape = exp(-distance / 2), peak = p[0] * shape, residual = peak + p[4] - y[k];
        real fall = peak * sharpness;
        real slope[SIZE] = {shape, fall * down, fall * across, peak * distance * narrowness, 1};
        squares += residual * residual;
        for (int i = 0; i < SIZE; i++) {
            gradient[i] += slope[i] * residual;
            for (int j = 0; j <= i; j++) normal[i][j] += slope[i] * slope[j];
        }
    }
    point->cost = squares / 2;
    for (int i = 0; i < SIZE; i++) {
        point->gradient[i] = gradient[i];
        for (int j = 0; j <= i; j++) point->normal[i][j] = normal[i][j];
    }
}

__global__ void __launch_bounds__(BLOCK)
fit_each(int64_t count, real tol, const real *xdata, const real *ydata, const real *start,
         const real *lower, const real *upper, real *x, real *errors, int32_t *evaluations,
         bool *success) {
    /* A block reads its curves together, so that the reads are coalesced. */
    __shared__ real curves[BLOCK * POINTS], pixels[2 * POINTS];
    int64_t first = (int64_t)blockIdx.x * BLOCK, k = first + threadIdx.x;
    for (int i = threadIdx.x; i < BLOCK * POINTS && first * POINTS + i < count * POINTS; i += BLOCK)
        curves[i] = ydata[first * POINTS + i];
    for (int i = threadIdx.x; i < 2 * POINTS; i += BLOCK) pixels[i] = xdata[i];
    __syncthreads();
    if (k >= count) return;
    const real *y = curves + threadIdx.x * POINTS;
    evaluations[k] = fit(pixels, y, start, lower, upper, tol, x + k * SIZE, errors + k * SIZE);
    success[k] = evaluations[k] < MAX_EVALS;
}

/* The arrays are on the device. Returns CUDA's error code, once the fits have ended. */
extern "C" int fit_all(int64_t count, double tol, const real *xdata, const real *ydata,
                       const real *start, const real *lower, const real *upper, real *x,
                       real *errors, int32_t *evaluations, bool *success) {
    fit_each<<<(count + BLOCK - 1) / BLOCK, BLOCK>>>(count, tol, xdata, ydata, start, lower, upper,
                                                     x, errors, evaluations, success);
    cudaError_t refusal = cudaGetLastError();
    return refusal ? refusal : cudaDeviceSynchronize();
}
