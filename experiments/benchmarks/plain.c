/* The log-likelihood of a linear model with diagonal noise. N and P, the sizes, are set when compiling. */
#include <math.h>
#include <string.h>

double log_likelihood(const double A[N][N], const double *q, const double *r, const double C[P][N],
                      const double start[N][N], const double y[][P], long steps) {
    double x[N] = {0}, cov[N][N], total = 0;
    memcpy(cov, start, sizeof cov);
    for (long t = 0; t < steps; t++) {
        for (int c = 0; c < P; c++) {
            if (isnan(y[t][c])) continue;
            double cross[N] = {0}, variance = r[c], z = y[t][c];
            for (int i = 0; i < N; i++)
                for (int j = 0; j < N; j++) cross[j] += C[c][i] * cov[i][j];
            for (int i = 0; i < N; i++) variance += C[c][i] * cross[i], z -= C[c][i] * x[i];
            for (int i = 0; i < N; i++) {
                double gain = cross[i] / variance;
                x[i] += gain * z;
                for (int j = 0; j < N; j++) cov[i][j] -= gain * cross[j];
            }
            total -= (log(2 * M_PI * variance) + z * z / variance) / 2;
        }
        double moved[N] = {0}, half[N][N] = {{0}};
        for (int i = 0; i < N; i++)
            for (int k = 0; k < N; k++) {
                moved[i] += A[i][k] * x[k];
                for (int j = 0; j < N; j++) half[i][j] += A[i][k] * cov[k][j];
            }
        for (int i = 0; i < N; i++)
            for (int j = 0; j <= i; j++) {
                double sum = i == j ? q[i] : 0;
                for (int k = 0; k < N; k++) sum += half[i][k] * A[j][k];
                cov[i][j] = cov[j][i] = sum;
            }
        memcpy(x, moved, sizeof x);
    }
    return total;
}
