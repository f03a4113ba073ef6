use localcached_macros::*;

type Result = std::io::Result<()>;

#[cacheable(cache = c, key = 1)]
struct NotAFunction;

#[cacheable(cache = c, key = 1)]
fn not_async() -> Result { Ok(()) }

#[cacheable(cache = c, key = 1)]
async fn not_a_result() -> Option<u8> { None }

#[cache_evict(cache = c, key = 1)]
async fn returns_nothing() {}

#[cacheable_batch(cache = c, keys = [1, 2])]
async fn keys_are_no_parameter() -> Result { Ok(()) }

#[cacheable_batch(cache = c, keys = _ids)]
async fn keys_are_no_list(_ids: std::ops::Range<u8>) -> Result { Ok(()) }

fn main() {}
