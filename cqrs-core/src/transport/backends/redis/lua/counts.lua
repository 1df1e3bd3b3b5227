-- Returns the group's last id, the stream's length, and then: ready beside the entries after that id,
-- delayed, in flight, failed, and the age of the oldest, which is -1 if none is ready.
local usual_lease, time, ours = ARGV[3], now(), groups()
local last = ours and ours['last-delivered-id'] or '0-0'
local ready, in_flight, oldest = redis.call('ZCOUNT', DELAYED, '-inf', time), 0, -1

---@param since string a time, or an id
local function waits(since)
  oldest = math.max(oldest, 0, time - since:match('%d+'))
end

for _, list in ipairs(ours and redis.call('XINFO', 'CONSUMERS', stream, group) or {}) do
  local one = fields(list)
  local lease = lease_of(one.name, usual_lease)
  local over = redis.call('XPENDING', stream, group, 'IDLE', lease, '-', '+', one.pending, one.name)
  ready, in_flight = ready + #over, in_flight + one.pending - #over
  if over[1] then waits(over[1][1]) end
end
local next_entry = redis.call('XRANGE', stream, '(' .. last, '+', 'COUNT', 1)[1]
if next_entry then waits(next_entry[1]) end
local due = redis.call('ZRANGEBYSCORE', DELAYED, '-inf', time, 'WITHSCORES', 'LIMIT', 0, 1)[2]
if due then waits(due) end

local delayed = redis.call('ZCOUNT', DELAYED, '(' .. time, '+inf')
return { last, redis.call('XLEN', stream), ready, delayed, in_flight, redis.call('XLEN', FAILED), oldest }
