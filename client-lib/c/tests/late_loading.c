/* Loads the library by dlopen, forks, and unloads it while its thread runs. Takes a socket. */
#include <assert.h>
#include <dlfcn.h>
#include <localcached.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define FIND(name) ((__typeof__(name) *)dlsym(library, #name))

int main(int argc, char **argv) {
    void *library = dlopen("liblocalcached.so.0", RTLD_NOW);
    lc_client *cache;
    lc_value held, fresh;
    int status;
    assert(argc == 2 && library && FIND(lc_connect)(argv[1], NULL, &cache) == LC_OK);
    assert(FIND(lc_set)(cache, "a:b:1", 5, "late", 4, NULL, NULL) == LC_OK);
    assert(FIND(lc_get)(cache, "a:b:1", 5, &held) == LC_OK);
    if (fork() == 0) {
        assert(FIND(lc_get)(cache, "a:b:1", 5, &fresh) == LC_OK);
        _exit(memcmp(held.data, "late", 4) || memcmp(fresh.data, "late", 4));
    }
    assert(wait(&status) > 0 && status == 0);
    assert(dlclose(library) == 0 && dlopen("liblocalcached.so.0", RTLD_NOW | RTLD_NOLOAD));
    return 0;
}
