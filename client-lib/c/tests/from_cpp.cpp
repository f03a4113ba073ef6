// The header works in C++, and its structures keep the sizes that programs were built with.
#include <memory>
#include <string_view>

#include "support.h"

static_assert(sizeof(lc_value) == 64 && sizeof(lc_info) == 64 && sizeof(lc_event) == 64);
static_assert(sizeof(lc_connect_options) == 64 && sizeof(lc_write_options) == 64);
static_assert(sizeof(lc_bytes) == 16 && sizeof(lc_stats) == 192);

TEST(cpp_reads_what_it_wrote) {
    lc_client *made;
    OK(lc_region(cache, "cpp", &made));
    std::unique_ptr<lc_client, decltype(&lc_close)> region(made, lc_close);
    lc_write_options options{};
    options.format = LC_JSON;
    OK(lc_set(region.get(), S("key"), S("[1]"), &options, nullptr));
    lc_value value{};
    OK(lc_get(region.get(), S("key"), &value));
    CHECK(std::string_view(static_cast<const char *>(value.data), value.size) == "[1]");
    lc_value_release(&value);
}
