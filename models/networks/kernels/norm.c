/* A norm layer and its ReLU, in two passes each way.

   Maps are [examples][rows][width], and every other array is [examples][width].
   width is a multiple of 16. The output is gain * x + shift, rectified. */

#include "product.h"

typedef int Mask __attribute__((vector_size(4 * LANES)));

#define EACH_PANEL FOR(n, examples) for (long c = n * width; c < (n + 1) * width; c += WIDTH)
#define EACH_VALUE FOR(row, rows) FOR(j, PARTS)
#define VALUE(map) AT(map + n * width * (rows - 1) + row * width + c + j * LANES)
#define OWN(array) AT(array + c + j * LANES)
#define LOADED(array) PANEL(array + c)
#define OUTPUT (gain[j] * VALUE(x) + shift[j])
#define ZERO_IF_CUT(lanes) (Lanes)((Mask)(lanes) & ~(OUTPUT <= 0))

void norm_moments(long examples, long rows, long width, const float *x, float *means,
                  float *variances) {
    EACH_PANEL {
        Lanes mean[PARTS] = {0}, squares[PARTS] = {0};
        EACH_VALUE mean[j] += VALUE(x);
        FOR(j, PARTS) OWN(means) = mean[j] /= (float)rows;
        EACH_VALUE squares[j] += (VALUE(x) - mean[j]) * (VALUE(x) - mean[j]);
        FOR(j, PARTS) OWN(variances) = squares[j] / (float)rows;
    }
}

void norm_forward(long examples, long rows, long width, const float *x, const float *gains,
                  const float *shifts, float *y) {
    EACH_PANEL {
        const Lanes gain[PARTS] = LOADED(gains), shift[PARTS] = LOADED(shifts);
        EACH_VALUE VALUE(y) = ZERO_IF_CUT(OUTPUT);
    }
}

/* The sums of the slopes that pass the ReLU, and of their products with x - mean. */
void norm_sums(long examples, long rows, long width, const float *x, const float *gains,
               const float *shifts, const float *slope, const float *means,
               float *of_bias, float *of_weight) {
    EACH_PANEL {
        const Lanes gain[PARTS] = LOADED(gains), shift[PARTS] = LOADED(shifts);
        const Lanes mean[PARTS] = LOADED(means);
        Lanes plain[PARTS] = {0}, weighted[PARTS] = {0};
        EACH_VALUE {
            const Lanes passed = ZERO_IF_CUT(VALUE(slope));
            plain[j] += passed;
            weighted[j] += passed * (VALUE(x) - mean[j]);
        }
        FOR(j, PARTS) OWN(of_bias) = plain[j], OWN(of_weight) = weighted[j];
    }
}

/* tilt * x + offset is what reaches the input through the mean and the variance. */
void norm_backward(long examples, long rows, long width, const float *x, const float *gains,
                   const float *shifts, const float *slope, const float *tilts,
                   const float *offsets, float *of_input) {
    EACH_PANEL {
        const Lanes gain[PARTS] = LOADED(gains), shift[PARTS] = LOADED(shifts);
        const Lanes tilt[PARTS] = LOADED(tilts), offset[PARTS] = LOADED(offsets);
        EACH_VALUE {
            const Lanes passed = ZERO_IF_CUT(VALUE(slope));
            VALUE(of_input) = gain[j] * passed + (tilt[j] * VALUE(x) + offset[j]);
        }
    }
}
