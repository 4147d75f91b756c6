/* A matrix product whose sums stay in the processor's registers. */

enum { WIDTH = 16, ROWS = 4 };

typedef float Lanes __attribute__((vector_size(32), aligned(4), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define AT(address) (*(Lanes *)(address))
#define FOR(i, count) for (long i = 0; i < (count); i++)

typedef struct { const float *values; long down, across; } Matrix;

INLINE long rounded_up(long count) { return (count + ROWS - 1) / ROWS * ROWS; }

/* a is rows x depth, and b is depth x WIDTH with no gap within a row. The result replaces out or
   is added to it. rows is rounded up, so a and out need that much room. */
INLINE void product(Matrix a, const float *b, long b_down, long rows, long depth, int adds,
                    float *out, long out_down) {
    for (long first = 0; first < rows; first += ROWS) {
        const float *left = a.values + first * a.down;
        Lanes sums[ROWS][2] = {0};
        _Pragma("GCC unroll 4") FOR(k, depth) FOR(i, ROWS) FOR(j, 2) {
            sums[i][j] += left[i * a.down + k * a.across] * AT(b + k * b_down + j * 8);
        }
        FOR(i, ROWS) FOR(j, 2) {
            float *own = out + (first + i) * out_down + j * 8;
            if (adds) sums[i][j] += AT(own);
            AT(own) = sums[i][j];
        }
    }
}
