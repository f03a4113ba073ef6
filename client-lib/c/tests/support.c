#include "support.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>
#include <valgrind/valgrind.h>

#define MAX_TESTS 64
#define TEST_SECONDS 120

char socket_path[108];
pid_t daemon_pid;

static struct {
    const char *name;
    void (*run)(lc_client *);
} tests[MAX_TESTS];
static int test_count;

void add_test(const char *name, void (*test)(lc_client *)) {
    CHECK(test_count < MAX_TESTS);
    tests[test_count].name = name;
    tests[test_count++].run = test;
}

void fail(const char *file, int line, const char *what) {
    fprintf(stderr, "%s:%d: not so: %s\n  last error: %s\n", file, line, what, lc_last_error());
    _exit(1);
}

void start_daemon(void) {
    const char *binary = getenv("DAEMON_BINARY");
    CHECK(binary && (daemon_pid = fork()) >= 0);
    if (daemon_pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        execl(binary, binary, "--socket", socket_path, "--max-memory", "16MiB", "--pressure-floor",
              "16MiB", "--log-level", "error", (char *)NULL);
        _exit(127);
    }
    lc_client *probe;
    lc_connect_options options = {.flags = LC_SOCKET_ONLY};
    for (int waited = 0; lc_connect(socket_path, &options, &probe) != LC_OK; waited += 5) {
        CHECK(waited < PATIENCE_MS && waitpid(daemon_pid, NULL, WNOHANG) == 0);
        usleep(5000);
    }
    lc_close(probe);
}

void kill_daemon(void) {
    CHECK(kill(daemon_pid, SIGKILL) == 0 && waitpid(daemon_pid, NULL, 0) == daemon_pid);
}

void freeze_daemon(void) {
    CHECK(kill(daemon_pid, SIGSTOP) == 0 && waitpid(daemon_pid, NULL, WUNTRACED) == daemon_pid);
}

/* A child lacks the library's thread, and so never frees the few blocks that that one owned. */
void end_child(void) {
    VALGRIND_CLO_CHANGE("--leak-check=no");
    _exit(0);
}

bool exits_cleanly(pid_t child) {
    int status;
    return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

bool is(const lc_value *value, const char *text) {
    return value->data && value->size == strlen(text) && !memcmp(value->data, text, value->size);
}

bool holds(const lc_client *cache, const char *key, const char *text) {
    lc_value value;
    bool same = lc_get(cache, key, strlen(key), &value) == LC_OK && is(&value, text);
    lc_value_release(&value);
    return same;
}

/* The argument is a folder for the sockets. */
int main(int argc, char **argv) {
    CHECK(argc == 2 && test_count > 0);
    int failures = 0;
    for (int at = 0; at < test_count; at++) {
        pid_t child = fork();
        if (child == 0) {
            lc_client *cache;
            alarm(TEST_SECONDS);
            snprintf(socket_path, sizeof socket_path, "%s/%d.sock", argv[1], (int)getpid());
            start_daemon();
            OK(lc_connect(socket_path, NULL, &cache));
            tests[at].run(cache);
            lc_close(cache);
            kill_daemon();
            return 0;
        }
        bool passed = exits_cleanly(child);
        failures += !passed;
        fprintf(stderr, "%s %s\n", passed ? "ok    " : "FAILED", tests[at].name);
    }
    return failures != 0;
}
