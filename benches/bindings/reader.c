/* The C readers of benches/bindings.rs, which describes the arguments and the orders. */
#include <assert.h>
#include <localcached.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define KEY_BYTES 24

static double now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

int main(int argc, char **argv) {
    assert(argc >= 3);
    FILE *file = fopen(argv[1], "rb");
    assert(file && fseek(file, 0, SEEK_END) == 0);
    size_t drawn = ftell(file) / KEY_BYTES, count, size;
    char (*keys)[KEY_BYTES] = malloc(drawn * KEY_BYTES), name[16], buffer[4096];
    rewind(file);
    assert(keys && fread(keys, KEY_BYTES, drawn, file) == drawn);
    lc_client *cache;
    assert(lc_connect(argv[2], NULL, &cache) == LC_OK);

    while (scanf("%15s %zu", name, &count) == 2) {
        assert(count <= drawn);
        double start = now_ns();
        if (strcmp(name, "get") == 0) {
            for (size_t at = 0; at < count; at++) {
                lc_value value;
                assert(lc_get(cache, keys[at], KEY_BYTES, &value) == LC_OK);
                assert(value.size <= sizeof buffer);
                /* Told of no bound, the compiler calls memcpy as Rust does, not `rep movs`. */
                size_t unbounded = value.size;
                __asm__("" : "+r"(unbounded));
                memcpy(buffer, value.data, unbounded);
                __asm__ volatile("" : : "r"(buffer) : "memory");
                lc_value_release(&value);
            }
        } else {
            for (size_t at = 0; at < count; at++)
                assert(lc_get_into(cache, keys[at], KEY_BYTES, buffer, sizeof buffer, &size, NULL) == LC_OK);
        }
        printf("%f\n", (now_ns() - start) / count);
        fflush(stdout);
    }
    return 0;
}
