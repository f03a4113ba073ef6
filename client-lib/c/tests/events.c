/* Subscriptions and their descriptor. */
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "support.h"

/* Waits as an event loop does, on a descriptor that was asked for earlier. */
static bool next_is(lc_subscription *events, int fd, uint32_t kind, const char *key) {
    lc_event event;
    lc_status status;
    do {
        CHECK(poll(&(struct pollfd){fd, POLLIN, 0}, 1, PATIENCE_MS) == 1);
        status = lc_subscription_receive(events, 0, &event);
    } while (status == LC_NO_EVENT);
    OK(status);
    return event.kind == kind && event.key_size == strlen(key) && !strcmp(event.key, key);
}

static bool falls_quiet(lc_subscription *events, int fd) {
    lc_event event;
    return lc_subscription_receive(events, 0, &event) == LC_NO_EVENT &&
           poll(&(struct pollfd){fd, POLLIN, 0}, 1, 20) == 0;
}

static lc_subscription *subscribe(const lc_client *cache, const char *topic, int *fd) {
    lc_subscription *events;
    OK(lc_subscribe(cache, topic, &events));
    OK(lc_subscription_fd(events, fd));
    return events;
}

TEST(the_descriptor_is_readable_until_the_last_event_is_taken) {
    int fd;
    lc_subscription *events = subscribe(cache, "t:a:b", &fd);
    CHECK(falls_quiet(events, fd));
    OK(lc_set(cache, S("a:b:0"), S("x"), &(lc_write_options){.flags = LC_QUIET}, NULL));
    OK(lc_delete(cache, S("a:b:0"), &(lc_write_options){.flags = LC_QUIET}));
    OK(lc_set(cache, S("a:b:1"), S("x"), NULL, NULL));
    OK(lc_delete(cache, S("a:b:1"), NULL));
    CHECK(next_is(events, fd, LC_EVENT_TABLE_CHANGED, "a:b:1"));
    CHECK(next_is(events, fd, LC_EVENT_INVALIDATE, "a:b:1"));
    CHECK(falls_quiet(events, fd));
    lc_subscription_close(events);
}

TEST(topics_are_added_and_removed) {
    int fd;
    lc_event event;
    lc_subscription *events = subscribe(cache, "t:a:b", &fd);
    CHECK(lc_subscription_receive(events, 10, &event) == LC_NO_EVENT);
    OK(lc_set(cache, S("a:b:1"), S("x"), NULL, NULL));
    CHECK(lc_subscription_add(events, "nonsense") == LC_INVALID_INPUT);
    OK(lc_subscription_add(events, "t:x:*"));
    OK(lc_subscription_remove(events, "t:a:b"));
    CHECK(next_is(events, fd, LC_EVENT_TABLE_CHANGED, "a:b:1"));
    OK(lc_set(cache, S("a:b:2"), S("x"), NULL, NULL));
    OK(lc_set(cache, S("x:y:3"), S("x"), NULL, NULL));
    OK(lc_subscription_receive(events, -1, &event));
    CHECK(!strcmp(event.topic, "t:x:y") && !strcmp(event.key, "x:y:3") && event.unix_ms > 0);
    lc_subscription_close(events);
}

TEST(the_descriptor_outlasts_the_daemon) {
    int fd;
    lc_event event;
    lc_subscription *events = subscribe(cache, "t:*", &fd);
    CHECK(falls_quiet(events, fd));
    kill_daemon();
    CHECK(lc_subscription_receive(events, 20, &event) == LC_NO_EVENT);
    start_daemon();
    freeze_daemon();
    CHECK(lc_subscription_receive(events, 300, &event) == LC_NO_EVENT);
    kill(daemon_pid, SIGCONT);
    CHECK(next_is(events, fd, LC_EVENT_LAGGED, ""));
    OK(lc_set(cache, S("a:b:1"), S("x"), NULL, NULL));
    CHECK(next_is(events, fd, LC_EVENT_TABLE_CHANGED, "a:b:1"));
    CHECK(falls_quiet(events, fd));
    lc_subscription_close(events);
}

TEST(a_forked_child_has_its_own_events) {
    int fd;
    lc_subscription *events = subscribe(cache, "t:*", &fd);
    CHECK(falls_quiet(events, fd));
    pid_t child = fork();
    if (child == 0) {
        OK(lc_subscription_fd(events, &fd));
        CHECK(next_is(events, fd, LC_EVENT_LAGGED, ""));
        OK(lc_set(cache, S("a:b:1"), S("x"), NULL, NULL));
        CHECK(next_is(events, fd, LC_EVENT_TABLE_CHANGED, "a:b:1"));
        lc_subscription_close(events);
        end_child();
    }
    CHECK(exits_cleanly(child));
    CHECK(next_is(events, fd, LC_EVENT_TABLE_CHANGED, "a:b:1"));
    lc_subscription_close(events);
}
