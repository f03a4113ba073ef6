/* Reads one key so many times, for valgrind to count the allocations. Takes a socket and a count. */
#include <assert.h>
#include <localcached.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    lc_client *cache;
    assert(argc == 3 && lc_connect(argv[1], NULL, &cache) == LC_OK);
    assert(lc_set(cache, "a:b:1", 5, "hit", 3, NULL, NULL) == LC_OK);
    for (int left = atoi(argv[2]); left > 0; left--) {
        lc_value value;
        char buffer[3];
        size_t size;
        assert(lc_get(cache, "a:b:1", 5, &value) == LC_OK);
        lc_value_release(&value);
        assert(lc_get_into(cache, "a:b:1", 5, buffer, sizeof buffer, &size, NULL) == LC_OK);
    }
    return 0;
}
