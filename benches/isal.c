// ISA-L on the work of the `erasure` benchmarks. Its decoding is the same call with other coefficients;
// to give a whole pack, as ours does, the data rows that survive must be copied in too.
//   cc -O2 benches/isal.c -lisal -o target/isal && target/isal
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { PACK = 16 << 20, ROUNDS = 200 };

static double measure(int k, int parity, int copied) {
    static unsigned char matrix[24 * 16], tables[32 * 16 * 8], bytes[2 * PACK];
    unsigned char *rows[32];
    struct timespec from, to;
    for (int i = 0; i < 2 * PACK; i++) bytes[i] = rand();
    for (int i = 0; i < 2 * k; i++) rows[i] = bytes + i * (PACK / k);
    gf_gen_cauchy1_matrix(matrix, k + parity, k);
    ec_init_tables(k, parity, matrix + k * k, tables);
    clock_gettime(CLOCK_MONOTONIC, &from);
    for (int i = 0; i < ROUNDS; i++) {
        ec_encode_data(PACK / k, k, parity, tables, rows, rows + k);
        for (int row = 0; row < copied; row++) memcpy(rows[k + parity + row], rows[row], PACK / k);
    }
    clock_gettime(CLOCK_MONOTONIC, &to);
    return ROUNDS / 64.0 / (to.tv_sec - from.tv_sec + (to.tv_nsec - from.tv_nsec) / 1e9);
}

int main(void) {
    for (int k = 4; k <= 16; k *= 4)
        printf("%d+%d: %.2f GiB/s; into a whole pack %.2f\n", k, k / 2, measure(k, k / 2, 0), measure(k, k / 2, k / 2));
}
