-- Copies events from the log to the subscription's queue. Takes the limits of the batch, and then the
-- types that it wants, or none for all. Returns nothing if there is no subscription, and otherwise its
-- new position, how many events are ready, and 1 if the log may have more.
local most, bytes = tonumber(ARGV[3]), tonumber(ARGV[4])
local start = position()
if not start then return false end
local wanted, wants_all = { [''] = true }, #ARGV == 4
for at = 5, #ARGV do wanted[ARGV[at]] = true end

local last, seen, ready, largest, has_more = start, 0, 0, 1, 1
while seen < most and bytes > 0 do
  -- Pages grow, so that large events overshoot `bytes` by little.
  local count = math.min(most - seen, 8 * seen + 1, math.ceil(bytes / largest))
  local page = redis.call('XRANGE', LOG, '(' .. last, '+', 'COUNT', count)
  if seen == 0 and page[1] then allow_when_full() end
  for _, entry in ipairs(page) do
    local content = entry[2]
    local size = #content[#content]
    bytes, last = bytes - size, entry[1]
    if size > largest then largest = size end
    if not is_event(content) then
      redis.call('XADD', QUEUE, '*', unpack(content))
    elseif wants_all or wanted[content[2]] then
      local left = content[4] == '0' and 0 or parts(last) + (tonumber(content[4]) or 0) - now()
      add(content[6], left > 0 and string.format('%d', left) or '0')
      if left <= 0 then ready = ready + 1 end
    end
  end
  seen = seen + #page
  if #page < count then
    has_more = 0
    break
  end
end
if last ~= start then redis.call('HSET', TOPIC, position_field, last) end
return { last, ready, has_more }
