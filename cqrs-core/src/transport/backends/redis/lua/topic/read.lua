-- Returns events from the log. Takes where to begin, which is empty for the subscription's position, and their number.
local from = ARGV[3] ~= '' and ARGV[3] or '(' .. (position() or head())
local page = redis.call('XRANGE', LOG, from, '+', 'COUNT', ARGV[4])
for _, entry in ipairs(page) do
  if is_event(entry[2]) then entry[2] = { 'message', entry[2][6] } end
end
return page
