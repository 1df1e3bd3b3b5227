-- Renews leases. Takes the id and the delivery count of each entry, and returns which were still held.
local holder, consumer, kept = ARGV[3], ARGV[4], {}
local has_group, is_held = groups() ~= nil, holdings(holder, (#ARGV - 4) / 2)
for at = 5, #ARGV, 2 do
  local is_ours = has_group and is_held(ARGV[at], ARGV[at + 1])
  local exists = is_ours and redis.call('XCLAIM', stream, group, consumer, 0, ARGV[at], 'JUSTID')[1]
  kept[#kept + 1] = exists and HELD or is_ours and DELETED or LOST
end
return kept
