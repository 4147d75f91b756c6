/* A convolution along time, whose groups of channels all share one kernel.

   x is [examples][times][groups][inputs] and y is [examples][steps][groups][outputs], where outputs
   is a multiple of 16. One group of one example is copied to a strip with its padding. There a
   step's inputs lie side by side, and so are the rows of a matrix. */

#include <string.h>

#include "product.h"

/* depth is delays * inputs, rounded up to a multiple of 16. */
#define SIZES long examples, long times, long groups, long inputs, long steps, long outputs, \
              long stride, long padding, long depth
#define EACH_STRIP FOR(n, examples) FOR(g, groups)
#define X(t) (((n * times + (t)) * groups + g) * inputs)
#define Y(t) (((n * steps + (t)) * groups + g) * outputs)
#define STRIP(t) (strip + (padding + (t)) * inputs)
#define BYTES(count) ((count) * sizeof(float))

/* weights are [outputs / 16][depth][16]. The strip is zero, and has room for the padding and for
   rounded_up(steps) steps of depth values. So has rows, for as many steps of outputs. */
void time_convolve(SIZES, float *strip, float *rows, const float *x, const float *weights,
                   float *y) {
    const Matrix windows = {strip, stride * inputs, 1};
    EACH_STRIP {
        FOR(t, times) memcpy(STRIP(t), x + X(t), BYTES(inputs));
        for (long o = 0; o < outputs; o += WIDTH)
            product(windows, weights + o * depth, WIDTH, steps, depth, 0, rows + o, outputs);
        FOR(t, steps) memcpy(y + Y(t), rows + t * outputs, BYTES(outputs));
    }
}

/* The gradient of x. weights are [depth / 16][outputs][16], and rows is zero. */
void time_spread(SIZES, float *strip, float *rows, const float *slope, const float *weights,
                 float *of_x) {
    const Matrix slopes = {rows, outputs, 1};
    const long hop = stride * inputs;
    EACH_STRIP {
        FOR(t, steps) memcpy(rows + t * outputs, slope + Y(t), BYTES(outputs));
        memset(STRIP(0), 0, BYTES(times * inputs));
        for (long k = 0; k < depth; k += WIDTH)
            product(slopes, weights + k * outputs, WIDTH, steps, outputs, 1, strip + k, hop);
        FOR(t, times) memcpy(of_x + X(t), STRIP(t), BYTES(inputs));
    }
}

/* The gradient of the weights, as [depth][outputs]. If apart is 1, each example has one. */
void time_correlate(SIZES, float *strip, float *rows, const float *x, const float *slope,
                    long apart, float *sums) {
    const Matrix delayed = {strip, 1, stride * inputs};
    EACH_STRIP {
        FOR(t, times) memcpy(STRIP(t), x + X(t), BYTES(inputs));
        for (long o = 0; o < outputs; o += WIDTH) {
            float *own = sums + apart * n * depth * outputs + o;
            FOR(t, steps) memcpy(rows + t * WIDTH, slope + Y(t) + o, BYTES(WIDTH));
            product(delayed, rows, WIDTH, depth, steps, g || (n && !apart), own, outputs);
        }
    }
}
