/* What the tests share. Each runs in a process of its own, with a daemon of its own. */
#pragma once

#include <localcached.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

#define PATIENCE_MS 30000

/* A string literal as a pointer and a size. */
#define S(literal) literal, sizeof(literal) - 1
#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
#define OK(call) CHECK((call) == LC_OK)

#define TEST(name)                                                                                 \
    static void name(lc_client *cache);                                                            \
    __attribute__((constructor)) static void add_##name(void) { add_test(#name, name); }           \
    static void name(lc_client *cache)

extern char socket_path[];
extern pid_t daemon_pid;

void add_test(const char *name, void (*test)(lc_client *));
__attribute__((noreturn)) void fail(const char *file, int line, const char *what);
void start_daemon(void);
void kill_daemon(void);
void freeze_daemon(void);
__attribute__((noreturn)) void end_child(void);
bool exits_cleanly(pid_t child);
/* Whether the value has just these bytes. */
bool is(const lc_value *value, const char *text);
bool holds(const lc_client *cache, const char *key, const char *text);

#ifdef __cplusplus
}
#endif
