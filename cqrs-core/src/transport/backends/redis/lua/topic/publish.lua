-- Appends events to the log. Takes a schedule's name and its tick, which are empty for other events,
-- and then the type, the delay and the message of each.
local tick_field = ARGV[3] ~= '' and 'tick:' .. ARGV[3]
if tick_field and tonumber(redis.call('HGET', TOPIC, tick_field) or -1) >= tonumber(ARGV[4]) then return end

local time, number = parts(head())
local prefix = string.format('%d-', math.max(time, now()))
for at = 5, #ARGV, 3 do
  number = number + 1
  redis.call('XADD', LOG, prefix .. string.format('%d', number), 'type', ARGV[at], 'delay', ARGV[at + 1], 'message', ARGV[at + 2])
end
redis.call('HSET', TOPIC, 'head', prefix .. string.format('%d', number))
if tick_field then redis.call('HSET', TOPIC, tick_field, ARGV[4]) end
