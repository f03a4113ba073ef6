/* Writes a value, reads it from shared memory, and hears of the change.
 *
 *     cc tour.c $(pkg-config --cflags --libs localcached) -o tour && ./tour [SOCKET]
 */
#include <localcached.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static lc_status must(lc_status status) {
    if (status < 0) {
        fprintf(stderr, "%s: %s\n", lc_status_message(status), lc_last_error());
        exit(2);
    }
    return status;
}

int main(int argc, char **argv) {
    const char *key = "billing:invoice:7", *json = "{\"total\":42}";
    lc_client *cache;
    lc_subscription *changes;
    must(lc_connect(argc > 1 ? argv[1] : "", NULL, &cache));
    must(lc_subscribe(cache, "t:billing:*", &changes));

    lc_write_options options = {.ttl_ms = 60000, .format = LC_JSON};
    must(lc_set(cache, key, strlen(key), json, strlen(json), &options, NULL));

    lc_value value;
    if (must(lc_get(cache, key, strlen(key), &value)) == LC_OK) {
        printf("read %.*s\n", (int)value.size, (const char *)value.data);
        lc_value_release(&value);
    }

    struct pollfd ready = {.events = POLLIN};
    must(lc_subscription_fd(changes, &ready.fd));
    int heard = 0;
    while (!heard && poll(&ready, 1, 10000) > 0) {
        lc_event event;
        while (must(lc_subscription_receive(changes, 0, &event)) == LC_OK) {
            printf("heard of %s on %s\n", (const char *)event.key, event.topic);
            heard++;
        }
    }

    lc_subscription_close(changes);
    lc_close(cache);
    return heard ? 0 : 1;
}
