-- Returns 1 if the group has no pending, delayed or unread entry.
local ours = groups()
local last = ours and ours['last-delivered-id'] or '0-0'
local is_busy = ours and ours.pending > 0
  or redis.call('EXISTS', DELAYED) == 1
  or #redis.call('XRANGE', stream, '(' .. last, '+', 'COUNT', 1) > 0
return is_busy and 0 or 1
