-- Deduplication keys. Takes a step, and then an owner and a time to live for each key.
-- A value is its owner, after `?` while it is only reserved, and after `!` once it is confirmed.
local step, free = ARGV[1], {}
for at, key in ipairs(KEYS) do
  local value = redis.call('GET', key)
  if step == 'reserve' then
    if value and value:sub(1, 1) == '?' then return false end
    free[at] = value and 0 or 1
  elseif value and value:sub(2) == ARGV[2 * at] then
    if step == 'confirm' then
      redis.call('SET', key, '!' .. ARGV[2 * at], 'PX', ARGV[2 * at + 1])
    else
      redis.call('DEL', key)
    end
  end
end
for at, is_free in ipairs(free) do
  if is_free == 1 then redis.call('SET', KEYS[at], '?' .. ARGV[2 * at], 'PX', ARGV[2 * at + 1]) end
end
return free
