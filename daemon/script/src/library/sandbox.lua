-- Makes the globals of scripts out of Lua's own, which scripts never reach.
local refuse_change, refuse_global = ...
local next, type, sort = next, type, table.sort

-- The C versions of these could run long without reaching an instruction at which the hook fires.
function table.sort(items, is_less)
  if is_less == nil then
    return sort(items, function(a, b) return a < b end)
  elseif type(is_less) == "function" then
    return sort(items, function(a, b) return (is_less(a, b)) end)
  end
  return sort(items, is_less)
end

function table.foreach(items, visit)
  for key, value in next, items do
    local result = visit(key, value)
    if result ~= nil then return result end
  end
end

function table.foreachi(items, visit)
  for index = 1, #items do
    local result = visit(index, rawget(items, index))
    if result ~= nil then return result end
  end
end

string.dump = nil

-- A proxy is an empty table that reads from another. Its metatable shows only as a proxy too.
local proxies = {}
local function read_only(hidden, shown_metatable)
  local proxy = setmetatable({}, {
    __index = hidden,
    __newindex = refuse_change,
    __metatable = shown_metatable or false,
  })
  proxies[proxy] = hidden
  return proxy
end

local globals = {}
for name in ([[
  _VERSION assert collectgarbage error gcinfo getmetatable ipairs next pairs pcall rawequal rawget rawset
  select setmetatable tonumber tostring type unpack xpcall
]]):gmatch("%S+") do
  globals[name] = _G[name]
end
for name in ("bit cjson cmsgpack coroutine math redis string struct table"):gmatch("%S+") do
  globals[name] = read_only(_G[name])
end
globals._G = read_only(globals, read_only({ __index = refuse_global }))
setmetatable(globals, { __index = refuse_global })
getmetatable("").__metatable = read_only({ __index = globals.string })

return globals, proxies, function(items, key) return items[key] end, globals._G
