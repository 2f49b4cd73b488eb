-- Changes a value of every type, and now and then gives the lazy-free thread work.
local n = tonumber(ARGV[1])
redis.call('incr', 'writes')
redis.call('setrange', 'key:' .. n, 0, 'changed')
redis.call('set', 'expiring:' .. n % 3000, n, 'ex', 100000)
redis.call('lset', 'list:large', n % 2000, n)
redis.call('hincrby', 'hash:large', 'count' .. n % 500, 1)
redis.call(n % 2 == 0 and 'sadd' or 'srem', 'set:large', 'member' .. math.floor(n / 2) % 3000)
redis.call('zincrby', 'zset:large', 1, 'member' .. n % 3000)
redis.call('xadd', 'changes', 'maxlen', 500, '*', 'key', n)
redis.call('sadd', 'set:doomed', 'member' .. n)
if n % 200 == 0 then
    redis.call('unlink', 'set:doomed')
end
