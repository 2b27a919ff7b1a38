/* The textbook Kalman filter with dense matrices of fixed sizes, behind the functions of an exported filter.
 * It has no Joseph form, takes no gaps and checks nothing. N and M, the sizes, are set when compiling. */
#include <math.h>
#include <string.h>

#include "filter.h"

double A[N][N], C[M][N], Q[N][N], R[M][M], P0[N][N];

void filter_init(filter_state *state) {
    memset(state->mean, 0, sizeof state->mean);
    memcpy(state->cov, P0, sizeof P0);
}

int filter_step(filter_state *state, const double *y, const double *u, double t, filter_estimate *estimate) {
    /* With L L' = C P C' + R, let W = L \ C P and e = L \ (y - C x). Then x += W' e and P -= W' W. */
    double W[M][N], L[M][M], e[M], AP[N][N], log_likelihood = 0;
    for (int i = 0; i < M; i++) {
        e[i] = y[i];
        for (int j = 0; j < N; j++) {
            double sum = 0;
            for (int k = 0; k < N; k++) sum += C[i][k] * state->cov[k][j];
            W[i][j] = sum;
            e[i] -= C[i][j] * state->mean[j];
        }
        for (int j = 0; j <= i; j++) {
            double sum = R[i][j];
            for (int k = 0; k < N; k++) sum += W[i][k] * C[j][k];
            for (int k = 0; k < j; k++) sum -= L[i][k] * L[j][k];
            L[i][j] = i == j ? sqrt(sum) : sum / L[j][j];
        }
    }
    for (int i = 0; i < M; i++) {
        const double scale = 1 / L[i][i];
        for (int k = 0; k < i; k++) {
            e[i] -= L[i][k] * e[k];
            for (int j = 0; j < N; j++) W[i][j] -= L[i][k] * W[k][j];
        }
        e[i] *= scale;
        for (int j = 0; j < N; j++) W[i][j] *= scale;
        log_likelihood -= log(L[i][i]) + (e[i] * e[i] + 1.8378770664093453) / 2;
    }
    for (int i = 0; i < N; i++) {
        double mean = state->mean[i];
        for (int k = 0; k < M; k++) mean += W[k][i] * e[k];
        estimate->mean[i] = mean;
        for (int j = 0; j < N; j++) {
            double sum = state->cov[i][j];
            for (int k = 0; k < M; k++) sum -= W[k][i] * W[k][j];
            estimate->cov[i][j] = sum;
        }
    }
    estimate->log_likelihood = log_likelihood;

    for (int i = 0; i < N; i++) {
        double mean = 0;
        for (int j = 0; j < N; j++) {
            double sum = 0;
            for (int k = 0; k < N; k++) sum += A[i][k] * estimate->cov[k][j];
            AP[i][j] = sum;
            mean += A[i][j] * estimate->mean[j];
        }
        state->mean[i] = mean;
    }
    for (int i = 0; i < N; i++)
        for (int j = 0; j < N; j++) {
            double sum = Q[i][j];
            for (int k = 0; k < N; k++) sum += AP[i][k] * A[j][k];
            state->cov[i][j] = sum;
        }
    return 0;
}
