/* The convolution of ../winograd.py, on so few samples at once that they stay in the cache.

   Maps are [examples][times][16 places][16 channels]. A transform is [side][4]. It is applied
   along the rows and the columns of the 4 x 4 map, and gives side x side points. */

#include "product.h"

enum { MAP = 16 * WIDTH, MOST_POINTS = 36, TILE = 52, SPAN = TILE + 4 };

/* An odd length spreads the points over the cache's sets. */
typedef float Points[MOST_POINTS][(SPAN + 1) * WIDTH] __attribute__((aligned(64)));

static const float NOTHING[MAP];

#define ROLLED _Pragma("GCC unroll 1") /* or its values would not fit the registers */
#define FETCH(map) FOR(i, 16) __builtin_prefetch((map) + i * WIDTH) /* only a hint */
#define PLACE(row, column) ((row / 2 * 8 + column / 2 * 4 + row % 2 * 2 + column % 2) * WIDTH)

/* The values of the map at count times from first on. It is zero outside its own times. */
INLINE void to_points(long side, const float *by, const float *map, long times, long first,
                      long count, Points values) {
    FOR(t, count) {
        const float *x = first + t < 0 || first + t >= times ? NOTHING : map + (first + t) * MAP;
        FETCH(x + 2 * MAP);
        ROLLED FOR(p, side) {
            Lanes half[4][PARTS] = {0};
            FOR(r, 4) FOR(c, 4) FOR(j, PARTS) {
                half[c][j] += by[p * 4 + r] * AT(x + PLACE(r, c) + j * LANES);
            }
            FOR(q, side) {
                Lanes sums[PARTS] = {0};
                FOR(c, 4) FOR(j, PARTS) sums[j] += by[q * 4 + c] * half[c][j];
                FOR(j, PARTS) AT(values[p * side + q] + t * WIDTH + j * LANES) = sums[j];
            }
        }
    }
}

INLINE void from_points(long side, const float *by, Points values, long count, const float *bias,
                        float *map) {
    FOR(t, count) ROLLED FOR(r, 4) {
        if (!r) FETCH(map + (t + 2) * MAP);
        Lanes half[6][PARTS] = {0};
        ROLLED FOR(p, side) FOR(q, side) FOR(j, PARTS) {
            half[q][j] += by[p * 4 + r] * AT(values[p * side + q] + t * WIDTH + j * LANES);
        }
        FOR(c, 4) {
            Lanes sums[PARTS] = PANEL(bias);
            FOR(q, side) FOR(j, PARTS) sums[j] += by[q * 4 + c] * half[q][j];
            FOR(j, PARTS) AT(map + t * MAP + PLACE(r, c) + j * LANES) = sums[j];
        }
    }
}

INLINE void multiply(long side, long delays, Points values, const float *weights, long count,
                     Points sums) {
    FOR(p, side * side) {
        const float *own = weights + p * delays * WIDTH * WIDTH;
        const Matrix windows = {values[p], WIDTH, 1};
        product(windows, own, WIDTH, count, delays * WIDTH, 0, sums[p], WIDTH);
    }
}

INLINE long tile_at(long first, long times) { return times - first < TILE ? times - first : TILE; }

INLINE void convolve(long side, long delays, long examples, long times, const float *x,
                     const float *inputs, const float *weights, const float *outputs,
                     const float *bias, float *y) {
    Points values, sums;
    FOR(n, examples) for (long first = 0; first < times; first += TILE) {
        const long count = tile_at(first, times), span = rounded_up(count) + delays - 1;
        const long start = n * times * MAP;
        to_points(side, inputs, x + start, times, first - delays / 2, span, values);
        multiply(side, delays, values, weights, count, sums);
        from_points(side, outputs, sums, count, bias, y + start + first * MAP);
    }
}

INLINE void differentiate(long side, long delays, long examples, long times, const float *x,
                          const float *inputs, const float *backwards, const float *outputs,
                          const float *slope, long apart, float *of_input, float *of_weights) {
    Points slopes, values;
    FOR(n, examples) for (long first = 0; first < times; first += TILE) {
        const long count = tile_at(first, times), span = rounded_up(count) + delays - 1;
        const long start = n * times * MAP;
        to_points(side, outputs, slope + start, times, first - delays / 2, span, slopes);
        multiply(side, delays, slopes, backwards, count, values);
        from_points(side, inputs, values, count, NOTHING, of_input + start + first * MAP);
        to_points(side, inputs, x + start, times, first - delays / 2, span, values);
        FOR(p, side * side) {
            const Matrix delayed = {values[p], 1, WIDTH};
            const float *given = slopes[p] + delays / 2 * WIDTH;
            float *own = of_weights + (apart * n * side * side + p) * delays * WIDTH * WIDTH;
            const int adds = first || (n && !apart);
            product(delayed, given, WIDTH, delays * WIDTH, count, adds, own, WIDTH);
        }
    }
}

/* The two layers that there are have 6 x 6 points and 5 delays, or 5 x 5 points and 3.
   weights are [points][delays][16 in][16 out], and bias is [16]. */
void winograd_forward(long delays, long examples, long times, const float *x, const float *inputs,
                      const float *weights, const float *outputs, const float *bias, float *y) {
    if (delays == 5) convolve(6, 5, examples, times, x, inputs, weights, outputs, bias, y);
    else convolve(5, 3, examples, times, x, inputs, weights, outputs, bias, y);
}

/* backwards are the weights, reversed in time and transposed. If apart is 1, of_weights has a
   gradient for each example. */
void winograd_backward(long delays, long examples, long times, const float *x, const float *inputs,
                       const float *backwards, const float *outputs, const float *slope,
                       long apart, float *of_input, float *of_weights) {
#define GIVEN examples, times, x, inputs, backwards, outputs, slope, apart, of_input, of_weights
    if (delays == 5) differentiate(6, 5, GIVEN);
    else differentiate(5, 3, GIVEN);
}
