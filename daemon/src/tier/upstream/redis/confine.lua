-- Goes before a script, to hold it to one region. The script sees the region's own names of keys, and each
-- command gets the upstream's. It is sent as one line, so a comment must have a line to itself.
local redis, KEYS = (function(prefix, reserved)
  local real, sub = redis, string.sub
  -- Before Redis 6.2.7, a script can replace the functions that are used here, even for later scripts.
  if pcall(rawset, string, 'sub', sub) then
    error('this upstream is too old to hold a script to its region; use Redis 6.2.7 or later')
  end
  -- Redis reads the name of an option only up to a zero byte.
  local function lower(word) return string.lower(string.match(word, '^%Z*')) end
  local function failure(why) return {err = 'ERR ' .. why} end
  local function keys_of(words) return real.pcall('command', 'getkeys', unpack(words)) end
  local function count(words, wanted, from)
    local found = 0
    for at = from, #words do
      if lower(words[at]) == wanted then found = found + 1 end
    end
    return found
  end

  -- Gives the keys their prefix, or returns an error.
  local function place(words)
    -- Redis can take a name with a zero byte for the command that it starts with.
    if not string.find(words[1], '^[%w_.-]+$') then
      return failure('Unknown Redis command called from script')
    end
    local name = lower(words[1])
    if name == 'time' or name == 'ping' or name == 'echo' then return end
    -- These use keys that COMMAND GETKEYS does not name, or something other than keys.
    if string.find(' georadius georadiusbymember migrate move pfdebug sort sort_ro ', ' ' .. name .. ' ', 1, true)
      or name == 'copy' and count(words, 'db', 4) > 0
      or name == 'xreadgroup' and count(words, 'streams', 5) > 1 then
      return failure('this command could reach outside the region of the script')
    end
    local keys = #words > 1 and keys_of(words) or {}
    if keys.err and not string.find(keys.err, 'no key arguments', 1, true) then return keys end
    if #keys == 0 then return failure('with an upstream, this script may run only commands on keys') end
    local is_key, places = {}, {}
    for _, key in ipairs(keys) do
      if prefix == '' and sub(key, 1, #reserved) == reserved then
        return failure('with an upstream, keys that start with ' .. reserved .. ' are kept for the other regions')
      end
      is_key[key] = true
    end
    if prefix == '' then return end
    for at = 2, #words do
      if is_key[words[at]] then places[#places + 1] = at end
    end
    if #places > #keys then
      -- Some other argument is spelt like a key. A word is the next key if that changes with it.
      local candidates = places
      places = {}
      for _, at in ipairs(candidates) do
        local word = words[at]
        words[at] = prefix .. word
        local found = keys_of(words)
        if #found == #keys and found[#places + 1] == words[at] and keys[#places + 1] == word then
          places[#places + 1] = at
        end
        words[at] = word
      end
    end
    if #places ~= #keys then return failure('the upstream does not say which of these arguments are keys') end
    for _, at in ipairs(places) do words[at] = prefix .. words[at] end
  end

  local function try(...)
    local words = {...}
    for at = 1, math.max(1, select('#', ...)) do
      if type(words[at]) == 'number' then words[at] = string.format('%.17g', words[at]) end
      if type(words[at]) ~= 'string' then
        return failure('Lua redis lib command arguments must be strings or integers')
      end
    end
    return place(words) or real.pcall(unpack(words))
  end

  local confined, keys = {}, {}
  for name, value in pairs(real) do confined[name] = value end
  confined.pcall = try
  confined.call = function(...)
    local reply = try(...)
    if type(reply) == 'table' and reply.err then error(reply) end
    return reply
  end
  for at, key in ipairs(KEYS) do keys[at] = sub(key, #prefix + 1) end
  return confined, keys
end)('$PREFIX', '$RESERVED')
-- SCRIPT KILL raises an error from a hook. A handler of that error would run with hooks off, beyond any
-- later kill, so it is called only once the stack has unwound. A coroutine would catch the error.
local xpcall, coroutine = (function(real)
  local function finish(handler, is_ok, ...)
    if is_ok then return true, ... end
    return false, (select(2, pcall(handler, (...))))
  end
  return function(work, handler) return finish(handler, real(work, function(why) return why end)) end
end)(xpcall), nil
-- Each of these would lead back to the real table.
local server, _G, getfenv, setfenv, load, loadstring = redis;
