-- Reads a page of the delayed messages for an operator: those that are 'due', or the others. It begins at
-- a score, and passes over the first `skipped` messages that have it.
-- Returns whether there may be more, and each message with its score and its SHA-1.
local is_due, score, skipped = ARGV[3] == 'due', ARGV[4], tonumber(ARGV[5])
local most, bytes, time, found = tonumber(ARGV[6]), tonumber(ARGV[7]), now(), {}
if not is_due and (score == '-inf' or tonumber(score) <= time) then score, skipped = '(' .. time, 0 end

while #found < most and bytes > 0 do
  local count = math.min(25, most - #found)
  local batch = redis.call('ZRANGEBYSCORE', DELAYED, score, is_due and time or '+inf', 'WITHSCORES', 'LIMIT', skipped + #found, count)
  for at = 1, #batch, 2 do
    found[#found + 1] = { batch[at + 1], redis.sha1hex(batch[at]), batch[at] }
    bytes = bytes - #batch[at]
  end
  if #batch < 2 * count then return { 0, found } end
end
return { 1, found }
