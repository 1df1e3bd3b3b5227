-- Returns nothing if there is no subscription, and otherwise how many events it has yet to get, and the
-- age of the first.
local last = position()
if not last then return false end
local first = redis.call('XRANGE', LOG, '(' .. last, '+', 'COUNT', 1)[1]
if not first then return { 0, 0 } end
local time, number = parts(first[1])
local _, last_number = parts(head())
return { math.max(1, math.min(last_number - number + 1, redis.call('XLEN', LOG))), math.max(0, now() - time) }
