-- Finds a delayed message by its score and its SHA-1, and returns it. `change` is 'run' to move it to
-- the stream, 'remove' to delete it, or 'none'.
local change, score, hash, skipped = ARGV[3], ARGV[4], ARGV[5], 0
repeat
  local batch = redis.call('ZRANGEBYSCORE', DELAYED, score, score, 'LIMIT', skipped, 100)
  for _, message in ipairs(batch) do
    if redis.sha1hex(message) == hash then
      if change == 'run' then add(message, '0') end
      if change ~= 'none' then redis.call('ZREM', DELAYED, message) end
      return message
    end
  end
  skipped = skipped + #batch
until #batch == 0
return false
