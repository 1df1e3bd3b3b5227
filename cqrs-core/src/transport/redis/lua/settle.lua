-- Takes an id, its deliveries, a verdict, a message and a delay, for each. Tells which were still held.
local holder, most_entries = ARGV[3], tonumber(ARGV[6])
local deletes_done, deletes_moved = ARGV[4] == '1', ARGV[5] == '1'
local ours, all = groups()
local kept = {}

---@param at integer its place among the arguments
---@return boolean
local function settle(at)
  local id, deliveries, verdict, message, delay = unpack(ARGV, at, at + 4)
  if not (ours and is_held(id, holder, deliveries)) then return false end
  -- One that was picked out by its id is still ahead of the group.
  local is_ahead = is_before(ours['last-delivered-id'], id)
  if verdict == 'release' and not is_ahead then
    redis.call('XCLAIM', stream, group, RELEASED, 0, id, 'TIME', 1, 'RETRYCOUNT', deliveries - 1, 'JUSTID')
    return true
  end
  -- The copy comes first, since an error ends a script and undoes nothing.
  if verdict == 'retry' then add(message, delay) end
  if verdict == 'fail' then redis.call('XADD', FAILED, '*', 'message', message) end
  redis.call('XACK', stream, group, id)
  local deletes = #all == 1 and (verdict == 'done' and deletes_done or verdict ~= 'done' and deletes_moved)
  if verdict ~= 'release' and (deletes or is_ahead) then redis.call('XDEL', stream, id) end
  return true
end

-- What frees memory comes first.
for _, is_first in ipairs({ true, false }) do
  for at = 7, #ARGV, 5 do
    if (ARGV[at + 2] == 'done') == is_first then kept[(at - 2) / 5] = settle(at) and 1 or 0 end
  end
end

---@return string the first id that some group has yet to acknowledge
local function first_needed()
  local first
  for _, one in ipairs(all) do
    local time, number = one['last-delivered-id']:match('(%d+)-(%d+)')
    for _, id in ipairs({ time .. '-' .. (number + 1), redis.call('XPENDING', stream, one.name)[2] }) do
      if id and (not first or is_before(id, first)) then first = id end
    end
  end
  return first
end

if is_failed or not ours then return kept end
if deletes_done and #all > 1 then
  redis.call('XTRIM', stream, 'MINID', first_needed())
elseif most_entries > 0 and redis.call('XLEN', stream) > most_entries then
  local excess = math.min(redis.call('XLEN', stream) - most_entries, 2 * #kept + 64)
  for _, entry in ipairs(redis.call('XRANGE', stream, '-', '(' .. first_needed(), 'COUNT', excess)) do
    redis.call('XDEL', stream, entry[1])
  end
end
return kept
