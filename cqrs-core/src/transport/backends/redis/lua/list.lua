-- Returns the entries in a range that the group has yet to acknowledge.
local from, to, most = ARGV[3], ARGV[4], tonumber(ARGV[5])
local ours, found = groups(), {}
local last = ours and ours['last-delivered-id'] or '0-0'

for _, old in ipairs(ours and redis.call('XPENDING', stream, group, from, to, 1000) or {}) do
  if #found == most or is_before(last, old[1]) then break end
  found[#found + 1] = redis.call('XRANGE', stream, old[1], old[1])[1]
end
if #found < most then
  if not is_before(last, from) then from = '(' .. last end
  for _, entry in ipairs(redis.call('XRANGE', stream, from, to, 'COUNT', most - #found)) do
    found[#found + 1] = entry
  end
end
return found
