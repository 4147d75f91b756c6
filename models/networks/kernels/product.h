/* A matrix product whose sums stay in the processor's registers. */

/* A panel of WIDTH values fills PARTS registers. No sum crosses lanes, so both sizes of register
   give the same bits. */
#ifdef __AVX512F__
#define LANES 16
#define PANEL(address) {AT(address)}
#else
#define LANES 8
#define PANEL(address) {AT(address), AT(address + LANES)}
#endif

/* Eight running sums keep the processor's multipliers busy, and TALL rows have that many. */
enum { WIDTH = 16, ROWS = 4, PARTS = WIDTH / LANES, TALL = 8 / PARTS };

typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define AT(address) (*(Lanes *)(address))
#define FOR(i, count) for (long i = 0; i < (count); i++)

typedef struct { const float *values; long down, across; } Matrix;

INLINE long rounded_up(long count) { return (count + ROWS - 1) / ROWS * ROWS; }

INLINE void block(Matrix a, const float *b, long b_down, long first, long rows, long depth,
                  int adds, float *out, long out_down) {
    const float *left = a.values + first * a.down;
    Lanes sums[TALL][PARTS] = {0};
    _Pragma("GCC unroll 4") FOR(k, depth) FOR(i, rows) FOR(j, PARTS) {
        sums[i][j] += left[i * a.down + k * a.across] * AT(b + k * b_down + j * LANES);
    }
    FOR(i, rows) FOR(j, PARTS) {
        float *own = out + (first + i) * out_down + j * LANES;
        if (adds) sums[i][j] += AT(own);
        AT(own) = sums[i][j];
    }
}

/* a is rows x depth, and b is depth x WIDTH with no gap within a row. The result replaces out or
   is added to it. rows is rounded up, so a and out need that much room. */
INLINE void product(Matrix a, const float *b, long b_down, long rows, long depth, int adds,
                    float *out, long out_down) {
    long first = 0;
    for (; first + TALL - ROWS < rows; first += TALL)
        block(a, b, b_down, first, TALL, depth, adds, out, out_down);
    if (first < rows) block(a, b, b_down, first, ROWS, depth, adds, out, out_down);
}
