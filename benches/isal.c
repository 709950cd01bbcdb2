// ISA-L on the work of the `erasure` benchmarks. Its decoding is the same call with other coefficients.
//   cc -O2 benches/isal.c -lisal -o target/isal && target/isal
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { PACK = 16 << 20, ROUNDS = 200 };

static void measure(int k, int parity) {
    static unsigned char matrix[24 * 16], tables[32 * 16 * 8], bytes[2 * PACK];
    unsigned char *rows[24];
    struct timespec from, to;
    for (int i = 0; i < 2 * PACK; i++) bytes[i] = rand();
    for (int i = 0; i < k + parity; i++) rows[i] = bytes + i * (PACK / k);
    gf_gen_cauchy1_matrix(matrix, k + parity, k);
    ec_init_tables(k, parity, matrix + k * k, tables);
    clock_gettime(CLOCK_MONOTONIC, &from);
    for (int i = 0; i < ROUNDS; i++) ec_encode_data(PACK / k, k, parity, tables, rows, rows + k);
    clock_gettime(CLOCK_MONOTONIC, &to);
    double seconds = to.tv_sec - from.tv_sec + (to.tv_nsec - from.tv_nsec) / 1e9;
    printf("%d+%d: %.2f GiB/s\n", k, parity, ROUNDS / 64.0 / seconds);
}

int main(void) {
    measure(4, 2);
    measure(16, 8);
}
