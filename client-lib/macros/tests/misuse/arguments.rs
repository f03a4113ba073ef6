use localcached_macros::*;

type Result = std::io::Result<()>;

#[cacheable(key = 1)]
async fn no_cache() -> Result { Ok(()) }

#[cache_evict_batch(cache = c)]
async fn no_keys() -> Result { Ok(()) }

#[cacheable(cache = c, key = 1, ttl = 5)]
async fn unknown() -> Result { Ok(()) }

#[cacheable(cache = c, key = 1, key = 2)]
async fn twice() -> Result { Ok(()) }

#[cache_evict(cache = c, keys = [1])]
async fn many_for_one() -> Result { Ok(()) }

#[cacheable_batch(cache = c, key = 1)]
async fn one_for_many() -> Result { Ok(()) }

#[cacheable(cache = c, key = 1, value = 2)]
async fn value_on_a_read() -> Result { Ok(()) }

#[cache_put(cache = c, key = 1, before = true)]
async fn before_on_a_put() -> Result { Ok(()) }

#[cache_evict(cache = c, key = 1, before)]
async fn bare() -> Result { Ok(()) }

#[cache_evict(cache = c, key = 1, before = "yes")]
async fn not_a_bool() -> Result { Ok(()) }

#[cacheable(cache = c, key = 1, on_cache_error = "retry")]
async fn unknown_policy() -> Result { Ok(()) }

#[cacheable(cache = "users", key = 1)]
async fn quoted_cache() -> Result { Ok(()) }

fn main() {}
