-- Deletes the events that are past the retention, and that every subscription has got. Takes the
-- retention in milliseconds, which is empty unless this program sets one, and its default.
allow_when_full()
if ARGV[3] ~= '' then redis.call('HSET', TOPIC, 'retention', ARGV[3]) end
local retention = tonumber(redis.call('HGET', TOPIC, 'retention') or ARGV[4])
local first_kept = string.format('%d-0', math.max(0, now() - retention))
for _, id in pairs(positions()) do
  local time, number = parts(id)
  local needed = string.format('%d-%d', time, number + 1)
  if is_before(needed, first_kept) then first_kept = needed end
end
redis.call('XTRIM', LOG, 'MINID', first_kept)
