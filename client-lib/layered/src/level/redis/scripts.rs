//! The steps that must be atomic in Redis.
//!
//! A ticket lives in the key itself, so that any program's SET or DEL voids it: as `LEASE ticket` in
//! a missing key, and as `RENEW ticket bytes` around an entry that is being loaded again. Hosts that
//! load at the same time share the ticket, and the first to fill wins.

/// `look` gives a key's entry and its ticket, either of which may be false. A key of another type
/// gives nil.
macro_rules! script {
    ($body:literal) => {
        concat!(
            r"local LEASE, RENEW = '\193lc:lease:', '\193lc:renew:'
local function look(key)
  local held = redis.pcall('GET', key)
  if type(held) == 'table' then return nil end
  local mark = held and #held >= 26 and held:sub(1, 10)
  if mark == LEASE then return false, held:sub(11, 26) end
  if mark == RENEW then return held:sub(27), held:sub(11, 26) end
  return held, false
end
local out = {}
for i, key in ipairs(KEYS) do
  local entry, ticket = look(key)
",
            $body,
            "\nend\nreturn out"
        )
    };
}

/// Answers with each key's entry and its milliseconds to live.
pub(super) const READ: &str =
    script!("out[i] = entry and {entry, redis.call('PTTL', key)} or false");

/// Takes a new ticket, the milliseconds to hold it, and for each key `=` and the entry last read.
pub(super) const RESERVE: &str = script!(
    "if entry == nil or (entry and '=' .. entry ~= ARGV[i + 2]) then out[i] = false
else
  out[i] = ticket or ARGV[1]
  if entry then
    if not ticket then redis.call('SET', key, RENEW .. out[i] .. entry, 'KEEPTTL') end
  elseif redis.call('PTTL', key) < tonumber(ARGV[2]) then
    redis.call('SET', key, LEASE .. out[i], 'PX', ARGV[2])
  end
end"
);

/// Takes a ticket, the bytes and the milliseconds to live for each key.
pub(super) const FILL: &str = script!(
    "out[i] = ticket == ARGV[3 * i - 2] and 1 or 0
if out[i] == 1 then redis.call('SET', key, ARGV[3 * i - 1], 'PX', ARGV[3 * i]) end"
);
