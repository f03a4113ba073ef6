-- One script on each line. KEYS is a and b, and ARGV is x and 7. NEWLINE stands for the end of a line.

-- Results
return {KEYS, ARGV, ...}
return {1, 'a', true, false, {}, {{2}}, nil, 3}
return {1e30, -1e30, 0/0, 3.9, -3.9, 2^53, -0}
return function() end
return {cjson.null, coroutine.create(function() end), 1}
return {ok = 'a\r\nb\0c'}
return {err = 'MY a\r\nb\r\n'}
return {err = ''}
return {err = '-a b', ok = 'c'}
return {{err = 'a'}, {ok = 'b'}, {err = 1, 2}, {ok = {}}}
return {{double = 1.5}, {double = 0.1}, {double = 1/0}, {double = -1/0}, {double = 1e100}, {double = '1'}}
return {{big_number = '123'}, {big_number = '1\r\n2'}, {big_number = 1}}
return {{verbatim_string = {format = 'txt', string = 'a\r\nb'}}, {verbatim_string = {format = 'markdown', string = ''}}}
return {{verbatim_string = {format = 'a', string = 'b'}}, {verbatim_string = {format = 'txt'}, 1}}
return {{map = {a = {map = {[1] = true}}}}, {map = {}}, {set = {a = false}}, {set = {5, 6}}, {map = 1}}
return setmetatable({}, {__index = function() return 'x' end})
redis.setresp(3) return {true, false, {false}}

-- Commands
return {redis.call('set', KEYS[1], ARGV[1]), redis.call('get', KEYS[1]), redis.call('get', KEYS[2])}
return {redis.call('hset', 'h', 'f', 'v'), redis.call('hgetall', 'h'), redis.call('hmget', 'h', 'f', 'g')}
return {redis.call('zadd', 'z', 1.5, 'm'), redis.call('zscore', 'z', 'm'), redis.call('zrange', 'z', 0, -1, 'withscores')}
return {redis.call('sadd', 's', 'm'), redis.call('smembers', 's'), redis.call('type', 's')}
redis.setresp(3) return {redis.call('hgetall', 'h'), redis.call('smembers', 's'), redis.call('zscore', 'z', 'm')}
redis.setresp(3) return {redis.call('zrange', 'z', 0, -1, 'withscores'), type(redis.call('get', 'none'))}
redis.setresp(3) return redis.call('info', 'nothing').verbatim_string.format
return {redis.pcall('blpop', 'none', 0), redis.pcall('bzpopmin', 'none', 0), redis.pcall('blmove', 'none', 'l', 'left', 'left', 0)}
return {redis.pcall('brpop', 'none', 0), redis.pcall('bzpopmax', 'none', 0), redis.pcall('brpoplpush', 'none', 'l', 0)}
return {redis.call('blmpop', 0, 1, 'none', 'left'), redis.call('bzmpop', 0, 1, 'none', 'min')}
return {redis.call('publish', 'news', 1), #redis.call('time'), redis.call('keys', 'h'), redis.call('dbsize'), redis.call('scan', 0, 'match', 'h', 'count', 1000)}
return {redis.call('echo', 1e15), redis.call('echo', 0.1), redis.call('echo', 1e17), redis.call('echo', -1/0), redis.call('echo', 2^53)}
return {redis.call('select', 1), redis.call('get', 'a'), redis.pcall('select', 'x')}
return redis.call('get', 'a')
local t = {} for i = 1, 7000 do t[i] = i end return {pcall(redis.call, 'rpush', 'long', unpack(t))}
return redis.call('ping')
return redis.call()
return redis.pcall()
return redis.call('nope')
return redis.call('config', 'nope')
return redis.call('get')
return redis.call('get', {})
return redis.call('get', true)
return redis.call('incr', 'a')
local a = 1 NEWLINE local function f() NEWLINE redis.call('lpush', 'a', 1) NEWLINE end NEWLINE f()
return redis.pcall('incr', 'a')
return {pcall(redis.call, 'incr', 'a')}
return {xpcall(function() redis.call('incr', 'a') end, function(e) return e.err, 2 end)}
return {redis.pcall('multi'), redis.pcall('exec'), redis.pcall('watch', 'a'), redis.pcall('unwatch'), redis.pcall('subscribe', 'a')}
return {redis.pcall('auth', 'a'), redis.pcall('hello'), redis.pcall('quit'), redis.pcall('reset'), redis.pcall('client', 'id')}
return {redis.pcall('eval', 'return 1', 0), redis.pcall('script', 'flush'), redis.pcall('config', 'get', 'a')}

-- Errors
return +
error('a')
error('a', 0)
error()
error(1.5)
error(true)
error({err = 'MY x'})
error(redis.error_reply('MY x'))
local t = nil NEWLINE return t.x
return {pcall(error, {err = 'x'})}
return {pcall(error)}
return {pcall(function(...) return ... end, 1, 2)}
return {xpcall(function() return 1, 2 end, error)}
coroutine.yield(1)
return coroutine.wrap(function() coroutine.yield(redis.call('get', 'a')) end)()
return {coroutine.resume(coroutine.create(function() error('x') end))}
return coroutine.create(1)

-- The redis table
return {redis.error_reply('x'), redis.error_reply('-x y'), redis.error_reply(''), redis.error_reply('A b\r\n'), redis.error_reply(1)}
return {redis.status_reply('a b'), redis.status_reply()}
return {redis.sha1hex(''), redis.sha1hex('abc'), redis.sha1hex(1), redis.sha1hex({})}
return redis.sha1hex()
return redis.setresp(4)
return redis.setresp()
return redis.log(1)
return redis.log('a', 'b')
return redis.log(9, 'b')
return redis.log(redis.LOG_DEBUG, 'b', 1, {})
return {redis.set_repl(redis.REPL_ALL), 1}
return redis.set_repl(9)
return redis.set_repl()
return {redis.replicate_commands(), redis.breakpoint(), redis.debug()}
return {redis.acl_check_cmd('set', 'a', 1), redis.acl_check_cmd('get')}
return redis.acl_check_cmd()
return redis.acl_check_cmd('nope')
local names = {} for name, value in pairs(redis) do names[#names + 1] = name .. (name:find('^RE?D?I?S_') and '' or type(value) == 'number' and value or '') end table.sort(names) return names
return {redis.REDIS_VERSION:sub(1, 4), bit.rshift(redis.REDIS_VERSION_NUM, 8)}

-- Shebangs
#!lua NEWLINE return redis.call('incr', 'n')
#!lua flags= NEWLINE error('x')
#!lua flags=no-writes,allow-oom,allow-stale,no-cluster,allow-cross-slot-keys NEWLINE return redis.call('incr', 'n')
#!lua flags=x NEWLINE return 1
#!lua flags=no-writes, NEWLINE return 1
#!lua a=x NEWLINE return 1
#!js NEWLINE return 1
#!lua "a NEWLINE return 1
#!lua

-- What is read-only
return x
return _G[1]
return _G[{}]
x = 1
KEYS = 1
KEYS[1] = 2 return KEYS
redis = 1
redis.call = 1
cjson.encode = 1
string.x = 1
rawset(_G, 'a', 1)
setmetatable(_G, {})
setmetatable(redis, {})
getmetatable(_G).__index = 1
getmetatable('').x = 1
getmetatable('').__index.x = 1
table.insert(redis, 1)
return {rawget(_G, 'x') == nil, rawget(_G, 'redis') == redis, next(bit) ~= nil, getmetatable('').__index == string}

-- Lua's library
math.randomseed(10) return {math.random(1000000), math.random(5, 10), tostring(math.random())}
math.randomseed(-3) return math.random(1000000)
return math.random(0)
return math.random(2, 1)
return math.random(1, 2, 3)
local t = {3, 1, 2} table.insert(t, 4) table.insert(t, 1, 5) table.insert(t, 9, 6) return {table.remove(t, 2), table.remove(t, 20), t}
local t = {3, 1, 2} table.sort(t) local u = {'a', 'c', 'b'} table.sort(u, function(a, b) return a > b end) return {t, u, table.remove(t), table.remove({})}
return table.insert({})
return table.insert(1, 1)
return {table.foreach({5}, function(k, v) return k + v end), table.foreachi({5, 6}, function(k, v) if k == 2 then return v end end)}
return {unpack({1, 2, 3}, 2)}
return unpack({}, 1, 1e6)
return pairs(1)
return next({}, 1)
return {('ab'):rep(3), ('ab'):rep(-1), (''):rep(1e3), string.rep(1, 2)}
return string.rep('x')
return {('a.b'):find('.', 1, true), ('abc'):find('', 10), ('abc'):find('c', -1), ('a\0b'):find('\0b')}
return {('hello world'):gsub('(o)', {o = 1}), ('abc'):gsub('%w', function(c) if c ~= 'b' then return c:upper() end end)}
return {('abc'):gsub('.', setmetatable({}, {__index = function(_, c) return c .. c end}))}
return ('a'):gsub('a', function() return {} end)
return ('a'):gsub('a', true)
return ('a'):gsub('a', function() error('inner') end)
return {collectgarbage(), type(collectgarbage('count')), pcall(collectgarbage, 'x')}

-- cjson
return {cjson.encode({}), cjson.encode({1, nil, 3}), cjson.encode({a = {b = cjson.null}}), cjson.encode({[1.5] = 1}), cjson.encode(nil)}
return {cjson.encode('\0\1\b\t\n\f\r"\\/\127\200'), cjson.encode(2^53), cjson.encode(0.1), cjson.encode(1e14), cjson.encode(99999999999999)}
return cjson.encode({[1] = 1, [20] = 2})
return cjson.encode({[true] = 1})
return cjson.encode(0/0)
return cjson.encode(type)
return cjson.encode()
local t = {} t[1] = t return cjson.encode(t)
return cjson.decode(('['):rep(1001))
return cjson.decode('a\0')
return cjson.decode({})
return {cjson.decode('"\\ud83d\\ude00\\u00e9\\u0000"'), cjson.decode(' [1, {"a": null}] ')[2].a == cjson.null}
local json = cjson.new() return {json.encode_sparse_array(true, 1, 0), json.encode({[3] = 1}), cjson.encode({[3] = 1})}
local json = cjson.new() return {json.encode_invalid_numbers('null'), json.encode(1/0), json.encode_invalid_numbers(true), json.encode(-1/0)}
local json = cjson.new() return {json.encode_number_precision(3), json.encode(3.14159), json.encode(12345), json.encode_keep_buffer(false)}
local json = cjson.new() json.decode_invalid_numbers(false) return {{pcall(json.decode, '0x1')}, {pcall(json.decode, 'nan')}, {pcall(json.decode, '-inf')}}
local json = cjson.new() json.decode_max_depth(1) json.encode_max_depth(1) return {{pcall(json.decode, '[[]]')}, {pcall(json.encode, {{}})}}
return cjson.encode_max_depth(0)
return cjson.encode_max_depth(1, 2)
return cjson.encode_invalid_numbers('x')

-- cmsgpack, struct and bit
local t = {} t[1] = t return {cmsgpack.pack(t):byte(1, -1)}
return {cmsgpack.pack(('x'):rep(70000), {('x'):rep(300):byte(1, -1)}):byte(1, 5)}
return cmsgpack.pack()
return {cmsgpack.unpack_one('abc'), cmsgpack.unpack_one('abc', 2)}
return {cmsgpack.unpack_limit('abc', 2, 1)}
return {cmsgpack.unpack_limit('abc', 0, 1)}
return cmsgpack.unpack_one('a', 5)
return cmsgpack.unpack_limit('a', -1, -1)
return tostring(cmsgpack.unpack('\207\255\255\255\255\255\255\255\255'))
return {struct.unpack('Bc0s', struct.pack('Bc0s', 2, 'ab', 'cd'))}
return struct.pack('i')
return struct.pack('c3', 'a')
return struct.unpack('i', 'a', 0)
return struct.size('i99999999999')
return {bit.tohex(255), bit.tohex(255, -4), bit.tohex(-1, 20), bit.tohex(1, 0), bit.band(7, 6, 12), bit.tobit('3')}
return bit.band()
return bit.lshift(1, 'x')
